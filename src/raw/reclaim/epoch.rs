//! Decides when retired nodes can be freed, at no locked instruction for readers.
//!
//! Each batch of retired nodes gets a serial number, and the `current` epoch is raised to the
//! newest serial from time to time. A thread that enters a guard notes the epoch it has `seen`.
//! A batch can be freed when, for every other thread, one of these holds:
//!
//! - It has seen the batch's serial. It then acquired the unlinking of those nodes, and released
//!   all its earlier guards. Busy threads soon have, so among them no barrier is ever needed.
//! - It is *asleep*: it was outside any guard, with an old epoch, after a barrier across all
//!   threads. Its next guard is then sure to notice the newer epoch and take the slow way in,
//!   which has a fence. So an idle thread costs one barrier, once.

use crate::raw::reclaim::barrier::Barrier;
use crate::sync::{AcqRel, Acquire, AtomicU64, AtomicUsize, Relaxed, Release, SeqCst, fence};
use crossbeam_utils::CachePadded;
use std::cell::Cell;

/// One thread's standing. Only `asleep_at` is written by others.
pub(in crate::raw) struct LocalEpoch {
    /// How many guards the thread has open.
    depth: AtomicUsize,
    /// The epoch at which the thread may enter the fast way.
    expected: Cell<u64>,
    seen: AtomicU64,
    /// The thread is asleep while this equals `seen`, which never takes a value twice.
    asleep_at: AtomicU64,
}

impl LocalEpoch {
    /// Asleep, as epochs start at 1.
    pub(in crate::raw) fn new() -> Self {
        Self {
            depth: AtomicUsize::new(0),
            expected: Cell::new(0),
            seen: AtomicU64::new(0),
            asleep_at: AtomicU64::new(0),
        }
    }

    /// For the owner. `Relaxed`: it reads its own word.
    #[inline]
    pub(in crate::raw) fn depth(&self) -> usize {
        self.depth.load(Relaxed)
    }

    /// `Release` pairs with the `Acquire` in `put_to_sleep`.
    #[inline]
    pub(in crate::raw) fn leave(&self) {
        self.depth.store(self.depth() - 1, Release);
    }

    /// `Acquire` pairs with the `Release` stores in `catch_up` and `put_to_sleep`.
    fn seen_unless_asleep(&self) -> Option<u64> {
        let seen = self.seen.load(Acquire);
        (self.asleep_at.load(Acquire) != seen).then_some(seen)
    }

    /// A hint when asked by another thread.
    pub(in crate::raw) fn is_in_guard(&self) -> bool {
        self.depth() != 0
    }

    pub(in crate::raw) fn is_asleep(&self) -> bool {
        self.seen_unless_asleep().is_none()
    }
}

pub(in crate::raw) struct Epochs {
    current: CachePadded<AtomicU64>,
    newest_serial: CachePadded<AtomicU64>,
    barrier: Barrier,
}

impl Epochs {
    pub(in crate::raw) fn new() -> Self {
        Self {
            current: CachePadded::new(AtomicU64::new(1)),
            newest_serial: CachePadded::new(AtomicU64::new(1)),
            barrier: Barrier::detect(),
        }
    }

    #[inline(always)]
    pub(in crate::raw) fn enter(&self, presence: &LocalEpoch) {
        if !self.step_in(presence) {
            self.catch_up(presence);
        }
    }

    /// Enters only if that can be done the fast way.
    #[inline(always)]
    pub(in crate::raw) fn try_enter(&self, presence: &LocalEpoch) -> bool {
        let entered = self.step_in(presence);
        if !entered {
            std::hint::cold_path();
            presence.leave();
        }
        entered
    }

    /// Returns whether the thread is up to date.
    #[inline(always)]
    fn step_in(&self, presence: &LocalEpoch) -> bool {
        // `Relaxed` and the compiler fence pair with the barrier in `put_to_sleep`: either that
        // thread sees this store, or the load below sees the epoch it raised.
        presence.depth.store(presence.depth() + 1, Relaxed);
        Barrier::reader_side();
        self.current.load(Relaxed) == presence.expected.get()
    }

    #[cold]
    fn catch_up(&self, presence: &LocalEpoch) {
        // An outer guard may still hold nodes of the older epoch.
        if presence.depth() > 1 {
            return;
        }
        if self.barrier == Barrier::Symmetric {
            // Stands in for the compiler fence in `enter`; `expected` stays 0 to come here always.
            fence(SeqCst);
        }
        // `Acquire` pairs with `advance`.
        let current = self.current.load(Acquire);
        if current != presence.seen.load(Relaxed) {
            presence.seen.store(current, Release);
            // Pairs with the fence in `horizon`: either that thread sees us awake, or we see
            // that its nodes are unlinked.
            fence(SeqCst);
        }
        if self.barrier == Barrier::Asymmetric {
            presence.expected.set(current);
        }
    }

    /// Numbers a batch whose nodes are all unlinked. `AcqRel` passes that on to `advance`.
    pub(in crate::raw) fn next_serial(&self) -> u64 {
        self.newest_serial.fetch_add(1, AcqRel) + 1
    }

    pub(in crate::raw) fn newest_serial(&self) -> u64 {
        self.newest_serial.load(Acquire)
    }

    /// Makes sure that the epoch has reached `serial`.
    pub(in crate::raw) fn advance(&self, serial: u64) {
        if self.current.load(Acquire) < serial {
            let newest = self.newest_serial();
            // Not `fetch_max`, here and below: ThreadSanitizer does not see its ordering.
            _ = (self.current).fetch_update(AcqRel, Relaxed, |epoch| Some(epoch.max(newest)));
        }
    }

    /// Of the batches that the caller holds now, those up to the returned serial can be freed.
    /// `threads` leaves out the caller if it has no guard open.
    pub(in crate::raw) fn horizon<'a, I>(&self, threads: impl FnOnce() -> I) -> u64
    where
        I: Iterator<Item = &'a LocalEpoch>,
    {
        // Pairs with the fence in `catch_up`, which a new thread passes too.
        fence(SeqCst);
        threads()
            .filter_map(LocalEpoch::seen_unless_asleep)
            .min()
            .unwrap_or(u64::MAX)
    }

    /// Stops idle threads from holding back `serial`, which the epoch has reached.
    pub(in crate::raw) fn put_to_sleep<'a>(
        &self,
        serial: u64,
        threads: impl Iterator<Item = &'a LocalEpoch>,
    ) {
        let mut idle = Vec::new();
        for presence in threads {
            match presence.seen_unless_asleep() {
                // A thread inside a guard holds the batch back anyway, so spare the barrier.
                Some(seen) if seen < serial && presence.is_in_guard() => return,
                Some(seen) if seen < serial => idle.push((presence, seen)),
                _ => {}
            }
        }
        if idle.is_empty() || !self.barrier.across_threads() {
            return;
        }
        for (presence, seen) in idle {
            if presence.depth.load(Acquire) == 0 {
                _ = (presence.asleep_at).fetch_update(Release, Relaxed, |at| Some(at.max(seen)));
            }
        }
    }
}
