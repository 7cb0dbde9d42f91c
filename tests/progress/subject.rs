//! The cache under test, with keys and values that pass every stopping point.

use crate::stop::{Point, pass};
use rainbarrel::{Cache, CacheBuilder, EntryOptions, ManualClock, Op, Outcome, Quota};
use std::hash::{BuildHasherDefault, DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Keys collide in pairs. Below 100 they are authority 0's, and so on.
pub(crate) struct Key(pub(crate) u32);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        pass(Point::Hash);
        state.write_u32(self.0 / 2);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        pass(Point::Eq);
        self.0 == other.0
    }
}

impl Eq for Key {}

impl Clone for Key {
    fn clone(&self) -> Self {
        pass(Point::Clone);
        Self(self.0)
    }
}

/// What has happened to one value and its clones.
#[derive(Default, Debug)]
struct Fate {
    /// Not known of a loaded value, which a write may have overtaken.
    surely_stored: bool,
    departures: u32,
    copies: i32,
}

type Fates = Arc<Mutex<Vec<Fate>>>;

pub(crate) struct Value {
    number: usize,
    fates: Fates,
}

impl Clone for Value {
    fn clone(&self) -> Self {
        pass(Point::Clone);
        self.fates.lock().unwrap()[self.number].copies += 1;
        Self {
            number: self.number,
            fates: Arc::clone(&self.fates),
        }
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        pass(Point::Drop);
        self.fates.lock().unwrap()[self.number].copies -= 1;
    }
}

fn weigh(_: &Key, _: &Value) -> u32 {
    pass(Point::Weigher);
    1
}

/// A lifetime that takes a plain `insert`.
pub(crate) const FOREVER: u64 = u64::MAX;

type Fixed = BuildHasherDefault<DefaultHasher>;

/// A cache with authorities takes other paths than one without, and has another type.
enum Either {
    Plain(Cache<Key, Value, Fixed>),
    WithQuota(Cache<Key, Value, Fixed, u32>),
}

macro_rules! with_cache {
    ($subject:expr, $cache:ident => $body:expr) => {
        match &$subject.cache {
            Either::Plain($cache) => $body,
            Either::WithQuota($cache) => $body,
        }
    };
}

pub(crate) struct Subject {
    cache: Either,
    /// The limit that the cache was built with.
    pub(crate) capacity: u64,
    /// The most that authority 0 may hold.
    ceiling: u64,
    clock: ManualClock,
    fates: Fates,
}

impl Subject {
    pub(crate) fn plain(capacity: u64) -> Self {
        Self::new(capacity, u64::MAX, |builder| {
            Either::Plain(builder.weigher(weigh).build_with_hasher(Fixed::new()))
        })
    }

    /// With no weigher and no deadline, `insert` has a shorter path.
    pub(crate) fn unweighed(capacity: u64) -> Self {
        Self::new(capacity, u64::MAX, |builder| {
            Either::Plain(builder.build_with_hasher(Fixed::new()))
        })
    }

    /// `quota` gives every authority a limit of `ceiling`.
    pub(crate) fn with_quota(capacity: u64, ceiling: u64, quota: Quota) -> Self {
        Self::new(capacity, ceiling, |builder| {
            let builder = builder.authority(|key, _| key.0 / 100).default_quota(quota);
            Either::WithQuota(builder.weigher(weigh).build_with_hasher(Fixed::new()))
        })
    }

    fn new(
        capacity: u64,
        ceiling: u64,
        build: impl FnOnce(CacheBuilder<Key, Value>) -> Either,
    ) -> Self {
        let clock = ManualClock::new();
        let builder = Cache::builder()
            .max_capacity(capacity)
            .segments(2)
            .clock(clock.clone())
            .eviction_listener(|_, value: &Value, _| {
                pass(Point::Listener);
                value.fates.lock().unwrap()[value.number].departures += 1;
            });
        Self {
            cache: build(builder),
            capacity,
            ceiling,
            clock,
            fates: Fates::default(),
        }
    }

    fn value(&self) -> Value {
        let mut fates = self.fates.lock().unwrap();
        fates.push(Fate {
            copies: 1,
            ..Fate::default()
        });
        Value {
            number: fates.len() - 1,
            fates: Arc::clone(&self.fates),
        }
    }

