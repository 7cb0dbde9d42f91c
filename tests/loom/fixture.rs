//! A cache whose keys go where a model wants them, and whose values account for themselves.

use rainbarrel::{Cache, CacheBuilder, EntryOptions, ManualClock, NoAuthority};
use rainbarrel::{Op, Outcome, RemovalCause, model};
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// A key's high four bits are those of its place in hash space, so `0x10` and `0x11` collide,
/// and come before `0x20`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Placed(u64);

impl BuildHasher for Placed {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Placed {
    fn write(&mut self, key: &[u8]) {
        let place = u64::from(key[0] >> 4);
        // The low bits are the tag by which the policy remembers a victim.
        self.0 = place << 60 | (place + 1) << 32;
    }

    fn finish(&self) -> u64 {
        // The inverse of the factor by which the engine spreads hashes.
        self.0.wrapping_mul(0xF1DE_83E1_9937_733D)
    }
}

/// What became of the values. Loom does not see this lock, so it orders nothing in a model.
#[derive(Default)]
struct Log {
    alive: i64,
    /// The cache contains a panic in `Drop`, so a drop that loom objects to is counted here.
    unfinished_drops: u32,
    departures: Vec<(u32, RemovalCause)>,
}

/// Loom checks that making it happens before each read, and each read before its drop.
pub(crate) struct Value {
    number: loom::cell::Cell<Option<u32>>,
    log: Arc<Mutex<Log>>,
}

// SAFETY: only `drop` writes the cell, and loom runs one thread at a time.
unsafe impl Sync for Value {}

impl Value {
    fn new(number: u32, log: &Arc<Mutex<Log>>) -> Self {
        log.lock().unwrap().alive += 1;
        Self {
            number: loom::cell::Cell::new(Some(number)),
            log: Arc::clone(log),
        }
    }

    pub(crate) fn number(&self) -> u32 {
        self.number.get().expect("a value was read after its drop")
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self::new(self.number(), &self.log)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        self.log.lock().unwrap().unfinished_drops += 1;
        self.number.set(None);
        let mut log = self.log.lock().unwrap();
        log.unfinished_drops -= 1;
        log.alive -= 1;
    }
}

pub(crate) trait Authority: Hash + Eq + Clone + Debug + Send + Sync + 'static {}

impl<A: Hash + Eq + Clone + Debug + Send + Sync + 'static> Authority for A {}

#[derive(Clone)]
pub(crate) struct Fixture<A = NoAuthority> {
    pub(crate) cache: Cache<u8, Value, Placed, A>,
    clock: ManualClock,
    log: Arc<Mutex<Log>>,
}

impl Fixture {
    pub(crate) fn new(capacity: u64) -> Self {
        Self::with(|builder| builder.max_capacity(capacity))
    }
}

impl<A: Authority> Fixture<A> {
    pub(crate) fn with(
        configure: impl FnOnce(CacheBuilder<u8, Value>) -> CacheBuilder<u8, Value, A>,
    ) -> Self {
        let (clock, log) = (ManualClock::new(), Arc::<Mutex<Log>>::default());
        let heard = Arc::clone(&log);
        let builder = Cache::builder()
            .segments(1)
            .clock(clock.clone())
            .eviction_listener(move |_, value: &Value, cause| {
                let departure = (value.number(), cause);
                heard.lock().unwrap().departures.push(departure);
            });
        let cache = configure(builder).build_with_hasher(Placed::default());
        Self { cache, clock, log }
    }

    pub(crate) fn value(&self, number: u32) -> Value {
        Value::new(number, &self.log)
    }

    pub(crate) fn insert(&self, key: u8, number: u32) -> Outcome {
        self.cache.insert(key, self.value(number))
    }

    pub(crate) fn insert_for(&self, key: u8, number: u32, seconds: u64) -> Outcome {
        let ttl = Duration::from_secs(seconds);
        self.cache.insert_with_ttl(key, self.value(number), ttl)
    }

    pub(crate) fn insert_pinned(&self, key: u8, number: u32) -> Outcome {
        let pinned = EntryOptions::new().pinned(true);
        self.cache.insert_with(key, self.value(number), pinned)
    }

    /// Pins the key's entry, which moves its value to a new node without copying it.
    pub(crate) fn pin(&self, key: u8) -> Outcome {
        let pinned = EntryOptions::new().pinned(true);
        self.cache.compute(key, |_| Op::Amend(pinned))
    }

    pub(crate) fn get(&self, key: u8) -> Option<u32> {
        self.cache.peek(&key).map(|value| value.number())
    }

    pub(crate) fn remove(&self, key: u8) -> Option<u32> {
        self.cache.remove_with(&key, |_, value| value.number())
    }

    pub(crate) fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// How many values have been made and not dropped.
    pub(crate) fn alive(&self) -> i64 {
        self.log.lock().unwrap().alive
    }

    /// Why the value left, if it has.
    pub(crate) fn cause(&self, number: u32) -> Option<RemovalCause> {
        let log = self.log.lock().unwrap();
        let departure = log.departures.iter().find(|gone| gone.0 == number);
        departure.map(|gone| gone.1)
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> loom::thread::JoinHandle<T> {
        let this = self.clone();
        model::spawn(move || work(&this))
    }

    /// Runs `work` with no preemption inside, which leaves a model's runs for the other thread.
    pub(crate) fn at_once<T>(&self, work: impl FnOnce() -> T) -> T {
        // A step at which loom may still switch.
        self.cache.entry_count();
        loom::stop_exploring();
        let result = work();
        loom::explore();
        result
    }

    /// Runs `here` on this thread and `there` on a new one.
    pub(crate) fn race<T, U: Send + 'static>(
        &self,
        here: impl FnOnce(&Self) -> T,
        there: impl FnOnce(&Self) -> U + Send + 'static,
    ) -> (T, U) {
        let other = self.spawn(there);
        (here(self), other.join().unwrap())
    }

    /// Checks that each `stored` value is either found under its key or has left once, that the
    /// counts agree, and that every value is dropped with the cache. Returns what was left.
    pub(crate) fn finish(self, stored: &[u32]) -> BTreeMap<u8, u32> {
        let Self { cache, log, .. } = self;
        let (mut left, mut weight) = (BTreeMap::new(), 0);
        let view = cache.view();
        for entry in view.iter() {
            let (key, number) = (*entry.key(), entry.value().number());
            assert_eq!(left.insert(key, number), None, "a key is there twice");
            assert_eq!(view.peek(&key).map(Value::number), Some(number));
            weight += u64::from(entry.weight());
        }
        drop(view);
        assert_eq!(cache.entry_count(), left.len() as u64, "entry count");
        assert_eq!(cache.weighted_size(), weight, "weighted size");
        assert!(cache.max_capacity().is_none_or(|max| weight <= max));
        drop(cache);

        let log = log.lock().unwrap();
        let departed = log.departures.iter().map(|gone| gone.0);
        let mut accounted: Vec<u32> = departed.chain(left.values().copied()).collect();
        accounted.sort_unstable();
        assert_eq!(accounted, stored, "each value stays or leaves once");
        assert_eq!(log.unfinished_drops, 0, "a drop raced with a read");
        assert_eq!(log.alive, 0, "each value is dropped once");
        left
    }
}
