//! Counting an insert as a use, though a weaker one than a read.

use super::Cache;
use crate::engine::read::inspect;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

impl<K: Hash + Eq, V, S: BuildHasher, A> Cache<K, V, S, A> {
    /// Lets the entry under `key` survive the next pass of the CLOCK hand, without counting a hit.
    /// This is CLOCK's second chance, or elsewhere a touch.
    ///
    /// A new entry starts unused, so the next insert may evict it. Call this after an insert that
    /// should count as a use. Under [`EvictionPolicy::Clock`](crate::EvictionPolicy::Clock) an
    /// entry that was read survives two passes, and so still outlives it.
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
            |found| engine.parts.policy.reprieve(found.item.entry()),
        );
    }
}
