//! Room that evictions have left over, kept for the next inserts of the same thread.
//!
//! With unequal weights, each eviction leaves a little room. Giving that back would make every
//! insert write the shared count. So it stays counted there, and is noted in one of several slots,
//! together with the change in the number of entries. Any thread can take a slot's content.

use crate::sync::{AtomicU64, SeqCst};
use crossbeam_utils::CachePadded;

/// A slot's change in the number of entries stays within this, either way.
const MAX_ENTRIES: i64 = 64;

/// A change to the counts: what a write has linked, less what it has unlinked.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Delta {
    pub(crate) entries: i64,
    pub(crate) weight: i64,
}

impl Delta {
    #[inline(always)]
    pub(crate) fn remove(&mut self, weight: u32) {
        self.entries -= 1;
        self.weight -= i64::from(weight);
    }
}

impl std::ops::AddAssign for Delta {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        self.entries += other.entries;
        self.weight += other.weight;
    }
}

/// The change in entries is the word's high half, and the room its low half.
#[inline(always)]
fn decode(word: u64) -> Delta {
    Delta {
        entries: word as i64 >> 32,
        weight: -i64::from(word as u32),
    }
}

/// One slot, as it was seen.
#[derive(Clone, Copy)]
pub(super) struct Spare<'s> {
    slot: Option<&'s AtomicU64>,
    word: u64,
}

impl Spare<'_> {
    #[inline(always)]
    pub(super) fn room(self) -> i64 {
        -decode(self.word).weight
    }

    /// Adds `delta` to the slot, unless that has changed or would not be left with up to `most` room.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn absorb(self, mut delta: Delta, most: u32) -> bool {
        delta += decode(self.word);
        let (room, entries) = (-delta.weight as u64, delta.entries);
        let word = (entries << 32) as u64 | room;
        room <= u64::from(most)
            && (-MAX_ENTRIES..=MAX_ENTRIES).contains(&entries)
            && (word == self.word
                || (self.slot).is_some_and(|slot| {
                    slot.compare_exchange(self.word, word, SeqCst, SeqCst)
                        .is_ok()
                }))
    }

    /// Empties the slot. The caller must add the result to the shared counts.
    #[inline(always)]
    pub(super) fn take(self) -> Delta {
        let filled = self.slot.filter(|_| self.word != 0);
        filled.map_or(Delta::default(), |slot| decode(slot.swap(0, SeqCst)))
    }
}

/// Threads share slots by their numbers. A cache without a weigher has none.
pub(super) struct Spares(Box<[CachePadded<AtomicU64>]>);

impl Spares {
    /// `count` is zero or a power of two.
    pub(super) fn new(count: usize) -> Self {
        Self((0..count).map(|_| CachePadded::default()).collect())
    }

    pub(super) fn count(&self) -> usize {
        self.0.len()
    }

    #[inline(always)]
    pub(super) fn of(&self, thread: usize) -> Spare<'_> {
        let slot = self.0.get(thread & self.count().wrapping_sub(1));
        Spare {
            slot: slot.map(|slot| &**slot),
            word: slot.map_or(0, |slot| slot.load(SeqCst)),
        }
    }

    /// What the shared counts lack.
    pub(super) fn total(&self) -> Delta {
        let mut total = Delta::default();
        (0..self.count()).for_each(|slot| total += decode(self.of(slot).word));
        total
    }
}
