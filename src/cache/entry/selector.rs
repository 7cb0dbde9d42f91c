//! Choosing a key, and the calls on it that never wait.

use super::result::{Entry, Source};
use crate::cache::Cache;
use crate::cache::holder::Holder;
use crate::engine::load::claimed::ClaimedLoad;
use crate::engine::read::{Access, read};
use crate::engine::write::insert::{Condition, store};
use crate::types::{Authority, DefaultHashBuilder, EntryOptions, NoAuthority, Outcome};
use equivalent::Equivalent;
use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash};

/// One key of a cache, from [`Cache::entry`]. `R` is the key as the caller gave it.
///
/// | To | Use |
/// |---|---|
/// | Say how a value is stored | [`options`](Self::options), [`authority`](Self::authority) |
/// | Write without waiting | [`insert`](Self::insert), [`or_insert`](Self::or_insert), [`or_default`](Self::or_default) |
/// | Load on a miss | [`or_insert_with`](Self::or_insert_with), [`or_insert_with_if`](Self::or_insert_with_if), [`or_try_insert_with`](Self::or_try_insert_with), [`or_guard`](Self::or_guard) |
/// | Also serve stale and refresh ahead | [`or_refresh_with`](Self::or_refresh_with) |
/// | Read and change, one caller at a time | [`and_compute_with`](Self::and_compute_with), [`and_upsert_with`](Self::and_upsert_with) |
///
/// Each call that may wait has an `_async` twin.
#[must_use]
pub struct EntrySelector<'c, R, K, V, S = DefaultHashBuilder, A = NoAuthority> {
    pub(super) cache: &'c Cache<K, V, S, A>,
    pub(super) key: R,
    pub(super) hash: u32,
    is_key: fn(&R, &K) -> bool,
    to_key: fn(&R) -> K,
    pub(super) options: EntryOptions,
    authority: Option<A>,
}

impl<K: Hash + Eq + Clone, V, S: BuildHasher, A> Cache<K, V, S, A> {
    /// Chooses a key, to insert, load or compute its value.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::new(100);
    /// assert!(cache.entry("example.ch.").or_insert_with(|| 1).is_fresh());
    ///
    /// let entry = cache.entry("example.ch.").or_insert_with(|| 2);
    /// assert_eq!((*entry.value(), entry.is_fresh()), (1, false));
    /// ```
    #[inline]
    pub fn entry(&self, key: K) -> EntrySelector<'_, K, K, V, S, A> {
        self.select(self.inner.hash(&key), key, K::eq, K::clone)
    }

    /// [`entry`](Self::entry) with a borrowed key. The owned key is built only for a write.
    #[inline]
    pub fn entry_by_ref<'k, Q>(&self, key: &'k Q) -> EntrySelector<'_, &'k Q, K, V, S, A>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.select(
            self.inner.hash(key),
            key,
            |key, other| other.borrow() == *key,
            |key| Q::to_owned(key),
        )
    }

    /// [`entry_by_ref`](Self::entry_by_ref), like [`get_equivalent`](Self::get_equivalent).
    #[inline]
    pub fn entry_equivalent<'k, Q>(&self, key: &'k Q) -> EntrySelector<'_, &'k Q, K, V, S, A>
    where
        K: From<&'k Q>,
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.select(
            self.inner.hash(key),
            key,
            |key, other| Q::equivalent(key, other),
            |key| K::from(*key),
        )
    }

    #[inline(always)]
    fn select<R>(
        &self,
        hash: u32,
        key: R,
        is_key: fn(&R, &K) -> bool,
        to_key: fn(&R) -> K,
    ) -> EntrySelector<'_, R, K, V, S, A> {
        EntrySelector {
            cache: self,
            key,
            hash,
            is_key,
            to_key,
            options: EntryOptions::new(),
            authority: None,
        }
    }
}

impl<R, K: Eq, V, S, A: Authority> EntrySelector<'_, R, K, V, S, A> {
    /// The options of a value that this call stores. Those that a loader or an
    /// [`Op`](crate::Op) gives come first.
    pub fn options(mut self, options: EntryOptions) -> Self {
        self.options = options;
        self
    }

    /// Charges a value that this call stores to `authority`, in place of what the
    /// [builder's function](crate::CacheBuilder::authority) says. An entry that is found keeps its own,
    /// also through a refresh.
    ///
    /// ```
    /// use rainbarrel::Cache;
    ///
    /// let pages = Cache::builder().authority(|_, _| "nobody").build();
    /// pages.entry("/").authority("first client").or_insert_with(|| "home");
    /// pages.entry("/").authority("second client").or_insert_with(|| "home");
    /// assert_eq!(pages.heaviest(2).len(), 1);
    /// assert_eq!(pages.usage(&"first client").entries, 1);
    /// ```
    pub fn authority(mut self, authority: A) -> Self {
        self.authority = Some(authority);
        self
    }

    /// Stores `value`, as [`Cache::insert`] does.
    pub fn insert(self, value: V) -> Outcome {
        self.store(value, Condition::Always)
    }

    /// The key's value, which is `value` if it had none. This waits for no load, and wins over one.
    pub fn or_insert(self, value: V) -> Entry<R, V>
    where
        V: Clone,
    {
        let mut access = Access::Read;
        loop {
            if let Some(found) = self.read(access, V::clone) {
                return Entry::new(self.key, found, Source::Found);
            }
            match self.store(value.clone(), Condition::Absent) {
                Outcome::Unchanged => access = Access::Peek,
                outcome => return Entry::new(self.key, value, Source::Made(outcome)),
            }
        }
    }

    /// [`or_insert`](Self::or_insert) with the default value.
    pub fn or_default(self) -> Entry<R, V>
    where
        V: Clone + Default,
    {
        self.or_insert(V::default())
    }

    fn store(&self, value: V, condition: Condition) -> Outcome {
        let (engine, key, stored) = (self.cache.engine(), self.owned_key(), (value, self.options));
        engine.write(|txn| store(engine, txn, key, stored, condition, self.authority.as_ref()))
    }

    #[inline(always)]
    pub(super) fn is_key(&self, other: &K) -> bool {
        (self.is_key)(&self.key, other)
    }

    /// With its hash.
    pub(super) fn owned_key(&self) -> (u32, K) {
        (self.hash, (self.to_key)(&self.key))
    }

    #[inline(always)]
    pub(super) fn read<T>(&self, access: Access, with: impl FnOnce(&V) -> T) -> Option<T> {
        let (engine, is_key) = (self.cache.engine(), |other: &K| self.is_key(other));
        read(engine, self.hash, is_key, access, |_, value| with(value))
    }

    pub(super) fn hold(&self, claimed: ClaimedLoad<K, V>) -> Holder<K, V, S, A> {
        // Cloned once the holder exists, so that a panic in `Clone` ends the claim.
        let mut holder = Holder::new(self.cache, claimed, self.options, None);
        holder.authority.clone_from(&self.authority);
        holder
    }
}

impl<R: Debug, K, V, S, A: Debug> Debug for EntrySelector<'_, R, K, V, S, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EntrySelector")
            .field("key", &self.key)
            .field("options", &self.options)
            .field("authority", &self.authority)
            .finish_non_exhaustive()
    }
}
