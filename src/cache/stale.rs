//! Serving stale values (RFC 8767), and refreshing ahead of expiry.

use super::Cache;
use super::claim::Claim;
use crate::engine::{Entry, Flight, Freshness, LoadResult, WriteTxn, hard_deadline};
use crate::time::NEVER;
use crate::types::{DefaultHashBuilder, EntryOptions, NoAuthority, Outcome};
use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash};

/// An answer from [`Cache::get_or_stale`].
#[non_exhaustive]
pub struct Served<K, V, S = DefaultHashBuilder, A = NoAuthority>
where
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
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
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
{
    claim: Claim<K, V, S, A>,
    key: K,
}

fn is_due_for_refresh<'g, K, V, A>(
    txn: &WriteTxn<'g, K, V, A>,
    entry: Entry<'g, K, V, A>,
    is_stale: bool,
) -> bool {
    let (deadline, ahead) = (hard_deadline(entry), txn.engine.lifetimes.refresh_ahead);
    let is_due = is_stale || (ahead > 0 && deadline != NEVER && txn.now() >= deadline - ahead);
    is_due
        && entry
            .attachment()
            .is_none_or(|flight| match flight.landing() {
                None => false,
                Some(LoadResult::RetryAt(time)) => txn.now() >= *time,
                Some(_) => true,
            })
}

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: BuildHasher,
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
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
        let (engine, hash) = (self.engine(), self.inner.hash(key));
        engine.write(|txn| {
            loop {
                let position = txn.guard.locate(hash, |entry| entry.key().borrow() == key);
                txn.forget_time();
                let freshness = |entry| engine.lifetimes.freshness(entry, || txn.now(), true);
                let (entry, is_stale) =
                    match position.entry().map(|entry| (entry, freshness(entry))) {
                        Some((entry, Freshness::Fresh)) => (entry, false),
                        Some((entry, _)) if !entry.is_linked() => continue,
                        Some((entry, Freshness::Stale)) => (entry, true),
                        _ => {
                            txn.guard.shared().misses.add(1);
                            return None;
                        }
                    };
                let value = entry.value()?.clone();
                engine.policy.touch(entry);
                let mut refresh = None;
                if is_due_for_refresh(txn, entry, is_stale) && txn.may_claim() {
                    let key = entry.key().clone();
                    let flight = Flight::new(true, Some(key.clone()));
                    if !txn.claim(position, hash, key.clone(), &flight) {
                        continue;
                    }
                    refresh = Some(Refresh {
                        claim: Claim::new(self, hash, flight),
                        key,
                    });
                }
                txn.guard.shared().hits.add(1);
                return Some(Served {
                    value,
                    is_stale,
                    refresh,
                });
            }
        })
    }
}

impl<K, V, S, A> Refresh<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
{
    /// The key to fetch.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// Stores the new value, as `insert` would. It gives [`Outcome::Unchanged`] if the entry has
    /// been removed or written since, or a `get_with` has begun to load it.
    pub fn complete(self, value: V) -> Outcome {
        self.complete_with(value, EntryOptions::new())
    }

    /// [`complete`](Self::complete), with options.
    pub fn complete_with(self, value: V, options: EntryOptions) -> Outcome {
        self.claim
            .complete(self.key, value, &options, LoadResult::Abandoned)
    }

    /// Keeps the old value. Another caller is told to refresh it after
    /// [`refresh_retry_delay`](crate::CacheBuilder::refresh_retry_delay).
    pub fn fail(self) {
        let engine = self.claim.cache.engine();
        let retry_at = engine.now().saturating_add(engine.lifetimes.retry_delay);
        self.claim.flight.land(LoadResult::RetryAt(retry_at));
    }
}

impl<K: Debug, V: Debug, S, A> Debug for Served<K, V, S, A>
where
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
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
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh")
            .field("key", &self.key)
            .finish_non_exhaustive()
    }
}
