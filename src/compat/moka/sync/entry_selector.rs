use super::super::ops::compute::{CompResult, Op};
use super::super::store::{NoValue, infallible};
use super::super::{Entry, Equivalent};
use super::Cache;
use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

entry_selectors! {
    /// Shows `f` the key's entry, and does what it answers. These calls take turns for each key.
    ///
    /// # Panics
    /// If `f` would wait for itself, by computing or loading the same key.
    pub fn and_compute_with<F>(self, f: F) -> CompResult<K, V>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Op<V>,
    {
        let Ok(result) = self.and_try_compute_with(|entry| Ok::<_, Infallible>(f(entry)));
        result
    }

    /// [`and_compute_with`](Self::and_compute_with) for a closure that may fail.
    ///
    /// # Errors
    /// The closure's error. The entry stays as it was.
    pub fn and_try_compute_with<F, E>(self, f: F) -> Result<CompResult<K, V>, E>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Result<Op<V>, E>,
    {
        self.cache.compute(self.into_key(), f)
    }

    /// [`and_compute_with`](Self::and_compute_with) for a closure that always puts a value.
    pub fn and_upsert_with<F: FnOnce(Option<Entry<K, V>>) -> V>(self, f: F) -> Entry<K, V> {
        self.and_compute_with(|entry| Op::Put(f(entry))).unwrap()
    }

    /// [`or_insert`](Self::or_insert) with the default value.
    pub fn or_default(self) -> Entry<K, V>
    where
        V: Default,
    {
        self.or_insert(V::default())
    }

    /// The key's entry, whose value is `default` if it had none. This waits for no load.
    pub fn or_insert(self, default: V) -> Entry<K, V> {
        match self.cache.get(self.query()) {
            Some(value) => Entry::found(self.into_key(), value),
            None => self.cache.store.insert_if_absent(self.into_key(), default),
        }
    }

    /// Like [`Cache::get_with`].
    pub fn or_insert_with(self, init: impl FnOnce() -> V) -> Entry<K, V> {
        infallible(self.or_try_insert_with(|| Ok(init())))
    }

    /// [`or_insert_with`](Self::or_insert_with) that also loads if `replace_if` is true of the key's
    /// value. A caller who had to wait asks it again, of the new value.
    pub fn or_insert_with_if(
        self,
        init: impl FnOnce() -> V,
        mut replace_if: impl FnMut(&V) -> bool,
    ) -> Entry<K, V> {
        if let Some(value) = self.cache.get(self.query()).filter(|value| !replace_if(value)) {
            return Entry::found(self.into_key(), value);
        }
        let decide = |entry: Option<Entry<K, V>>| match entry {
            Some(entry) if !replace_if(entry.value()) => Op::Nop,
            _ => Op::Put(init()),
        };
        self.and_compute_with(decide).unwrap()
    }

    /// Like [`Cache::optionally_get_with`].
    pub fn or_optionally_insert_with(self, init: impl FnOnce() -> Option<V>) -> Option<Entry<K, V>> {
        self.or_try_insert_with(|| init().ok_or(NoValue)).ok()
    }

    /// Like [`Cache::try_get_with`].
    ///
    /// # Errors
    /// The loader's error, which the waiters share.
    pub fn or_try_insert_with<F, E>(self, init: F) -> Result<Entry<K, V>, Arc<E>>
    where
        F: FnOnce() -> Result<V, E>,
        E: Send + Sync + 'static,
    {
        match self.cache.get(self.query()) {
            Some(value) => Ok(Entry::found(self.into_key(), value)),
            None => self.cache.load(self.into_key(), init),
        }
    }
}
