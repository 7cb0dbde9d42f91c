//! Reading back how a cache was set up.

use super::Cache;
use crate::engine::BaseConfig;
use crate::types::EvictionPolicy;
use std::time::Duration;

/// What a cache's [builder](crate::CacheBuilder) was told, under the same names. `None` is unset.
///
/// The limit can change, so it is read with [`Cache::max_capacity`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// How victims are picked.
    pub eviction_policy: EvictionPolicy,
    /// The most that one entry may weigh.
    pub max_entry_weight: Option<u32>,
    /// How long entries live after they were stored.
    pub time_to_live: Option<Duration>,
    /// How long they live after their last use.
    pub time_to_idle: Option<Duration>,
    /// How long past its deadline an entry may be served as stale.
    pub serve_stale: Option<Duration>,
    /// How long before its deadline an entry is due for a refresh.
    pub refresh_ahead: Option<Duration>,
    /// The same as a share of the entry's lifetime.
    pub refresh_ahead_share: Option<f64>,
    /// The most that is cut from a time to live, as a share of it.
    pub ttl_jitter: Option<f64>,
    /// The pause after a refresh has failed.
    pub refresh_retry_delay: Option<Duration>,
    /// The bound on the loads that hold a key.
    pub max_loads_in_flight: Option<u64>,
    /// The number of segments that was asked for.
    pub segments: Option<usize>,
    /// Whether values are dropped as soon as they leave.
    pub prompt_drop: bool,
}

impl Settings {
    pub(super) fn of(config: &BaseConfig) -> Self {
        Self {
            eviction_policy: config.policy,
            max_entry_weight: Some(config.max_entry_weight).filter(|&max| max != u32::MAX),
            time_to_live: config.time_to_live,
            time_to_idle: config.time_to_idle,
            serve_stale: config.serve_stale,
            refresh_ahead: config.refresh_ahead,
            refresh_ahead_share: config.refresh_ahead_share,
            ttl_jitter: config.ttl_jitter,
            refresh_retry_delay: config.refresh_retry_delay,
            max_loads_in_flight: config.max_loads,
            segments: config.segments,
            prompt_drop: config.drops_promptly,
        }
    }
}

impl<K, V, S, A> Cache<K, V, S, A> {
    /// The settings that the cache was built with.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let minute = Duration::from_secs(60);
    /// let cache = rainbarrel::Cache::<u8, u8>::builder().time_to_live(minute).build();
    /// assert_eq!(cache.settings().time_to_live, Some(minute));
    /// assert_eq!(cache.settings().time_to_idle, None);
    /// ```
    pub fn settings(&self) -> &Settings {
        &self.inner.settings
    }
}
