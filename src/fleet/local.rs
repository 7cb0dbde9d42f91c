//! The local tier: an ordinary cache whose entries say where they came from.

use super::stats::Counters;
use super::trust::{Generation, Trust};
use crate::{EntryOptions, QuotaCache, Timestamp};
use std::fmt::{self, Debug};
use std::hash::Hash;
use std::sync::Arc;

/// A value in the local tier, as its weigher, authority function and listener see it.
#[derive(Clone)]
pub struct Entry<V> {
    pub(super) answer: Option<V>,
    pub(super) generation: Generation,
    /// When its loader began, if this process loaded it for itself.
    pub(super) loaded_at: Timestamp,
}

impl<V> Entry<V> {
    /// The value, or `None` for a cached "not found".
    pub fn value(&self) -> Option<&V> {
        self.answer.as_ref()
    }
}

impl<V: Debug> Debug for Entry<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Entry").field(&self.answer).finish()
    }
}

/// Short for what a cache asks of its values.
pub(super) trait Value: Clone + Send + Sync + 'static {}
impl<V: Clone + Send + Sync + 'static> Value for V {}

/// Short for what a cache asks of its authorities.
pub(super) trait Authority: Value + Hash + Eq + Debug {}
impl<A: Value + Hash + Eq + Debug> Authority for A {}

/// What the background tasks do to the local tier. Both calls run the user's listener.
pub(super) trait Invalidate: Send + Sync {
    /// Removes the key's entry, and keeps a read under way from being stored.
    fn invalidate(&self, key: &str);

    /// Walks the tier, and removes the entries that can no longer be served.
    fn sweep(&self);
}

pub(super) struct LocalTier<V, A> {
    pub(super) cache: QuotaCache<String, Entry<V>, A>,
    pub(super) trust: Arc<Trust>,
    pub(super) counters: Counters,
}

impl<V: Value, A: Authority> LocalTier<V, A> {
    /// A call's first look for the key. `is_wanted` can reject a cached "not found".
    #[inline]
    pub(super) fn get(
        &self,
        key: &str,
        is_wanted: impl Fn(&Option<V>) -> bool,
    ) -> Option<Option<V>> {
        // Set in place, since returning a large value through the lookup would copy it twice more.
        let mut answer = None;
        // With a server, the tier's clock is that of `trust`. Without one, any time is trusted.
        self.cache.get_timed(key, |entry, now| {
            if self.is_servable_at(entry, now) && is_wanted(&entry.answer) {
                answer = Some(entry.answer.clone());
            }
        });
        if answer.is_none() {
            self.counters.misses.increment();
        }
        answer
    }

    fn is_servable(&self, entry: &Entry<V>) -> bool {
        self.is_servable_at(entry, self.trust.now())
    }

    /// `now` was read during this call.
    #[inline]
    fn is_servable_at(&self, entry: &Entry<V>, now: Timestamp) -> bool {
        self.trust.is_trusted_at(entry.generation, now) || self.is_fresh(entry, self.trust.now())
    }

    /// Whether a call that began at `call` may return the entry.
    pub(super) fn is_fresh(&self, entry: &Entry<V>, call: Timestamp) -> bool {
        self.trust.is_fresh(entry.generation, entry.loaded_at, call)
    }

    fn is_within_stale_window(&self, entry: &Entry<V>) -> bool {
        self.trust
            .is_within_stale_window(entry.generation, entry.loaded_at)
    }

    /// The key's value, if it is no longer fresh but `serve_stale` covers it.
    pub(super) fn get_stale(&self, key: &str) -> Option<V> {
        let is_stale =
            |entry: &Entry<V>| !self.is_servable(entry) && self.is_within_stale_window(entry);
        self.cache.peek(key).filter(is_stale)?.answer
    }

    /// The key's entry, trusted or not. If there is none, one caller runs `fill` for all, and its
    /// result is stored unless the key is invalidated meanwhile.
    pub(super) async fn get_or_fill<E: Send + Sync + 'static>(
        &self,
        key: &str,
        fill: impl Future<Output = Result<(Entry<V>, EntryOptions), E>>,
    ) -> Result<Entry<V>, Arc<E>> {
        self.counters.repeated_lookups.increment();
        self.cache
            .try_get_with_options_async(key.to_owned(), fill)
            .await
    }

    /// Makes way for a new fill, without ending one that has begun.
    pub(super) fn remove_if_untrusted(&self, key: &str) {
        self.cache
            .remove_if(key, |_, entry| !self.is_servable(entry));
    }

    pub(super) fn remove_if_not_found(&self, key: &str) {
        self.cache.remove_if(key, |_, entry| entry.answer.is_none());
    }
}

impl<V: Value, A: Authority> Invalidate for LocalTier<V, A> {
    fn invalidate(&self, key: &str) {
        self.cache.invalidate(key);
    }

    fn sweep(&self) {
        self.cache
            .retain(|_, entry| self.is_servable(entry) || self.is_within_stale_window(entry));
    }
}
