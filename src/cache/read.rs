//! Lookups.

use super::batch::Batch;
use super::{Cache, EntryRef, Inner};
use crate::engine::{Entry, Guard};
use crate::sync::SeqCst;
use crate::types::Timestamp;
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
        let found = loop {
            let Some(entry) = find(guard, hash, key) else {
                break None;
            };
            if let Some(value) = entry.timeless_value() {
                break Some((entry, value));
            }
            if let Some((value, deadline)) = entry.timed_value()
                && self.engine.now() < deadline.load(SeqCst)
            {
                break Some((entry, value));
            }
            if let Some(value) = self.fresh_value(entry, access) {
                break Some((entry, value));
            }
            // An entry that was replaced in time, and has expired since, is no miss.
            if entry.is_linked() {
                break None;
            }
        };
        if access == Access::Read {
            match found {
                Some((entry, _)) => {
                    self.engine.policy.touch(entry);
                    guard.shared().hits.add(1);
                }
                None => guard.shared().misses.add(1),
            }
        }
        found
    }

    #[inline(never)]
    fn fresh_value<'g>(&self, entry: Entry<'g, K, V, A>, access: Access) -> Option<&'g V> {
        let engine = &self.engine;
        entry.value().filter(|_| {
            engine
                .lifetimes
                .is_fresh(entry, || engine.now(), access == Access::Read)
        })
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
        let (guard, mut batch) = (self.engine().map.enter(), Batch::new());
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
        let hash = self.inner.hash(key);
        let guard = self.engine().map.enter();
        let (entry, value) = self.inner.lookup(&guard, hash, key, access)?;
        Some(with(entry, value))
    }
}
