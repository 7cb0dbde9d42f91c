//! The pool: find a connection, or make one and start its driver.

use std::convert::Infallible;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};

use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, watch};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::builder::Limits;
use super::dial::{Dialer, send_without_delay};
use super::driver::Driver;
use super::{Connection, Endpoint, Error, PoolBuilder};
use crate::peers::{ConnectionHandle, PeerTable};
use crate::{Cache, Refusal};

/// How many dials in a row `get` waits for, if each connection is closed before it wakes.
const MAX_DIALS: usize = 3;

/// Long-lived TLS connections, shared by all who ask for the same [`Endpoint`].
///
/// Clones share one pool, and dropping the last one closes every connection. The
/// [module's page](super) has examples.
#[derive(Clone)]
pub struct Pool(Arc<Shared>);

struct Shared {
    connections: PeerTable<Peer, Arc<Connection>>,
    /// Holds no values: its loading gives one dial per endpoint, and a successor for a dialler
    /// that is cancelled. A load always "fails", with the dial's result, so nothing is stored.
    dials: Cache<Endpoint, Infallible>,
    dialer: Dialer,
    limits: Limits,
    /// One permit for each closed connection that may wait for its peer.
    lingering: Arc<Semaphore>,
    /// True once shut down. Each driver holds a receiver, which tells `shutdown` when all are done.
    shut_down: watch::Sender<bool>,
}

/// An accepted connection proves nothing about who listens at its address, so it is never
/// filed where a dialled one is looked for.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Peer {
    Dialled(Endpoint),
    /// Without the port, since a client has a new one for each connection.
    Accepted(IpAddr),
}

impl Pool {
    /// Starts on the settings of a new pool.
    pub fn builder() -> PoolBuilder {
        PoolBuilder::new()
    }

    pub(super) fn new(limits: Limits, dialer: Dialer) -> Self {
        let max_lingering = usize::try_from(limits.max_connections).unwrap_or(usize::MAX);
        Self(Arc::new(Shared {
            connections: PeerTable::new(
                "tls-connections",
                limits.max_connections,
                limits.max_per_peer,
            ),
            dials: Cache::builder().name("tls-dials").build(),
            dialer,
            limits,
            lingering: Arc::new(Semaphore::new(max_lingering.min(Semaphore::MAX_PERMITS))),
            shut_down: watch::Sender::new(false),
        }))
    }

    /// An open connection to the endpoint, dialled if there is none. Callers who miss together
    /// share one dial, and its error.
    ///
    /// # Errors
    /// If the dial fails, the endpoint is backing off, or the pool has no room or is shut down.
    ///
    /// # Cancel safety
    /// If the caller that dials is dropped, one of those who wait dials instead.
    pub async fn get(&self, endpoint: &Endpoint) -> Result<Arc<Connection>, Error> {
        let mut dials = 0;
        loop {
            match self.find(endpoint) {
                Some(connection) => return Ok(connection),
                None if dials == MAX_DIALS => {
                    self.0.dialer.backoff.record(endpoint, &Error::ClosedAtOnce);
                    return Err(Error::ClosedAtOnce);
                }
                // Boxed, or every call would carry the state of a handshake, which is large.
                None => Box::pin(self.share_dial(endpoint)).await?,
            }
            dials += 1;
        }
    }

    async fn share_dial(&self, endpoint: &Endpoint) -> Result<(), Error> {
        let dial = async {
            // Another dial may have ended between this caller's miss and its turn.
            Err(match self.find(endpoint) {
                Some(_) => Ok(()),
                None => self.connect(endpoint).await.map(drop),
            })
        };
        let Err(result) = self
            .0
            .dials
            .try_get_with_async(endpoint.clone(), dial)
            .await;
        Arc::unwrap_or_clone(result)
    }

    /// An open connection to the endpoint, if there is one. Of several, it is the one that has
    /// gone unused for longest, which spreads the load.
    pub fn find(&self, endpoint: &Endpoint) -> Option<Arc<Connection>> {
        let open = self.0.connections.open(&Peer::Dialled(endpoint.clone()));
        let connection = open
            .into_iter()
            .min_by_key(|connection| connection.last_used())?;
        connection.touch();
        Some(connection)
    }

