//! The client's side of resumption.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rustls::NamedGroup;
use rustls::client::{ClientSessionStore, Tls12ClientSessionValue, Tls13ClientSessionValue};
use rustls::pki_types::ServerName;

use crate::{Cache, Clock, MonotonicClock, Op, Takeable, Timestamp};

/// A server decides how many tickets it sends. Only the newest are kept.
const TICKETS_PER_SERVER: usize = 8;

/// A bounded, expiring, lock-free store for [`rustls::client::Resumption::store`].
///
/// For each server name it keeps the newest eight TLS 1.3 tickets, one TLS 1.2 session and the
/// key exchange group. A ticket is handed out at most once, the newest first.
///
/// ```
/// use rainbarrel::tls::ClientSessions;
/// use rainbarrel::tls::rustls::{ClientConfig, client::Resumption};
///
/// # fn set(config: &mut ClientConfig) {
/// config.resumption = Resumption::store(ClientSessions::new(10_000));
/// # }
/// ```
pub struct ClientSessions {
    servers: Cache<Name, Server>,
    lifetime: Duration,
}

/// An owned name that a borrowed one can look up.
#[derive(PartialEq, Eq, Hash)]
struct Name(ServerName<'static>);

impl<'a> Borrow<ServerName<'a>> for Name {
    fn borrow(&self) -> &ServerName<'a> {
        &self.0
    }
}

/// Every write renews the entry, so each secret in it has a deadline of its own.
#[derive(Clone, Default)]
struct Server {
    group: Option<NamedGroup>,
    tls12: Option<Arc<Secret<Tls12ClientSessionValue>>>,
    /// Oldest first. The versions of an entry share each cell, so a ticket is taken from all of
    /// them at once and taking it needs no write to the cache.
    tickets: Vec<Arc<Secret<Takeable<Tls13ClientSessionValue>>>>,
}

struct Secret<T> {
    value: T,
    deadline: Timestamp,
}

impl ClientSessions {
    /// A store for the sessions of `max_servers` server names, each kept for a day at most.
    pub fn new(max_servers: u64) -> Arc<Self> {
        Self::with_lifetime(max_servers, super::DEFAULT_LIFETIME)
    }

    /// A store whose sessions are offered for `lifetime` after they were stored. rustls also
    /// honours the lifetime that the server gave a ticket.
    pub fn with_lifetime(max_servers: u64, lifetime: Duration) -> Arc<Self> {
        Self::with_clock(max_servers, lifetime, MonotonicClock::new())
    }

    /// A store that measures `lifetime` on this clock.
    pub fn with_clock(max_servers: u64, lifetime: Duration, clock: impl Clock) -> Arc<Self> {
        Arc::new(Self {
            servers: super::cache("tls-client-sessions", max_servers, lifetime, clock),
            lifetime,
        })
    }

    /// How many servers something is stored for, including expired ones that have not been reaped.
    pub fn server_count(&self) -> u64 {
        self.servers.entry_count()
    }

    /// Frees expired and removed sessions now. Otherwise later writes do so as they go.
    pub fn run_pending_tasks(&self) {
        self.servers.run_pending_tasks();
    }

    fn secret<T>(&self, value: T) -> Arc<Secret<T>> {
        Arc::new(Secret {
            value,
            deadline: self.servers.now() + self.lifetime,
        })
    }

    fn edit(&self, name: ServerName<'static>, change: impl Fn(&mut Server)) {
        self.servers.compute(Name(name), |entry| {
            let mut server = entry.map(|entry| entry.value().clone()).unwrap_or_default();
            change(&mut server);
            Op::Put(server)
        });
    }
}

impl ClientSessionStore for ClientSessions {
    fn set_kx_hint(&self, name: ServerName<'static>, group: NamedGroup) {
        // rustls says this in every handshake, and it rarely changes.
        if self.kx_hint(&name) != Some(group) {
            self.edit(name, |server| server.group = Some(group));
        }
    }

    fn kx_hint(&self, name: &ServerName<'_>) -> Option<NamedGroup> {
        self.servers.view().get(name)?.group
    }

    fn set_tls12_session(&self, name: ServerName<'static>, session: Tls12ClientSessionValue) {
        let session = self.secret(session);
        self.edit(name, |server| server.tls12 = Some(Arc::clone(&session)));
    }

    fn tls12_session(&self, name: &ServerName<'_>) -> Option<Tls12ClientSessionValue> {
        let view = self.servers.view();
        let session = view.get(name)?.tls12.as_ref()?;
        (self.servers.now() < session.deadline).then(|| session.value.clone())
    }

    fn remove_tls12_session(&self, name: &ServerName<'static>) {
        if self
            .servers
            .view()
            .peek(name)
            .is_some_and(|server| server.tls12.is_some())
        {
            self.edit(name.clone(), |server| server.tls12 = None);
        }
    }

    fn insert_tls13_ticket(&self, name: ServerName<'static>, ticket: Tls13ClientSessionValue) {
        let ticket = self.secret(Takeable::new(ticket));
        self.edit(name, |server| {
            server.tickets.retain(|ticket| !ticket.value.is_taken());
            if server.tickets.len() == TICKETS_PER_SERVER {
                server.tickets.remove(0);
            }
            server.tickets.push(Arc::clone(&ticket));
        });
    }

    fn take_tls13_ticket(&self, name: &ServerName<'static>) -> Option<Tls13ClientSessionValue> {
        let view = self.servers.view();
        let tickets = &view.get(name)?.tickets;
        let now = self.servers.now();
        tickets
            .iter()
            .rev()
            .filter(|ticket| now < ticket.deadline)
            .find_map(|ticket| ticket.value.take())
    }
}

/// Shows no secrets.
impl fmt::Debug for ClientSessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientSessions")
            .field("servers", &self.server_count())
            .finish_non_exhaustive()
    }
}
