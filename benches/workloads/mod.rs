//! The workloads that the timed benchmark and the instruction counts share, with rainbarrel and
//! quick_cache set up for each.

pub(crate) mod bare;
pub(crate) mod deployed;
pub(crate) mod keys;
pub(crate) mod ours;
pub(crate) mod quick;

use std::borrow::Borrow;
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use crossbeam_utils::CachePadded;
use rainbarrel::EvictionPolicy;

use keys::Types;

/// Operations that a thread claims at a time.
pub(crate) const CHUNK: usize = 1024;

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// A warm cache with its stream of requests.
pub(crate) trait Run: Sync {
    /// Serves the next [`CHUNK`] requests.
    fn run_chunk(&self) -> Tally;
}

/// A place in a stream of requests. Threads share one, so the cache sees the stream nearly in
/// order and no thread gets free hits by trailing another.
#[derive(Default)]
pub(crate) struct Cursor(CachePadded<AtomicUsize>);

impl Cursor {
    /// Where the next chunk starts, in a stream that repeats after `length` requests.
    pub(crate) fn next_chunk(&self, length: usize) -> usize {
        // Relaxed: the cursor only deals out positions.
        self.0.fetch_add(CHUNK, Ordering::Relaxed) % length
    }
}

/// A cache for the bare workloads. Calls through this trait compile to direct ones.
pub(crate) trait Contender<K: Types>: Sync + Sized + 'static {
    fn build(settings: &Settings) -> Self;

    fn get(&self, key: &K::Query) -> Option<K::Value>;

    /// Makes an owned key and a new value, and stores them over any older value.
    fn insert(&self, key: &K::Query);

    #[inline]
    fn read_batch(&self, keys: &[impl Borrow<K::Query>], tally: &mut Tally) {
        for key in keys {
            tally.read::<K>(self.get(key.borrow()).as_ref());
        }
    }

    /// Finishes any deferred work.
    fn settle(&self) {}
}

/// The hasher of every contender that takes one.
pub(crate) type Hasher = ahash::RandomState;

#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub(crate) capacity: usize,
    /// Overrides each sharded peer's own number.
    pub(crate) shards: Option<usize>,
    /// Peers keep to the capacity as closely as they can, whatever that costs in speed.
    pub(crate) strict: bool,
    pub(crate) prompt_drop: bool,
    /// Peers do not size their tables beforehand.
    pub(crate) start_small: bool,
    pub(crate) time_to_live: Option<Duration>,
    pub(crate) coarse_clock: bool,
    /// Entries weigh 1 to 199, and the capacity is a hundred times as much.
    pub(crate) unequal_weights: bool,
    pub(crate) quota: Option<Ceilings>,
    pub(crate) policy: EvictionPolicy,
    /// moka evicts by LRU, and not by its default policy.
    #[cfg_attr(rainbarrel_lean, allow(dead_code))]
    pub(crate) moka_lru: bool,
    pub(crate) access: Access,
    /// For the hasher. The default is a new one for each cache.
    pub(crate) seed: Option<u64>,
}

/// A key's authority is its remainder by `authorities`. Each evicts its own past `ceiling`.
#[derive(Clone, Copy)]
pub(crate) struct Ceilings {
    pub(crate) authorities: u64,
    /// `None` stands for fair shares.
    pub(crate) ceiling: Option<u64>,
}

/// How rainbarrel reads a batch.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Access {
    #[default]
    Get,
    View,
    Many,
    ViewMany,
}

impl Settings {
    pub(crate) fn hasher(&self) -> Hasher {
        // From the time: forks of one process would all draw the same "random" keys.
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let seed = self.seed.unwrap_or_else(|| now().as_nanos() as u64);
        let mut rng = fastrand::Rng::with_seed(seed);
        Hasher::with_seeds(rng.u64(..), rng.u64(..), rng.u64(..), rng.u64(..))
    }

    /// The number of shards for a peer that does best with `per_core` of them for each core.
    pub(crate) fn shards(&self, per_core: usize) -> usize {
        let best = || (per_core * cores()).next_power_of_two();
        if self.strict {
            1
        } else {
            self.shards.unwrap_or_else(best)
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
    pub(crate) fn of_chunk() -> Self {
        Tally {
            operations: CHUNK as u64,
            ..Tally::default()
        }
    }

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
