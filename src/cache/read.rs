//! Lookups.

use super::batch::Prefetcher;
use super::{Cache, EntryRef, Inner};
use crate::engine::{Entry, Guard};
use crate::sync::SeqCst;
use crate::time::Timestamp;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

/// Whether a lookup counts as a use of the entry, and in the statistics.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    Peek,
}

type Found<'g, K, V, A> = Option<(Entry<'g, K, V, A>, &'g V)>;

#[inline(always)]
pub(super) fn find<'g, K, V, A, Q>(
    guard: &'g Guard<'_, K, V, A>,
    hash: u32,
    key: &Q,
) -> Option<Entry<'g, K, V, A>>
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    guard.find(hash, |entry| entry.key().borrow() == key)
}

impl<K, V, S, A> Inner<K, V, S, A> {
    /// The key's fresh entry and its value.
    #[inline(always)]
    pub(super) fn lookup<'g, Q>(
        &self,
        guard: &'g Guard<'_, K, V, A>,
        hash: u32,
        key: &Q,
        access: Access,
    ) -> Found<'g, K, V, A>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let found = match Self::find_quickly(guard, hash, key, || Some(self.engine.now())) {
            Some(found) => found,
            None => {
                std::hint::cold_path();
                return self.lookup_slowly(guard, hash, key, access);
            }
        };
        self.count(guard, found, access);
        found
    }

    #[inline(never)]
    fn lookup_slowly<'g, Q>(
        &self,
        guard: &'g Guard<'_, K, V, A>,
        hash: u32,
        key: &Q,
        access: Access,
    ) -> Found<'g, K, V, A>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let (engine, is_read) = (&self.engine, access == Access::Read);
        let found = loop {
            let Some(entry) = find(guard, hash, key) else {
                break None;
            };
            if engine.lifetimes.is_fresh(entry, || engine.now(), is_read) {
                break entry.value().map(|value| (entry, value));
            }
            // An entry that was replaced in time, and has expired since, is no miss.
            if entry.is_linked() {
                break None;
            }
        };
        self.count(guard, found, access);
        found
    }

    #[inline(always)]
    fn count(&self, guard: &Guard<'_, K, V, A>, found: Found<'_, K, V, A>, access: Access) {
        match (access, found) {
            (Access::Peek, _) => {}
            (Access::Read, Some((entry, _))) => {
                self.engine.policy.touch(entry);
                guard.shared().hits.add(1);
            }
            (Access::Read, None) => guard.shared().misses.add(1),
        }
    }

    /// What [`Self::lookup_slowly`] finds, or `None` if that takes more than one look at one entry.
    #[inline(always)]
    fn find_quickly<'g, Q>(
        guard: &'g Guard<'_, K, V, A>,
        hash: u32,
        key: &Q,
        now: impl FnOnce() -> Option<i64>,
    ) -> Option<Found<'g, K, V, A>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let Some(entry) = guard.find(hash, |_| true) else {
            return Some(None);
        };
        let value = match entry.timeless_value() {
            Some(value) => value,
            None => {
                std::hint::cold_path();
                let (value, deadline) = entry.timed_value()?;
                (now()? < deadline.load(SeqCst)).then_some(value)?
            }
        };
        (entry.key().borrow() == key).then_some(Some((entry, value)))
    }

    #[inline(always)]
    fn read<Q, R>(
        &self,
        hash: u32,
        key: &Q,
        access: Access,
        with: impl FnOnce(Entry<'_, K, V, A>, &V) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        if let Some(guard) = self.engine.map.try_enter()
            && let Some(found) = Self::find_quickly(&guard, hash, key, || self.engine.now_inline())
        {
            self.count(&guard, found, access);
            return found.map(|(entry, value)| with(entry, value));
        }
        std::hint::cold_path();
        self.read_slowly(hash, key, access, with)
    }

    /// Apart, so that the common case makes no call and saves no registers.
    #[inline(never)]
    fn read_slowly<Q, R>(
        &self,
        hash: u32,
        key: &Q,
        access: Access,
        with: impl FnOnce(Entry<'_, K, V, A>, &V) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let guard = self.engine.map.enter();
        let found = self.lookup_slowly(&guard, hash, key, access);
        found.map(|(entry, value)| with(entry, value))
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
        self.read(key, Access::Read, |_, value| value.clone())
    }

    /// Like [`get`](Self::get), with the time that the entry has left, or `None` for no limit.
    pub fn get_and_ttl<Q>(&self, key: &Q) -> Option<(V, Option<Duration>)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        let time_left = |deadline: Timestamp| deadline.saturating_duration_since(self.now());
        self.read(key, Access::Read, |entry, value| {
            let deadline = EntryRef::new(entry, true).and_then(|entry| entry.deadline());
            (value.clone(), deadline.map(time_left))
        })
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
        self.read(key, Access::Peek, |_, value| value.clone())
    }

    /// Whether [`peek`](Self::peek) would find a value.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.read(key, Access::Peek, |_, _| ()).is_some()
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
        let (guard, mut batch) = (self.engine().map.enter(), Prefetcher::new());
        while batch.refill(&self.inner, &guard, &mut keys) {
            values.extend(
                (0..batch.len).map(|index| batch.lookup(&self.inner, &guard, index).cloned()),
            );
        }
        values
    }

    #[inline(always)]
    fn read<Q, R>(
        &self,
        key: &Q,
        access: Access,
        with: impl FnOnce(Entry<'_, K, V, A>, &V) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.inner.read(self.inner.hash(key), key, access, with)
    }
}
