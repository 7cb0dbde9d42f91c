//! One thread's batches, which keep it off the policy's shared words.

use crate::raw::HashRange;
use std::cell::Cell;

pub(super) const MAX_BATCH: usize = 64;

/// A stack of hashes.
pub(super) struct HashBuffer {
    len: Cell<usize>,
    hashes: [Cell<u32>; MAX_BATCH],
}

impl Default for HashBuffer {
    fn default() -> Self {
        Self {
            len: Cell::new(0),
            hashes: [const { Cell::new(0) }; MAX_BATCH],
        }
    }
}

impl HashBuffer {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.get()
    }

    #[inline]
    pub(super) fn push(&self, hash: u32) {
        self.hashes[self.len.replace(self.len() + 1) % MAX_BATCH].set(hash);
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<u32> {
        self.len.set(self.len().checked_sub(1)?);
        Some(self.hashes[self.len() % MAX_BATCH].get())
    }

    /// What the `count`th pop from now gives, or an old hash. For prefetching.
    #[inline]
    pub(super) fn ahead(&self, count: usize) -> u32 {
        self.hashes[self.len().wrapping_sub(count) % MAX_BATCH].get()
    }

    /// Empties the stack, oldest first.
    pub(super) fn drain(&self) -> impl Iterator<Item = u32> {
        self.hashes[..self.len.take()].iter().map(Cell::get)
    }

    /// Fills the empty stack so that pops give `hash_at(0)`, `hash_at(1)` and so on.
    pub(super) fn fill(&self, len: usize, hash_at: impl Fn(usize) -> u32) {
        for (index, slot) in self.hashes[..len].iter().rev().enumerate() {
            slot.set(hash_at(index));
        }
        self.len.set(len);
    }
}

#[derive(Default)]
pub(crate) struct Local {
    /// What is left of the stretch that this thread has taken from a hand.
    pub(super) span: Cell<HashRange>,
    /// The segment whose hand it takes next.
    pub(super) segment: Cell<usize>,
    /// Likewise for the stripes of probation.
    pub(super) arrival_stripe: Cell<usize>,
    pub(super) departure_stripe: Cell<usize>,
    /// Not yet added to the history: evictions from each area, and moves of probation's target size.
    pub(super) departures: [Cell<usize>; 2],
    pub(super) target_delta: Cell<i32>,
    /// Hashes on their way into probation, and out of it.
    pub(super) arriving: HashBuffer,
    pub(super) leaving: HashBuffer,
}
