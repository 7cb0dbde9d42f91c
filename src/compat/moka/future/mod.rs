//! The cache for async code, on any runtime or none.

mod builder;
mod entry_selector;
mod notifications;

pub use super::store::Iter;
pub use builder::CacheBuilder;
pub use entry_selector::{OwnedKeyEntrySelector, RefKeyEntrySelector};

use super::ops::compute::{CompResult, Op};
use super::store::{NoValue, Store, infallible};
use super::{Entry, Equivalent, PredicateError};
use notifications::Notifications;
use std::convert::identity;
use std::hash::{BuildHasher, Hash, RandomState};
use std::pin::Pin;
use std::sync::Arc;

/// Tells one call of [`Cache::invalidate_entries_if`] from another.
pub type PredicateId = String;

/// Turns an async block into a [`ListenerFuture`](super::notification::ListenerFuture).
pub trait FutureExt: Future {
    /// Moves the future to the heap, and hides its type.
    fn boxed<'a, T>(self) -> Pin<Box<dyn Future<Output = T> + Send + 'a>>
    where
        Self: Future<Output = T> + Sized + Send + 'a,
    {
        Box::pin(self)
    }
}

impl<F: Future + ?Sized> FutureExt for F {}

/// A concurrent cache. Clones are cheap handles to the same cache.
///
/// Its calls wait only for a load, a compute or the async listener. All are safe to cancel.
pub struct Cache<K, V, S = RandomState> {
    store: Arc<Store<K, V, S>>,
    /// Only with an async listener.
    notifications: Option<Arc<Notifications>>,
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            store: Arc::clone(&self.store),
            notifications: self.notifications.clone(),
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
    pub async fn get<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
        let value = self.store.get(key);
        self.notify().await;
        value
    }

    /// The key's value, loaded if it has none. Of the callers who miss together, one runs `init`.
    ///
    /// # Panics
    /// If `init` asks to load the same key.
    pub async fn get_with(&self, key: K, init: impl Future<Output = V>) -> V {
        infallible(self.entry(key).value_or_load(init, Ok).await)
    }

    /// [`get_with`](Self::get_with) with a borrowed key.
    pub async fn get_with_by_ref<Q>(&self, key: &Q, init: impl Future<Output = V>) -> V
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        infallible(self.entry_by_ref(key).value_or_load(init, Ok).await)
    }

    /// [`get_with`](Self::get_with) that also loads if `replace_if` is true of the key's value.
    #[deprecated = "use `entry(key).or_insert_with_if`"]
    pub async fn get_with_if(
        &self,
        key: K,
        init: impl Future<Output = V>,
        replace_if: impl FnMut(&V) -> bool + Send,
    ) -> V {
        self.entry(key)
            .or_insert_with_if(init, replace_if)
            .await
            .into_value()
    }

    /// [`get_with`](Self::get_with) for a loader that may find nothing. `None` is not stored.
    pub async fn optionally_get_with<F>(&self, key: K, init: F) -> Option<V>
    where
        F: Future<Output = Option<V>>,
    {
        self.entry(key).value_or_load(init, or_no_value).await.ok()
    }

    /// [`optionally_get_with`](Self::optionally_get_with) with a borrowed key.
    pub async fn optionally_get_with_by_ref<F, Q>(&self, key: &Q, init: F) -> Option<V>
    where
        F: Future<Output = Option<V>>,
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        self.entry_by_ref(key)
            .value_or_load(init, or_no_value)
            .await
            .ok()
    }

    /// [`get_with`](Self::get_with) for a loader that may fail.
    ///
    /// # Errors
    /// The loader's error, which the waiters share.
    pub async fn try_get_with<F, E>(&self, key: K, init: F) -> Result<V, Arc<E>>
    where
        F: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        self.entry(key).value_or_load(init, identity).await
    }

    /// [`try_get_with`](Self::try_get_with) with a borrowed key.
    ///
    /// # Errors
    /// The loader's error, which the waiters share.
    pub async fn try_get_with_by_ref<F, E, Q>(&self, key: &Q, init: F) -> Result<V, Arc<E>>
    where
        F: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        self.entry_by_ref(key).value_or_load(init, identity).await
    }

    /// Stores `value` under `key`.
    pub async fn insert(&self, key: K, value: V) {
        self.store.insert(Arc::new(key), value);
        self.notify().await;
    }

    /// Removes the key's entry. If the key is being loaded, the result is not stored.
    pub async fn invalidate<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) {
        self.store.invalidate(key);
        self.notify().await;
    }

    /// [`invalidate`](Self::invalidate) that returns a clone of the value.
    pub async fn remove<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
        let value = self.store.remove(key);
        self.notify().await;
        value
    }

    /// Removes every entry. This walks the cache. An async listener is awaited by later calls.
    pub fn invalidate_all(&self) {
        self.store.cache.invalidate_all();
        self.notify_later();
    }

    /// Like [`invalidate_all`](Self::invalidate_all), for the entries of which `predicate` is true.
    ///
    /// # Errors
    /// Without [`CacheBuilder::support_invalidation_closures`].
    pub fn invalidate_entries_if<F>(&self, predicate: F) -> Result<PredicateId, PredicateError>
    where
        F: Fn(&K, &V) -> bool + Send + Sync + 'static,
    {
        self.store
            .invalidate_if(predicate)
            .inspect(|_| self.notify_later())
    }

    /// Reaps the expired entries, drops the removed ones, and awaits the async listener for every
    /// removal that no other call has taken on.
    pub async fn run_pending_tasks(&self) {
        self.store.cache.run_pending_tasks();
        if let Some(notifications) = &self.notifications {
            notifications.take_all().await;
        }
    }

    /// Awaits the listener for what the caller has just removed. No `await` may come in between.
    async fn notify(&self) {
        if let Some(batch) = self.notifications.as_ref().and_then(|all| all.take_own()) {
            batch.await;
        }
    }

    fn notify_later(&self) {
        drop(self.notifications.as_ref().and_then(|all| all.take_own()));
    }

    /// The future is on the heap, so that a hit does not pay for what only a miss needs.
    fn load<F: Future, E: Send + Sync + 'static>(
        &self,
        key: Arc<K>,
        init: F,
        to_result: fn(F::Output) -> Result<V, E>,
    ) -> impl Future<Output = Result<Entry<K, V>, Arc<E>>> {
        let init = Box::pin(init);
        Box::pin(async move {
            let (store, selector) = (&self.store, self.store.cache.entry(Arc::clone(&key)));
            let loader = async move { to_result(init.await).map(|value| store.wrap(&key, value)) };
            let result = selector.or_try_insert_with_async(loader).await;
            let result = result.map(|entry| store.finish_load(entry));
            self.notify().await;
            result
        })
    }

    async fn compute<F: Future, E>(
        &self,
        key: Arc<K>,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
        to_op: fn(F::Output) -> Result<Op<V>, E>,
    ) -> Result<CompResult<K, V>, E> {
        let (store, mut result) = (&self.store, None);
        let in_turn = async {
            let entry = store.entry(&key);
            let old = entry.as_ref().map(|entry| entry.value().clone());
            let op = to_op(decide(entry).await)?;
            result = Some(store.apply(&key, old, op));
            Ok(crate::Op::Keep)
        };
        let (selector, in_turn) = (store.cache.entry(Arc::clone(&key)), Box::pin(in_turn));
        selector.and_try_compute_with_async(|_| in_turn).await?;
        self.notify().await;
        Ok(result.expect("the closure has run"))
    }
}

fn or_no_value<V>(value: Option<V>) -> Result<V, NoValue> {
    value.ok_or(NoValue)
}
