//! The pool's public methods.

use std::convert::Infallible;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::builder::Limits;
use super::dial::{Dialer, send_without_delay};
use super::endpoint::Peer;
use super::opener::Opener;
use super::slots::{Loan, Want};
use super::{Checkout, Connection, Destination, Endpoint, Error, HostEndpoint, PoolBuilder};
use crate::Cache;

/// How many dials in a row `get` waits for, if each connection is closed before it wakes.
const MAX_DIALS: usize = 3;

/// Long-lived TLS connections, which callers [check out](Self::checkout) or [share](Self::get).
///
/// Clones share one pool, and dropping the last one closes every connection that is not checked
/// out. The [module's page](super) has examples.
#[derive(Clone)]
pub struct Pool {
    opener: Arc<Opener>,
    /// Holds no values: its loading lets one `get` for each peer ask for a dial, and names a
    /// successor if that one is cancelled. A load always "fails", so nothing is stored.
    gets: Cache<Destination, Infallible>,
}

impl Pool {
    /// Starts on the settings of a new pool.
    pub fn builder() -> PoolBuilder {
        PoolBuilder::new()
    }

    pub(super) fn new(limits: &Limits, dialer: Dialer) -> Self {
        Self {
            opener: Opener::new(limits, dialer),
            gets: Cache::builder().name("tls-dials").build(),
        }
    }

    /// Sole use of a connection to an [`Endpoint`] or a [`HostEndpoint`], for one exchange.
    ///
    /// It is an idle connection if there is one, and otherwise the next that is dialled or
    /// released. At the limits, callers wait in the order they came.
    ///
    /// ```no_run
    /// # use rainbarrel::tls::{HostEndpoint, Pool};
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # async fn ask(pool: Pool, server: HostEndpoint) -> Result<u32, Box<dyn std::error::Error>> {
    /// let mut connection = pool.checkout(&server).await?;
    /// connection.write_u32(7).await?;
    /// connection.flush().await?;
    /// let reply = connection.read_u32().await?;
    /// connection.release();
    /// # Ok(reply) }
    /// ```
    ///
    /// # Errors
    /// If the dial fails or the endpoint is backing off; if too many callers wait, or this one
    /// waits too long; or if the pool is full of pins or shut down.
    ///
    /// # Cancel safety
    /// A dial goes on without its caller, and its connection serves the next.
    pub async fn checkout(&self, endpoint: impl Into<Destination>) -> Result<Checkout, Error> {
        let (to, slots) = (endpoint.into(), &self.opener.slots);
        let peer = Peer::Dialled(to.clone());
        while let Some(idle) = slots.lend_idle(&peer) {
            match Checkout::begin(&idle, slots, false) {
                Ok(checkout) => return Ok(checkout),
                Err(reason) => idle.lifecycle.close(reason),
            }
        }
        let request = slots.request(&peer, Want::Checkout);
        let dial = |permit| self.opener.spawn_dial(&to, Want::Checkout, permit);
        loop {
            let Some(Loan::Exclusive(connection)) = request.wait(dial).await? else {
                unreachable!("a check-out is lent only exclusive connections");
            };
            match Checkout::begin(&connection, slots, true) {
                Ok(checkout) => return Ok(checkout),
                Err(reason) => {
                    // In this order, so that the slot goes to this caller and not to a later one.
                    request.retry();
                    connection.lifecycle.close(reason);
                }
            }
        }
    }

    /// An open connection to the endpoint that all callers share, dialled if there is none.
    /// Callers who miss together share one dial, and its error.
    ///
    /// This suits protocols whose replies carry an id. For others, use
    /// [`checkout`](Self::checkout).
    ///
    /// # Errors
    /// As for [`checkout`](Self::checkout).
    ///
    /// # Cancel safety
    /// A dial goes on without its caller, and its connection serves the next.
    pub async fn get(&self, endpoint: &Endpoint) -> Result<Arc<Connection>, Error> {
        self.get_shared(endpoint.into()).await
    }

    /// As [`get`](Self::get), by host name.
    ///
    /// # Errors
    /// As for [`checkout`](Self::checkout).
    pub async fn get_host(&self, endpoint: &HostEndpoint) -> Result<Arc<Connection>, Error> {
        self.get_shared(endpoint.into()).await
    }

    async fn get_shared(&self, to: Destination) -> Result<Arc<Connection>, Error> {
        let mut dials = 0;
        loop {
            match self.find_shared(to.clone()) {
                Some(connection) => return Ok(connection),
                None if dials == MAX_DIALS => {
                    self.opener.dialer.backoff.record(&to, &Error::ClosedAtOnce);
                    return Err(Error::ClosedAtOnce);
                }
                // Boxed, or every call would carry the state of a load, which is large.
                None => Box::pin(self.share_dial(&to)).await?,
            }
            dials += 1;
        }
    }

