//! The public face of the engine: [`Cache`], its builder, and the handles it gives out.

#![forbid(unsafe_code)]

mod authorities;
mod builder;
mod compute;
mod entry;
mod entry_ref;
mod equivalent;
mod holder;
mod iter;
mod load;
mod load_async;
#[cfg(any(feature = "metrics", feature = "metrics-024"))]
mod metrics;
mod read;
mod remove;
mod reprieve;
mod settings;
#[cfg(feature = "serde")]
mod snapshot;
mod stale;
mod view;
mod write;

pub use builder::CacheBuilder;
pub use entry::{Computed, Entry, EntrySelector, GuardResult, LoadGuard};
pub use entry_ref::EntryRef;
pub use iter::Iter;
pub use settings::Settings;
pub use stale::{Refresh, Served};
pub use view::View;

use crate::engine::quota::admin::release_held_back;
use crate::engine::{Engine, maintenance, spread, stats};
use crate::time::Timestamp;
use crate::types::Authority;
use crate::types::{DefaultHashBuilder, MemoryUsage, NoAuthority, Stats};
use crate::upkeep::Maintain;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// A concurrent cache with an exact limit. Clones are cheap handles to the same cache.
///
/// | To | Use |
/// |---|---|
/// | Set it up | [`new`](Self::new), [`builder`](Self::builder) |
/// | Read | [`get`](Self::get), [`peek`](Self::peek), [`get_many`](Self::get_many), [`iter`](Self::iter) |
/// | Read without cloning | [`view`](Self::view) |
/// | Write | [`insert`](Self::insert), [`insert_with`](Self::insert_with), [`insert_if_absent`](Self::insert_if_absent), [`compute`](Self::compute) |
/// | Remove | [`remove`](Self::remove), [`invalidate`](Self::invalidate), [`retain`](Self::retain), [`purge`](Self::purge) |
/// | Load on a miss | [`get_with`](Self::get_with), [`try_get_with_async`](Self::try_get_with_async), [`get_or_stale`](Self::get_or_stale) |
/// | Choose a key, then load, compute or name its authority | [`entry`](Self::entry), [`get_value_or_guard`](Self::get_value_or_guard) |
/// | Keep sources apart | [`CacheBuilder::authority`], [`Quota`](crate::Quota), [`usage`](Self::usage) |
/// | Watch it | [`stats`](Self::stats), [`memory_usage`](Self::memory_usage), [`CacheBuilder::on_alarm`], [`CacheBuilder::eviction_listener`] |
///
/// ```
/// use rainbarrel::Cache;
/// use std::{sync::Arc, thread};
///
/// let cache: Cache<String, Arc<[u8]>> = Cache::new(1_000);
/// let handle = cache.clone();
/// thread::spawn(move || handle.insert("example.ch.".into(), Arc::new([192, 0, 2, 1])))
///     .join()
///     .unwrap();
/// assert_eq!(cache.get("example.ch.").unwrap()[0], 192);
/// ```
///
/// # Consistency
///
/// Each call on one key takes effect at one instant. Calls over many keys (`iter`, `retain`,
/// `invalidate_all`, `purge`, `get_many`) visit each key at an instant of its own.
///
/// # When values are dropped
///
/// Another thread may still be reading a removed value, so it is dropped a little later: during
/// some later write, by the last call or view that was using it, by
/// [`run_pending_tasks`](Self::run_pending_tasks), or with the last handle. Those that wait and are
/// not in use weigh at most a quarter of the capacity, whatever the threads do. For values that own
/// files or permits, set [`prompt_drop`](CacheBuilder::prompt_drop). A panic in a key's or value's
/// `Drop` is caught and logged.
pub struct Cache<K, V, S = DefaultHashBuilder, A = NoAuthority> {
    inner: Arc<Inner<K, V, S, A>>,
}

/// A [`Cache`] whose entries belong to authorities of type `A`.
pub type QuotaCache<K, V, A> = Cache<K, V, DefaultHashBuilder, A>;

