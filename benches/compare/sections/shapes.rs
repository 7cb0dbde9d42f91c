//! Hit ratios on made-up shapes of requests that trip eviction policies.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use crate::contenders::any::{self, AnyCache, Setup};
use crate::contenders::{Entrant, MOKA};
use crate::isolate::Emit;
use crate::options::Options;
use crate::report::{Report, Table};
use crate::rounds::interleave;

/// What a shape needs of a cache.
pub(super) trait Store {
    fn get(&mut self, key: u64) -> bool;
    fn insert(&mut self, key: u64, weight: u32);
    fn remove(&mut self, key: u64) -> bool;

    /// A read, and an insert if it missed.
    fn request(&mut self, key: u64, weight: u32) -> bool {
        let hit = self.get(key);
        if !hit {
            self.insert(key, weight);
        }
        hit
    }
}

impl Store for AnyCache<u64, u32> {
    fn get(&mut self, key: u64) -> bool {
        AnyCache::get(self, &key).is_some()
    }

    fn insert(&mut self, key: u64, weight: u32) {
        AnyCache::insert(self, key, weight);
    }

    fn remove(&mut self, key: u64) -> bool {
        AnyCache::remove(self, &key).is_some()
    }
}

/// Exact LRU by weight.
#[derive(Default)]
struct Lru {
    capacity: u64,
    held: u64,
    uses: u64,
    /// Each key's last use, and its weight.
    entries: HashMap<u64, (u64, u32)>,
    by_use: BTreeMap<u64, u64>,
}

impl Store for Lru {
    fn get(&mut self, key: u64) -> bool {
        let entry = self.entries.get(&key).copied();
        entry
            .inspect(|&(_, weight)| self.insert(key, weight))
            .is_some()
    }

    fn insert(&mut self, key: u64, weight: u32) {
        self.remove(key);
        if u64::from(weight) > self.capacity {
            return;
        }
        self.uses += 1;
        self.held += u64::from(weight);
        self.entries.insert(key, (self.uses, weight));
        self.by_use.insert(self.uses, key);
        while self.held > self.capacity
            && let Some((_, &oldest)) = self.by_use.first_key_value()
        {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, key: u64) -> bool {
        let Some((last_use, weight)) = self.entries.remove(&key) else {
            return false;
        };
        self.by_use.remove(&last_use);
        self.held -= u64::from(weight);
        true
    }
}

/// A table with a column for each policy, each held to its capacity.
pub(super) struct Policies<'a> {
    options: &'a Options,
    entrants: Vec<Entrant>,
    table: Table,
}

impl<'a> Policies<'a> {
    pub(super) fn new(options: &'a Options, heading: &str) -> Self {
        let mut entrants = any::entrants(options);
        let moka = entrants.iter().find(|entrant| entrant.name == MOKA);
        entrants.extend(moka.map(|moka| moka.variant("moka, LRU", |s| s.moka_lru = true)));
        entrants.iter_mut().for_each(|e| e.settings.strict = true);
        let names = entrants.iter().map(|entrant| entrant.name);
        Policies {
            options,
            table: Table::new([heading].into_iter().chain(names).chain(["LRU"])),
            entrants,
        }
    }

    /// What `play` returns for an empty cache of each policy; NaN where it failed.
    pub(super) fn measure(&self, setup: Setup, play: &dyn Fn(&mut dyn Store) -> f64) -> Vec<f64> {
        let measure =
            |e: &Entrant, emit: Emit| emit(play(&mut AnyCache::<u64, u32>::build(e, setup)));
        let all = interleave(self.options, 1, &self.entrants, &measure);
        let lru = play(&mut Lru {
            capacity: setup.capacity,
            ..Lru::default()
        });
        let figures = all.iter().map(|m| m.median(0).unwrap_or(f64::NAN));
        figures.chain([lru]).collect()
    }

    pub(super) fn row(&mut self, label: &str, figures: &[f64]) {
        let cell = |x: &f64| match x.is_nan() {
            true => "failed".to_owned(),
            false => format!("{x:.1}"),
        };
        self.table.labelled_row(label, figures.iter().map(cell));
    }

    pub(super) fn finish(self) -> String {
        self.table.finish()
    }
}

/// Plays the requests, and returns a percentage.
type Shape = fn(&mut dyn Store) -> f64;