    async fn share_dial(&self, to: &Destination) -> Result<(), Error> {
        let dial = async {
            // Another dial may have ended between this caller's miss and its turn.
            Err(match self.find_shared(to.clone()) {
                Some(_) => Ok(()),
                None => self.dial_shared(to, Want::Get).await.map(drop),
            })
        };
        let Err(result) = self.gets.try_get_with_async(to.clone(), dial).await;
        Arc::unwrap_or_clone(result)
    }

    async fn dial_shared(
        &self,
        to: &Destination,
        want: Want,
    ) -> Result<Option<Arc<Connection>>, Error> {
        let Opener {
            slots,
            dialer,
            shut_down,
            ..
        } = &*self.opener;
        if *shut_down.borrow() {
            return Err(Error::ShutDown);
        }
        dialer.backoff.check(to)?;
        let request = slots.request(&Peer::Dialled(to.clone()), want);
        let dial = |permit| self.opener.spawn_dial(to, want, permit);
        let Some(Loan::Shared(connection)) = request.wait(dial).await? else {
            return Ok(None);
        };
        slots.end_loan(&connection);
        Ok(Some(connection))
    }

    /// An open shared connection to the endpoint, if there is one. Of several, it is the one that
    /// has gone unused for longest, which spreads the load.
    pub fn find(&self, endpoint: &Endpoint) -> Option<Arc<Connection>> {
        self.find_shared(endpoint.into())
    }

    fn find_shared(&self, to: Destination) -> Option<Arc<Connection>> {
        let open = self.opener.shared.open(&Peer::Dialled(to));
        let connection = open
            .into_iter()
            .min_by_key(|connection| connection.lifecycle().last_used())?;
        connection.lifecycle().touch();
        Some(connection)
    }

    /// Dials one more shared connection to the endpoint, even if it has some. At the limits it
    /// takes the place of one that is not in use, and waits while all are.
    ///
    /// # Errors
    /// As for [`checkout`](Self::checkout).
    pub async fn connect(&self, endpoint: &Endpoint) -> Result<Arc<Connection>, Error> {
        let connection = self.dial_shared(&endpoint.into(), Want::Connect).await?;
        Ok(connection.expect("only `get` is sent to look for another call's connection"))
    }

    /// Makes the server's side of the handshake, within the handshake timeout, and adds the
    /// connection. Call it in a task of its own, so that a slow client holds up no other.
    ///
    /// # Errors
    /// If the handshake fails, or the pool has no room or is shut down.
    pub async fn accept(
        &self,
        socket: TcpStream,
        config: Arc<ServerConfig>,
    ) -> Result<Arc<Connection>, Error> {
        send_without_delay(&socket);
        let handshake = TlsAcceptor::from(config).accept(socket);
        self.add(self.opener.dialer.shake_hands(handshake).await?)
    }

    /// Adds a connection that was accepted elsewhere.
    ///
    /// # Errors
    /// If its socket is broken, or the pool has no room or is shut down. It is then closed.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn add(&self, stream: TlsStream<TcpStream>) -> Result<Arc<Connection>, Error> {
        let (socket, tls) = stream.into_inner();
        self.opener.open_accepted(socket, tls.into())
    }

    /// The open connections that were accepted from this address, oldest first. Counts as a use.
    pub fn accepted_from(&self, address: IpAddr) -> Vec<Arc<Connection>> {
        let open = self
            .opener
            .shared
            .open(&Peer::Accepted(address.to_canonical()));
        for connection in &open {
            connection.lifecycle().touch_for_eviction();
        }
        open
    }

    /// Ends the back-off of an [`Endpoint`] or a [`HostEndpoint`], so that the next caller dials
    /// at once. It closes nothing.
    pub fn reset_backoff(&self, endpoint: impl Into<Destination>) {
        self.opener.dialer.backoff.forget(&endpoint.into());
    }

    /// Closes the endpoint's connections and ends its back-off. Says how many there were. One
    /// that is checked out finishes its exchange first.
    pub fn disconnect(&self, endpoint: &Endpoint) -> usize {
        self.reset_backoff(endpoint);
        self.opener
            .slots
            .close_peer(&Peer::Dialled(endpoint.into()))
    }

    /// As [`disconnect`](Self::disconnect), by host name.
    pub fn disconnect_host(&self, endpoint: &HostEndpoint) -> usize {
        self.reset_backoff(endpoint);
        self.opener
            .slots
            .close_peer(&Peer::Dialled(endpoint.into()))
    }

    /// Closes every connection, refuses new ones, and waits until the sockets are closed: at most
    /// for the close timeout. One that is still checked out by then closes when its holder is done.
    pub async fn shutdown(&self) {
        self.opener.shut_down.send_replace(true);
        self.opener.slots.shut_down();
        self.opener.shut_down.closed().await;
    }

    /// How many connections the pool holds, including those that are checked out.
    pub fn connection_count(&self) -> u64 {
        self.opener.slots.connection_count()
    }

    /// How many endpoints and accepted addresses have a connection.
    pub fn peer_count(&self) -> u64 {
        self.opener.slots.peer_count()
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("connections", &self.connection_count())
            .field("peers", &self.peer_count())
            .finish_non_exhaustive()
    }
}