    /// Dials one more connection to the endpoint, even if it has some.
    ///
    /// # Errors
    /// As for [`get`](Self::get).
    pub async fn connect(&self, endpoint: &Endpoint) -> Result<Arc<Connection>, Error> {
        let peer = Peer::Dialled(endpoint.clone());
        self.check_room(&peer)?;
        let (socket, tls) = self.0.dialer.dial(endpoint).await?.into_inner();
        // A dead connection of this peer must not cost another peer its live ones.
        self.0.connections.sweep_peer(&peer);
        self.adopt(peer, endpoint.address(), socket, tls.into())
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
        self.add(self.0.dialer.shake_hands(handshake).await?)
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
        let address = socket.peer_addr().map_err(|_| Error::ClosedAtOnce)?;
        self.adopt(
            Peer::Accepted(address.ip().to_canonical()),
            address,
            socket,
            tls.into(),
        )
    }

    /// The open connections that were accepted from this address, oldest first. Counts as a use.
    pub fn accepted_from(&self, address: IpAddr) -> Vec<Arc<Connection>> {
        self.0
            .connections
            .open(&Peer::Accepted(address.to_canonical()))
    }

    /// Closes the endpoint's connections and ends its back-off. Says how many there were.
    pub fn disconnect(&self, endpoint: &Endpoint) -> usize {
        self.0.dialer.backoff.forget(endpoint);
        self.0
            .connections
            .remove_peer(&Peer::Dialled(endpoint.clone()))
    }

    /// Closes every connection, refuses new ones, and waits until the sockets are closed: at most
    /// for the close timeout.
    pub async fn shutdown(&self) {
        self.0.shut_down.send_replace(true);
        self.0.connections.close_all();
        self.0.shut_down.closed().await;
    }

    /// How many connections the pool holds. A closed one is counted until its task next runs.
    pub fn connection_count(&self) -> u64 {
        self.0.connections.connection_count()
    }

    /// How many endpoints and accepted addresses have a connection.
    pub fn peer_count(&self) -> u64 {
        self.0.connections.peer_count()
    }

    /// Saves a handshake whose connection would be refused.
    fn check_room(&self, peer: &Peer) -> Result<(), Error> {
        let Shared {
            connections,
            limits,
            shut_down,
            ..
        } = &*self.0;
        if *shut_down.borrow() {
            return Err(Error::ShutDown);
        }
        if !self.is_pinned(peer) && connections.pinned_count() >= limits.max_connections {
            return Err(Error::Refused(Refusal::FullOfPins));
        }
        Ok(())
    }

    fn is_pinned(&self, peer: &Peer) -> bool {
        matches!(peer, Peer::Dialled(endpoint) if self.0.limits.pinned.contains(endpoint))
    }

    /// Files a connection and starts its driver. One that is refused gets a driver too, which
    /// closes it in good order.
    fn adopt(
        &self,
        peer: Peer,
        address: SocketAddr,
        socket: TcpStream,
        tls: rustls::Connection,
    ) -> Result<Arc<Connection>, Error> {
        let Shared {
            connections,
            limits,
            shut_down,
            ..
        } = &*self.0;
        let endpoint = match &peer {
            Peer::Dialled(endpoint) => Some(endpoint.clone()),
            Peer::Accepted(_) => None,
        };
        let socket = Arc::new(socket);
        let (connection, channels) =
            Connection::new(address, endpoint, &socket, &tls, limits.max_age);
        let mut driver = Driver::new(
            Arc::clone(&connection),
            channels,
            socket,
            tls,
            limits.timeouts,
        );
        let running = shut_down.subscribe();

        // The flag is read after the insert, so `shutdown` finds the connection or this finds the flag.
        let refusal = connections
            .insert(&peer, &connection, self.is_pinned(&peer))
            .refusal();
        let error = if *running.borrow() {
            Some(Error::ShutDown)
        } else {
            refusal.map(Error::Refused)
        };
        if error.is_some() {
            ConnectionHandle::close(&connection);
        }

        let place = Place {
            pool: Arc::downgrade(&self.0),
            peer,
            connection: Arc::clone(&connection),
        };
        let lingering = Arc::clone(&self.0.lingering);
        tokio::spawn(async move {
            driver.run(|| place.touch()).await;
            drop(place);
            let permit = lingering.try_acquire();
            driver.linger(permit.is_ok()).await;
            drop((driver, running));
        });
        error.map_or(Ok(connection), Err)
    }
}

/// A connection's place in the pool, given up even if its task is dropped with the runtime.
struct Place {
    pool: Weak<Shared>,
    peer: Peer,
    connection: Arc<Connection>,
}

impl Place {
    fn touch(&self) {
        if let Some(pool) = self.pool.upgrade() {
            pool.connections.touch(&self.peer);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Some(pool) = self.pool.upgrade() {
            pool.connections.remove(&self.peer, &[self.connection.id()]);
            pool.connections.run_pending_tasks();
        }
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
