use super::super::notification::{ListenerFuture, RemovalCause};
use super::super::settings::Settings;
use super::super::store::Store;
use super::Cache;
use super::notifications::Notifications;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::sync::Arc;

type AsyncListener<K, V> = Box<dyn Fn(Arc<K>, V, RemovalCause) -> ListenerFuture + Send + Sync>;

/// Sets up a `C`, which is a [`Cache`].
#[must_use]
pub struct CacheBuilder<K, V, C> {
    settings: Settings<K, V>,
    /// Counts unless a plain listener was set after it.
    async_listener: Option<AsyncListener<K, V>>,
    cache: PhantomData<C>,
}

impl<K, V> Default for CacheBuilder<K, V, Cache<K, V>> {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            async_listener: None,
            cache: PhantomData,
        }
    }
}

builder_methods!();

impl<K, V, C> CacheBuilder<K, V, C> {
    /// Like [`eviction_listener`](Self::eviction_listener), and in its place. The call that caused a
    /// removal awaits the listener's future. If that call is cancelled, or is not async, later
    /// calls do. The futures wait in a queue under a mutex, which is never held while one runs.
    pub fn async_eviction_listener<F>(mut self, listener: F) -> Self
    where
        F: Fn(Arc<K>, V, RemovalCause) -> ListenerFuture + Send + Sync + 'static,
    {
        self.settings.listener = None;
        self.async_listener = Some(Box::new(listener));
        self
    }
}

impl<K, V> CacheBuilder<K, V, Cache<K, V>>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Builds the cache with your own hash function.
    pub fn build_with_hasher<S>(self, hasher: S) -> Cache<K, V, S>
    where
        S: BuildHasher + Clone + Send + Sync + 'static,
    {
        let (mut settings, mut notifications) = (self.settings, None);
        if let (None, Some(listener)) = (&settings.listener, self.async_listener) {
            let queue: Arc<Notifications> = Arc::clone(notifications.insert(Arc::default()));
            settings.listener = Some(Arc::new(move |key, value, cause| {
                queue.push(listener(key, value, cause))
            }));
        }
        Cache {
            store: Arc::new(Store::new(settings, hasher)),
            notifications,
        }
    }
}
