//! What every part of the engine may use during a write.

use super::capacity::Capacity;
use super::counters::Counters;
use super::expiry::lifetimes::Lifetimes;
use super::thread::ThreadState;
use crate::raw::{TypedGuard, Unfreed, Unlinked};
use crate::sync::{AtomicU64, Hint};
use crate::time::TimeSource;
use crate::types::RemovalCause;

/// The state of one cache that belongs to no one part.
pub(crate) struct Shared {
    pub(crate) capacity: Capacity,
    pub(crate) clock: TimeSource,
    pub(crate) lifetimes: Lifetimes,
    pub(crate) has_listener: bool,
    /// Cleared for good by anything that can keep an entry with no attributes off the fast path, so
    /// that until then an insert need look at nothing else.
    pub(crate) has_stayed_bare: Hint,
    /// The number of the last alarm.
    pub(crate) alarm_sequence: AtomicU64,
    /// Timers and blocks of queues that wait to be freed.
    pub(crate) unfreed: Unfreed,
}

/// One thread inside one cache.
#[derive(Clone, Copy)]
pub(crate) struct Context<'g> {
    pub(crate) shared: &'g Shared,
    pub(crate) guard: &'g TypedGuard<'g, (Counters, ThreadState)>,
}

impl<'g> Context<'g> {
    #[inline(always)]
    pub(crate) fn capacity(self) -> &'g Capacity {
        &self.shared.capacity
    }

    #[inline(always)]
    pub(crate) fn counters(self) -> &'g Counters {
        &self.guard.data().0
    }

    #[inline(always)]
    pub(crate) fn thread(self) -> &'g ThreadState {
        &self.guard.data().1
    }

    /// Counts an entry as gone, and passes it on to the listener and to reclamation.
    #[inline(always)]
    pub(crate) fn retire(self, unlinked: Unlinked<'_>, cause: RemovalCause) {
        self.counters().removals(cause).add(1);
        match self.shared.has_listener {
            true => unlinked.report(cause),
            false => unlinked.retire(),
        }
    }
}
