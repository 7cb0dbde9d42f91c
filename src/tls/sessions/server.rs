//! The server's side of resumption.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rustls::server::StoresServerSessions;

use crate::{Cache, Clock, MonotonicClock};

/// A bounded, expiring, lock-free store for [`rustls::ServerConfig::session_storage`].
///
/// However many handshakes present the same TLS 1.3 ticket at once, at most one resumes.
///
/// ```
/// # fn set(config: &mut rainbarrel::tls::rustls::ServerConfig) {
/// config.session_storage = rainbarrel::tls::ServerSessions::new(100_000);
/// # }
/// ```
pub struct ServerSessions {
    sessions: Cache<Vec<u8>, Vec<u8>>,
    has_room: bool,
}

impl ServerSessions {
    /// A store for `max_sessions`, each kept for a day at most.
    pub fn new(max_sessions: u64) -> Arc<Self> {
        Self::with_lifetime(max_sessions, super::DEFAULT_LIFETIME)
    }

    /// A store whose sessions can be resumed for `lifetime` after they were stored.
    pub fn with_lifetime(max_sessions: u64, lifetime: Duration) -> Arc<Self> {
        Self::with_clock(max_sessions, lifetime, MonotonicClock::new())
    }

    /// A store that measures `lifetime` on this clock.
    pub fn with_clock(max_sessions: u64, lifetime: Duration, clock: impl Clock) -> Arc<Self> {
        Arc::new(Self {
            sessions: super::cache("tls-server-sessions", max_sessions, lifetime, clock),
            has_room: max_sessions > 0,
        })
    }

    /// How many sessions are stored, including expired ones that have not been reaped.
    pub fn session_count(&self) -> u64 {
        self.sessions.entry_count()
    }

    /// Frees expired and removed sessions now. Otherwise later writes do so as they go.
    pub fn run_pending_tasks(&self) {
        self.sessions.run_pending_tasks();
    }
}

impl StoresServerSessions for ServerSessions {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        self.sessions.insert(id, session).refusal().is_none()
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.sessions.get(id)
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.sessions.remove(id)
    }

    fn can_cache(&self) -> bool {
        self.has_room
    }
}

/// Shows no secrets.
impl fmt::Debug for ServerSessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerSessions")
            .field("sessions", &self.session_count())
            .finish_non_exhaustive()
    }
}