const SHAPES: &[(&str, u64, Shape)] = &[
    ("`ahead`, 1,200 writes", 10_000, |c| ahead(c, 1_200)),
    ("`ahead`, 2,000 writes", 10_000, |c| ahead(c, 2_000)),
    ("`ahead`, 5,000 writes", 10_000, |c| ahead(c, 5_000)),
    ("`twice`, 500 apart", 2_000, |c| twice(c, 500)),
    ("`twice`, 900 apart", 2_000, |c| twice(c, 900)),
    ("`renamed`, 5 passes", 10_000, |c| renamed(c, 5)),
    ("`renamed`, 20 passes", 10_000, |c| renamed(c, 20)),
    ("`scan` of 20,000", 10_000, |c| scan(c, 20_000)),
    ("`scan` of 100,000", 10_000, |c| scan(c, 100_000)),
    ("`frozen` (lower is better)", 1_000, frozen),
    ("`tickets`, 2,500 handshakes", 10_000, |c| tickets(c, 2_500)),
    ("`tickets`, 4,000 handshakes", 10_000, |c| tickets(c, 4_000)),
];

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let mut policies = Policies::new(options, "Shape");
    for &(label, capacity, shape) in SHAPES {
        let figures = policies.measure(Setup::by_count(capacity), &shape);
        policies.row(label, &figures);
    }
    report.block("shapes", &policies.finish())
}

/// The percentage of steps that hit. The first `uncounted` are taken, but left out.
pub(super) fn share(steps: impl Iterator<Item = bool>, uncounted: usize) -> f64 {
    let hits: Vec<bool> = steps.collect();
    let counted = &hits[uncounted..];
    100.0 * counted.iter().filter(|&&hit| hit).count() as f64 / counted.len() as f64
}

fn request_all(cache: &mut dyn Store, keys: Range<u64>, passes: usize) {
    for key in std::iter::repeat_n(keys, passes).flatten() {
        cache.request(key, 1);
    }
}

/// Each key is written, and read once `lead` writes later.
fn ahead(cache: &mut dyn Store, lead: u64) -> f64 {
    let step = |key| {
        cache.insert(key, 1);
        key >= lead && cache.get(key - lead)
    };
    share((0..400_000).map(step), 200_000)
}

/// Keys are requested twice, `gap` new keys apart, before and after a loop that is too long to fit.
fn twice(cache: &mut dyn Store, gap: u64) -> f64 {
    let pairs = |cache: &mut dyn Store, first: u64| {
        let step = |key| {
            cache.request(key, 1);
            key >= first + gap && cache.request(key - gap, 1)
        };
        share((first..first + 100_000).map(step), gap as usize)
    };
    pairs(cache, 0);
    request_all(cache, 500_000..502_500, 40);
    pairs(cache, 1_000_000)
}

/// A working set that fits is requested `passes` times, and then all its keys change.
fn renamed(cache: &mut dyn Store, passes: usize) -> f64 {
    const KEYS: u64 = 8_000;
    let round = |n| std::iter::repeat_n(n * KEYS..(n + 1) * KEYS, passes).flatten();
    let steps = (0..12).flat_map(round).map(|key| cache.request(key, 1));
    share(steps, 2 * passes * KEYS as usize)
}

/// The hot keys that are left after a scan.
fn scan(cache: &mut dyn Store, length: u64) -> f64 {
    const HOT: u64 = 5_000;
    request_all(cache, 0..HOT, 5);
    request_all(cache, HOT..HOT + length, 1);
    share((0..HOT).map(|key| cache.get(key)), 0)
}

/// The first entries that are left after many writes and no read.
fn frozen(cache: &mut dyn Store) -> f64 {
    (0..100_000).for_each(|key| cache.insert(key, 1));
    share((0..1_000).map(|key| cache.get(key)), 0)
}

/// A TLS session store: each handshake stores two tickets, and one is taken `lag` handshakes later.
fn tickets(cache: &mut dyn Store, lag: u64) -> f64 {
    let step = |handshake| {
        cache.insert(2 * handshake, 1);
        cache.insert(2 * handshake + 1, 1);
        handshake >= lag && cache.remove(2 * (handshake - lag))
    };
    share((0..100_000).map(step), 50_000)
}
