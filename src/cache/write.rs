//! Inserts.

use super::Cache;
use crate::engine::write::fast::insert;
use crate::engine::write::insert::{Condition, insert_if};
use crate::time::Timestamp;
use crate::types::Authority;
use crate::types::{EntryOptions, Outcome};
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Authority,
{
    /// Stores `value` under `key`, evicting others if need be.
    ///
    /// It replaces the key's whole entry, deadline and pin included. If it is
    /// [refused](crate::Refusal), the older value is removed all the same, so that nobody reads
    /// what you meant to overwrite.
    ///
    /// ```
    /// use rainbarrel::{Cache, Outcome, Refusal};
    ///
    /// let cache = Cache::builder().max_capacity(10).weigher(|_, text: &&str| text.len() as u32).build();
    /// assert_eq!(cache.insert(1, "one"), Outcome::Stored);
    /// assert_eq!(cache.insert(1, "uno"), Outcome::Replaced);
    /// assert_eq!(cache.insert(1, "far too long"), Outcome::Refused(Refusal::TooHeavy));
    /// assert_eq!(cache.get(&1), None);
    /// ```
    pub fn insert(&self, key: K, value: V) -> Outcome {
        let hash = self.inner.hash(&key);
        insert(self.engine(), hash, key, value, EntryOptions::new())
    }

    /// [`insert`](Self::insert), with a time to live in place of the cache's own.
    /// `Duration::MAX` never expires, and `Duration::ZERO` only removes the older value.
    pub fn insert_with_ttl(&self, key: K, value: V, ttl: Duration) -> Outcome {
        self.insert_with(key, value, EntryOptions::new().ttl(ttl))
    }

    /// [`insert`](Self::insert), with a deadline on the cache's clock.
    pub fn insert_with_deadline(&self, key: K, value: V, deadline: Timestamp) -> Outcome {
        self.insert_with(key, value, EntryOptions::new().deadline(deadline))
    }

    /// [`insert`](Self::insert), with a deadline, pin or weight of the entry's own.
    pub fn insert_with(&self, key: K, value: V, options: EntryOptions) -> Outcome {
        insert(self.engine(), self.inner.hash(&key), key, value, options)
    }

    /// Stores `value` unless the key has a fresh one, which gives [`Outcome::Unchanged`].
    pub fn insert_if_absent(&self, key: K, value: V) -> Outcome {
        self.insert_if_absent_with(key, value, EntryOptions::new())
    }

    /// [`insert_if_absent`](Self::insert_if_absent), with options.
    pub fn insert_if_absent_with(&self, key: K, value: V, options: EntryOptions) -> Outcome {
        let hash = self.inner.hash(&key);
        insert_if(
            self.engine(),
            hash,
            key,
            value,
            options,
            Condition::Absent,
            None,
        )
    }
}
