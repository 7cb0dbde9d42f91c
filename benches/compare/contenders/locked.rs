//! The designs that people build for themselves from locks and an LRU list.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use crate::workloads::keys::Types;
use crate::workloads::{Contender, Hasher, Settings};

pub(super) struct OneMutex<K: Types>(Mutex<LruCache<K::Key, K::Value, Hasher>>);

impl<K: Types> Contender<K> for OneMutex<K> {
    fn build(settings: &Settings) -> Self {
        let capacity = NonZeroUsize::new(settings.capacity).expect("a capacity");
        let list = if settings.start_small {
            let mut list = LruCache::unbounded_with_hasher(settings.hasher());
            list.resize(capacity);
            list
        } else {
            LruCache::with_hasher(capacity, settings.hasher())
        };
        OneMutex(Mutex::new(list))
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        self.0.lock().get(key).cloned()
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        // Allocating and freeing both happen outside the lock.
        let (key, value) = (K::key(key), K::value(key));
        let displaced = self.0.lock().push(key, value);
        drop(displaced);
    }
}

pub(super) struct Sharded<K: Types> {
    shards: Box<[CachePadded<OneMutex<K>>]>,
    hasher: Hasher,
}

impl<K: Types> Sharded<K> {
    #[inline]
    fn shard(&self, key: &K::Query) -> &OneMutex<K> {
        &self.shards[self.hasher.hash_one(key) as usize & (self.shards.len() - 1)]
    }
}

impl<K: Types> Contender<K> for Sharded<K> {
    fn build(settings: &Settings) -> Self {
        let count = settings.shards(32).next_power_of_two();
        let share = Settings {
            capacity: settings.capacity.div_ceil(count),
            ..*settings
        };
        let shards = (0..count).map(|_| OneMutex::build(&share).into()).collect();
        Sharded {
            shards,
            hasher: settings.hasher(),
        }
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        self.shard(key).get(key)
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        self.shard(key).insert(key);
    }
}

/// The items under one key. These workloads have only one, `ITEM`.
type Items<V> = RwLock<HashMap<u8, Arc<RwLock<V>>, Hasher>>;
type Names<K, V> = LruCache<K, Arc<Items<V>>, Hasher>;
const ITEM: u8 = 0;

/// The RAINS servers' design: a read-write lock over the first map and the LRU list, another for
/// each inner map, another for each item, and a mutex around the count.
pub(super) struct FourLocks<K: Types> {
    names: RwLock<Names<K::Key, K::Value>>,
    count: Mutex<usize>,
    capacity: usize,
    hasher: Hasher,
}

impl<K: Types> Contender<K> for FourLocks<K> {
    fn build(settings: &Settings) -> Self {
        FourLocks {
            names: RwLock::new(LruCache::unbounded_with_hasher(settings.hasher())),
            count: Mutex::new(0),
            capacity: settings.capacity,
            hasher: settings.hasher(),
        }
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        // A lookup moves its key in the list, so it needs the write lock.
        let items = self.names.write().get(key)?.clone();
        let item = items.read().get(&ITEM)?.clone();
        Some(item.read().clone())
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        let (key, value) = (K::key(key), K::value(key));
        let no_items = || Arc::new(RwLock::new(HashMap::with_hasher(self.hasher.clone())));
        let items = self.names.write().get_or_insert(key, no_items).clone();
        {
            let mut items = items.write();
            if let Some(item) = items.get(&ITEM) {
                *item.write() = value;
                return;
            }
            items.insert(ITEM, Arc::new(RwLock::new(value)));
        }
        // Once full, the count stays put: each new item pays with the oldest.
        let mut count = self.count.lock();
        if *count < self.capacity {
            *count += 1;
        } else {
            drop(count);
            let victim = self.names.write().pop_lru();
            drop(victim);
        }
    }
}
