//! Loading on a miss, for async code.

use super::Cache;
use super::load::{NoValue, infallible, with_defaults};
use crate::engine::load::future::{LoadFuture, Lookup};
use crate::types::{Authority, EntryOptions};
use std::borrow::Borrow;
use std::convert::identity;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

struct ByValue<'c, C, K>(&'c C, K);

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher, A: Authority> Lookup<K, V>
    for ByValue<'_, Cache<K, V, S, A>, K>
{
    #[inline(always)]
    fn run(self) -> Result<V, (u32, K)> {
        self.0.get_or_hash(&self.1).map_err(|hash| (hash, self.1))
    }
}

struct ByRef<'c, 'k, C, Q: ?Sized>(&'c C, &'k Q);

impl<K, V: Clone, S: BuildHasher, A: Authority, Q> Lookup<K, V>
    for ByRef<'_, '_, Cache<K, V, S, A>, Q>
where
    K: Borrow<Q> + Hash + Eq + Clone,
    Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
{
    #[inline(always)]
    fn run(self) -> Result<V, (u32, K)> {
        self.0
            .get_or_hash(self.1)
            .map_err(|hash| (hash, self.1.to_owned()))
    }
}

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: BuildHasher,
    A: Authority,
{
    /// [`get_with`](Self::get_with) for async code, on any runtime or none. The future holds the
    /// loader and the key once each, and a few words.
    ///
    /// # Cancel safety
    /// If the future is dropped while it is loading, a waiter takes over.
    ///
    /// # Panics
    /// If the loader asks to load the same key.
    #[inline]
    pub fn get_with_async(&self, key: K, load: impl Future<Output = V>) -> impl Future<Output = V> {
        LoadFuture::new(
            self.engine(),
            ByValue(self, key),
            load,
            |value| Ok(with_defaults(value)),
            infallible,
        )
    }

    /// [`optionally_get_with`](Self::optionally_get_with), like [`get_with_async`](Self::get_with_async).
    #[inline]
    pub fn optionally_get_with_async(
        &self,
        key: K,
        load: impl Future<Output = Option<V>>,
    ) -> impl Future<Output = Option<V>> {
        LoadFuture::new(
            self.engine(),
            ByValue(self, key),
            load,
            |value| value.map(with_defaults).ok_or(NoValue),
            Result::ok,
        )
    }

    /// [`try_get_with`](Self::try_get_with), like [`get_with_async`](Self::get_with_async).
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub fn try_get_with_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        E: Send + Sync + 'static,
    {
        LoadFuture::new(
            self.engine(),
            ByValue(self, key),
            load,
            |result| result.map(with_defaults),
            identity,
        )
    }

    /// [`try_get_with_options`](Self::try_get_with_options), like [`get_with_async`](Self::get_with_async).
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub fn try_get_with_options_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<(V, EntryOptions), E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        E: Send + Sync + 'static,
    {
        LoadFuture::new(self.engine(), ByValue(self, key), load, identity, identity)
    }

    /// [`get_with_by_ref`](Self::get_with_by_ref), like [`get_with_async`](Self::get_with_async).
    #[inline]
    pub fn get_with_by_ref_async<Q>(
        &self,
        key: &Q,
        load: impl Future<Output = V>,
    ) -> impl Future<Output = V>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        LoadFuture::new(
            self.engine(),
            ByRef(self, key),
            load,
            |value| Ok(with_defaults(value)),
            infallible,
        )
    }

    /// [`optionally_get_with_by_ref`](Self::optionally_get_with_by_ref), like [`get_with_async`](Self::get_with_async).
    #[inline]
    pub fn optionally_get_with_by_ref_async<Q>(
        &self,
        key: &Q,
        load: impl Future<Output = Option<V>>,
    ) -> impl Future<Output = Option<V>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        LoadFuture::new(
            self.engine(),
            ByRef(self, key),
            load,
            |value| value.map(with_defaults).ok_or(NoValue),
            Result::ok,
        )
    }

    /// [`try_get_with_by_ref`](Self::try_get_with_by_ref), like [`get_with_async`](Self::get_with_async).
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub fn try_get_with_by_ref_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
        E: Send + Sync + 'static,
    {
        LoadFuture::new(
            self.engine(),
            ByRef(self, key),
            load,
            |result| result.map(with_defaults),
            identity,
        )
    }

    /// [`try_get_with_options_by_ref`](Self::try_get_with_options_by_ref), like [`get_with_async`](Self::get_with_async).
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub fn try_get_with_options_by_ref_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<(V, EntryOptions), E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
        E: Send + Sync + 'static,
    {
        LoadFuture::new(self.engine(), ByRef(self, key), load, identity, identity)
    }
}
