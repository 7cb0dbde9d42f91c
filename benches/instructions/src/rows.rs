//! What is counted: each row is one loop, for rainbarrel and for quick_cache.

use std::hint::black_box;

use crate::callgrind::counted;
use crate::workloads::bare::Workload;
use crate::workloads::deployed::{Deployment, ENTRIES, Loader, Records, Serving, TIME_TO_LIVE};
use crate::workloads::keys::{Names, Numbers, Stream};
use crate::workloads::ours::{self, Ours};
use crate::workloads::quick::{self, Quick};
use crate::workloads::{Access, CHUNK, Contender, Run, Settings, Tally};

/// Enough to replace every entry of a cache whose requests all miss.
pub(crate) const OPERATIONS: usize = 128 * CHUNK;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Ours,
    Quick,
}

pub(crate) struct Row {
    pub(crate) name: String,
    /// Sets up a cache, counts [`OPERATIONS`] on it, and returns their hit ratio in percent.
    pub(crate) run: Box<dyn Fn(Side) -> f64 + Sync>,
}

impl Row {
    fn new(name: String, run: impl Fn(Side) -> f64 + Sync + 'static) -> Self {
        let run = Box::new(run);
        Row { name, run }
    }
}

pub(crate) fn all() -> Vec<Row> {
    let mut rows = Vec::from(Deployment::ALL.map(deployed));
    let plain = |_: &mut Settings| {};
    for name in ["read-10k", "95-5", "50-50", "aside", "churn"] {
        rows.push(bare::<Numbers>(name, "", plain));
        rows.push(bare::<Names>(name, "", plain));
    }
    // quick_cache has none of these variants, and runs the plain workload.
    let ttl = |settings: &mut Settings| settings.time_to_live = Some(TIME_TO_LIVE);
    rows.extend([
        bare::<Numbers>("read-1m", "", plain),
        bare::<Numbers>("hot", "", plain),
        bare::<Numbers>("read-10k", "/view", |s| s.access = Access::View),
        bare::<Numbers>("read-10k", "/many", |s| s.access = Access::Many),
        bare::<Names>("read-10k", "/prompt", |s| s.prompt_drop = true),
        bare::<Names>("churn", "/prompt", |s| s.prompt_drop = true),
        bare::<Numbers>("read-10k", "/ttl", ttl),
        bare::<Numbers>("50-50", "/ttl", ttl),
        bare::<Numbers>("churn", "/ttl", ttl),
        Row::new("get-miss/u64".into(), |side| match side {
            Side::Ours => misses::<Ours<Numbers>>(),
            Side::Quick => misses::<Quick<Numbers>>(),
        }),
        load("load-hit/u64", |n| n % (ENTRIES as u64 / 2)),
        load("load-miss/u64", |n| n),
        Row::new("remove/u64".into(), |side| match side {
            Side::Ours => removals(|ours: &Ours<Numbers>, key| ours.cache.remove(key).is_some()),
            Side::Quick => removals(|quick: &Quick<Numbers>, key| quick.0.remove(key).is_some()),
        }),
    ]);
    rows
}

fn settings(capacity: usize) -> Settings {
    Settings {
        capacity,
        seed: Some(1),
        ..Settings::default()
    }
}

fn count_chunks(running: &dyn Run) -> f64 {
    let chunks = (0..OPERATIONS / CHUNK).map(|_| running.run_chunk());
    counted(|| chunks.fold(Tally::default(), Tally::plus)).hit_percent()
}

/// Counts `hits` on the numbers from `first` up.
fn count_calls(first: usize, hits: impl Fn(u64) -> bool) -> f64 {
    let numbers = first as u64..(first + OPERATIONS) as u64;
    100.0 * counted(|| numbers.filter(|&n| hits(n)).count()) as f64 / OPERATIONS as f64
}

fn deployed(deployment: Deployment) -> Row {
    fn serve<K: Stream, C: Loader<K>>(deployment: Deployment) -> f64 {
        let requests: K = deployment.requests(OPERATIONS);
        count_chunks(&Serving::<K, C>::start(&requests, &settings(ENTRIES)))
    }
    let name = format!("deployed/{}", deployment.name());
    Row::new(name, move |side| match (side, deployment) {
        (Side::Ours, Deployment::Loader) => serve::<Numbers, ours::ByCount>(deployment),
        (Side::Ours, Deployment::Resolver) => serve::<Records, ours::ByWeight>(deployment),
        (Side::Ours, _) => serve::<Records, ours::ByWeight<u32>>(deployment),
        (Side::Quick, Deployment::Loader) => serve::<Numbers, quick::ByCount>(deployment),
        (Side::Quick, _) => serve::<Records, quick::ByWeight>(deployment),
    })
}

fn bare<K: Stream>(workload: &str, variant: &str, change: fn(&mut Settings)) -> Row {
    let workload = Workload::named(workload);
    let name = format!("{}/{}{variant}", workload.name, K::NAME);
    Row::new(name, move |side| {
        let mut settings = settings(workload.capacity);
        change(&mut settings);
        let prepared = workload.prepare_for::<K>(OPERATIONS);
        match side {
            Side::Ours => count_chunks(&prepared.start::<Ours<K>>(&settings)),
            Side::Quick => count_chunks(&prepared.start::<Quick<K>>(&settings)),
        }
    })
}

/// Loading calls, of which number `n` asks for `key(n)`.
fn load(name: &str, key: fn(u64) -> u64) -> Row {
    fn loads<C: Loader<Numbers>>(key: fn(u64) -> u64) -> f64 {
        let cache = C::build(&settings(ENTRIES));
        let hits = |n| {
            let mut hit = true;
            black_box(cache.get_or_load(&key(n), || {
                hit = false;
                n
            }));
            hit
        };
        for n in 0..2 * ENTRIES as u64 {
            hits(n);
        }
        count_calls(2 * ENTRIES, hits)
    }
    Row::new(name.into(), move |side| match side {
        Side::Ours => loads::<ours::ByCount>(key),
        Side::Quick => loads::<quick::ByCount>(key),
    })
}

/// A cache with room for `capacity` that was given the keys below `keys`.
fn filled<C: Contender<Numbers>>(capacity: usize, keys: usize) -> C {
    let cache = C::build(&settings(capacity));
    (0..keys as u64).for_each(|key| cache.insert(&key));
    cache.settle();
    cache
}

/// Lookups of keys that a full cache has never held.
fn misses<C: Contender<Numbers>>() -> f64 {
    let cache: C = filled(ENTRIES, 2 * ENTRIES);
    count_calls(2 * ENTRIES, |key| cache.get(&key).is_some())
}

/// Removes every entry of a cache.
fn removals<C: Contender<Numbers>>(remove: impl Fn(&C, &u64) -> bool) -> f64 {
    let cache: C = filled(OPERATIONS / 3 * 4, OPERATIONS);
    count_calls(0, |key| remove(&cache, &key))
}
