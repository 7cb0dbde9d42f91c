//! Lookups.

use super::{Cache, EntryRef, Inner};
use crate::engine::batch::Prefetcher;
use crate::engine::read::{Access, Found, read, read_at};
use crate::time::Timestamp;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

impl<K, V, S: BuildHasher, A> Inner<K, V, S, A> {
    /// Shows `with` the key's fresh entry and its value.
    #[inline(always)]
    pub(super) fn read<Q, R>(
        &self,
        key: &Q,
        access: Access,
        with: impl FnOnce(Found<'_, K, V>, &V) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        read(
            &self.engine,
            self.hash(key),
            move |other| other.borrow() == key,
            access,
            with,
        )
    }
}

impl<K: Hash + Eq, V, S: BuildHasher, A> Cache<K, V, S, A> {
    /// A clone of the key's value, if it has one that has not expired. The key may be given in any
    /// borrowed form. To avoid the clone, use a [`view`](Self::view) or store an `Arc`.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        self.inner.read(key, Access::Read, |_, value| value.clone())
    }

    /// Like [`get`](Self::get), with the time that the entry has left, or `None` for no limit.
    pub fn get_and_ttl<Q>(&self, key: &Q) -> Option<(V, Option<Duration>)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        let time_left = |deadline: Timestamp| deadline.saturating_duration_since(self.now());
        self.inner.read(key, Access::Read, |found, value| {
            let deadline = EntryRef::new(found.item, true).and_then(|entry| entry.deadline());
            (value.clone(), deadline.map(time_left))
        })
    }

    /// Like [`get`](Self::get), but shows `with` the value and the cache's [time](Self::now). For a
    /// value with times of its own to check, this saves a second reading of the clock.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let cache = rainbarrel::Cache::new(100);
    /// cache.insert("example.ch.", (cache.now(), [192, 0, 2, 1]));
    /// let age = cache.get_timed("example.ch.", |(stored, _), now| now.saturating_duration_since(*stored));
    /// assert!(age.unwrap() < Duration::from_secs(3600));
    /// ```
    #[inline]
    pub fn get_timed<Q, R>(&self, key: &Q, with: impl FnOnce(&V, Timestamp) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (engine, hash) = (self.engine(), self.inner.hash(key));
        let now = engine.now();
        read_at(
            engine,
            hash,
            move |other| other.borrow() == key,
            Access::Read,
            Some(now),
            |_, value| with(value, Timestamp(now)),
        )
    }

    /// Like [`get`](Self::get), but no use of the entry: it is not kept longer for it, and the
    /// statistics do not change.
    #[inline]
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        self.inner.read(key, Access::Peek, |_, value| value.clone())
    }

    /// Whether [`peek`](Self::peek) would find a value.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.inner.read(key, Access::Peek, |_, _| ()).is_some()
    }

    /// [`get`](Self::get) for each key, in order. The lookups overlap their cache misses, which
    /// makes this several times faster on a large cache.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::new(100);
    /// cache.insert(1, "one");
    /// assert_eq!(cache.get_many(&[1, 2]), [Some("one"), None]);
    /// ```
    #[inline]
    pub fn get_many<'k, Q>(&self, keys: impl IntoIterator<Item = &'k Q>) -> Vec<Option<V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'k,
        V: Clone,
    {
        let mut keys = keys.into_iter().fuse();
        let mut values = Vec::with_capacity(keys.size_hint().0);
        let (engine, mut ahead) = (self.engine(), Prefetcher::new());
        while let count @ 1.. = ahead.refill(engine, &mut keys, |key| self.inner.hash(key)) {
            ahead.get_all(engine, count, &mut values);
        }
        values
    }
}
