//! Removals.

use super::{Cache, EntryRef};
use crate::engine::Item;
use crate::engine::load::retain::retain_keys;
use crate::engine::maintenance::{remove_all, remove_entries};
use crate::engine::read::is_fresh;
use crate::engine::write::fast;
use crate::engine::write::remove::{judge, pick_victim, remove};
use crate::types::Authority;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Authority,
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
        fast::remove(
            self.engine(),
            self.inner.hash(key),
            |other| other.borrow() == key,
            read,
        )
    }

    /// Removes the key's entry if `condition` holds for it, in one step. The condition runs again
    /// if another thread changes the entry first.
    pub fn remove_if<Q>(&self, key: &Q, mut condition: impl FnMut(&K, &V) -> bool) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
        V: Clone,
    {
        let engine = self.engine();
        let doomed = |item: Option<Item<'_, K, V>>| {
            item.is_some_and(|item| judge(engine, item, &mut condition))
        };
        remove(
            engine,
            self.inner.hash(key),
            |other| other.borrow() == key,
            doomed,
            |_, value| value.clone(),
        )
    }

    /// Removes every entry, and keeps running loads from storing their results. What is inserted
    /// during the call may stay. This walks the cache.
    pub fn invalidate_all(&self) {
        remove_all(self.engine());
    }

    /// Removes the entries, stale ones included, for which `keep` is false. It may be asked twice
    /// about a key that is overwritten meanwhile. Running loads are not affected: for that, see
    /// [`retain_keys`](Self::retain_keys). This walks the cache.
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        let engine = self.engine();
        remove_entries(engine, &mut |item| {
            judge(engine, item, |key, value| !keep(key, value))
        });
    }

    /// [`invalidate`](Self::invalidate)s the keys for which `keep` is false, so their running loads
    /// store nothing either. It may be asked about a key more than once. This walks the cache.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::new(100);
    /// cache.get_with("www.example.ch.", || {
    ///     cache.retain_keys(|name| !name.ends_with(".example.ch."));
    ///     "from before the zone changed"
    /// });
    /// assert_eq!(cache.entry_count(), 0);
    /// ```
    pub fn retain_keys(&self, mut keep: impl FnMut(&K) -> bool) {
        retain_keys(self.engine(), &mut keep);
    }

    /// Offers `choose` the unpinned entries that eviction would take, one after another, until it
    /// returns `Some`. Returns `None` once it has declined them all, which walks the cache.
    ///
    /// Nothing is removed. This is for evicting in a way of your own, such as one item of a group.
    /// Under `ScanResistant` and `Clock` it moves the hand, so a declined entry gets a second chance.
    pub fn pick_victim<R>(
        &self,
        mut choose: impl FnMut(EntryRef<'_, K, V>) -> Option<R>,
    ) -> Option<R> {
        let engine = self.engine();
        pick_victim(engine, |item| {
            EntryRef::new(item, is_fresh(engine, item)).and_then(&mut choose)
        })
    }
}
