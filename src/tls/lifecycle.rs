//! Whether a connection is open and whether it is in use, in one atomic word.
//!
//! The pool closes a connection to make room only while it is not in use. Because both facts
//! share a word, a use that begins and an eviction cannot both succeed. Taking a reader needs no
//! lock: the pool marks a connection that it is waiting for, and only those report back.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Weak;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

/// How long the caller of `get` or `connect` has to take the reader of a new connection, before
/// a caller who was waiting for room may close it.
const GRACE: Duration = Duration::from_millis(100);

/// The close reason's discriminant plus one, or zero while the connection is open.
const REASON: u64 = 0xff;
/// Checked out, or on its way from a dial to a caller.
const LENT: u64 = 1 << 8;
/// Dialled to be shared, and within its [`GRACE`].
const NEW: u64 = 1 << 9;
/// The reader is waiting for whatever may come, and so is not counted in `READERS`.
const LISTENING: u64 = 1 << 10;
/// We dialled, and have sent something since the peer last did.
const UNANSWERED: u64 = 1 << 11;
/// The pool found it in use or new, and must be told when that ends.
const WATCHED: u64 = 1 << 12;
/// The unit of `READERS`.
const READER: u64 = 1 << 13;
/// How many callers hold the reader or wait for it.
const READERS: u64 = !(READER - 1);

/// Why a connection was closed. Of several reasons, the first counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CloseReason {
    /// [`Connection::close`](super::Connection::close) was called.
    Requested,
    /// The pool dropped it: to make room, on request, or because the pool itself has ended.
    Evicted,
    /// It went unused for the idle timeout.
    Idle,
    /// It reached the maximum age.
    MaxAge,
    /// The peer closed it.
    Peer,
    /// The peer took no data for the write timeout.
    WriteTimeout,
    /// The socket or TLS failed, or the runtime was shut down.
    Failed,
}

impl CloseReason {
    /// In the order of their discriminants.
    const ALL: [Self; 7] = [
        Self::Requested,
        Self::Evicted,
        Self::Idle,
        Self::MaxAge,
        Self::Peer,
        Self::WriteTimeout,
        Self::Failed,
    ];
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Requested => "closed on request",
            Self::Evicted => "dropped by the pool",
            Self::Idle => "idle for too long",
            Self::MaxAge => "reached its maximum age",
            Self::Peer => "closed by the peer",
            Self::WriteTimeout => "the peer stopped reading",
            Self::Failed => "the transport failed",
        })
    }
}

/// Names a connection within its pool. A newer connection has a greater id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Id(pub(super) u64);

/// The pool's side. These calls take its lock, so the methods of [`Lifecycle`] that the pool
/// calls under that lock make none of them.
pub(super) trait Owner: Send + Sync {
    fn on_closed(&self, id: Id);

    /// A connection that was found in use or new may now be available.
    fn on_available(&self, id: Id);
}

/// How a connection begins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Accepted,
    DialledToShare,
    DialledToCheckOut,
}

/// Whether a connection may be closed to make room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Availability {
    InUse,
    /// Not in use, but its caller may be about to take the reader.
    New,
    Unused,
}

pub(super) struct Lifecycle {
    pub(super) id: Id,
    pub(super) address: SocketAddr,
    pub(super) retires: Option<Instant>,
    owner: Weak<dyn Owner>,
    opened: Instant,
    // No atomic here publishes other data, so all are `Relaxed`. A task that `changed` wakes sees
    // the state through that type's own synchronisation.
    state: AtomicU64,
    last_used_nanos: AtomicU64,
    last_listed_nanos: AtomicU64,
    changed: Notify,
}

fn is_in_use(state: u64) -> bool {
    const AWAITING_REPLY: u64 = LISTENING | UNANSWERED;
    state & (LENT | READERS) != 0 || state & AWAITING_REPLY == AWAITING_REPLY
}

fn availability(state: u64) -> Availability {
    if is_in_use(state) {
        Availability::InUse
    } else if state & NEW != 0 {
        Availability::New
    } else {
        Availability::Unused
    }
}

impl Lifecycle {
    pub(super) fn new(
        id: Id,
        owner: Weak<dyn Owner>,
        address: SocketAddr,
        origin: Origin,
        max_age: Option<Duration>,
    ) -> Self {
        let opened = Instant::now();
        Self {
            id,
            address,
            retires: max_age.and_then(|age| opened.checked_add(age)),
            owner,
            opened,
            state: AtomicU64::new(match origin {
                Origin::Accepted => 0,
                Origin::DialledToShare => LENT | NEW,
                Origin::DialledToCheckOut => LENT,
            }),
            last_used_nanos: AtomicU64::new(0),
            last_listed_nanos: AtomicU64::new(0),
            changed: Notify::new(),
        }
    }

    // Closing

    pub(super) fn close_reason(&self) -> Option<CloseReason> {
        let index = (self.state.load(Relaxed) & REASON).checked_sub(1)?;
        CloseReason::ALL.get(index as usize).copied()
    }

    /// The connection's task calls this once.
    pub(super) fn log_closing(&self) {
        if let Some(reason) = self.close_reason() {
            tracing::debug!(peer = %self.address, %reason, "closing a connection");
        }
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retires.is_some_and(|at| at <= Instant::now())
    }

