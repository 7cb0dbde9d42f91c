use super::{Cache, Inner, Settings};
use crate::engine::{Config, build};
use crate::time::{Clock, TimeSource};
use crate::types::Authority;
use crate::types::{
    Alarm, ConfigError, DefaultHashBuilder, EvictionPolicy, NoAuthority, Quota, RemovalCause,
};
use crate::upkeep::Upkeep;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

/// Sets up a [`Cache`]. What is not configured costs nothing.
///
/// ```
/// use rainbarrel::{Cache, RemovalCause};
/// use std::time::Duration;
///
/// let cache: Cache<String, Vec<u8>> = Cache::builder()
///     .max_capacity(64 << 20)
///     .weigher(|key: &String, body: &Vec<u8>| (64 + key.len() + body.len()) as u32)
///     .time_to_live(Duration::from_secs(300))
///     .eviction_listener(|key, _, cause: RemovalCause| println!("{key:?} left: {cause:?}"))
///     .build();
/// ```
#[must_use]
pub struct CacheBuilder<K, V, A = NoAuthority> {
    config: Config<K, V, A>,
}

impl<K, V> Default for CacheBuilder<K, V> {
    fn default() -> Self {
        Self {
            config: Config::default(),
        }
    }
}

impl<K, V> CacheBuilder<K, V> {
    /// Says who each entry belongs to: a zone, a tenant, a client's address. The cache then
    /// counts what each authority holds, and applies [quotas](Quota).
    ///
    /// Call this before [`quota`](Self::quota) and [`on_alarm`](Self::on_alarm).
    pub fn authority<A>(
        self,
        authority_of: impl Fn(&K, &V) -> A + Send + Sync + 'static,
    ) -> CacheBuilder<K, V, A> {
        let Config {
            mut base,
            weigher,
            listener,
            expire_after,
            on_alarm,
            authority: _,
            overrides: _,
        } = self.config;
        base.set_too_early = on_alarm.map(|_| "on_alarm");
        let (authority, overrides) = (Some(Box::new(authority_of) as _), Vec::new());
        CacheBuilder {
            config: Config {
                base,
                weigher,
                listener,
                expire_after,
                authority,
                overrides,
                on_alarm: None,
            },
        }
    }
}

impl<K, V, A> CacheBuilder<K, V, A> {
    /// Names the cache in logs and metrics.
    pub fn name(mut self, name: &str) -> Self {
        self.config.base.name = Some(name.into());
        self
    }

    /// Limits the number of entries, or their weight if there is a weigher. The default is no
    /// limit. Nothing is allocated in advance.
    pub fn max_capacity(mut self, max_capacity: u64) -> Self {
        self.config.base.max_capacity = Some(max_capacity);
        self
    }

