//! What a builder collects: checked, then turned into an engine.

use super::alarms::Alarms;
use super::capacity::{Capacity, UNBOUNDED};
use super::eviction::Policy;
use super::expiry::{Index, Lifetimes};
use super::quota::table::QuotaTable;
use super::segments::Segments;
use super::{AlarmFn, Authority, Engine, EntryFn, Listener, TimeSource};
use crate::raw::{Map, ReclaimLimits};
use crate::sync::{CHECKING, cores};
use crate::time::{MonotonicClock, NEVER, nanos};
use crate::types::{ConfigError, EvictionPolicy, Quota};
use crate::upkeep::{Notifier, Upkeep};
use std::sync::Arc;
use std::time::Duration;

const MAX_SEGMENTS: usize = 1024;
/// Far above what a descheduled thread causes at tens of millions of writes a second.
const DEFAULT_BACKLOG: u64 = 1 << 24;

pub(crate) struct Settings<K, V, A> {
    pub(crate) general: BaseConfig<K, V>,
    pub(crate) authority: Option<EntryFn<K, V, A>>,
    pub(crate) overrides: Vec<(A, Quota)>,
    pub(crate) on_alarm: Option<AlarmFn<A>>,
}

/// The settings that do not depend on the authority type.
pub(crate) struct BaseConfig<K, V> {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) max_capacity: Option<u64>,
    pub(crate) policy: EvictionPolicy,
    pub(crate) segments: Option<usize>,
    pub(crate) weigher: Option<EntryFn<K, V, u32>>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) clock: Option<TimeSource>,
    pub(crate) time_to_live: Option<Duration>,
    pub(crate) time_to_idle: Option<Duration>,
    pub(crate) expire_after: Option<EntryFn<K, V, Option<Duration>>>,
    pub(crate) serve_stale: Option<Duration>,
    pub(crate) refresh_ahead: Option<Duration>,
    pub(crate) refresh_retry_delay: Option<Duration>,
    pub(crate) max_backlog: u64,
    pub(crate) max_backlog_weight: u64,
    pub(crate) default_quota: Option<Quota>,
    pub(crate) fullness: Option<(u64, u64)>,
    pub(crate) pin_hysteresis: Option<u64>,
    pub(crate) refusal_quiet_time: Duration,
    pub(crate) upkeep: Option<Upkeep>,
    /// A setting that names the authority type was made before that type was chosen.
    pub(crate) set_too_early: Option<&'static str>,
}

impl<K, V, A> Default for Settings<K, V, A> {
    fn default() -> Self {
        let general = BaseConfig {
            name: None,
            max_capacity: None,
            policy: EvictionPolicy::default(),
            segments: None,
            weigher: None,
            listener: None,
            clock: None,
            time_to_live: None,
            time_to_idle: None,
            expire_after: None,
            serve_stale: None,
            refresh_ahead: None,
            refresh_retry_delay: None,
            max_backlog: DEFAULT_BACKLOG,
            max_backlog_weight: u64::MAX,
            default_quota: None,
            fullness: None,
            pin_hysteresis: None,
            refusal_quiet_time: Duration::from_secs(1),
            upkeep: None,
            set_too_early: None,
        };
        Self {
            general,
            authority: None,
            overrides: Vec::new(),
            on_alarm: None,
        }
    }
}

impl<K, V> BaseConfig<K, V> {
    fn capacity(&self) -> u64 {
        self.max_capacity.unwrap_or(UNBOUNDED).min(UNBOUNDED)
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
        when(
            self.refresh_retry_delay.is_some() && self.serve_stale.or(self.refresh_ahead).is_none(),
            format_args!("refresh_retry_delay needs serve_stale or refresh_ahead"),
        )
    }

    /// As many as there are cores, and fewer for a small cache.
    fn segments(&self) -> Segments {
        let worthwhile = (self.capacity() / 1024).clamp(1, 32) as usize;
        Segments::at_least(self.segments.unwrap_or_else(|| cores().min(worthwhile)))
    }

    fn reclaim_limits(&self) -> ReclaimLimits {
        // Each batch makes its thread look at every other, so batches grow with the cores.
        let largest = (16 * cores() as u64).clamp(128, 1024);
        let batch = (self.capacity() / 8)
            .clamp(16, largest)
            .min(self.max_backlog / 16)
            .max(1);
        ReclaimLimits {
            batch: if CHECKING {
                batch.min(2) as usize
            } else {
                1 << batch.ilog2()
            },
            // Heavy values should not linger for a whole batch.
            batch_weight: (self.capacity() / 16)
                .max(2 * batch)
                .min(self.max_backlog_weight / 16),
            entries: self.max_backlog,
            weight: self.max_backlog_weight,
        }
    }
}

impl<K, V, A: Authority> Settings<K, V, A> {
    fn check(&self) -> Result<(), ConfigError> {
        self.general.check()?;
        let capacity = self.general.capacity();
        if let Some(quota) = self.general.default_quota {
            ConfigError::when(
                self.authority.is_none(),
                format_args!("default_quota needs authority"),
            )?;
            quota.check("default_quota", capacity)?;
        }
        let mut floors = std::collections::HashMap::new();
        for (authority, quota) in &self.overrides {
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

    pub(crate) fn into_engine(self) -> Result<Engine<K, V, A>, ConfigError> {
        self.check()?;
        let Self {
            general,
            authority,
            overrides,
            on_alarm,
        } = self;
        let (segments, limits) = (general.segments(), general.reclaim_limits());
        let or_never = |duration: Option<Duration>| duration.map_or(NEVER, nanos);
        let or_zero = |duration: Option<Duration>| duration.map_or(0, nanos);
        let default_quota = general.default_quota.unwrap_or_default();

        let engine = Engine {
            inserts_simply: general.time_to_idle.is_none()
                && general.expire_after.is_none()
                && general.weigher.is_none()
                && authority.is_none(),
            map: Map::new(limits),
            segments,
            capacity: Capacity::new(general.capacity()),
            policy: Policy::new(general.policy),
            alarms: Alarms::new(&general, on_alarm),
            lifetimes: Lifetimes {
                time_to_live: or_never(general.time_to_live),
                time_to_idle: or_never(general.time_to_idle),
                expire_after: general.expire_after,
                stale_window: or_zero(general.serve_stale),
                refresh_ahead: or_zero(general.refresh_ahead),
                retry_delay: or_zero(general.refresh_retry_delay),
            },
            expiry: Index::new(segments),
            has_default_clock: general.clock.is_none(),
            time: general
                .clock
                .unwrap_or_else(|| TimeSource::new(MonotonicClock::new())),
            weigher: general.weigher,
            listener: general.listener,
            ledger: authority
                .map(|authority| Box::new(QuotaTable::new(authority, default_quota, limits))),
            notifier: general.upkeep.map(Notifier::new),
            claims: Default::default(),
            name: general.name,
        };
        for (authority, quota) in overrides {
            engine.set_quota(&authority, Some(quota));
        }
        Ok(engine)
    }
}
