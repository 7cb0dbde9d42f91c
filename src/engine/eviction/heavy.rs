//! Whether the default policy keeps a newcomer that would push out a large part of the cache.
//!
//! The first few it does. Once they have shown themselves to be part of the traffic, it does not while
//! the others earn their room with hits, unless the key is asked for as often as they would be together.

use crate::engine::context::Context;
use crate::raw::Entry;
use crate::sync::{AtomicU64, Relaxed};

/// A heavy entry takes over this part of the capacity, and this many times the mean weight.
const PART_OF_CAPACITY: u64 = 32;
const TIMES_THE_MEAN: u64 = 4;
/// So many are kept whatever the others do.
const FIRST_FEW: u64 = 2;
/// Each rejection must be paid for by this many hits, of which only so many are saved up.
const HITS_PER_REJECTION: u64 = 2;
const SAVED_HITS: u64 = 128;
/// A key is kept if it comes back within so many hits for each time that it fits the capacity.
const HITS_PER_SHARE: u64 = 2;

#[derive(Default)]
pub(super) struct HeavyEntries {
    /// How many have come.
    count: AtomicU64,
    /// The hits up to here have been spent.
    spent: AtomicU64,
    /// The hashes of the latest heavy newcomers, each over the count of hits when it came.
    latest: [AtomicU64; 16],
}

impl HeavyEntries {
    #[inline]
    pub(super) fn is_heavy(cx: Context<'_>, weight: u32) -> bool {
        let (weight, capacity) = (u64::from(weight), cx.capacity());
        weight > capacity.max() / PART_OF_CAPACITY
            && weight / TIMES_THE_MEAN > capacity.mean_weight()
    }

    pub(super) fn rejects(&self, cx: Context<'_>, new: Entry<'_>) -> bool {
        let (hits, _) = cx.guard.table().hits_and_misses();
        let slot = &self.latest[new.hash() as usize % self.latest.len()];
        let last = slot.swap(u64::from(new.hash()) << 32 | hits & 0xffff_ffff, Relaxed);
        let patience = HITS_PER_SHARE * (cx.capacity().max() / u64::from(new.weight()));
        let is_back = (last >> 32) as u32 == new.hash()
            && u64::from((hits as u32).wrapping_sub(last as u32)) < patience;
        let spent = (self.spent.load(Relaxed)).max(hits.saturating_sub(SAVED_HITS));
        let rejects = !is_back
            && self.count.fetch_add(1, Relaxed) >= FIRST_FEW
            && spent + HITS_PER_REJECTION <= hits;
        if rejects {
            self.spent.store(spent + HITS_PER_REJECTION, Relaxed);
        }
        rejects
    }
}
