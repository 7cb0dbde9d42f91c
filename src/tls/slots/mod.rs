//! The pool's limits, and the callers who wait for room.
//!
//! One mutex guards it all. It is never held across I/O or while a task is woken, and lookups of
//! shared connections, sending and reading do not take it.

mod occupancy;
mod scheduler;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Waker;
use std::time::Duration;
use std::{io, mem};

use tokio::time::timeout;

use super::builder::Limits;
use super::endpoint::Peer;
use super::exclusive::Exclusive;
use super::lifecycle::{CloseReason, Id, Lifecycle, Origin, Owner};
use super::{Connection, Error};
use occupancy::Occupancy;
use scheduler::{Dial, Next, Scheduler, Turn};

/// The method that a caller is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    Checkout,
    Get,
    Connect,
}

/// A connection on its way to a caller. It counts as in use.
pub(super) enum Loan {
    Exclusive(Arc<Exclusive>),
    Shared(Arc<Connection>),
}

impl Loan {
    fn lifecycle(&self) -> &Arc<Lifecycle> {
        match self {
            Self::Exclusive(connection) => &connection.lifecycle,
            Self::Shared(connection) => connection.lifecycle(),
        }
    }
}

pub(super) struct Slots {
    scheduler: Mutex<Scheduler>,
    /// `Relaxed`, since it only has to give each connection a number of its own.
    next_id: AtomicU64,
    max_age: Option<Duration>,
    wait_timeout: Duration,
}

impl Slots {
    pub(super) fn new(limits: &Limits) -> Arc<Self> {
        let occupancy = Occupancy::new(limits.max_connections, limits.max_per_peer);
        let max_queued = usize::try_from(limits.max_waiting).unwrap_or(usize::MAX);
        Arc::new(Self {
            scheduler: Mutex::new(Scheduler::new(occupancy, max_queued, limits.pinned.clone())),
            next_id: AtomicU64::new(0),
            max_age: limits.max_age,
            wait_timeout: limits.wait_timeout,
        })
    }

    fn with<T>(&self, operation: impl FnOnce(&mut Scheduler) -> T) -> T {
        let mut scheduler = self
            .scheduler
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let result = operation(&mut scheduler);
        let wakeups = mem::take(&mut scheduler.wakeups);
        drop(scheduler);
        wakeups.connections.iter().for_each(|state| state.notify());
        wakeups.callers.into_iter().for_each(Waker::wake);
        result
    }

    /// The state of a new connection, which has no slot yet.
    pub(super) fn lifecycle(
        self: &Arc<Self>,
        address: SocketAddr,
        origin: Origin,
    ) -> Arc<Lifecycle> {
        let (id, owner) = (Id(self.next_id.fetch_add(1, Relaxed)), Arc::downgrade(self));
        Arc::new(Lifecycle::new(id, owner, address, origin, self.max_age))
    }

    pub(super) fn lend_idle(&self, peer: &Peer) -> Option<Arc<Exclusive>> {
        self.with(|scheduler| scheduler.lend_idle(peer))
    }

    pub(super) fn release(&self, connection: &Arc<Exclusive>) {
        self.with(|scheduler| scheduler.release(Arc::clone(connection)));
    }

    /// Says that a shared connection has reached its caller.
    pub(super) fn end_loan(&self, connection: &Arc<Connection>) {
        self.with(|scheduler| scheduler.end_loan(Loan::Shared(Arc::clone(connection))));
    }

    pub(super) fn request(self: &Arc<Self>, peer: &Peer, want: Want) -> Request<'_> {
        let turn = self.with(|scheduler| scheduler.arrive(peer, want));
        Request { slots: self, turn }
    }

    pub(super) fn admit_accepted(&self, peer: &Peer, state: &Arc<Lifecycle>) -> Result<(), Error> {
        self.with(|scheduler| scheduler.admit_accepted(peer, state))
    }

    /// Closes a peer's connections, and says how many there were.
    pub(super) fn close_peer(&self, peer: &Peer) -> usize {
        evict(&self.with(|scheduler| scheduler.connections_of(peer)))
    }

    /// Closes every connection, and fails every caller from now on.
    pub(super) fn shut_down(&self) {
        evict(&self.with(|scheduler| {
            scheduler.shut_down();
            scheduler.occupancy.connections(None)
        }));
    }

    pub(super) fn connection_count(&self) -> u64 {
        self.with(|scheduler| scheduler.occupancy.connection_count())
    }

    pub(super) fn peer_count(&self) -> u64 {
        self.with(|scheduler| scheduler.occupancy.peer_count())
    }
}

fn evict(connections: &[Arc<Lifecycle>]) -> usize {
    for connection in connections {
        connection.close(CloseReason::Evicted);
    }
    connections.len()
}

impl Owner for Slots {
    fn on_closed(&self, id: Id) {
        self.with(|scheduler| scheduler.on_closed(id));
    }

    fn on_available(&self, id: Id) {
        self.with(|scheduler| scheduler.on_available(id));
    }
}

/// A caller's place in its peer's queue, given up when it is dropped.
pub(super) struct Request<'a> {
    slots: &'a Arc<Slots>,
    turn: Turn,
}

impl Request<'_> {
    /// Waits for a connection, and calls `start_dial` when there is room for a new one. Only a
    /// `get` is told `None`, when another call has dialled a connection that it can share.
    pub(super) async fn wait(&self, start_dial: impl Fn(Permit)) -> Result<Option<Loan>, Error> {
        let Self { slots, turn } = *self;
        loop {
            let next = poll_fn(|cx| slots.with(|scheduler| scheduler.poll(turn, cx.waker())));
            match timeout(slots.wait_timeout, next).await {
                Ok(Next::Done(outcome)) => return outcome,
                Ok(Next::Dial(dial)) => start_dial(Permit {
                    slots: Arc::clone(slots),
                    dial: Some(dial),
                }),
                Err(_) if slots.with(|scheduler| scheduler.is_queued(turn)) => {
                    return Err(Error::WaitTimeout);
                }
                // A dial has timeouts of its own.
                Err(_) => {}
            }
        }
    }

    /// Queues again, ahead of all who came later.
    pub(super) fn retry(&self) {
        self.slots.with(|scheduler| scheduler.enqueue(self.turn));
    }
}

impl Drop for Request<'_> {
    fn drop(&mut self) {
        self.slots.with(|scheduler| scheduler.leave(self.turn));
    }
}

/// The right to make one dial, whose result goes to a caller who is waiting by then.
pub(super) struct Permit {
    slots: Arc<Slots>,
    /// `None` once it has ended.
    dial: Option<Dial>,
}

impl Permit {
    /// Gives the dial's connection its slot.
    pub(super) fn admit(&mut self, lifecycle: &Arc<Lifecycle>) -> Result<(), Error> {
        let dial = self.dial.as_mut().ok_or(Error::Busy)?;
        self.slots
            .with(|scheduler| scheduler.admit_dialled(dial, lifecycle))
    }

    /// After `Busy`, which says that the dial's room has been taken, its caller queues again.
    pub(super) fn finish(&mut self, result: Result<Loan, Error>) {
        let result = Some(result).filter(|result| !matches!(result, Err(Error::Busy)));
        if let Some(dial) = self.dial.take() {
            self.slots
                .with(|scheduler| scheduler.end_dial(dial, result));
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if self.dial.is_some() {
            let error = io::Error::other("the dial panicked, or its runtime was shut down");
            self.finish(Err(Error::Connect(Arc::new(error))));
        }
    }
}
