use super::{Cache, EntryRef, Inner};
use crate::engine::batch::Prefetcher;
use crate::engine::read::{Access, Found, inspect, is_fresh, read, visit_fresh};
use crate::engine::{Entries, Item};
use crate::raw::{HashRange, Lender};
use crate::types::{DefaultHashBuilder, NoAuthority};
use equivalent::Equivalent;
use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash};

/// Lends references into a cache, with no clone.
///
/// A view is live, not a snapshot, and blocks nobody. It holds back only the entries that it has
/// lent, at 16 to 32 bytes each, until it is dropped or [`refresh`](Self::refresh)ed.
/// It cannot leave its thread,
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
    lender: Lender<'c, Entries<K, V>>,
}

impl<K, V, S, A> Cache<K, V, S, A> {
    /// Opens a [`View`], to read values by reference.
    #[inline]
    pub fn view(&self) -> View<'_, K, V, S, A> {
        View {
            inner: &self.inner,
            lender: Lender::new(&self.engine().map),
        }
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
        self.lend(key, Access::Read)?.value()
    }

    /// Like [`Cache::get_equivalent`].
    #[inline]
    pub fn get_equivalent<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<&V> {
        let (engine, hash) = (&self.inner.engine, self.inner.hash(key));
        let is_key = |other: &K| key.equivalent(other);
        read(engine, hash, is_key, Access::Read, |found, _| {
            self.lender.lend(found)
        })?
        .value()
    }

    /// Like [`Cache::peek`].
    #[inline]
    pub fn peek<Q>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.lend(key, Access::Peek)?.value()
    }

    /// Like [`get`](Self::get), with the entry's key, deadline, pin and weight.
    #[inline]
    pub fn entry<Q>(&self, key: &Q) -> Option<EntryRef<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        EntryRef::new(self.lend(key, Access::Read)?, true)
    }

    /// Like [`peek`](Self::peek), with the same.
    #[inline]
    pub fn peek_entry<Q>(&self, key: &Q) -> Option<EntryRef<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        EntryRef::new(self.lend(key, Access::Peek)?, true)
    }

    /// Like [`peek_entry`](Self::peek_entry), but also finds an entry that has
    /// [expired](EntryRef::is_expired) and is not yet reaped.
    pub fn peek_expired<Q>(&self, key: &Q) -> Option<EntryRef<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (engine, hash) = (&self.inner.engine, self.inner.hash(key));
        let item = inspect(
            engine,
            hash,
            |item| item.key().borrow() == key,
            |found| self.lender.lend(found),
        )?;
        EntryRef::new(item, is_fresh(engine, item))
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
        let (engine, mut keys, mut ahead, mut indices) = (
            &self.inner.engine,
            keys.into_iter().fuse(),
            Prefetcher::new(),
            0..0,
        );
        std::iter::from_fn(move || {
            if indices.is_empty() {
                indices = 0..ahead.refill(engine, &mut keys, |key| self.inner.hash(key));
            }
            let (hash, key) = ahead.get(indices.next()?)?;
            let item = read(
                engine,
                hash,
                move |other| other.borrow() == key,
                Access::Read,
                |found, _| self.lender.lend(found),
            );
            Some(item.and_then(Item::value))
        })
    }

    #[inline(always)]
    fn lend<Q>(&self, key: &Q, access: Access) -> Option<Item<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.inner
            .read(key, access, |found, _| self.lender.lend(found))
    }
}

impl<K, V, S, A> View<'_, K, V, S, A> {
    /// Like [`Cache::iter`].
    pub fn iter(&self) -> impl Iterator<Item = EntryRef<'_, K, V>> {
        let (mut rest, mut lent) = (HashRange::ALL, Vec::new());
        std::iter::from_fn(move || {
            let lend = |found: Found<'_, K, V>| EntryRef::new(self.lender.lend(found), true);
            while lent.is_empty()
                && visit_fresh(&self.inner.engine, &mut rest, |found| {
                    lent.extend(lend(found))
                })
            {}
            lent.pop()
        })
    }

    /// Gives up the references lent so far, so that those that were removed meanwhile can be freed.
    #[inline]
    pub fn refresh(&mut self) {
        self.lender.refresh();
    }
}

impl<K, V, S, A> fmt::Debug for View<'_, K, V, S, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").finish_non_exhaustive()
    }
}
