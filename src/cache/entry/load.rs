//! The `or_insert_with` family.

use super::result::{Entry, Source};
use super::selector::EntrySelector;
use crate::cache::holder::Holder;
use crate::cache::load::{NoValue, infallible, with_defaults};
use crate::engine::Item;
use crate::engine::load::acquire::{Acquired, acquire, in_scope};
use crate::engine::load::claimed::Purpose;
use crate::engine::load::future::Loaded;
use crate::engine::load::park::block_on;
use crate::engine::read::Access;
use crate::types::{Authority, EntryOptions};
use std::convert::identity;
use std::sync::Arc;

pub(super) type Answer<R, V, E> = Result<Entry<R, V>, Arc<E>>;

pub(super) fn never<V>(_: &V) -> bool {
    false
}

impl<R, K: Eq + Clone, V: Clone, S, A: Authority> EntrySelector<'_, R, K, V, S, A> {
    /// The key's value, loaded and stored if it has none, as by [`get_with`](crate::Cache::get_with).
    /// The two share their loads. `get_with` is the faster on a miss.
    ///
    /// # Panics
    /// If the loader asks to load the same key.
    pub fn or_insert_with(self, load: impl FnOnce() -> V) -> Entry<R, V> {
        self.or_insert_with_if(load, never)
    }

    /// [`or_insert_with`](Self::or_insert_with) that also loads if `replace_if` is true of the key's
    /// value, which it may be asked more than once. Lookups get the old value meanwhile.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::new(100);
    /// cache.insert("serial", 1);
    /// let entry = cache.entry("serial").or_insert_with_if(|| 2, |&serial| serial < 2);
    /// assert_eq!((*entry.value(), entry.is_old_value_replaced()), (2, true));
    /// ```
    pub fn or_insert_with_if(
        self,
        load: impl FnOnce() -> V,
        replace_if: impl FnMut(&V) -> bool,
    ) -> Entry<R, V> {
        block_on(self.or_insert_with_if_async(async { load() }, replace_if))
    }

    /// [`or_insert_with`](Self::or_insert_with) for a loader that may find nothing. `None` is not stored.
    pub fn or_optionally_insert_with(
        self,
        load: impl FnOnce() -> Option<V>,
    ) -> Option<Entry<R, V>> {
        block_on(self.or_optionally_insert_with_async(async { load() }))
    }

    /// [`or_insert_with`](Self::or_insert_with) for a loader that may fail.
    ///
    /// # Errors
    /// As for [`try_get_with`](crate::Cache::try_get_with).
    pub fn or_try_insert_with<E: Send + Sync + 'static>(
        self,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Entry<R, V>, Arc<E>> {
        self.or_try_insert_with_options(|| load().map(with_defaults))
    }

    /// [`or_try_insert_with`](Self::or_try_insert_with) for a loader that chooses how its value is stored.
    ///
    /// # Errors
    /// As for [`try_get_with`](crate::Cache::try_get_with).
    pub fn or_try_insert_with_options<E: Send + Sync + 'static>(
        self,
        load: impl FnOnce() -> Result<(V, EntryOptions), E>,
    ) -> Result<Entry<R, V>, Arc<E>> {
        block_on(self.or_try_insert_with_options_async(async { load() }))
    }

    /// [`or_insert_with`](Self::or_insert_with) for async code, on any runtime or none.
    ///
    /// # Cancel safety
    /// If the future is dropped while it is loading, a waiter takes over.
    pub fn or_insert_with_async(
        self,
        load: impl Future<Output = V>,
    ) -> impl Future<Output = Entry<R, V>> {
        self.or_insert_with_if_async(load, never)
    }

    /// [`or_insert_with_if`](Self::or_insert_with_if), like [`or_insert_with_async`](Self::or_insert_with_async).
    pub fn or_insert_with_if_async(
        self,
        load: impl Future<Output = V>,
        replace_if: impl FnMut(&V) -> bool,
    ) -> impl Future<Output = Entry<R, V>> {
        self.get_or_load(
            load,
            replace_if,
            |value| Ok(with_defaults(value)),
            infallible,
        )
    }

    /// [`or_optionally_insert_with`](Self::or_optionally_insert_with), like [`or_insert_with_async`](Self::or_insert_with_async).
    pub fn or_optionally_insert_with_async(
        self,
        load: impl Future<Output = Option<V>>,
    ) -> impl Future<Output = Option<Entry<R, V>>> {
        let from_loader = |value: Option<V>| value.map(with_defaults).ok_or(NoValue);
        self.get_or_load(load, never, from_loader, Result::ok)
    }

    /// [`or_try_insert_with`](Self::or_try_insert_with), like [`or_insert_with_async`](Self::or_insert_with_async).
    ///
    /// # Errors
    /// As for [`try_get_with`](crate::Cache::try_get_with).
    pub fn or_try_insert_with_async<E: Send + Sync + 'static>(
        self,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<Entry<R, V>, Arc<E>>> {
        self.get_or_load(load, never, |result| result.map(with_defaults), identity)
    }

    /// [`or_try_insert_with_options`](Self::or_try_insert_with_options), like [`or_insert_with_async`](Self::or_insert_with_async).
    ///
    /// # Errors
    /// As for [`try_get_with`](crate::Cache::try_get_with).
    pub fn or_try_insert_with_options_async<E: Send + Sync + 'static>(
        self,
        load: impl Future<Output = Result<(V, EntryOptions), E>>,
    ) -> impl Future<Output = Result<Entry<R, V>, Arc<E>>> {
        self.get_or_load(load, never, identity, identity)
    }

    /// The two functions convert the loader's result, and the call's.
    #[expect(clippy::manual_async_fn, reason = "that would store the loader twice")]
    fn get_or_load<F: Future, E: Send + Sync + 'static, T>(
        self,
        load: F,
        mut replace_if: impl FnMut(&V) -> bool,
        from_loader: fn(F::Output) -> Loaded<V, E>,
        to_caller: fn(Answer<R, V, E>) -> T,
    ) -> impl Future<Output = T> {
        async move {
            if let Some(value) = self.read_unless(&mut replace_if) {
                return to_caller(Ok(Entry::new(self.key, value, Source::Found)));
            }
            // On the heap, so that a hit does not pay for moving what only a miss needs.
            to_caller(Box::pin(self.load(|_| load, replace_if, from_loader)).await)
        }
    }

    #[inline(always)]
    pub(super) fn read_unless(&self, replace_if: impl FnOnce(&V) -> bool) -> Option<V> {
        self.read(Access::Read, |value| {
            (!replace_if(value)).then(|| value.clone())
        })?
    }

    /// For after a lookup has missed.
    pub(super) async fn claim_for_load<E: Send + Sync + 'static>(
        &self,
        mut replace_if: impl FnMut(&V) -> bool,
    ) -> Acquired<V, E, Holder<K, V, S, A>> {
        let look = move |item: Option<Item<'_, K, V>>| {
            item?.value().filter(|value| !replace_if(value)).cloned()
        };
        let (engine, hold) = (self.cache.engine(), |claimed| self.hold(claimed));
        acquire(engine, self.owned_key(), Purpose::Load, look, hold).await
    }

    /// For after a lookup has missed.
    pub(super) async fn load<F: Future, E: Send + Sync + 'static>(
        self,
        start: impl FnOnce(&K) -> F,
        replace_if: impl FnMut(&V) -> bool,
        from_loader: fn(F::Output) -> Loaded<V, E>,
    ) -> Answer<R, V, E> {
        let mut holder = match self.claim_for_load(replace_if).await {
            Acquired::Result(result) => return Ok(Entry::new(self.key, result?, Source::Found)),
            Acquired::Claim(holder) => holder,
        };
        let loaded = from_loader(in_scope(holder.scope_word(), || start(holder.key())).await);
        let (value, options) = loaded.map_err(|error| holder.fail(error))?;
        let outcome = holder.complete(value.clone(), options, Some(value.clone()));
        Ok(Entry::new(self.key, value, Source::Made(outcome)))
    }
}
