//! moka, scc, TinyUFO and foyer.

use scc::hash_cache::Entry;
use tinyufo::TinyUfo;

use super::{MOKA, Trial, locked};
use crate::isolate::Emit;
use crate::workloads::keys::Types;
use crate::workloads::{Contender, Hasher, Settings};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Design {
    Moka,
    Scc,
    Ufo,
    Foyer,
    OneMutex,
    Sharded,
    FourLocks,
}

/// Every peer but quick_cache.
pub(super) const ALL: [(&str, &str, Design); 7] = [
    ("moka", MOKA, Design::Moka),
    ("scc", "scc", Design::Scc),
    ("tinyufo", "TinyUFO", Design::Ufo),
    ("foyer", "foyer", Design::Foyer),
    ("mutex", "one mutex, LRU", Design::OneMutex),
    ("sharded", "sharded mutexes, LRU", Design::Sharded),
    ("rains", "RAINS four locks", Design::FourLocks),
];

impl Design {
    pub(super) fn run<K: Types>(self, trial: &impl Trial<K>, settings: &Settings, emit: Emit) {
        match self {
            Design::Moka => trial.run::<Moka<K>>(settings, emit),
            Design::Scc => trial.run::<Scc<K>>(settings, emit),
            Design::Ufo => trial.run::<Ufo<K>>(settings, emit),
            Design::Foyer => trial.run::<Foyer<K>>(settings, emit),
            Design::OneMutex => trial.run::<locked::OneMutex<K>>(settings, emit),
            Design::Sharded => trial.run::<locked::Sharded<K>>(settings, emit),
            Design::FourLocks => trial.run::<locked::FourLocks<K>>(settings, emit),
        }
    }
}

/// moka has its own version of quanta, which its first cache calibrates.
pub(super) fn calibrate_clock() {
    moka::sync::Cache::<u8, u8>::new(1).insert(0, 0);
}

struct Moka<K: Types> {
    cache: moka::sync::SegmentedCache<K::Key, K::Value, Hasher>,
    strict: bool,
}

impl<K: Types> Contender<K> for Moka<K> {
    fn build(settings: &Settings) -> Self {
        let mut builder = moka::sync::SegmentedCache::builder(settings.shards(4))
            .max_capacity(settings.capacity as u64);
        if !settings.start_small {
            builder = builder.initial_capacity(settings.capacity);
        }
        if let Some(ttl) = settings.time_to_live {
            builder = builder.time_to_live(ttl);
        }
        Moka {
            cache: builder.build_with_hasher(settings.hasher()),
            strict: settings.strict,
        }
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        self.cache.get(key)
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        self.cache.insert(K::key(key), K::value(key));
        if self.strict {
            self.cache.run_pending_tasks();
        }
    }

    fn settle(&self) {
        self.cache.run_pending_tasks();
    }
}

struct Scc<K: Types>(scc::HashCache<K::Key, K::Value, Hasher>);

impl<K: Types> Contender<K> for Scc<K> {
    fn build(settings: &Settings) -> Self {
        let minimum = if settings.start_small {
            0
        } else {
            settings.capacity
        };
        Scc(scc::HashCache::with_capacity_and_hasher(
            minimum,
            settings.capacity,
            settings.hasher(),
        ))
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        self.0.read_sync(key, |_, value| value.clone())
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        let value = K::value(key);
        match self.0.entry_sync(K::key(key)) {
            Entry::Occupied(mut entry) => drop(entry.put(value)),
            Entry::Vacant(entry) => drop(entry.put_entry(value)),
        }
    }
}

/// TinyUFO keeps a key's hash and not the key, so it is spared making an owned one.
struct Ufo<K: Types>(TinyUfo<&'static K::Query, K::Value>);

impl<K: Types> Contender<K> for Ufo<K> {
    fn build(settings: &Settings) -> Self {
        Ufo(TinyUfo::new(settings.capacity, settings.capacity))
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        self.0.get(&key)
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        self.0.put(key, K::value(key), 1);
    }
}

struct Foyer<K: Types>(foyer_memory::Cache<K::Key, K::Value, Hasher>);

impl<K: Types> Contender<K> for Foyer<K> {
    fn build(settings: &Settings) -> Self {
        // Under S3-FIFO a read takes a shared lock; under the default LRU, an exclusive one.
        let cache = foyer_memory::CacheBuilder::new(settings.capacity)
            .with_shards(settings.shards(32))
            .with_eviction_config(foyer_memory::S3FifoConfig::default())
            .with_hash_builder(settings.hasher())
            .build();
        Foyer(cache)
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        self.0.get(key).map(|entry| entry.value().clone())
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        self.0.insert(K::key(key), K::value(key));
    }
}
