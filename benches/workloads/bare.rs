//! The bare workloads: `get` and `insert` on a cache that is limited by count.

use std::borrow::Borrow;
use std::hint::black_box;

use super::keys::{BATCH, Stream, Zipf};
use super::{CHUNK, Contender, Cursor, Run, Settings, Tally};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mix {
    Reads,
    /// Reads, with one overwrite in this many operations.
    Overwrites(u32),
    /// A read, and an insert if it missed.
    Aside,
    Inserts,
}

pub(crate) struct Workload {
    pub(crate) name: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) capacity: usize,
    keys: usize,
    pub(crate) mix: Mix,
}

const CAPACITY: usize = 131_072;

#[rustfmt::skip]
pub(crate) static WORKLOADS: [Workload; 7] = [
    Workload::new("read-10k", "reads, small cache", 10_000, 7_500, Mix::Reads),
    Workload::new("read-1m", "reads, large cache", 1_000_000, 750_000, Mix::Reads),
    Workload::new("hot", "reads of one key", 10_000, 1, Mix::Reads),
    Workload::new("95-5", "5% overwrites", CAPACITY, CAPACITY / 4 * 3, Mix::Overwrites(20)),
    Workload::new("50-50", "50% overwrites", CAPACITY, CAPACITY / 4 * 3, Mix::Overwrites(2)),
    Workload::new("aside", "get, and insert on a miss", CAPACITY, CAPACITY * 10, Mix::Aside),
    Workload::new("churn", "inserts that evict", CAPACITY, CAPACITY * 32, Mix::Inserts),
];

impl Workload {
    const fn new(
        name: &'static str,
        summary: &'static str,
        capacity: usize,
        keys: usize,
        mix: Mix,
    ) -> Self {
        Workload {
            name,
            summary,
            capacity,
            keys,
            mix,
        }
    }

    pub(crate) fn named(name: &str) -> &'static Self {
        WORKLOADS
            .iter()
            .find(|w| w.name == name)
            .expect("a known workload")
    }

    /// The requests, as key ids. Their number is a multiple of `CHUNK`.
    pub(crate) fn ids(&self) -> Vec<u32> {
        self.first_ids(usize::MAX)
    }

    fn first_ids(&self, at_most: usize) -> Vec<u32> {
        if self.mix == Mix::Inserts {
            return (0..self.keys.min(at_most) as u32).collect();
        }
        let length = (self.keys * 8).next_power_of_two().clamp(CHUNK, 1 << 22);
        let length = length.min(at_most);
        let (zipf, mut rng) = (Zipf::new(self.keys), fastrand::Rng::with_seed(1));
        (0..length).map(|_| zipf.draw(&mut rng)).collect()
    }

    /// The keys that are in the cache from the start. Shuffled, or the popular ones would be
    /// neighbours on the heap.
    pub(crate) fn resident_ids(&self) -> Vec<u32> {
        if self.keys > self.capacity {
            return Vec::new();
        }
        let padded = self.keys.next_multiple_of(BATCH);
        let mut ids: Vec<u32> = (0..padded).map(|i| (i % self.keys) as u32).collect();
        fastrand::Rng::with_seed(2).shuffle(&mut ids);
        ids
    }

    pub(crate) fn prepare<K: Stream>(&self) -> Prepared<K> {
        self.prepare_for(usize::MAX)
    }

    /// Makes no more requests than the warm-up and this many further operations need.
    pub(crate) fn prepare_for<K: Stream>(&self, operations: usize) -> Prepared<K> {
        let warm_up = match self.mix {
            Mix::Aside => 5 * self.capacity,
            Mix::Inserts => 2 * self.capacity,
            Mix::Reads | Mix::Overwrites(_) => 32 * CHUNK,
        };
        Prepared {
            mix: self.mix,
            residents: K::new(&self.resident_ids()),
            requests: K::new(&self.first_ids(operations.saturating_add(warm_up))),
            warm_up,
        }
    }
}

/// A workload with its keys made.
pub(crate) struct Prepared<K> {
    mix: Mix,
    residents: K,
    requests: K,
    warm_up: usize,
}

/// A warm cache, and its place in the stream of requests.
pub(crate) struct Running<'a, K, C> {
    workload: &'a Prepared<K>,
    pub(crate) cache: C,
    cursor: Cursor,
}

impl<K: Stream> Prepared<K> {
    pub(crate) fn start<C: Contender<K>>(&self, settings: &Settings) -> Running<'_, K, C> {
        let cache = C::build(settings);
        for start in (0..self.residents.len()).step_by(BATCH) {
            self.residents
                .batch(start)
                .iter()
                .for_each(|key| cache.insert(key.borrow()));
        }
        let running = Running {
            workload: self,
            cache,
            cursor: Cursor::default(),
        };
        for _ in 0..self.warm_up / CHUNK {
            black_box(running.run_chunk());
        }
        running.cache.settle();
        running
    }
}

impl<K: Stream, C: Contender<K>> Run for Running<'_, K, C> {
    #[inline(never)]
    fn run_chunk(&self) -> Tally {
        let (cache, requests) = (&self.cache, &self.workload.requests);
        let first = self.cursor.next_chunk(requests.len());
        let batches = (first..first + CHUNK)
            .step_by(BATCH)
            .map(|start| requests.batch(start));
        let mut tally = Tally::of_chunk();
        match self.workload.mix {
            Mix::Reads => batches.for_each(|batch| cache.read_batch(&batch, &mut tally)),
            Mix::Overwrites(period) => {
                let mut until_write = 1 + (first / CHUNK) as u32 % period;
                for batch in batches {
                    for key in &batch {
                        until_write -= 1;
                        if until_write == 0 {
                            until_write = period;
                            cache.insert(key.borrow());
                        } else {
                            tally.read::<K>(cache.get(key.borrow()).as_ref());
                        }
                    }
                }
            }
            Mix::Aside => {
                for batch in batches {
                    for key in &batch {
                        if !tally.read::<K>(cache.get(key.borrow()).as_ref()) {
                            cache.insert(key.borrow());
                        }
                    }
                }
            }
            Mix::Inserts => {
                batches.for_each(|batch| batch.iter().for_each(|key| cache.insert(key.borrow())));
                // One recent key is read back, to show a cache that drops writes.
                let recent = requests.batch(first + CHUNK - BATCH)[0];
                tally.read::<K>(cache.get(recent.borrow()).as_ref());
            }
        }
        tally
    }
}
