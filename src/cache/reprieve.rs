//! Counting an insert as a use, though a weaker one than a read.

use super::Cache;
use crate::engine::read::inspect;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

impl<K: Hash + Eq, V, S: BuildHasher, A> Cache<K, V, S, A> {
    /// Notes a use of the entry under `key`, without counting a hit. This is CLOCK's second chance,
    /// or elsewhere a touch. Call it after a write that should count as a use.
    ///
    /// | [`EvictionPolicy`](crate::EvictionPolicy) | The entry |
    /// |---|---|
    /// | `ScanResistant` | passes probation, or else survives the next pass of the hand |
    /// | `Clock` | survives the next pass of the hand; one that was read survives two |
    /// | `Lru`, `SizeAware` | becomes the most recently used |
    ///
    /// ```
    /// use rainbarrel::{Cache, EvictionPolicy};
    ///
    /// let cache = Cache::builder().max_capacity(2).eviction_policy(EvictionPolicy::Clock).build();
    /// cache.insert("plain", 1);
    /// cache.insert("reprieved", 2);
    /// cache.reprieve("reprieved");
    /// cache.insert("third", 3);
    /// assert!(cache.contains_key("reprieved") && !cache.contains_key("plain"));
    /// ```
    pub fn reprieve<Q>(&self, key: &Q)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let engine = self.engine();
        inspect(
            engine,
            self.inner.hash(key),
            |item| item.key().borrow() == key,
            |found| {
                let (entry, capacity) = (found.item.entry(), &engine.parts.shared.capacity);
                (engine.parts.policy).reprieve(entry, engine.map.table(), capacity)
            },
        );
    }
}