    /// Gives each entry a weight, once, when it is stored. An entry of weight 0 is outside the
    /// limit and never evicted, so add a constant to weights that strangers can choose.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u32 + Send + Sync + 'static) -> Self {
        self.config.weigher = Some(Box::new(weigher));
        self.config.base.counts_bytes = false;
        self
    }

    /// Limits the cache's memory, in place of [`max_capacity`](Self::max_capacity) and a
    /// [`weigher`](Self::weigher). `heap_bytes` gives what a key and a value own on the heap, and
    /// the cache adds its own bytes for the entry, the inline key and value among them.
    ///
    /// Weights and quotas are then in those bytes. For limits from 4 MiB up, and entries up to a
    /// sixteenth of the limit, two busy threads keep the heap within 1.3 times the limit. Each
    /// further thread adds the entries that it is working on. [`Cache::memory_usage`] has the parts.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::builder()
    ///     .max_bytes(64 << 20, |name: &String, body: &Vec<u8>| name.capacity() + body.capacity())
    ///     .build();
    /// cache.insert("example.ch.".to_owned(), vec![0; 1_000]);
    /// assert!(cache.weighted_size() > 1_011);
    /// ```
    pub fn max_bytes(
        mut self,
        bytes: u64,
        heap_bytes: impl Fn(&K, &V) -> usize + Send + Sync + 'static,
    ) -> Self {
        self = self
            .max_capacity(bytes)
            .weigher(move |key, value| heap_bytes(key, value).try_into().unwrap_or(u32::MAX));
        self.config.base.counts_bytes = true;
        self
    }

    /// Refuses an entry that weighs more than this, as [`TooHeavy`](crate::Refusal::TooHeavy), so
    /// that no one entry pushes out many. The default is the capacity. A loader's callers still get
    /// its value.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::builder()
    ///     .max_capacity(1 << 20)
    ///     .weigher(|_, body: &Vec<u8>| body.len() as u32)
    ///     .max_entry_weight(1 << 16)
    ///     .build();
    /// assert!(cache.insert("/logo.png", vec![0; 5_000]).is_stored());
    /// assert!(!cache.insert("/film.mp4", vec![0; 900_000]).is_stored());
    /// ```
    pub fn max_entry_weight(mut self, weight: u32) -> Self {
        self.config.base.max_entry_weight = weight;
        self
    }

    /// Chooses how victims are picked. The default is [`EvictionPolicy::ScanResistant`].
    pub fn eviction_policy(mut self, policy: EvictionPolicy) -> Self {
        self.config.base.policy = policy;
        self
    }

    /// Hears of every entry that leaves, except those still there when the cache is dropped.
    ///
    /// It runs on the thread that removed the entry, before that thread's outermost call returns
    /// and after the counts are settled. It may be slow or call back into the cache. Calls on
    /// different threads are in no order, even for one key. A panic in it is caught and logged.
    pub fn eviction_listener(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.config.listener = Some(Box::new(listener));
        self
    }

    /// Expires entries this long after they were stored, unless the insert says otherwise.
    pub fn time_to_live(mut self, duration: Duration) -> Self {
        self.config.base.time_to_live = Some(duration);
        self
    }

    /// Expires entries this long after they were last stored or read, or up to a millionth of it
    /// sooner.
    pub fn time_to_idle(mut self, duration: Duration) -> Self {
        self.config.base.time_to_idle = Some(duration);
        self
    }

    /// Computes each entry's time to live, unless the insert gives one. `None` means no limit of
    /// its own. With [`time_to_live`](Self::time_to_live) as well, the shorter applies.
    pub fn expire_after(
        mut self,
        ttl: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.config.expire_after = Some(Box::new(ttl));
        self
    }

    /// Sets the clock. The default is [`MonotonicClock`](crate::MonotonicClock).
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.config.base.clock = Some(TimeSource::new(clock));
        self
    }

    /// Keeps entries for `window` past their deadline, for [`Cache::get_or_stale`] (RFC 8767).
    /// Other lookups miss them. Until the window ends they take room, and are evicted, like live ones.
    pub fn serve_stale(mut self, window: Duration) -> Self {
        self.config.base.serve_stale = Some(window);
        self
    }

    /// Makes [`Cache::get_or_stale`] ask for a refresh from `window` before an entry's deadline.
    ///
    /// An entry whose own lifetime is less than twice that is refreshed in the last fifth of it.
    pub fn refresh_ahead(mut self, window: Duration) -> Self {
        self.config.base.refresh_ahead = Some(window);
        self
    }

    /// Like [`refresh_ahead`](Self::refresh_ahead), with a window that is a `share` of each entry's
    /// own lifetime: at 0.1, an entry of 300 seconds is due after 270. An entry whose lifetime is not
    /// the cache's `time_to_live` takes 8 bytes to record its window.
    pub fn refresh_ahead_share(mut self, share: f64) -> Self {
        self.config.base.refresh_ahead_share = Some(share);
        self
    }

    /// Shortens each time to live by a random part of it, up to `share`, so that entries that were
    /// stored together do not expire together. None gets longer, and deadlines are left alone.
    pub fn ttl_jitter(mut self, share: f64) -> Self {
        self.config.base.ttl_jitter = Some(share);
        self
    }

    /// After a refresh has [failed](crate::Refresh::fail), asks for no other of that entry for
    /// this long. The default is zero; RFC 8767 suggests 30 seconds.
    pub fn refresh_retry_delay(mut self, delay: Duration) -> Self {
        self.config.base.refresh_retry_delay = Some(delay);
        self
    }

    /// The quota of every authority that has none of its own. The default has no limits.
    pub fn default_quota(mut self, quota: Quota) -> Self {
        self.config.base.default_quota = Some(quota);
        self
    }

    /// Shares the cache fairly among its authorities, with no number to choose. An authority may use
    /// all the room that is free. When the cache is full, those that hold the most give way first,
    /// and [`OverFairShare`](crate::AlarmKind::OverFairShare) names them. Quotas still apply.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::builder()
    ///     .max_capacity(1_000)
    ///     .authority(|(tenant, _): &(&str, u32), _: &()| *tenant)
    ///     .fair_shares()
    ///     .build();
    /// (0..100).for_each(|page| _ = cache.insert(("shop", page), ()));
    /// (0..10_000).for_each(|page| _ = cache.insert(("crawler", page), ()));
    /// assert_eq!(cache.usage(&"shop").entries, 100);
    /// assert_eq!(cache.usage(&"crawler").entries, 900);
    /// ```
    pub fn fair_shares(mut self) -> Self {
        self.config.base.has_fair_shares = true;
        self
    }

    /// Gives one authority a quota of its own, in place of the default.
    pub fn quota(mut self, authority: A, quota: Quota) -> Self {
        self.config.overrides.push((authority, quota));
        self
    }

    /// Hears each alarm begin and end. Alarms also go to `tracing`, with or without this.
    ///
    /// It runs like the [listener](Self::eviction_listener): on the thread whose call caused the
    /// alarm, once the counts are settled.
    pub fn on_alarm(mut self, callback: impl Fn(&Alarm<A>) + Send + Sync + 'static) -> Self {
        self.config.on_alarm = Some(Box::new(callback));
        self
    }

    /// Raises an alarm when the weighted size is above `threshold`, and ends it when the size is
    /// back at `threshold - hysteresis`.
    pub fn fullness_alarm(mut self, threshold: u64, hysteresis: u64) -> Self {
        self.config.base.fullness = Some((threshold, hysteresis));
        self
    }

    /// Ends the alarm for a cache full of pins only when more than `weight` is free of them. It
    /// may be zero; the default is a tenth of the capacity.
    pub fn pin_alarm_hysteresis(mut self, weight: u64) -> Self {
        self.config.base.pin_hysteresis = Some(weight);
        self
    }

    /// Ends the alarm for refused writes when none has been refused for this long. It may be
    /// zero; the default is one second.
    pub fn refusal_alarm_quiet_time(mut self, duration: Duration) -> Self {
        self.config.base.refusal_quiet_time = duration;
        self
    }

    /// Drops a value before the call that removed it returns, or else as the last call or view that
    /// was using it ends. For values that own files, sockets or permits.
    ///
    /// Each lookup then runs a few fences, and each removal looks at the other threads. What a
    /// listener or a destructor removes is dropped before the outermost call returns.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let cache = rainbarrel::Cache::builder().max_capacity(100).prompt_drop().build();
    /// let permit = Arc::new(());
    /// cache.insert("example.ch.", Arc::clone(&permit));
    /// cache.invalidate("example.ch.");
    /// assert_eq!(Arc::strong_count(&permit), 1);
    /// ```
    pub fn prompt_drop(mut self) -> Self {
        self.config.base.drops_promptly = true;
        self
    }

    /// Bounds the loads and refreshes that hold a key at one time. The default is no bound.
    ///
    /// Past it, a caller that finds no load to wait for runs its loader unshared and stores nothing,
    /// and no refresh is handed out. The count is one word that every load writes twice.
    pub fn max_loads_in_flight(mut self, loads: u64) -> Self {
        self.config.base.max_loads = Some(loads);
        self
    }

    /// The last resort: at this many removed entries that cannot be freed, inserts are refused, and
    /// all else goes on. The default is 2^24.
    ///
    /// Only entries that [`View`](crate::View)s have lent get there, or the timers behind a thread
    /// that has stopped for good. Entries that merely wait are kept under a quarter of the bound.
    pub fn max_reclaim_backlog(mut self, entries: u64) -> Self {
        self.config.base.max_backlog = entries;
        self
    }

    /// Bounds their weight too. The default is no bound.
    pub fn max_reclaim_backlog_weight(mut self, weight: u64) -> Self {
        self.config.base.max_backlog_weight = weight;
        self
    }

    /// Sets the number of segments, from 1 to 1,024, rounded up to a power of two. The default
    /// follows the cores, and is smaller for a small cache. The limit does not depend on it.
    pub fn segments(mut self, count: usize) -> Self {
        self.config.base.segments = Some(count);
        self
    }

    /// Has `upkeep` reap and free for this cache while it is idle.
    pub fn upkeep(mut self, upkeep: &Upkeep) -> Self {
        self.config.base.upkeep = Some(upkeep.clone());
        self
    }
}

