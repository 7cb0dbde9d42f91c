use super::super::ops::compute::{CompResult, Op};
use super::super::store::infallible;
use super::super::{Entry, Equivalent};
use super::{Cache, or_no_value};
use std::convert::{Infallible, identity};
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

entry_selectors! {
    /// Shows `f` the key's entry, and does what it answers. These calls take turns for each key.
    ///
    /// # Panics
    /// If `f` would wait for itself, by computing or loading the same key.
    pub async fn and_compute_with<F, Fut>(self, f: F) -> CompResult<K, V>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Fut,
        Fut: Future<Output = Op<V>>,
    {
        let Ok(result) = self.cache.compute(self.into_key(), f, Ok::<_, Infallible>).await;
        result
    }

    /// [`and_compute_with`](Self::and_compute_with) for a closure that may fail.
    ///
    /// # Errors
    /// The closure's error. The entry stays as it was.
    pub async fn and_try_compute_with<F, Fut, E>(self, f: F) -> Result<CompResult<K, V>, E>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Fut,
        Fut: Future<Output = Result<Op<V>, E>>,
    {
        self.cache.compute(self.into_key(), f, identity).await
    }

    /// [`and_try_compute_with`](Self::and_try_compute_with), unless that would have to wait for
    /// its turn. Then `f` is not called, and the result is that of [`Op::Nop`].
    ///
    /// # Errors
    /// The closure's error. The entry stays as it was.
    pub async fn and_try_compute_if_nobody_else<F, Fut, E>(self, f: F) -> Result<CompResult<K, V>, E>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Fut,
        Fut: Future<Output = Result<Op<V>, E>>,
    {
        // Only this future touches the flag.
        let (cache, key, has_turn) = (self.cache, self.into_key(), AtomicBool::new(false));
        let decide = |entry| {
            has_turn.store(true, Relaxed);
            f(entry)
        };
        let mut compute = Box::pin(cache.compute(Arc::clone(&key), decide, identity));
        let result = poll_fn(|context| match compute.as_mut().poll(context) {
            Poll::Pending if !has_turn.load(Relaxed) => Poll::Ready(None),
            poll => poll.map(Some),
        });
        (result.await).unwrap_or_else(|| Ok(cache.store.apply(&key, cache.store.get(&*key), Op::Nop)))
    }

    /// [`and_compute_with`](Self::and_compute_with) for a closure that always puts a value.
    pub async fn and_upsert_with<F, Fut>(self, f: F) -> Entry<K, V>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Fut,
        Fut: Future<Output = V>,
    {
        let put = |value| Ok::<_, Infallible>(Op::Put(value));
        let Ok(result) = self.cache.compute(self.into_key(), f, put).await;
        result.unwrap()
    }

    /// [`or_insert`](Self::or_insert) with the default value.
    pub async fn or_default(self) -> Entry<K, V>
    where
        V: Default,
    {
        self.or_insert(V::default()).await
    }

    /// The key's entry, whose value is `default` if it had none. This waits for no load.
    pub async fn or_insert(self, default: V) -> Entry<K, V> {
        let cache = self.cache;
        let entry = match cache.store.get(self.query()) {
            Some(value) => Entry::found(self.into_key(), value),
            None => cache.store.insert_if_absent(self.into_key(), default),
        };
        cache.notify().await;
        entry
    }

    /// Like [`Cache::get_with`].
    pub async fn or_insert_with(self, init: impl Future<Output = V>) -> Entry<K, V> {
        infallible(self.entry_or_load(init, Ok).await)
    }

    /// [`or_insert_with`](Self::or_insert_with) that also loads if `replace_if` is true of the key's
    /// value. A caller who had to wait asks it again, of the new value.
    pub async fn or_insert_with_if(
        self,
        init: impl Future<Output = V>,
        mut replace_if: impl FnMut(&V) -> bool + Send,
    ) -> Entry<K, V> {
        if let Some(value) = self.cache.get(self.query()).await.filter(|value| !replace_if(value)) {
            return Entry::found(self.into_key(), value);
        }
        let init = Box::pin(init);
        let decide = |entry: Option<Entry<K, V>>| {
            let stays = entry.is_some_and(|entry| !replace_if(entry.value()));
            async move { if stays { Op::Nop } else { Op::Put(init.await) } }
        };
        self.and_compute_with(decide).await.unwrap()
    }

    /// Like [`Cache::optionally_get_with`].
    pub async fn or_optionally_insert_with(
        self,
        init: impl Future<Output = Option<V>>,
    ) -> Option<Entry<K, V>> {
        self.entry_or_load(init, or_no_value).await.ok()
    }

    /// Like [`Cache::try_get_with`].
    ///
    /// # Errors
    /// The loader's error, which the waiters share.
    pub async fn or_try_insert_with<F, E>(self, init: F) -> Result<Entry<K, V>, Arc<E>>
    where
        F: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        self.entry_or_load(init, identity).await
    }

    async fn entry_or_load<F: Future, E: Send + Sync + 'static>(
        self,
        init: F,
        to_result: fn(F::Output) -> Result<V, E>,
    ) -> Result<Entry<K, V>, Arc<E>> {
        match self.cache.get(self.query()).await {
            Some(value) => Ok(Entry::found(self.into_key(), value)),
            None => self.cache.load(self.into_key(), init, to_result).await,
        }
    }

    /// Unlike an entry, a value needs no owned key on a hit.
    pub(super) async fn value_or_load<F: Future, E: Send + Sync + 'static>(
        self,
        init: F,
        to_result: fn(F::Output) -> Result<V, E>,
    ) -> Result<V, Arc<E>> {
        match self.cache.get(self.query()).await {
            Some(value) => Ok(value),
            None => Ok(self.cache.load(self.into_key(), init, to_result).await?.into_value()),
        }
    }
}
