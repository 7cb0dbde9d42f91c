//! One thread's batches, which keep it off the policy's shared words.

use super::recency::Uses;
use crate::raw::HashRange;
use std::cell::{Cell, RefCell};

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

    pub(super) fn iter(&self) -> impl Iterator<Item = u32> {
        self.hashes[..self.len()].iter().map(Cell::get)
    }

    /// Empties the stack, oldest first.
    pub(super) fn drain(&self) -> &[Cell<u32>] {
        &self.hashes[..self.len.take()]
    }

    /// Pushes `hashes`, for which it has room.
    #[inline]
    pub(super) fn extend(&self, hashes: impl ExactSizeIterator<Item = u32>) {
        let free = &self.hashes[self.len.replace(self.len() + hashes.len())..];
        (free.iter().zip(hashes)).for_each(|(slot, hash)| slot.set(hash));
    }
}

/// An entry as a sample found it.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub(super) score: u64,
    pub(super) hash: u32,
    pub(super) uses: Uses,
}

/// What is left of a thread's last sample.
#[derive(Default)]
pub(super) struct Candidates {
    /// The next victim is the last.
    pub(super) list: Vec<Candidate>,
    pub(super) era: u64,
    pub(super) is_whole_cache: bool,
    /// The thread's latest insert.
    pub(super) newcomer: Option<Candidate>,
}

impl Candidates {
    /// Puts `new` in place of the last to go, if it should go before that one.
    pub(super) fn offer(&mut self, new: Candidate) {
        let place = self.list.partition_point(|other| other.score < new.score);
        if place > 0 {
            self.list[..place].rotate_left(1);
            self.list[place - 1] = new;
        }
    }
}

#[derive(Default)]
pub(crate) struct Local {
    pub(super) candidates: RefCell<Candidates>,
    /// Whether the thread's last search for a victim was to pass over some.
    pub(super) has_declined: Cell<bool>,
    /// What is left of the stretch that this thread has taken from a hand.
    pub(super) span: Cell<HashRange>,
    /// The segment whose hand it takes next.
    pub(super) segment: Cell<usize>,
    /// Likewise for the stripes of probation.
    pub(super) arrival_stripe: Cell<usize>,
    pub(super) departure_stripe: Cell<usize>,
    /// Not yet added to the history: evictions from each area, and moves of probation's target,
    /// in parts of an entry.
    pub(super) departures: [Cell<usize>; 2],
    pub(super) target_delta: Cell<i32>,
    /// Its evictions from probation that the hand has yet to take steps for.
    pub(super) unaged: Cell<usize>,
    /// The buckets that its search for a victim has gone through in vain.
    pub(crate) barren_buckets: Cell<u64>,
    /// Hashes on their way into probation, and out of it.
    pub(super) arriving: HashBuffer,
    pub(super) leaving: HashBuffer,
}
