//! Bringing a connection into the pool: its dial, its slot and its task.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::{Semaphore, watch};

use super::builder::Limits;
use super::dial::Dialer;
use super::driver::{Driver, Timeouts};
use super::endpoint::Peer;
use super::exclusive::{Exclusive, Stream};
use super::lifecycle::{Lifecycle, Origin};
use super::slots::{Loan, Permit, Slots, Want};
use super::{CloseReason, Connection, Destination, Endpoint, Error};
use crate::peers::{ConnectionHandle, PeerTable};

/// The parts of a pool that its tasks use. They hold it weakly, so it ends with the last handle.
pub(super) struct Opener {
    pub(super) slots: Arc<Slots>,
    /// Finds shared connections without a lock. It has no limit of its own.
    pub(super) shared: PeerTable<Peer, Arc<Connection>>,
    pub(super) dialer: Arc<Dialer>,
    /// True once shut down. Each task holds a receiver, which tells `shutdown` when all are done.
    pub(super) shut_down: watch::Sender<bool>,
    timeouts: Timeouts,
    /// One permit for each closed connection that may wait for its peer.
    lingering: Arc<Semaphore>,
}

impl Opener {
    pub(super) fn new(limits: &Limits, dialer: Dialer) -> Arc<Self> {
        let max_lingering = usize::try_from(limits.max_connections).unwrap_or(usize::MAX);
        Arc::new(Self {
            slots: Slots::new(limits),
            shared: PeerTable::new("tls-connections", u64::MAX),
            dialer: Arc::new(dialer),
            shut_down: watch::Sender::new(false),
            timeouts: limits.timeouts,
            lingering: Arc::new(Semaphore::new(max_lingering.min(Semaphore::MAX_PERMITS))),
        })
    }

    /// Dials in a task of its own, so that the result counts even if the caller gives up.
    pub(super) fn spawn_dial(self: &Arc<Self>, to: &Destination, want: Want, mut permit: Permit) {
        let (opener, dialer, to) = (Arc::downgrade(self), Arc::clone(&self.dialer), to.clone());
        tokio::spawn(async move {
            let result = dialer.dial(&to).await.and_then(|(endpoint, stream)| {
                let opener = opener.upgrade().ok_or(Error::ShutDown)?;
                opener.open_dialled(to, endpoint, stream, want, &mut permit)
            });
            permit.finish(result);
        });
    }

    fn open_dialled(
        self: &Arc<Self>,
        to: Destination,
        endpoint: Endpoint,
        stream: Stream,
        want: Want,
        permit: &mut Permit,
    ) -> Result<Loan, Error> {
        let (peer, address) = (Peer::Dialled(to), endpoint.address());
        // A dead connection of this peer must not cost another peer its live one.
        self.shared.sweep_peer(&peer);
        let admit = |lifecycle: &Arc<Lifecycle>| permit.admit(lifecycle);
        if want == Want::Checkout {
            let connection = self.open_exclusive(address, stream, admit)?;
            return Ok(Loan::Exclusive(connection));
        }
        let lifecycle = self.slots.lifecycle(address, Origin::DialledToShare);
        let (socket, tls) = stream.into_inner();
        self.open_shared(peer, Some(endpoint), lifecycle, socket, tls.into(), admit)
            .map(Loan::Shared)
    }

    pub(super) fn open_accepted(
        self: &Arc<Self>,
        socket: TcpStream,
        tls: rustls::Connection,
    ) -> Result<Arc<Connection>, Error> {
        let address = socket.peer_addr().map_err(|_| Error::ClosedAtOnce)?;
        let peer = Peer::Accepted(address.ip().to_canonical());
        let lifecycle = self.slots.lifecycle(address, Origin::Accepted);
        let admit = |lifecycle: &Arc<Lifecycle>| self.slots.admit_accepted(&peer, lifecycle);
        self.open_shared(peer.clone(), None, lifecycle, socket, tls, admit)
    }

    /// A connection that is refused gets a task too, which closes it in good order.
    fn open_exclusive(
        &self,
        address: SocketAddr,
        stream: Stream,
        admit: impl FnOnce(&Arc<Lifecycle>) -> Result<(), Error>,
    ) -> Result<Arc<Exclusive>, Error> {
        let lifecycle = self.slots.lifecycle(address, Origin::DialledToCheckOut);
        let running = self.shut_down.subscribe();
        let admitted = admit(&lifecycle).inspect_err(|_| lifecycle.close(CloseReason::Evicted));
        let connection = Exclusive::new(lifecycle, stream);
        let minded = Minded(Arc::clone(&connection));
        let (timeouts, lingering) = (self.timeouts, Arc::clone(&self.lingering));
        tokio::spawn(async move {
            minded.0.mind(timeouts.idle).await;
            minded.0.lifecycle.log_closing();
            let permit = lingering.try_acquire();
            let limit = permit.as_ref().map_or(Duration::ZERO, |_| timeouts.close);
            minded.0.finish(limit).await;
            drop((minded, running));
        });
        admitted.map(|()| connection)
    }

    /// A connection that is refused gets a task too, which closes it in good order.
    fn open_shared(
        self: &Arc<Self>,
        peer: Peer,
        endpoint: Option<Endpoint>,
        lifecycle: Arc<Lifecycle>,
        socket: TcpStream,
        tls: rustls::Connection,
        admit: impl FnOnce(&Arc<Lifecycle>) -> Result<(), Error>,
    ) -> Result<Arc<Connection>, Error> {
        let socket = Arc::new(socket);
        let (connection, channels) = Connection::new(lifecycle, endpoint, &socket, &tls);
        let mut driver = Driver::new(channels, socket, tls, self.timeouts);
        let mut running = self.shut_down.subscribe();
        let admitted = admit(connection.lifecycle())
            .and_then(
                |()| match self.shared.insert(&peer, &connection).refusal() {
                    Some(refusal) => Err(Error::Refused(refusal)),
                    None => Ok(()),
                },
            )
            .inspect_err(|_| ConnectionHandle::close(&connection));

        let listing = Listing {
            opener: Arc::downgrade(self),
            peer,
            connection: Arc::clone(&connection),
        };
        let lingering = Arc::clone(&self.lingering);
        tokio::spawn(async move {
            driver.run().await;
            drop(listing);
            let permit = lingering.try_acquire();
            if permit.is_ok() {
                let pool_ends = async { _ = running.wait_for(|&ended| ended).await };
                driver.reply_after_half_close(pool_ends).await;
            }
            driver.linger(permit.is_ok()).await;
            drop((driver, running));
        });
        admitted.map(|()| connection)
    }
}

impl Drop for Opener {
    fn drop(&mut self) {
        self.slots.shut_down();
    }
}

/// Closes a connection even if its task is dropped with the runtime.
struct Minded(Arc<Exclusive>);

impl Drop for Minded {
    fn drop(&mut self) {
        self.0.abandon(CloseReason::Failed);
    }
}

/// A shared connection's entry in the table, removed even if its task is dropped with the runtime.
struct Listing {
    opener: Weak<Opener>,
    peer: Peer,
    connection: Arc<Connection>,
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.connection.lifecycle().close(CloseReason::Failed);
        if let Some(opener) = self.opener.upgrade() {
            opener.shared.remove(&self.peer, &[self.connection.id()]);
            opener.shared.run_pending_tasks();
        }
    }
}
