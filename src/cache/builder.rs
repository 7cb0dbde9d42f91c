use super::{Cache, Inner};
use crate::engine::{Settings, TimeSource};
use crate::time::Clock;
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
    settings: Settings<K, V, A>,
}

impl<K, V> Default for CacheBuilder<K, V> {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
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
        let mut general = self.settings.general;
        general.set_too_early = self.settings.on_alarm.map(|_| "on_alarm");
        let authority = Some(Box::new(authority_of) as _);
        CacheBuilder {
            settings: Settings {
                general,
                authority,
                overrides: Vec::new(),
                on_alarm: None,
            },
        }
    }
}

impl<K, V, A> CacheBuilder<K, V, A> {
    /// Names the cache in logs and metrics.
    pub fn name(mut self, name: &str) -> Self {
        self.settings.general.name = Some(name.into());
        self
    }

    /// Limits the number of entries, or their weight if there is a weigher. The default is no
    /// limit. Nothing is allocated in advance.
    pub fn max_capacity(mut self, max_capacity: u64) -> Self {
        self.settings.general.max_capacity = Some(max_capacity);
        self
    }

    /// Gives each entry a weight, once, when it is stored. An entry of weight 0 is outside the
    /// limit and never evicted, so add a constant to weights that strangers can choose.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u32 + Send + Sync + 'static) -> Self {
        self.settings.general.weigher = Some(Box::new(weigher));
        self
    }

    /// Chooses how victims are picked. The default is [`EvictionPolicy::ScanResistant`].
    pub fn eviction_policy(mut self, policy: EvictionPolicy) -> Self {
        self.settings.general.policy = policy;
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
        self.settings.general.listener = Some(Box::new(listener));
        self
    }

    /// Expires entries this long after they were stored, unless the insert says otherwise.
    pub fn time_to_live(mut self, duration: Duration) -> Self {
        self.settings.general.time_to_live = Some(duration);
        self
    }

    /// Expires entries this long after they were last stored or read, or up to a millionth of it
    /// sooner.
    pub fn time_to_idle(mut self, duration: Duration) -> Self {
        self.settings.general.time_to_idle = Some(duration);
        self
    }

    /// Computes each entry's time to live, unless the insert gives one. `None` means no limit of
    /// its own. With [`time_to_live`](Self::time_to_live) as well, the shorter applies.
    pub fn expire_after(
        mut self,
        ttl: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.settings.general.expire_after = Some(Box::new(ttl));
        self
    }

    /// Sets the clock. The default is [`MonotonicClock`](crate::MonotonicClock).
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.general.clock = Some(TimeSource::new(clock));
        self
    }

    /// Keeps entries for `window` past their deadline, for [`Cache::get_or_stale`] (RFC 8767).
    /// Other lookups miss them. Until the window ends they take room, and are evicted, like live ones.
    pub fn serve_stale(mut self, window: Duration) -> Self {
        self.settings.general.serve_stale = Some(window);
        self
    }

    /// Makes [`Cache::get_or_stale`] ask for a refresh from `window` before an entry's deadline.
    pub fn refresh_ahead(mut self, window: Duration) -> Self {
        self.settings.general.refresh_ahead = Some(window);
        self
    }

    /// After a refresh has [failed](crate::Refresh::fail), asks for no other of that entry for
    /// this long. The default is zero; RFC 8767 suggests 30 seconds.
    pub fn refresh_retry_delay(mut self, delay: Duration) -> Self {
        self.settings.general.refresh_retry_delay = Some(delay);
        self
    }

    /// The quota of every authority that has none of its own. The default has no limits.
    pub fn default_quota(mut self, quota: Quota) -> Self {
        self.settings.general.default_quota = Some(quota);
        self
    }

    /// Gives one authority a quota of its own, in place of the default.
    pub fn quota(mut self, authority: A, quota: Quota) -> Self {
        self.settings.overrides.push((authority, quota));
        self
    }

    /// Hears each alarm begin and end. Alarms also go to `tracing`, with or without this.
    ///
    /// It runs like the [listener](Self::eviction_listener): on the thread whose call caused the
    /// alarm, once the counts are settled.
    pub fn on_alarm(mut self, callback: impl Fn(&Alarm<A>) + Send + Sync + 'static) -> Self {
        self.settings.on_alarm = Some(Box::new(callback));
        self
    }

    /// Raises an alarm when the weighted size is above `threshold`, and ends it when the size is
    /// back at `threshold - hysteresis`.
    pub fn fullness_alarm(mut self, threshold: u64, hysteresis: u64) -> Self {
        self.settings.general.fullness = Some((threshold, hysteresis));
        self
    }

    /// Ends the alarm for a cache full of pins only when more than `weight` is free of them. It
    /// may be zero; the default is a tenth of the capacity.
    pub fn pin_alarm_hysteresis(mut self, weight: u64) -> Self {
        self.settings.general.pin_hysteresis = Some(weight);
        self
    }

    /// Ends the alarm for refused writes when none has been refused for this long. It may be
    /// zero; the default is one second.
    pub fn refusal_alarm_quiet_time(mut self, duration: Duration) -> Self {
        self.settings.general.refusal_quiet_time = duration;
        self
    }

    /// Bounds the number of removed entries that wait to be freed; the default is 2^24.
    ///
    /// They pile up only while a thread is stopped inside a call or keeps a [`View`](crate::View)
    /// open. At the bound nobody waits: inserts are refused, and all else goes on. The records of
    /// authorities that have left are counted apart, against the same bound.
    pub fn max_reclaim_backlog(mut self, entries: u64) -> Self {
        self.settings.general.max_backlog = entries;
        self
    }

    /// Bounds their weight too. The default is no bound.
    pub fn max_reclaim_backlog_weight(mut self, weight: u64) -> Self {
        self.settings.general.max_backlog_weight = weight;
        self
    }

    /// Sets the number of segments, from 1 to 1,024, rounded up to a power of two. The default
    /// follows the cores, and is smaller for a small cache. The limit does not depend on it.
    pub fn segments(mut self, count: usize) -> Self {
        self.settings.general.segments = Some(count);
        self
    }

    /// Has `upkeep` reap and free for this cache while it is idle.
    pub fn upkeep(mut self, upkeep: &Upkeep) -> Self {
        self.settings.general.upkeep = Some(upkeep.clone());
        self
    }
}

impl<K, V, A> CacheBuilder<K, V, A>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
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
            engine: self.settings.into_engine()?,
        });
        if let Some(notifier) = &inner.engine.notifier {
            notifier.register(Arc::downgrade(&inner) as _);
        }
        Ok(Cache { inner })
    }
}

impl<K, V, A> Debug for CacheBuilder<K, V, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("name", &self.settings.general.name)
            .field("max_capacity", &self.settings.general.max_capacity)
            .finish_non_exhaustive()
    }
}
