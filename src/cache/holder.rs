//! A claim on one key, with a handle to its cache, so that it can move to another thread or task.

use super::Cache;
use crate::engine::load::claimed::ClaimedLoad;
use crate::types::{Authority, EntryOptions, Outcome};
use std::sync::Arc;

/// Dropping it ends the claim.
pub(super) struct Holder<K, V, S, A: Authority> {
    cache: Cache<K, V, S, A>,
    claimed: ClaimedLoad<K, V>,
    /// For what a stored value's own options leave unset.
    options: EntryOptions,
    pub(super) authority: Option<A>,
}

impl<K, V, S, A: Authority> Drop for Holder<K, V, S, A> {
    fn drop(&mut self) {
        self.claimed.end(self.cache.engine(), 0);
    }
}

impl<K, V, S, A: Authority> Holder<K, V, S, A> {
    pub(super) fn new(
        cache: &Cache<K, V, S, A>,
        claimed: ClaimedLoad<K, V>,
        options: EntryOptions,
        authority: Option<A>,
    ) -> Self {
        Self {
            cache: cache.clone(),
            claimed,
            options,
            authority,
        }
    }

    pub(super) fn key(&self) -> &K {
        self.claimed.key()
    }

    pub(super) fn scope_word(&self) -> usize {
        self.claimed.scope_word()
    }

    pub(super) fn fail<E: Send + Sync + 'static>(&mut self, error: E) -> Arc<E> {
        let error = Arc::new(error);
        (self.claimed).fail(self.cache.engine(), Arc::clone(&error) as _);
        error
    }

    pub(super) fn fail_refresh(&mut self) {
        let engine = self.cache.engine();
        let delay = engine.parts.shared.lifetimes.retry_delay;
        self.claimed.end(engine, engine.now().saturating_add(delay));
    }
}

impl<K: Eq, V, S, A: Authority> Holder<K, V, S, A> {
    /// Stores `value`, and gives the waiters what is `shared`.
    pub(super) fn complete(
        &mut self,
        value: V,
        options: EntryOptions,
        shared: Option<V>,
    ) -> Outcome {
        let (stored, authority) = ((value, options.or(self.options)), self.authority.as_ref());
        (self.claimed).complete(self.cache.engine(), stored, authority, shared)
    }

    pub(super) fn remove(&mut self) -> Outcome {
        self.claimed.remove(self.cache.engine())
    }

    pub(super) fn amend(&mut self, options: EntryOptions) -> Outcome {
        self.claimed.amend(self.cache.engine(), options)
    }
}