    pub(super) fn close(&self, reason: CloseReason) {
        if self.mark_closed(reason, |_| true) {
            self.report_closed();
        }
    }

    /// False if the connection stays open.
    pub(super) fn close_unless_in_use(&self, reason: CloseReason) -> bool {
        if self.mark_closed(reason, |state| !is_in_use(state)) {
            self.report_closed();
        }
        self.close_reason().is_some()
    }

    /// False if the connection stays open. Otherwise the pool forgets it and calls `notify`.
    pub(super) fn try_evict(&self) -> bool {
        self.mark_closed(CloseReason::Evicted, |state| !is_in_use(state));
        self.close_reason().is_some()
    }

    fn mark_closed(&self, reason: CloseReason, allowed: impl Fn(u64) -> bool) -> bool {
        let close =
            |state| (state & REASON == 0 && allowed(state)).then_some(state | (reason as u64 + 1));
        self.state.fetch_update(Relaxed, Relaxed, close).is_ok()
    }

    fn report_closed(&self) {
        if let Some(owner) = self.owner.upgrade() {
            owner.on_closed(self.id);
        }
        self.notify();
    }

    // Waiting

    /// Makes every [`until`](Self::until) look again.
    pub(super) fn notify(&self) {
        self.changed.notify_waiters();
    }

    pub(super) async fn until<T>(&self, check: impl Fn() -> Option<T>) -> T {
        loop {
            // Made before the check, so that a change right after the check still wakes it.
            let changed = self.changed.notified();
            if let Some(found) = check() {
                return found;
            }
            changed.await;
        }
    }

    pub(super) async fn closed(&self) -> CloseReason {
        self.until(|| self.close_reason()).await
    }

    /// As [`closed`](Self::closed), and meanwhile ends a new connection's grace.
    pub(super) async fn closed_after_grace(&self) -> CloseReason {
        let has_arrived = || (!self.is_lent() || self.close_reason().is_some()).then_some(());
        self.until(has_arrived).await;
        if self.state.load(Relaxed) & NEW != 0 && timeout(GRACE, self.closed()).await.is_err() {
            self.change_use(|state| state & !NEW);
        }
        self.closed().await
    }

    // Use

    /// Unless the answer is `Unused`, the owner is told when it changes for the better.
    pub(super) fn watch(&self) -> Availability {
        let watch =
            |state| (availability(state) != Availability::Unused).then_some(state | WATCHED);
        let (Ok(state) | Err(state)) = self.state.fetch_update(Relaxed, Relaxed, watch);
        availability(state)
    }

    pub(super) fn is_lent(&self) -> bool {
        self.state.load(Relaxed) & LENT != 0
    }

    pub(super) fn lend(&self) {
        self.state.fetch_or(LENT, Relaxed);
    }

    /// Only the pool ends a loan, so it needs no report.
    pub(super) fn end_loan(&self) {
        self.state.fetch_and(!(LENT | WATCHED), Relaxed);
    }

    pub(super) fn add_reader(&self) {
        self.state.fetch_add(READER, Relaxed);
    }

    pub(super) fn remove_reader(&self, was_listening: bool) {
        self.change_use(|state| {
            let rest = if was_listening {
                state & !LISTENING
            } else {
                state - READER
            };
            rest & !NEW
        });
    }

    /// Moves the holder of the reader out of the count of readers, or back in.
    pub(super) fn set_listening(&self, listening: bool) {
        self.change_use(|state| match listening {
            true => (state - READER) | LISTENING,
            false => (state + READER) & !LISTENING,
        });
    }

    pub(super) fn set_unanswered(&self, unanswered: bool) {
        let bit = if unanswered { UNANSWERED } else { 0 };
        if self.state.load(Relaxed) & UNANSWERED != bit {
            self.change_use(|state| state & !UNANSWERED | bit);
        }
    }

    fn change_use(&self, change: impl Fn(u64) -> u64) {
        let mut must_report = false;
        _ = self.state.fetch_update(Relaxed, Relaxed, |old| {
            let new = change(old);
            must_report =
                old & WATCHED != 0 && !is_in_use(new) && availability(new) != availability(old);
            Some(if must_report { new & !WATCHED } else { new })
        });
        if must_report && let Some(owner) = self.owner.upgrade() {
            owner.on_available(self.id);
        }
    }

    // Recency

    /// Restarts the idle timeout, and makes this the last connection to be closed for room.
    pub(super) fn touch(&self) {
        self.last_used_nanos.fetch_max(self.age_nanos(), Relaxed);
    }

    /// As [`touch`](Self::touch), but the idle timeout runs on.
    pub(super) fn touch_for_eviction(&self) {
        self.last_listed_nanos.fetch_max(self.age_nanos(), Relaxed);
    }

    pub(super) fn last_used(&self) -> Instant {
        self.opened + Duration::from_nanos(self.last_used_nanos.load(Relaxed))
    }

    /// The connection with the earliest of these is the least recently used.
    pub(super) fn last_touched(&self) -> Instant {
        let listed = self.opened + Duration::from_nanos(self.last_listed_nanos.load(Relaxed));
        self.last_used().max(listed)
    }

    fn age_nanos(&self) -> u64 {
        u64::try_from(self.opened.elapsed().as_nanos()).unwrap_or(u64::MAX)
    }
}
