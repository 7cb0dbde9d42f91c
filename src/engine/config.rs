//! What a builder collects, and the checks that it makes sense.

use super::capacity::UNBOUNDED;
use super::typed::{AlarmFn, EntryFn, Listener};
use crate::time::{TimeSource, nanos};
use crate::types::{Authority, ConfigError, EvictionPolicy, Quota};
use crate::upkeep::Upkeep;
use std::sync::Arc;
use std::time::Duration;

const MAX_SEGMENTS: usize = 1024;
/// Only views that have lent this many removed entries get there, or a thread that is stopped for
/// good inside a skiplist or a queue.
const DEFAULT_BACKLOG: u64 = 1 << 24;

pub(crate) struct Config<K, V, A> {
    pub(crate) base: BaseConfig,
    pub(crate) weigher: Option<EntryFn<K, V, u32>>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) expire_after: Option<EntryFn<K, V, Option<Duration>>>,
    pub(crate) authority: Option<EntryFn<K, V, A>>,
    pub(crate) overrides: Vec<(A, Quota)>,
    pub(crate) on_alarm: Option<AlarmFn<A>>,
}

/// The settings that do not depend on the types of keys, values and authorities.
pub(crate) struct BaseConfig {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) max_capacity: Option<u64>,
    pub(crate) max_entry_weight: u32,
    /// The capacity is in bytes, and the weigher gives only an entry's heap bytes.
    pub(crate) counts_bytes: bool,
    pub(crate) drops_promptly: bool,
    pub(crate) max_loads: Option<u64>,
    pub(crate) policy: EvictionPolicy,
    pub(crate) segments: Option<usize>,
    pub(crate) clock: Option<TimeSource>,
    pub(crate) time_to_live: Option<Duration>,
    pub(crate) time_to_idle: Option<Duration>,
    pub(crate) serve_stale: Option<Duration>,
    pub(crate) refresh_ahead: Option<Duration>,
    pub(crate) refresh_ahead_share: Option<f64>,
    pub(crate) ttl_jitter: Option<f64>,
    pub(crate) refresh_retry_delay: Option<Duration>,
    pub(crate) max_backlog: u64,
    pub(crate) max_backlog_weight: u64,
    pub(crate) default_quota: Option<Quota>,
    pub(crate) has_fair_shares: bool,
    pub(crate) fullness: Option<(u64, u64)>,
    pub(crate) pin_hysteresis: Option<u64>,
    pub(crate) refusal_quiet_time: Duration,
    pub(crate) upkeep: Option<Upkeep>,
    /// A setting that names the authority type was made before that type was chosen.
    pub(crate) set_too_early: Option<&'static str>,
}

impl<K, V, A> Default for Config<K, V, A> {
    fn default() -> Self {
        let base = BaseConfig {
            name: None,
            max_capacity: None,
            max_entry_weight: u32::MAX,
            counts_bytes: false,
            drops_promptly: false,
            max_loads: None,
            policy: EvictionPolicy::default(),
            segments: None,
            clock: None,
            time_to_live: None,
            time_to_idle: None,
            serve_stale: None,
            refresh_ahead: None,
            refresh_ahead_share: None,
            ttl_jitter: None,
            refresh_retry_delay: None,
            max_backlog: DEFAULT_BACKLOG,
            max_backlog_weight: u64::MAX,
            default_quota: None,
            has_fair_shares: false,
            fullness: None,
            pin_hysteresis: None,
            refusal_quiet_time: Duration::from_secs(1),
            upkeep: None,
            set_too_early: None,
        };
        Self {
            base,
            weigher: None,
            listener: None,
            expire_after: None,
            authority: None,
            overrides: Vec::new(),
            on_alarm: None,
        }
    }
}

impl BaseConfig {
    pub(super) fn capacity(&self) -> u64 {
        self.max_capacity.unwrap_or(UNBOUNDED).min(UNBOUNDED)
    }

    /// For an entry that lives for `time_to_live`.
    pub(super) fn refresh_window(&self) -> Option<Duration> {
        let of_ttl = |(share, ttl)| Duration::from_nanos((nanos(ttl) as f64 * share) as u64);
        let shared = self.refresh_ahead_share.zip(self.time_to_live).map(of_ttl);
        self.refresh_ahead.or(shared)
    }

