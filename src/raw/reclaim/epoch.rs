//! The epoch, which tells a thread that retired nodes may be about to be freed.
//!
//! A batch of retired nodes is tagged with an epoch that has not yet begun. Once it has, a search
//! that began earlier fails its next check and starts again, so it can set no new hazard pointer
//! to those nodes. The pointers that a thread did set are visible once one of these holds:
//!
//! - It has *acknowledged* that epoch. Busy threads soon do, so among them no barrier is needed.
//! - It is *asleep*: a barrier across all threads has run since its own epoch ended. It can pass
//!   no check until it acknowledges, so an idle or stopped thread costs one barrier, once.

use super::barrier::Barrier;
use crate::sync::{Acquire, AtomicU64, Relaxed, Release, SeqCst, fence};
use crossbeam_utils::CachePadded;
use std::cell::Cell;

/// Epochs are multiples of this, which leaves room for flags.
const STEP: u64 = 16;
/// Added to a thread's own copy of the epoch where there is no barrier across threads. The copy
/// then fails the quick check, and the slow one has a fence.
const FENCED: u64 = 1;

/// The epoch that a thread has acknowledged, and what it held at the time, or when put to sleep.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct State(u64);

impl State {
    const ASLEEP: u64 = 1;
    const IN_CALL: u64 = 2;
    const LENDS: u64 = 4;
    const MAGAZINES_TAKEN: u64 = 8;

    pub(super) fn awake(epoch: u64, in_call: bool, lends: bool) -> Self {
        Self(epoch | (u64::from(in_call) * Self::IN_CALL) | (u64::from(lends) * Self::LENDS))
    }

    pub(super) fn asleep(self, in_call: bool, lends: bool) -> Self {
        Self(Self::awake(self.epoch(), in_call, lends).0 | Self::ASLEEP)
    }

    pub(super) fn with_magazines_taken(self) -> Self {
        Self(self.0 | Self::MAGAZINES_TAKEN)
    }

    pub(super) fn epoch(self) -> u64 {
        self.0 / STEP * STEP
    }

    pub(super) fn is_asleep(self) -> bool {
        self.0 & Self::ASLEEP != 0
    }

    pub(super) fn is_in_call(self) -> bool {
        self.0 & Self::IN_CALL != 0
    }

    /// Whether the thread may still name nodes that were retired before this state began.
    pub(super) fn holds_nodes(self) -> bool {
        self.0 & (Self::IN_CALL | Self::LENDS) != 0
    }

    /// Whether threads that free can pass this one over.
    pub(super) fn is_idle(self) -> bool {
        self.is_asleep() && !self.holds_nodes()
    }

    pub(super) fn magazines_are_taken(self) -> bool {
        self.0 & Self::MAGAZINES_TAKEN != 0
    }
}

/// One thread's place in the epochs.
pub(crate) struct LocalEpoch {
    /// What the thread checks the epoch against.
    expected: Cell<u64>,
    /// `SeqCst` changes, which release the thread's hazard pointers to the `Acquire` in `state`.
    state: AtomicU64,
    /// The last epoch that it acknowledged outside any call. `Release`, for `quiescent_at`.
    quiescent_at: AtomicU64,
}

impl LocalEpoch {
    /// Idle, with an epoch that is never current.
    pub(super) fn new() -> Self {
        Self {
            expected: Cell::new(0),
            state: AtomicU64::new(State::ASLEEP),
            quiescent_at: AtomicU64::new(0),
        }
    }

    /// For the thread itself: what to pass to [`Epoch::is_current`].
    #[inline(always)]
    pub(crate) fn expected(&self) -> u64 {
        self.expected.get()
    }

    pub(super) fn state(&self) -> State {
        State(self.state.load(Acquire))
    }

    pub(super) fn quiescent_at(&self) -> u64 {
        self.quiescent_at.load(Acquire)
    }

    pub(super) fn cas(&self, old: State, new: State) -> Result<(), State> {
        let changed = self.state.compare_exchange(old.0, new.0, SeqCst, Acquire);
        changed.map(drop).map_err(State)
    }
}

/// A `Relaxed` load and a comparison, which the compiler would not make one instruction.
#[cfg_attr(not(debug_assertions), inline(always))]
fn holds(word: &AtomicU64, value: u64) -> bool {
    #[cfg(all(
        target_arch = "x86_64",
        not(any(miri, rainbarrel_loom, rainbarrel_check, rainbarrel_trace))
    ))]
    {
        // SAFETY: this only reads the word, which is aligned, and so is an atomic load.
        unsafe {
            std::arch::asm!(
                "cmp [{word}], {value}", "jne {differs}",
                word = in(reg) word, value = in(reg) value,
                differs = label { crate::hint::cold_path(); return false },
                options(nostack),
            );
        }
        return true;
    }
    #[allow(unreachable_code, reason = "it is for the other builds")]
    (word.load(Relaxed) == value)
}

pub(crate) struct Epoch {
    /// `SeqCst` like the links, so a thread that reads a batch's epoch sees its nodes unlinked.
    current: CachePadded<AtomicU64>,
    pub(super) barrier: Barrier,
}

impl Epoch {
    pub(super) fn new(barrier: Barrier) -> Self {
        Self {
            current: CachePadded::new(AtomicU64::new(STEP)),
            barrier,
        }
    }

    /// [`Self::is_current`] with no call. It is always false where readers need a fence.
    #[inline(always)]
    pub(crate) fn is_surely_current(&self, expected: u64) -> bool {
        // The compiler fence pairs with the barrier in `Threads::put_to_sleep`: either that thread
        // sees what this one has stored, or the `Relaxed` load sees the epoch that it began.
        Barrier::reader_side();
        holds(&self.current, expected)
    }

    /// Whether the hazard pointers that this thread has set since it read `expected` are valid.
    #[inline(always)]
    pub(crate) fn is_current(&self, expected: u64) -> bool {
        self.is_surely_current(expected) || self.is_current_after_fence(expected)
    }

    #[cold]
    #[inline(never)]
    fn is_current_after_fence(&self, expected: u64) -> bool {
        expected & FENCED != 0 && {
            // Pairs with the fence that stands in for the barrier.
            fence(SeqCst);
            self.current.load(Relaxed) == expected - FENCED
        }
    }

    pub(super) fn current(&self) -> u64 {
        self.current.load(SeqCst)
    }

    /// The tag for nodes that were unlinked before this call.
    pub(super) fn next(&self) -> u64 {
        self.current() + STEP
    }

    /// Makes sure that `epoch`, a result of [`Self::next`], has begun.
    pub(super) fn begin(&self, epoch: u64) {
        if self.current() < epoch {
            _ = (self.current).compare_exchange(epoch - STEP, epoch, SeqCst, SeqCst);
        }
    }

    /// Lets the thread of `local` pass checks, now that it has published `state`.
    pub(super) fn adopt(&self, local: &LocalEpoch, state: State) {
        if !state.is_in_call() {
            local.quiescent_at.store(state.epoch(), Release);
        }
        let fenced = u64::from(self.barrier == Barrier::Symmetric) * FENCED;
        local.expected.set(state.epoch() + fenced);
    }
}
