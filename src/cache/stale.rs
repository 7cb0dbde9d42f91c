//! Serving stale values (RFC 8767), and refreshing ahead of expiry.

use super::Cache;
use super::holder::Holder;
use crate::engine::load::stale::get_or_stale;
use crate::types::Authority;
use crate::types::{DefaultHashBuilder, EntryOptions, NoAuthority, Outcome};
use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash};

/// An answer from [`Cache::get_or_stale`].
#[non_exhaustive]
pub struct Served<K, V, S = DefaultHashBuilder, A = NoAuthority>
where
    A: Authority,
{
    /// A clone of the value.
    pub value: V,
    /// Whether its deadline has passed.
    pub is_stale: bool,
    /// Given to exactly one caller at a time, when the entry is due for a refresh.
    pub refresh: Option<Refresh<K, V, S, A>>,
}

/// The task of fetching a new value for one entry. It can be sent to another thread or task, and
/// keeps the cache alive. Dropping it passes the task to the next caller.
#[must_use = "dropping it abandons the refresh"]
pub struct Refresh<K, V, S = DefaultHashBuilder, A = NoAuthority>
where
    A: Authority,
{
    holder: Holder<K, V, S, A>,
}

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: BuildHasher,
    A: Authority,
{
    /// Like [`get`](Self::get), but also returns a value within its
    /// [`serve_stale`](crate::CacheBuilder::serve_stale) window. Then, or within
    /// [`refresh_ahead`](crate::CacheBuilder::refresh_ahead) of the deadline, one caller is told
    /// to refresh it. Nobody waits.
    ///
    /// ```
    /// use rainbarrel::{Cache, ManualClock};
    /// use std::time::Duration;
    ///
    /// let clock = ManualClock::new();
    /// let cache = Cache::builder()
    ///     .time_to_live(Duration::from_secs(60))
    ///     .serve_stale(Duration::from_secs(3600))
    ///     .clock(clock.clone())
    ///     .build();
    /// cache.insert("example.ch.", "old");
    /// clock.advance(Duration::from_secs(61));
    ///
    /// let served = cache.get_or_stale("example.ch.").unwrap();
    /// assert_eq!((served.value, served.is_stale), ("old", true));
    /// assert!(cache.get_or_stale("example.ch.").unwrap().refresh.is_none());
    ///
    /// served.refresh.unwrap().complete("new");
    /// assert_eq!(cache.get("example.ch."), Some("new"));
    /// ```
    pub fn get_or_stale<Q>(&self, key: &Q) -> Option<Served<K, V, S, A>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        get_or_stale(
            self.engine(),
            self.inner.hash(key),
            |other| other.borrow() == key,
            |value, is_stale, claimed| {
                let refresh = claimed.map(|(claimed, named)| Refresh {
                    holder: Holder::new(self, claimed, EntryOptions::new(), named),
                });
                Served {
                    value,
                    is_stale,
                    refresh,
                }
            },
        )
    }
}

impl<K, V, S, A> Refresh<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Authority,
{
    /// The key to fetch.
    pub fn key(&self) -> &K {
        self.holder.key()
    }

    /// Stores the new value, as `insert` would. It gives [`Outcome::Unchanged`] if the entry has
    /// been removed or written since, or a `get_with` has begun to load it.
    pub fn complete(self, value: V) -> Outcome {
        self.complete_with(value, EntryOptions::new())
    }

    /// [`complete`](Self::complete), with options.
    pub fn complete_with(mut self, value: V, options: EntryOptions) -> Outcome {
        self.holder.complete(value, options, None)
    }

    /// Keeps the old value. Another caller is told to refresh it after
    /// [`refresh_retry_delay`](crate::CacheBuilder::refresh_retry_delay).
    pub fn fail(mut self) {
        self.holder.fail_refresh();
    }
}

impl<K: Debug, V: Debug, S, A> Debug for Served<K, V, S, A>
where
    A: Authority,
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Served")
            .field("value", &self.value)
            .field("is_stale", &self.is_stale)
            .field("refresh", &self.refresh)
            .finish()
    }
}

impl<K: Debug, V, S, A> Debug for Refresh<K, V, S, A>
where
    A: Authority,
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh")
            .field("key", self.holder.key())
            .finish_non_exhaustive()
    }
}