    pub(super) fn looks_at_each_lifetime(&self) -> bool {
        self.refresh_ahead.is_some() || self.refresh_ahead_share.or(self.ttl_jitter).is_some()
    }

    fn check_shares(&self) -> Result<(), ConfigError> {
        let (share, jitter) = (self.refresh_ahead_share, self.ttl_jitter);
        for (setting, part) in [("refresh_ahead_share", share), ("ttl_jitter", jitter)] {
            let part = part.unwrap_or(0.0);
            ConfigError::when(
                !(0.0..1.0).contains(&part),
                format_args!("{setting} ({part}) must be at least 0, and less than 1"),
            )?;
        }
        ConfigError::when(
            share.is_some() && self.refresh_ahead.is_some(),
            format_args!("refresh_ahead and refresh_ahead_share exclude each other"),
        )?;
        let of_ttl = |(ahead, ttl): (Duration, _)| ahead.div_duration_f64(ttl);
        let share = share.or(self.refresh_ahead.zip(self.time_to_live).map(of_ttl));
        ConfigError::when(
            (share.zip(jitter)).is_some_and(|(share, jitter)| share + jitter >= 1.0),
            format_args!("ttl_jitter and refresh_ahead leave no time before a refresh is due"),
        )
    }

    fn check(&self) -> Result<(), ConfigError> {
        let when = ConfigError::when;
        if let Some(setting) = self.set_too_early {
            when(true, format_args!("{setting} must come after authority"))?;
        }
        when(
            self.segments
                .is_some_and(|count| !(1..=MAX_SEGMENTS).contains(&count)),
            format_args!("segments must be between 1 and {MAX_SEGMENTS}"),
        )?;
        when(
            self.max_entry_weight == 0,
            format_args!("max_entry_weight must be at least 1"),
        )?;
        when(
            self.max_backlog == 0,
            format_args!("max_reclaim_backlog must be at least 1"),
        )?;
        when(
            self.max_backlog_weight == 0,
            format_args!("max_reclaim_backlog_weight must be at least 1"),
        )?;
        if let Some((threshold, hysteresis)) = self.fullness {
            let capacity = self.capacity();
            when(
                threshold >= capacity,
                format_args!(
                    "the threshold of fullness_alarm ({threshold}) is not below max_capacity ({capacity})"
                ),
            )?;
            when(
                hysteresis > threshold,
                format_args!(
                    "the hysteresis of fullness_alarm ({hysteresis}) is above its threshold ({threshold})"
                ),
            )?;
        }
        if let (Some(ahead), Some(ttl)) = (self.refresh_ahead, self.time_to_live) {
            when(
                ahead >= ttl,
                format_args!(
                    "refresh_ahead ({ahead:?}) is not shorter than time_to_live ({ttl:?})"
                ),
            )?;
        }
        self.check_shares()?;
        let refreshes =
            self.serve_stale.or(self.refresh_ahead).is_some() || self.refresh_ahead_share.is_some();
        when(
            self.refresh_retry_delay.is_some() && !refreshes,
            format_args!("refresh_retry_delay needs serve_stale or refresh_ahead"),
        )
    }
}

impl<K, V, A: Authority> Config<K, V, A> {
    pub(super) fn check(&self) -> Result<(), ConfigError> {
        check(&self.base, self.authority.is_some(), &self.overrides)
    }
}

/// Apart from `Config`, so that it is not compiled again for each type of key and value.
fn check<A: Authority>(
    base: &BaseConfig,
    has_authority: bool,
    overrides: &[(A, Quota)],
) -> Result<(), ConfigError> {
    base.check()?;
    let capacity = base.capacity();
    ConfigError::when(
        base.has_fair_shares && !has_authority,
        format_args!("fair_shares needs authority"),
    )?;
    if let Some(quota) = base.default_quota {
        ConfigError::when(
            !has_authority,
            format_args!("default_quota needs authority"),
        )?;
        quota.check("default_quota", capacity)?;
    }
    let mut floors = std::collections::HashMap::new();
    for (authority, quota) in overrides {
        quota.check(&format!("quota for {authority:?}"), capacity)?;
        floors.insert(authority, u128::from(quota.floor));
    }
    let floors: u128 = floors.values().sum();
    ConfigError::when(
        floors > u128::from(capacity),
        format_args!(
            "the floors given to quota add up to {floors}, above max_capacity ({capacity})"
        ),
    )
}
