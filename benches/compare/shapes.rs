//! Made-up shapes of requests that trip eviction policies. The engine's tests use this file too.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

/// What a shape needs of a cache.
pub(crate) trait Store {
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

/// Exact LRU by weight.
#[derive(Default)]
pub(crate) struct Lru {
    capacity: u64,
    held: u64,
    uses: u64,
    /// Each key's last use, and its weight.
    entries: HashMap<u64, (u64, u32)>,
    by_use: BTreeMap<u64, u64>,
}

impl Lru {
    pub(crate) fn new(capacity: u64) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }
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

/// The percentage of steps that hit. The first `uncounted` are taken, but left out.
pub(crate) fn share(steps: impl Iterator<Item = bool>, uncounted: usize) -> f64 {
    let hits: Vec<bool> = steps.collect();
    let counted = &hits[uncounted..];
    100.0 * counted.iter().filter(|&&hit| hit).count() as f64 / counted.len() as f64
}

fn request_all(cache: &mut dyn Store, keys: Range<u64>, passes: usize) {
    for key in std::iter::repeat_n(keys, passes).flatten() {
        cache.request(key, 1);
    }
}

/// Plays the requests on a cache of this capacity, with one parameter, and returns a percentage.
pub(crate) type Shape = fn(&mut dyn Store, u64, u64) -> f64;

/// Each key is written, and read once `lead` writes later.
pub(crate) fn ahead(cache: &mut dyn Store, capacity: u64, lead: u64) -> f64 {
    let step = |key| {
        cache.insert(key, 1);
        key >= lead && cache.get(key - lead)
    };
    share((0..40 * capacity).map(step), 20 * capacity as usize)
}

/// Keys are requested twice, `gap` new keys apart, before and after a loop that is too long to fit.
pub(crate) fn twice(cache: &mut dyn Store, capacity: u64, gap: u64) -> f64 {
    let pairs = |cache: &mut dyn Store, first: u64| {
        let step = |key| {
            cache.request(key, 1);
            key >= first + gap && cache.request(key - gap, 1)
        };
        share((first..first + 50 * capacity).map(step), gap as usize)
    };
    pairs(cache, 0);
    request_all(cache, 500_000..500_000 + capacity * 5 / 4, 40);
    pairs(cache, 1_000_000)
}

/// A working set that fits is requested `passes` times, and then all its keys change.
pub(crate) fn renamed(cache: &mut dyn Store, capacity: u64, passes: u64) -> f64 {
    let keys = capacity * 4 / 5;
    let round = |n| std::iter::repeat_n(n * keys..(n + 1) * keys, passes as usize).flatten();
    let steps = (0..12).flat_map(round).map(|key| cache.request(key, 1));
    share(steps, (2 * passes * keys) as usize)
}

/// The hot keys that are left after a scan.
pub(crate) fn scan(cache: &mut dyn Store, capacity: u64, length: u64) -> f64 {
    let hot = capacity / 2;
    request_all(cache, 0..hot, 5);
    request_all(cache, hot..hot + length, 1);
    share((0..hot).map(|key| cache.get(key)), 0)
}

/// The first entries that are left after many `writes` and no read.
pub(crate) fn frozen(cache: &mut dyn Store, capacity: u64, writes: u64) -> f64 {
    (0..writes).for_each(|key| cache.insert(key, 1));
    share((0..capacity).map(|key| cache.get(key)), 0)
}

/// A TLS session store: each handshake stores two tickets, and one is taken `lag` handshakes later.
pub(crate) fn tickets(cache: &mut dyn Store, capacity: u64, lag: u64) -> f64 {
    let step = |handshake| {
        cache.insert(2 * handshake, 1);
        cache.insert(2 * handshake + 1, 1);
        handshake >= lag && cache.remove(2 * (handshake - lag))
    };
    share((0..10 * capacity).map(step), 5 * capacity as usize)
}