impl<K, V, A> CacheBuilder<K, V, A>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    A: Authority,
{
    /// Builds the cache.
    ///
    /// # Panics
    /// If settings contradict each other. [`try_build`](Self::try_build) returns that instead.
    #[track_caller]
    pub fn build(self) -> Cache<K, V, DefaultHashBuilder, A> {
        self.build_with_hasher(DefaultHashBuilder::default())
    }

    /// Builds the cache with your own hash function. If strangers choose the keys, it must be one
    /// whose collisions they cannot predict.
    ///
    /// # Panics
    /// If settings contradict each other.
    #[track_caller]
    pub fn build_with_hasher<S>(self, hasher: S) -> Cache<K, V, S, A>
    where
        S: BuildHasher + Send + Sync + 'static,
    {
        match self.try_build_with_hasher(hasher) {
            Ok(cache) => cache,
            Err(error) => panic!("cannot build the cache: {error}"),
        }
    }

    /// Builds the cache.
    ///
    /// # Errors
    /// If settings contradict each other. The error names them.
    pub fn try_build(self) -> Result<Cache<K, V, DefaultHashBuilder, A>, ConfigError> {
        self.try_build_with_hasher(DefaultHashBuilder::default())
    }

    /// Builds the cache with your own hash function.
    ///
    /// # Errors
    /// If settings contradict each other. The error names them.
    pub fn try_build_with_hasher<S>(self, hasher: S) -> Result<Cache<K, V, S, A>, ConfigError>
    where
        S: BuildHasher + Send + Sync + 'static,
    {
        let inner = Arc::new(Inner {
            hasher,
            #[cfg(any(feature = "metrics", feature = "metrics-024"))]
            recorded: Default::default(),
            settings: Settings::of(&self.config.base),
            has_default_clock: self.config.base.clock.is_none(),
            engine: build(self.config)?,
        });
        if let Some(notifier) = &inner.engine.parts.notifier {
            notifier.register(Arc::downgrade(&inner) as _);
        }
        Ok(Cache { inner })
    }
}

impl<K, V, A> Debug for CacheBuilder<K, V, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("name", &self.config.base.name)
            .field("max_capacity", &self.config.base.max_capacity)
            .finish_non_exhaustive()
    }
}
