//! The workloads, and the loop that times them.

use std::borrow::Borrow;
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Barrier, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use crate::contenders::{Contender, Settings, Trial};
use crate::isolate::{Emit, discard};
use crate::keys::{BATCH, Stream, Types, Zipf};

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

/// Operations that a thread claims at a time. Threads share one cursor, so the cache sees the
/// stream nearly in order and no thread gets free hits by trailing another.
const CHUNK: usize = 1024;
/// Untimed operation at the start of a round, while the threads find their cores.
const LEAD_IN: Duration = Duration::from_millis(10);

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
        if self.mix == Mix::Inserts {
            return (0..self.keys as u32).collect();
        }
        let length = (self.keys * 8).next_power_of_two().clamp(CHUNK, 1 << 22);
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
        let warm_up = match self.mix {
            Mix::Aside => 5 * self.capacity,
            Mix::Inserts => 2 * self.capacity,
            Mix::Reads | Mix::Overwrites(_) => 32 * CHUNK,
        };
        Prepared {
            mix: self.mix,
            residents: K::new(&self.resident_ids()),
            requests: K::new(&self.ids()),
            warm_up,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) operations: u64,
    pub(crate) reads: u64,
    pub(crate) hits: u64,
    /// Keeps the compiler from dropping the reads of values.
    checksum: u64,
}

impl Tally {
    /// Counts one lookup, and returns whether it hit.
    #[inline(always)]
    pub(crate) fn read<K: Types>(&mut self, found: Option<&K::Value>) -> bool {
        self.reads += 1;
        if let Some(value) = found {
            self.hits += 1;
            self.checksum ^= K::touch(value);
        }
        found.is_some()
    }

    pub(crate) fn plus(self, other: Tally) -> Tally {
        Tally {
            operations: self.operations + other.operations,
            reads: self.reads + other.reads,
            hits: self.hits + other.hits,
            checksum: black_box(self.checksum ^ other.checksum),
        }
    }

    pub(crate) fn hit_percent(&self) -> f64 {
        100.0 * self.hits as f64 / self.reads.max(1) as f64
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
    cursor: CachePadded<AtomicUsize>,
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
            cursor: CachePadded::default(),
        };
        for _ in 0..self.warm_up / CHUNK {
            black_box(running.run_chunk());
        }
        running.cache.settle();
        running
    }
}

impl<K: Stream, C: Contender<K>> Running<'_, K, C> {
    #[inline(never)]
    pub(crate) fn run_chunk(&self) -> Tally {
        let (cache, requests) = (&self.cache, &self.workload.requests);
        // Relaxed: the cursor only deals out positions.
        let first = self.cursor.fetch_add(CHUNK, Ordering::Relaxed) % requests.len();
        let batches = (first..first + CHUNK)
            .step_by(BATCH)
            .map(|start| requests.batch(start));
        let mut tally = Tally {
            operations: CHUNK as u64,
            ..Tally::default()
        };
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

    /// Counts the chunks that end within one round.
    pub(crate) fn round(&self, threads: usize, length: Duration) -> Tally {
        let opening = OnceLock::new();
        let tallies = together(threads, &|_| {
            let opens = *opening.get_or_init(|| Instant::now() + LEAD_IN);
            let mut total = Tally::default();
            loop {
                let chunk = self.run_chunk();
                match Instant::now().checked_duration_since(opens) {
                    Some(elapsed) if elapsed >= length => return total,
                    Some(_) => total = total.plus(chunk),
                    None => {}
                }
            }
        });
        tallies.into_iter().fold(Tally::default(), Tally::plus)
    }
}

/// Runs `work` on this many threads, which start together and are told their index.
pub(crate) fn together<T: Send>(threads: usize, work: &(dyn Fn(usize) -> T + Sync)) -> Vec<T> {
    let barrier = &Barrier::new(threads);
    std::thread::scope(|scope| {
        let spawn = |index| {
            scope.spawn(move || {
                barrier.wait();
                work(index)
            })
        };
        let handles: Vec<_> = (0..threads).map(spawn).collect();
        handles
            .into_iter()
            .map(|handle| handle.join().expect("a worker"))
            .collect()
    })
}

/// Emits millions of operations a second, then the hit ratio, for each number of threads.
pub(crate) struct Speed<'a, K> {
    pub(crate) workload: &'a Prepared<K>,
    pub(crate) threads: &'a [usize],
    pub(crate) round: Duration,
}

impl<K: Stream> Trial<K> for Speed<'_, K> {
    fn run<C: Contender<K>>(&self, settings: &Settings, emit: Emit) {
        let running = self.workload.start::<C>(settings);
        for &threads in self.threads {
            let tally = running.round(threads, self.round);
            emit(tally.operations as f64 / self.round.as_secs_f64() / 1e6);
            emit(tally.hit_percent());
        }
        discard(running);
    }
}