    /// Stores a new value for `seconds`, and returns its number.
    pub(crate) fn insert(&self, key: u32, seconds: u64) -> usize {
        let (value, ttl) = (self.value(), Duration::from_secs(seconds));
        let number = value.number;
        let outcome = with_cache!(self, cache => match seconds {
            FOREVER => cache.insert(Key(key), value),
            _ => cache.insert_with_ttl(Key(key), value, ttl),
        });
        assert!(outcome.is_stored(), "key {key}: {outcome:?}");
        self.fates.lock().unwrap()[number].surely_stored = true;
        number
    }

    pub(crate) fn get(&self, key: u32) -> Option<usize> {
        with_cache!(self, cache => cache.get(&Key(key))).map(|value| value.number)
    }

    pub(crate) fn remove(&self, key: u32) -> Option<usize> {
        with_cache!(self, cache => cache.remove(&Key(key))).map(|value| value.number)
    }

    pub(crate) fn load(&self, key: u32, seconds: u64) -> usize {
        let options = EntryOptions::new().ttl(Duration::from_secs(seconds));
        let load = || Ok::<_, ()>((self.value(), options));
        let loaded = with_cache!(self, cache => cache.try_get_with_options(Key(key), load));
        loaded.unwrap().number
    }

    pub(crate) fn set_pinned(&self, key: u32, pinned: bool) -> Outcome {
        let options = EntryOptions::new().pinned(pinned);
        with_cache!(self, cache => cache.compute(Key(key), |_| Op::Amend(options)))
    }

    pub(crate) fn set_capacity(&self, capacity: u64) {
        with_cache!(self, cache => cache.set_capacity(capacity));
    }

    pub(crate) fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    pub(crate) fn run_pending_tasks(&self) {
        with_cache!(self, cache => cache.run_pending_tasks());
    }

    /// Whether the key has an entry, fresh or not.
    pub(crate) fn is_linked(&self, key: u32) -> bool {
        with_cache!(self, cache => cache.view().peek_expired(&Key(key)).is_some())
    }

    /// The number of entries, by walking them.
    pub(crate) fn len(&self) -> u64 {
        with_cache!(self, cache => cache.view().iter().count() as u64)
    }

    /// The stopped call may be using two values.
    pub(crate) fn assert_that_memory_follows_the_limit(&self) {
        let fates = self.fates.lock().unwrap();
        let is_waiting = |fate: &&Fate| fate.departures > 0 && fate.copies > 0;
        let waiting = fates.iter().filter(is_waiting).count() as u64;
        assert!(waiting <= self.capacity / 4 + 2, "{waiting} values wait");
    }

    pub(crate) fn assert_that_freeing_goes_on(&self) {
        let number = self.insert(0, 1);
        self.remove(0);
        self.run_pending_tasks();
        assert_eq!(self.fates.lock().unwrap()[number].copies, 0);
    }

    /// With every call returned: the counts are right, every entry is reaped when it expires, and
    /// every value has left once and been dropped once.
    pub(crate) fn finish(self) {
        #[cfg(rainbarrel_check)]
        with_cache!(self, cache => cache.validate());
        self.run_pending_tasks();
        let len = self.len();
        with_cache!(self, cache => {
            assert_eq!((cache.entry_count(), cache.weighted_size()), (len, len));
            assert!(Some(len) <= cache.max_capacity());
        });
        if let Either::WithQuota(cache) = &self.cache {
            let view = cache.view();
            let held = view.iter().filter(|entry| entry.key().0 < 100).count() as u64;
            let usage = cache.usage(&0);
            assert_eq!((usage.entries, usage.weight), (held, held));
            assert!(held <= self.ceiling, "{held} entries are over the ceiling");
        }

        self.advance(1 << 20);
        self.run_pending_tasks();
        with_cache!(self, cache => {
            let timeless: Vec<Key> = cache.view().iter().map(|entry| entry.key().clone()).collect();
            timeless.iter().for_each(|key| assert!(cache.invalidate(key)));
            cache.run_pending_tasks();
            let (count, pinned) = (cache.entry_count(), cache.stats().pinned_weight);
            assert_eq!((count, pinned, cache.authority_count()), (0, 0, 0));
        });
        for fate in self.fates.lock().unwrap().iter() {
            let expected = u32::from(fate.surely_stored)..=1;
            assert!(
                fate.copies == 0 && expected.contains(&fate.departures),
                "{fate:?}"
            );
        }
    }
}
