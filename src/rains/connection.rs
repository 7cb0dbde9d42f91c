//! The connection cache.

use std::fmt;
use std::sync::Arc;

use super::{CapabilityList, Inserted, Peer, Refusal};
use crate::Outcome;
use crate::peers::{ConnectionHandle, ConnectionId, PeerTable};

/// What the [`ConnectionCache`] needs of a connection, over any transport. With either TLS
/// feature, the pool's connections implement it.
pub trait Connection: Send + Sync + 'static {
    /// The other end. It must not change.
    fn peer(&self) -> Peer;

    /// Whether either side has closed the connection. Every lookup asks, so keep it quick.
    fn is_closed(&self) -> bool;

    /// Closes the connection, whoever else holds it.
    ///
    /// The cache calls this once for each connection that it drops, also one that is closed
    /// already, on the thread whose call dropped it. It may block and may call back into the cache.
    fn close(&self);
}

#[cfg(feature = "tls-no-provider")]
impl Connection for crate::tls::Connection {
    fn peer(&self) -> Peer {
        Peer::tls(self.peer_addr())
    }

    fn is_closed(&self) -> bool {
        self.is_closed()
    }

    fn close(&self) {
        self.close();
    }
}

/// A connection, and what its peer had announced on it at the time of the lookup.
#[non_exhaustive]
pub struct CachedConnection<C: ?Sized = dyn Connection> {
    /// The connection.
    pub connection: Arc<C>,
    /// `None` while they are not yet known, which differs from the empty list.
    pub capabilities: Option<CapabilityList>,
}

impl<C: ?Sized> Clone for CachedConnection<C> {
    fn clone(&self) -> Self {
        Self {
            connection: Arc::clone(&self.connection),
            capabilities: self.capabilities.clone(),
        }
    }
}

impl<C: Connection + ?Sized> fmt::Debug for CachedConnection<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedConnection")
            .field("peer", &self.connection.peer())
            .field("capabilities", &self.capabilities)
            .finish()
    }
}

impl<C: Connection + ?Sized> ConnectionHandle for CachedConnection<C> {
    fn id(&self) -> ConnectionId {
        ConnectionId::of::<C>(&self.connection)
    }

    fn is_closed(&self) -> bool {
        self.connection.is_closed()
    }

    fn close(&self) {
        self.connection.close();
    }
}

/// The open connections of each peer, with the capabilities announced on each.
///
/// Two `Arc`s are the same connection if they point to the same value. Nothing expires by time.
/// No call takes a lock, and dropping the cache closes what it holds.
///
/// ```
/// use std::sync::Arc;
/// use std::sync::atomic::{AtomicBool, Ordering};
///
/// use rainbarrel::rains::{CapabilityList, Connection, ConnectionCache, Peer};
///
/// struct Socket(Peer, AtomicBool);
///
/// impl Connection for Socket {
///     fn peer(&self) -> Peer { self.0 }
///     fn is_closed(&self) -> bool { self.1.load(Ordering::Relaxed) }
///     fn close(&self) { self.1.store(true, Ordering::Relaxed) }
/// }
///
/// let cache = ConnectionCache::new(10_000);
/// let peer = Peer::tls("192.0.2.1:55553".parse()?);
/// let socket = Arc::new(Socket(peer, AtomicBool::new(false)));
/// cache.insert(Arc::clone(&socket))?;
/// cache.set_capabilities(&socket, CapabilityList::tls_server());
/// assert_eq!(cache.get(&peer)[0].capabilities, Some(CapabilityList::tls_server()));
///
/// cache.remove_peer(&peer);
/// assert!(socket.is_closed());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ConnectionCache<C: Connection + ?Sized = dyn Connection> {
    table: PeerTable<Peer, CachedConnection<C>>,
}

impl<C: Connection + ?Sized> ConnectionCache<C> {
    /// A cache for `max_connections`, however they are spread over peers.
    pub fn new(max_connections: u64) -> Self {
        Self {
            table: PeerTable::new("rains-connections", max_connections),
        }
    }

    /// Stores a connection under its peer, with its capabilities not yet known.
    ///
    /// A full cache closes all connections of the least recently used other peer. If there is no
    /// other peer, it closes this peer's oldest.
    ///
    /// # Errors
    /// If the connection is closed, or the cache has a size of zero. The cache does not close a
    /// connection that it refuses.
    pub fn insert(&self, connection: Arc<C>) -> Result<Inserted, Refusal> {
        if connection.is_closed() {
            return Err(Refusal::Closed);
        }
        let peer = connection.peer();
        match self.table.insert(
            &peer,
            &CachedConnection {
                connection,
                capabilities: None,
            },
        ) {
            Outcome::Unchanged => Ok(Inserted::AlreadyPresent),
            Outcome::Refused(crate::Refusal::ReclaimBacklog) => Err(Refusal::ReclaimBacklog),
            Outcome::Refused(_) => Err(Refusal::Full),
            _ => Ok(Inserted::Added),
        }
    }

    /// The peer's open connections, oldest first.
    pub fn get(&self, peer: &Peer) -> Vec<CachedConnection<C>> {
        self.table.open(peer)
    }

    /// Replaces the capabilities of this one connection. False if it is not cached.
    pub fn set_capabilities(&self, connection: &C, capabilities: CapabilityList) -> bool {
        self.table
            .update(&connection.peer(), ConnectionId::of(connection), |cached| {
                CachedConnection {
                    connection: Arc::clone(&cached.connection),
                    capabilities: Some(capabilities.clone()),
                }
            })
    }

    /// Closes and removes this one connection. False, with nothing closed, if it is not cached.
    pub fn remove(&self, connection: &C) -> bool {
        self.table
            .remove(&connection.peer(), &[ConnectionId::of(connection)])
            > 0
    }

    /// Closes and removes all connections of a peer, and says how many there were.
    pub fn remove_peer(&self, peer: &Peer) -> usize {
        self.table.remove_peer(peer)
    }

    /// Closes and removes every connection, for shutdown.
    pub fn close_all(&self) {
        self.table.close_all();
    }

    /// Removes the connections that are closed, and says how many there were. It asks each one.
    pub fn sweep(&self) -> usize {
        self.table.sweep()
    }

    /// How many connections are cached, including closed ones that have not been swept.
    pub fn len(&self) -> u64 {
        self.table.connection_count()
    }

    /// Whether no connection is cached.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many peers have a cached connection.
    pub fn peer_count(&self) -> u64 {
        self.table.peer_count()
    }
}

impl<C: Connection + ?Sized> fmt::Debug for ConnectionCache<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConnectionCache")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
