//! The cache for blocking code.

mod builder;
mod entry_selector;
mod segmented;

pub use super::store::Iter;
pub use builder::CacheBuilder;
pub use entry_selector::{OwnedKeyEntrySelector, RefKeyEntrySelector};
pub use segmented::SegmentedCache;

use super::ops::compute::{CompResult, Op};
use super::store::{NoValue, Store, infallible};
use super::{Entry, Equivalent, PredicateError};
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;

/// Tells one call of [`Cache::invalidate_entries_if`] from another.
pub type PredicateId = String;

/// A concurrent cache. Clones are cheap handles to the same cache.
pub struct Cache<K, V, S = RandomState> {
    store: Arc<Store<K, V, S>>,
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            store: Arc::clone(&self.store),
        }
    }
}

cache_methods!();

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Clone + Send + Sync + 'static,
{
    /// A clone of the key's value.
    pub fn get<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
        self.store.get(key)
    }

    /// The key's value, loaded if it has none. Of the callers who miss together, one runs `init`.
    ///
    /// # Panics
    /// If `init` asks to load the same key.
    pub fn get_with(&self, key: K, init: impl FnOnce() -> V) -> V {
        infallible(self.try_get_with(key, || Ok(init())))
    }

    /// [`get_with`](Self::get_with) with a borrowed key.
    pub fn get_with_by_ref<Q>(&self, key: &Q, init: impl FnOnce() -> V) -> V
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        infallible(self.try_get_with_by_ref(key, || Ok(init())))
    }

    /// [`get_with`](Self::get_with) that also loads if `replace_if` is true of the key's value.
    #[deprecated = "use `entry(key).or_insert_with_if`"]
    pub fn get_with_if(
        &self,
        key: K,
        init: impl FnOnce() -> V,
        replace_if: impl FnMut(&V) -> bool,
    ) -> V {
        self.entry(key)
            .or_insert_with_if(init, replace_if)
            .into_value()
    }

    /// [`get_with`](Self::get_with) for a loader that may find nothing. `None` is not stored.
    pub fn optionally_get_with<F: FnOnce() -> Option<V>>(&self, key: K, init: F) -> Option<V> {
        self.try_get_with(key, || init().ok_or(NoValue)).ok()
    }

    /// [`optionally_get_with`](Self::optionally_get_with) with a borrowed key.
    pub fn optionally_get_with_by_ref<F, Q>(&self, key: &Q, init: F) -> Option<V>
    where
        F: FnOnce() -> Option<V>,
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        self.try_get_with_by_ref(key, || init().ok_or(NoValue)).ok()
    }

    /// [`get_with`](Self::get_with) for a loader that may fail.
    ///
    /// # Errors
    /// The loader's error, which the waiters share.
    pub fn try_get_with<F, E>(&self, key: K, init: F) -> Result<V, Arc<E>>
    where
        F: FnOnce() -> Result<V, E>,
        E: Send + Sync + 'static,
    {
        match self.get(&key) {
            Some(value) => Ok(value),
            None => self.load(Arc::new(key), init).map(Entry::into_value),
        }
    }

    /// [`try_get_with`](Self::try_get_with) with a borrowed key.
    ///
    /// # Errors
    /// The loader's error, which the waiters share.
    pub fn try_get_with_by_ref<F, E, Q>(&self, key: &Q, init: F) -> Result<V, Arc<E>>
    where
        F: FnOnce() -> Result<V, E>,
        E: Send + Sync + 'static,
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        match self.get(key) {
            Some(value) => Ok(value),
            None => self
                .load(Arc::new(key.to_owned()), init)
                .map(Entry::into_value),
        }
    }

    /// Stores `value` under `key`.
    pub fn insert(&self, key: K, value: V) {
        self.store.insert(Arc::new(key), value);
    }

    /// Removes the key's entry. If the key is being loaded, the result is not stored.
    pub fn invalidate<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) {
        self.store.invalidate(key);
    }

    /// [`invalidate`](Self::invalidate) that returns a clone of the value.
    pub fn remove<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
        self.store.remove(key)
    }

    /// Removes every entry. This walks the cache.
    pub fn invalidate_all(&self) {
        self.store.cache.invalidate_all();
    }

    /// Removes the entries for which `predicate` is true. This walks the cache.
    ///
    /// # Errors
    /// Without [`CacheBuilder::support_invalidation_closures`].
    pub fn invalidate_entries_if<F>(&self, predicate: F) -> Result<PredicateId, PredicateError>
    where
        F: Fn(&K, &V) -> bool + Send + Sync + 'static,
    {
        self.store.invalidate_if(predicate)
    }

    /// Reaps the expired entries, and drops the removed ones.
    pub fn run_pending_tasks(&self) {
        self.store.cache.run_pending_tasks();
    }

    fn load<E: Send + Sync + 'static>(
        &self,
        key: Arc<K>,
        init: impl FnOnce() -> Result<V, E>,
    ) -> Result<Entry<K, V>, Arc<E>> {
        let (store, selector) = (&self.store, self.store.cache.entry(Arc::clone(&key)));
        let entry = selector.or_try_insert_with(|| Ok(store.wrap(&key, init()?)))?;
        Ok(store.finish_load(entry))
    }

    fn compute<E>(
        &self,
        key: Arc<K>,
        decide: impl FnOnce(Option<Entry<K, V>>) -> Result<Op<V>, E>,
    ) -> Result<CompResult<K, V>, E> {
        let (store, mut result) = (&self.store, None);
        store
            .cache
            .entry(Arc::clone(&key))
            .and_try_compute_with(|_| {
                let entry = store.entry(&key);
                let old = entry.as_ref().map(|entry| entry.value().clone());
                result = Some(store.apply(&key, old, decide(entry)?));
                Ok(crate::Op::Keep)
            })?;
        Ok(result.expect("the closure has run"))
    }
}
