//! Removals.

use super::read::find;
use super::{Cache, EntryRef};
use crate::engine::{Entry, Freshness, WriteTxn};
use crate::types::RemovalCause;
use std::borrow::Borrow;
use std::collections::HashSet;
use std::fmt::Debug;
use std::hash::{BuildHasher, Hash};

/// Whether `entry` is to go. One that cannot be served any more goes unasked, unless that would
/// end a load.
fn judge<'g, K, V, A>(
    txn: &WriteTxn<'g, K, V, A>,
    entry: Entry<'g, K, V, A>,
    condition: impl FnOnce(&K, &V) -> bool,
) -> bool {
    let is_gone = || txn.engine.lifetimes.freshness(entry, || txn.now(), false) == Freshness::Gone;
    entry.value().is_some_and(|value| {
        (is_gone() && entry.attachment().is_none()) || condition(entry.key(), value)
    })
}

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
{
    /// Removes the key's entry, pinned or not, and returns a clone of its value if that was fresh.
    /// If the key is being loaded, the result of that load is not stored.
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        self.remove_with(key, |_, value| value.clone())
    }

    /// Like [`remove`](Self::remove), but only says whether there was a fresh value.
    pub fn invalidate<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.remove_with(key, |_, _| ()).is_some()
    }

    /// Like [`remove`](Self::remove), but lends the removed entry to `read`. With
    /// [`Takeable`](crate::Takeable), this gets out a value that is not `Clone`.
    pub fn remove_with<Q, R>(&self, key: &Q, read: impl FnOnce(&K, &V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.remove_when(key, |_, _| true, read)
    }

    /// Removes the key's entry if `condition` holds for it, in one step. The condition runs again
    /// if another thread changes the entry first.
    pub fn remove_if<Q>(&self, key: &Q, mut condition: impl FnMut(&K, &V) -> bool) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        self.remove_when(
            key,
            |txn, entry| judge(txn, entry, &mut condition),
            |_, value| value.clone(),
        )
    }

    fn remove_when<Q, R>(
        &self,
        key: &Q,
        mut doomed: impl for<'g> FnMut(&WriteTxn<'g, K, V, A>, Entry<'g, K, V, A>) -> bool,
        read: impl FnOnce(&K, &V) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.inner.hash(key);
        self.engine().write(|txn| {
            loop {
                let entry = find(txn.guard, hash, key).filter(|&entry| doomed(txn, entry))?;
                txn.forget_time();
                if let Some(was_fresh) = txn.remove(entry, RemovalCause::Explicit) {
                    return entry
                        .value()
                        .filter(|_| was_fresh)
                        .map(|value| read(entry.key(), value));
                }
            }
        })
    }

    /// Removes every entry, and keeps running loads from storing their results. What is inserted
    /// during the call may stay.
    pub fn invalidate_all(&self) {
        self.engine().remove_where(|_, _| true);
    }

    /// Removes the entries, stale ones included, for which `keep` is false. It may be asked twice
    /// about a key that is overwritten meanwhile. Running loads are not affected.
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.engine()
            .remove_where(|txn, entry| judge(txn, entry, |key, value| !keep(key, value)));
    }

    /// Moves the CLOCK hand, offering `choose` the unpinned entries that eviction would take, one
    /// after another, until it returns `Some`. Returns `None` once it has declined them all.
    ///
    /// Nothing is removed. This is for evicting in a way of your own, such as one item of a group,
    /// and is meant for [`EvictionPolicy::Clock`](crate::EvictionPolicy::Clock).
    pub fn pick_victim<R>(
        &self,
        mut choose: impl FnMut(EntryRef<'_, K, V>) -> Option<R>,
    ) -> Option<R> {
        self.engine().write(|txn| {
            let mut declined = HashSet::new();
            loop {
                let entry = txn.next_cold(|entry| declined.contains(&entry.address()))?;
                if let Some(chosen) = self.inner.describe(entry).and_then(&mut choose) {
                    return Some(chosen);
                }
                declined.insert(entry.address());
            }
        })
    }
}
