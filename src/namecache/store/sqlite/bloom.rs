//! A counting Bloom filter over the queries that have a row, so that a miss needs no SQL.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::namecache::Query;

/// The smallest row takes about 210 bytes of file, so a full one has at least 6 counters for each
/// row, and at most 6 misses in 100 have to wait for the database's lock.
const FILE_BYTES_PER_COUNTER: u64 = 32;
const MAX_COUNTERS: u64 = 64 << 20;
const COUNTERS_PER_QUERY: u64 = 3;

/// Any thread may ask, add and remove.
///
/// All accesses are `Relaxed`. A counter publishes no other data, and a lookup that is ordered
/// after a store, by whatever means, sees that store's counts or later ones.
pub(super) struct BloomFilter {
    counters: Box<[AtomicU8]>,
    /// Keyed at random, because strangers choose the queries.
    hasher: ahash::RandomState,
}

impl BloomFilter {
    pub(super) fn for_file_of(bytes: u64) -> Self {
        let count = (bytes / FILE_BYTES_PER_COUNTER).clamp(1, MAX_COUNTERS) as usize;
        // A page at a time, or an unoptimised build spends long on this.
        let pages = (0..count.div_ceil(4096)).map(|_| [const { AtomicU8::new(0) }; 4096]);
        let counters = pages.collect::<Vec<_>>().into_flattened().into();
        Self {
            counters,
            hasher: ahash::RandomState::new(),
        }
    }

    pub(super) fn hash(&self, query: &Query) -> u64 {
        self.hasher.hash_one(query)
    }

    pub(super) fn may_contain(&self, query: &Query) -> bool {
        self.counters_of(self.hash(query))
            .all(|counter| counter.load(Relaxed) > 0)
    }

    pub(super) fn add(&self, hash: u64) {
        for counter in self.counters_of(hash) {
            _ = counter.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
        }
    }

    pub(super) fn remove(&self, hash: u64) {
        for counter in self.counters_of(hash) {
            // A counter that has reached the top has lost count, and stays there.
            let less = |count: u8| count.checked_sub(1).filter(|_| count < u8::MAX);
            _ = counter.fetch_update(Relaxed, Relaxed, less);
        }
    }

    fn counters_of(&self, hash: u64) -> impl Iterator<Item = &AtomicU8> {
        let (start, stride) = (hash >> 32, hash & 0xffff_ffff);
        let count = self.counters.len() as u64;
        (0..COUNTERS_PER_QUERY)
            .map(move |n| &self.counters[((start + n * stride) % count) as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(number: u32) -> Query {
        let mut hash = [0; 64];
        hash[..4].copy_from_slice(&number.to_be_bytes());
        hash.into()
    }

    #[test]
    fn it_keeps_what_is_there_and_forgets_most_of_what_has_left() {
        let filter = BloomFilter::for_file_of(1 << 20);
        (0..6000).for_each(|number| filter.add(filter.hash(&query(number))));
        (3000..6000).for_each(|number| filter.remove(filter.hash(&query(number))));
        assert!((0..3000).all(|number| filter.may_contain(&query(number))));
        let wrong = (3000..6000)
            .filter(|&number| filter.may_contain(&query(number)))
            .count();
        assert!(wrong < 300, "{wrong} false positives");
    }

    #[test]
    fn a_counter_that_overflowed_never_reaches_zero() {
        let filter = BloomFilter::for_file_of(1 << 20);
        (0..300).for_each(|_| filter.add(filter.hash(&query(1))));
        (0..299).for_each(|_| filter.remove(filter.hash(&query(1))));
        assert!(filter.may_contain(&query(1)));
    }
}