/// A handle that does not keep its cache alive: for callbacks that call back into it.
pub struct WeakCache<K, V, S = DefaultHashBuilder, A = NoAuthority> {
    inner: Weak<Inner<K, V, S, A>>,
}

struct Inner<K, V, S, A> {
    hasher: S,
    engine: Engine<K, V, A>,
    /// Whether the clock is known to run at the pace of sleeps.
    has_default_clock: bool,
    settings: Settings,
    #[cfg(any(feature = "metrics", feature = "metrics-024"))]
    recorded: crate::raw::OnceBox<metrics::Recorded>,
}

impl<K, V, S: BuildHasher, A> Inner<K, V, S, A> {
    #[inline(always)]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u32 {
        spread(self.hasher.hash_one(key))
    }
}

impl<K, V> Cache<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// A cache of up to `max_capacity` entries that never expire.
    pub fn new(max_capacity: u64) -> Self {
        Self::builder().max_capacity(max_capacity).build()
    }

    /// Starts setting up a cache.
    pub fn builder() -> CacheBuilder<K, V> {
        CacheBuilder::default()
    }
}

impl<K, V, S, A> Cache<K, V, S, A> {
    #[inline(always)]
    fn engine(&self) -> &Engine<K, V, A> {
        &self.inner.engine
    }

    /// The name given to the builder.
    pub fn name(&self) -> Option<&str> {
        self.engine().parts.name.as_deref()
    }

    /// The number of entries, including expired ones that are not yet reaped.
    pub fn entry_count(&self) -> u64 {
        self.engine().parts.shared.capacity.exact_counts().0
    }

    /// The weight of those entries. Without a weigher each weighs 1.
    pub fn weighted_size(&self) -> u64 {
        self.engine().parts.shared.capacity.exact_counts().1
    }

    /// The limit on the weight, or `None` if there is none. Limits from 2^62 on count as none.
    pub fn max_capacity(&self) -> Option<u64> {
        self.engine().parts.shared.capacity.bound()
    }

    /// Hits, misses, removals by cause, and memory that waits to be freed.
    pub fn stats(&self) -> Stats {
        stats::stats(self.engine())
    }

    /// The bytes in use, by part. This looks at every authority and every thread, but at no entry.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::builder()
    ///     .max_bytes(64 << 20, |_: &u32, body: &Vec<u8>| body.capacity())
    ///     .build();
    /// cache.insert(7, vec![0; 1_000]);
    /// assert_eq!(cache.memory_usage().contents, 1_000);
    /// assert!(cache.memory_usage().total() > 1_000);
    /// ```
    pub fn memory_usage(&self) -> MemoryUsage {
        stats::memory_usage(self.engine())
    }

    /// The time on the cache's clock.
    pub fn now(&self) -> Timestamp {
        Timestamp(self.engine().now())
    }

    /// A handle that does not keep the cache alive.
    ///
    /// ```
    /// use rainbarrel::{Cache, WeakCache};
    /// use std::sync::{Arc, OnceLock};
    ///
    /// // When a name leaves, so does its alias.
    /// let this = Arc::new(OnceLock::<WeakCache<&str, &str>>::new());
    /// let in_listener = Arc::clone(&this);
    /// let cache = Cache::builder()
    ///     .eviction_listener(move |_, alias: &&str, _| {
    ///         if let Some(cache) = in_listener.get().and_then(WeakCache::upgrade) {
    ///             cache.invalidate(alias);
    ///         }
    ///     })
    ///     .build();
    /// this.get_or_init(|| cache.downgrade());
    ///
    /// cache.insert("example.ch.", "www.example.ch.");
    /// cache.insert("www.example.ch.", "");
    /// cache.invalidate("example.ch.");
    /// assert_eq!(cache.entry_count(), 0);
    /// ```
    pub fn downgrade(&self) -> WeakCache<K, V, S, A> {
        WeakCache {
            inner: Arc::downgrade(&self.inner),
        }
    }
}

