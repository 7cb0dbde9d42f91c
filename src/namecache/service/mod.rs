//! Accepting clients, and answering them from a store.

mod backend;
mod connection;
mod listener;
mod registry;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use self::backend::Backend;
pub use self::listener::Listener;
use self::registry::Registry;
use super::Store;

/// How long to wait after a failed `accept`, for descriptors or memory to come free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(5);

/// A NAMECACHE service over a [`Store`].
///
/// Clients may pipeline. Replies come in the order of the requests, and a lookup sees every store
/// before it on its connection. Stores that arrive together are handed to the store together.
///
/// No client can hold up the others or take unbounded memory. One that does not read its replies
/// is not read from. A connection is closed only when it breaks the protocol, or when
/// [`max_connections`](Self::max_connections) or [`max_buffered_bytes`](Self::max_buffered_bytes)
/// is passed, and then it is one of the process (or, over TCP, the address) that takes the most.
///
/// See the [module](super) for an example.
#[must_use]
pub struct Service {
    store: Box<dyn Store>,
    verify_signatures: bool,
    max_connections: usize,
    max_buffered_bytes: usize,
}

impl Service {
    /// Makes a service that checks no signatures, as GNUnet's does not.
    pub fn new(store: impl Store) -> Self {
        Self {
            store: Box::new(store),
            verify_signatures: false,
            max_connections: 8192,
            max_buffered_bytes: 32 << 20,
        }
    }

    /// Refuses blocks whose signature is bad, so that a forged block with a late expiry cannot
    /// lock out the real one.
    pub fn verify_signatures(mut self, verify: bool) -> Self {
        self.verify_signatures = verify;
        self
    }

    /// Limits the open connections; 8,192 by default, and at least 1.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.max_connections = connections.max(1);
        self
    }

    /// Limits the unanswered requests and unread replies of all connections together; 32 MiB by
    /// default, and at least 1 MiB. An idle connection holds none.
    pub fn max_buffered_bytes(mut self, bytes: usize) -> Self {
        self.max_buffered_bytes = bytes.max(1 << 20);
        self
    }

    /// Serves the clients of `listeners` until `shutdown` completes, then closes every connection.
    ///
    /// It needs a runtime with I/O and time enabled. A store that waits for a disk is answered
    /// sooner on a multi-threaded one.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future closes the connections too. No acknowledged store is lost either way.
    pub async fn serve(
        self,
        listeners: impl IntoIterator<Item = Listener>,
        shutdown: impl Future<Output = ()>,
    ) {
        let mut listeners: Vec<_> = listeners.into_iter().collect();
        let backend = Arc::new(Backend::new(self.store, self.verify_signatures));
        let registry = Arc::new(Registry::new(self.max_connections, self.max_buffered_bytes));
        let mut connections = JoinSet::new();
        tokio::pin!(shutdown);
        loop {
            let accepted = tokio::select! {
                biased;
                () = &mut shutdown => break,
                Some(_) = connections.join_next() => continue,
                accepted = listener::accept_any(&mut listeners) => accepted,
            };
            match accepted {
                Ok(Some((stream, peer))) => {
                    let (slot, evicted) = registry.admit(peer);
                    let served = connection::serve(stream, slot, Arc::clone(&backend));
                    connections.spawn(async {
                        tokio::select! {
                            biased;
                            _ = evicted => {}
                            () = served => {}
                        }
                    });
                }
                Ok(None) => {}
                Err(error) => {
                    registry.accept_failed(&error);
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        connections.shutdown().await;
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service")
            .field("verify_signatures", &self.verify_signatures)
            .field("max_connections", &self.max_connections)
            .field("max_buffered_bytes", &self.max_buffered_bytes)
            .finish_non_exhaustive()
    }
}

/// Lets one warning through each second, so that clients cannot flood the log.
#[derive(Default)]
struct Throttle(std::sync::Mutex<Option<std::time::Instant>>);

impl Throttle {
    fn warn(&self, message: fmt::Arguments<'_>) {
        let mut last = super::lock(&self.0);
        if last.is_none_or(|last| last.elapsed() >= Duration::from_secs(1)) {
            *last = Some(std::time::Instant::now());
            drop(last);
            tracing::warn!("{message}");
        }
    }
}
