use super::batch::Prefetcher;
use super::read::{Access, find};
use super::{Cache, EntryRef, Inner};
use crate::engine::{Entry, Guard};
use crate::raw::HashRange;
use crate::types::{DefaultHashBuilder, NoAuthority};
use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};

/// Lends references into a cache, with no clone and one guard for many lookups.
///
/// A view is live, not a snapshot, and blocks nobody. But nothing that any thread removes is freed
/// while it is open, so keep it short or [`refresh`](Self::refresh) it. It cannot leave its thread,
/// which also keeps it from being held across an `.await` in a spawned task.
///
/// ```
/// let cache = rainbarrel::Cache::new(100);
/// cache.insert("example.ch.", vec![192, 0, 2, 1]);
///
/// let view = cache.view();
/// let address: &Vec<u8> = view.get("example.ch.").unwrap();
/// cache.invalidate("example.ch.");
/// assert_eq!(address[0], 192);
/// ```
pub struct View<'c, K, V, S = DefaultHashBuilder, A = NoAuthority> {
    inner: &'c Inner<K, V, S, A>,
    guard: Guard<'c, K, V, A>,
}

impl<K, V, S, A> Cache<K, V, S, A> {
    /// Opens a [`View`], to read values by reference.
    #[inline]
    pub fn view(&self) -> View<'_, K, V, S, A> {
        View {
            inner: &self.inner,
            guard: self.engine().map.enter_for_long(),
        }
    }
}

impl<K, V, S, A> Inner<K, V, S, A> {
    pub(super) fn describe<'g>(&self, entry: Entry<'g, K, V, A>) -> Option<EntryRef<'g, K, V>> {
        EntryRef::new(
            entry,
            self.engine
                .lifetimes
                .is_fresh(entry, || self.engine.now(), false),
        )
    }

    pub(super) fn fresh_in<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V, A>,
        range: HashRange,
    ) -> impl Iterator<Item = EntryRef<'g, K, V>> {
        guard
            .walk(range)
            .filter_map(|entry| self.describe(entry))
            .filter(|entry| !entry.is_expired())
    }
}

impl<K: Hash + Eq, V, S: BuildHasher, A> View<'_, K, V, S, A> {
    /// Like [`Cache::get`].
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        Some(
            self.inner
                .lookup(&self.guard, self.inner.hash(key), key, Access::Read)?
                .1,
        )
    }

    /// Like [`Cache::peek`].
    #[inline]
    pub fn peek<Q>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        Some(
            self.inner
                .lookup(&self.guard, self.inner.hash(key), key, Access::Peek)?
                .1,
        )
    }

    /// Like [`get`](Self::get), with the entry's key, deadline, pin and weight.
    #[inline]
    pub fn entry<Q>(&self, key: &Q) -> Option<EntryRef<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        EntryRef::new(
            self.inner
                .lookup(&self.guard, self.inner.hash(key), key, Access::Read)?
                .0,
            true,
        )
    }

    /// Like [`peek`](Self::peek), with the same.
    #[inline]
    pub fn peek_entry<Q>(&self, key: &Q) -> Option<EntryRef<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        EntryRef::new(
            self.inner
                .lookup(&self.guard, self.inner.hash(key), key, Access::Peek)?
                .0,
            true,
        )
    }

    /// Like [`peek_entry`](Self::peek_entry), but also finds an entry that has
    /// [expired](EntryRef::is_expired) and is not yet reaped.
    pub fn peek_expired<Q>(&self, key: &Q) -> Option<EntryRef<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.inner
            .describe(find(&self.guard, self.inner.hash(key), key)?)
    }

    /// Like [`Cache::get_many`].
    #[inline]
    pub fn get_many<'k, Q>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
    ) -> impl Iterator<Item = Option<&V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized + 'k,
    {
        let (mut keys, mut batch, mut next) = (keys.into_iter().fuse(), Prefetcher::new(), 0);
        std::iter::from_fn(move || {
            if next == batch.len {
                next = 0;
                batch
                    .refill(self.inner, &self.guard, &mut keys)
                    .then_some(())?;
            }
            next += 1;
            Some(batch.lookup(self.inner, &self.guard, next - 1))
        })
    }
}

impl<K, V, S, A> View<'_, K, V, S, A> {
    /// Like [`Cache::iter`].
    pub fn iter(&self) -> impl Iterator<Item = EntryRef<'_, K, V>> {
        self.inner.fresh_in(&self.guard, HashRange::ALL)
    }

    /// Gives up the references lent so far, so that what was removed meanwhile can be freed. It
    /// does nothing while the thread has another view of the cache open.
    #[inline]
    pub fn refresh(&mut self) {
        self.guard.refresh();
    }
}

impl<K, V, S, A> fmt::Debug for View<'_, K, V, S, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").finish_non_exhaustive()
    }
}