impl<K, V, S, A> Cache<K, V, S, A>
where
    A: Authority,
{
    /// Changes the limit. A lower one is met before this returns, as far as pins allow, and the
    /// table shrinks to what is left. That takes time in proportion to what the cache held.
    /// `u64::MAX` lifts it.
    pub fn set_capacity(&self, max_capacity: u64) {
        maintenance::set_capacity(&self.engine().erased(), max_capacity);
    }

    /// Reaps every expired entry, and frees every removed one that no running call or open view
    /// is using, whichever thread removed it. It takes time in proportion to those.
    ///
    /// Writes do both as they go, and no promise depends on this call. It is for caches that go
    /// quiet; [`Upkeep`](crate::Upkeep) can make it for you.
    pub fn run_pending_tasks(&self) {
        maintenance::run_pending_tasks(&self.engine().erased());
        release_held_back(&self.engine().erased());
        #[cfg(any(feature = "metrics", feature = "metrics-024"))]
        self.inner.record_metrics();
    }

    /// When [`run_pending_tasks`](Self::run_pending_tasks) next has an entry to reap, which may be
    /// in the past. An insert can bring it forward.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        maintenance::next_deadline(&self.engine().erased()).map(Timestamp)
    }
}

#[cfg(rainbarrel_check)]
impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq,
    S: BuildHasher,
    A: Authority,
{
    /// Frees all removed entries, then walks the whole cache and panics at the first broken
    /// invariant. No call may be running and no view open. Only under `--cfg rainbarrel_check`.
    pub fn validate(&self) {
        crate::engine::validate::validate(self.engine(), |key| self.inner.hash(key));
    }
}

impl<K, V, S, A> Maintain for Inner<K, V, S, A>
where
    K: Send + Sync,
    V: Send + Sync,
    S: Send + Sync,
    A: Authority,
{
    fn maintain(&self) -> Option<Duration> {
        /// How long to sleep at most when something can change without a write.
        const LOOK_AGAIN: Duration = Duration::from_millis(250);
        let engine = &self.engine;
        maintenance::run_pending_tasks(&engine.for_upkeep());
        release_held_back(&engine.for_upkeep());
        #[cfg(any(feature = "metrics", feature = "metrics-024"))]
        self.record_metrics();
        let until =
            |deadline| Timestamp(deadline).saturating_duration_since(Timestamp(engine.now()));
        let deadline = maintenance::next_deadline(&engine.for_upkeep()).map(until);
        let must_poll = maintenance::has_unfinished_work(engine)
            || (deadline.is_some() && !self.has_default_clock)
            || (cfg!(any(feature = "metrics", feature = "metrics-024"))
                && engine.parts.name.is_some());
        deadline
            .into_iter()
            .chain(must_poll.then_some(LOOK_AGAIN))
            .min()
    }
}

impl<K, V, S, A> WeakCache<K, V, S, A> {
    /// The cache, unless its last handle has been dropped.
    pub fn upgrade(&self) -> Option<Cache<K, V, S, A>> {
        self.inner.upgrade().map(|inner| Cache { inner })
    }
}

impl<K, V, S, A> Clone for Cache<K, V, S, A> {
    fn clone(&self) -> Self {
        Self {
            inner: Arc::clone(&self.inner),
        }
    }
}

impl<K, V, S, A> Clone for WeakCache<K, V, S, A> {
    fn clone(&self) -> Self {
        Self {
            inner: Weak::clone(&self.inner),
        }
    }
}

impl<K, V, S, A> Debug for Cache<K, V, S, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("name", &self.name())
            .field("entry_count", &self.entry_count())
            .field("weighted_size", &self.weighted_size())
            .field("max_capacity", &self.max_capacity())
            .finish_non_exhaustive()
    }
}

impl<K, V, S, A> Debug for WeakCache<K, V, S, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WeakCache").finish_non_exhaustive()
    }
}

// A panic in user code leaves the cache sound, and its counts right.
impl<K, V, S, A> std::panic::UnwindSafe for Cache<K, V, S, A> {}
impl<K, V, S, A> std::panic::RefUnwindSafe for Cache<K, V, S, A> {}
