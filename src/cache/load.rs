//! Loading on a miss, with one loader for each key.

use super::Cache;
use crate::engine::load::blocking;
use crate::engine::read::{Access, read_then};
use crate::types::{Authority, EntryOptions};
use std::borrow::Borrow;
use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

/// The error by which an optional loader says that there is no value.
pub(super) struct NoValue;

#[inline(always)]
pub(super) fn with_defaults<V>(value: V) -> (V, EntryOptions) {
    (value, EntryOptions::new())
}

#[inline(always)]
pub(super) fn infallible<V>(result: Result<V, Arc<Infallible>>) -> V {
    result.unwrap_or_else(|never| match *never {})
}

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: BuildHasher,
    A: Authority,
{
    /// The key's value, loaded and stored if it has no fresh one.
    ///
    /// Of the callers who miss together, blocking or async, one runs its loader and the others
    /// wait for the result. They get it even if it is not stored: because it was refused, or
    /// because the key was removed or written during the load. If the loader panics, a waiter runs
    /// its own. The loader holds up nobody else, and may use the cache.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::new(100);
    /// assert_eq!(cache.get_with("example.ch.", || 1), 1);
    /// assert_eq!(cache.get_with("example.ch.", || 2), 1);
    /// ```
    ///
    /// # Panics
    /// If the loader, on its own thread or task, asks to load the same key. Loaders on different
    /// threads that wait for each other's keys deadlock, as locks would.
    #[inline]
    pub fn get_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        infallible(self.try_get_with(key, || Ok(load())))
    }

    /// [`get_with`](Self::get_with) for a loader that may find nothing. `None` is not stored.
    #[inline]
    pub fn optionally_get_with(&self, key: K, load: impl FnOnce() -> Option<V>) -> Option<V> {
        self.try_get_with(key, || load().ok_or(NoValue)).ok()
    }

    /// [`get_with`](Self::get_with) for a loader that may fail.
    ///
    /// # Errors
    /// The loader's error. It is not stored, and a stale value stays. Waiters share it, except
    /// those that expect another type of error: they load for themselves.
    #[inline]
    pub fn try_get_with<E>(&self, key: K, load: impl FnOnce() -> Result<V, E>) -> Result<V, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        self.try_get_with_options(key, || load().map(with_defaults))
    }

    /// [`try_get_with`](Self::try_get_with) for a loader that chooses how its value is stored.
    ///
    /// ```
    /// use rainbarrel::{Cache, EntryOptions};
    /// use std::{io, time::Duration};
    /// # fn resolve(_: &str) -> io::Result<Option<u32>> { Ok(None) }
    ///
    /// let answers = Cache::new(100);
    /// let answer = answers.try_get_with_options("example.ch.", || {
    ///     let answer = resolve("example.ch.")?;
    ///     // Negative answers live shorter.
    ///     let ttl = Duration::from_secs(if answer.is_some() { 3600 } else { 30 });
    ///     io::Result::Ok((answer, EntryOptions::new().ttl(ttl)))
    /// });
    /// assert_eq!(answer.unwrap(), None);
    /// ```
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub fn try_get_with_options<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<(V, EntryOptions), E>,
    ) -> Result<V, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        match self.get_or_hash(&key) {
            Ok(value) => Ok(value),
            Err(hash) => blocking::load(self.engine(), hash, key, load),
        }
    }

    /// [`get_with`](Self::get_with) with a borrowed key. The owned key is built only on a miss.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::<String, u32>::new(100);
    /// assert_eq!(cache.get_with_by_ref("example.ch.", || 1), 1);
    /// assert_eq!(cache.get_with_by_ref("example.ch.", || 2), 1);
    /// ```
    #[inline]
    pub fn get_with_by_ref<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> V
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        infallible(self.try_get_with_by_ref(key, || Ok(load())))
    }

    /// [`optionally_get_with`](Self::optionally_get_with) with a borrowed key.
    #[inline]
    pub fn optionally_get_with_by_ref<Q>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Option<V>,
    ) -> Option<V>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.try_get_with_by_ref(key, || load().ok_or(NoValue)).ok()
    }

    /// [`try_get_with`](Self::try_get_with) with a borrowed key.
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub fn try_get_with_by_ref<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
        E: Send + Sync + 'static,
    {
        self.try_get_with_options_by_ref(key, || load().map(with_defaults))
    }

    /// [`try_get_with_options`](Self::try_get_with_options) with a borrowed key.
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub fn try_get_with_options_by_ref<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<(V, EntryOptions), E>,
    ) -> Result<V, Arc<E>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
        E: Send + Sync + 'static,
    {
        match self.get_or_hash(key) {
            Ok(value) => Ok(value),
            Err(hash) => blocking::load(self.engine(), hash, key.to_owned(), load),
        }
    }

    /// What `get` returns, or else the key's hash.
    #[inline(always)]
    pub(super) fn get_or_hash<Q>(&self, key: &Q) -> Result<V, u32>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.inner.hash(key);
        read_then(
            self.engine(),
            hash,
            move |other| other.borrow() == key,
            (Access::Read, None),
            |_, value| value.clone(),
            // A whole word, so that the result can stay in two registers.
            |value, hash| value.ok_or(hash as usize),
        )
        .map_err(|hash| hash as u32)
    }
}
