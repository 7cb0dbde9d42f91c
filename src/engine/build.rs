//! Turning a configuration into an engine, with the sizes that follow from it.

use super::alarms::cache_wide::{AlarmConfig, Alarms};
use super::alarms::log::AlarmLog;
use super::backlog::{BacklogLimits, PLAIN_DATA_BYTES};
use super::capacity::Capacity;
use super::config::{BaseConfig, Config};
use super::context::Shared;
use super::eviction::policy::Policy;
use super::expiry::lifetimes::Lifetimes;
use super::expiry::reap::Expiry;
use super::load::claim::Entries;
use super::load::count::LoadCount;
use super::load::key_locks::KeyLocks;
use super::load::purges::Purges;
use super::load::waiters::Waiters;
use super::parts::Parts;
use super::quota::admin::set_quota;
use super::quota::table::QuotaTable;
use super::segments::Segments;
use super::typed::Engine;
use super::write::attributes::expected;
use crate::raw::{Attributes, Backlog, Map, ReclaimConfig, SharedShape, Table, Unfreed};
use crate::sync::{AtomicU64, CHECKING, Hint, cores};
use crate::time::{MonotonicClock, NEVER, TimeSource, nanos};
use crate::types::{Authority, ConfigError};
use crate::upkeep::Notifier;
use std::time::Duration;

/// What an entry takes besides its node, at the worst point of the table's growth: its buckets and
/// the policy's history; its share of the timers; its ids in its authority's queue.
const TABLE_BYTES: u64 = 40;
const TIMER_BYTES: u64 = 16;
const QUEUE_BYTES: u64 = 24;

const MAX_SPARE_SLOTS: usize = 64;

/// As many as there are cores, and fewer for a small cache.
fn segments(config: &BaseConfig) -> Segments {
    let worthwhile = (config.capacity() / 1024).clamp(1, 32) as usize;
    Segments::at_least(config.segments.unwrap_or_else(|| cores().min(worthwhile)))
}

fn reclaim_config(config: &BaseConfig) -> ReclaimConfig {
    // Each batch makes its thread look at every other, so batches grow with the cores.
    let largest = (16 * cores() as u64).clamp(128, 1024);
    let batch = match (CHECKING, config.drops_promptly) {
        (true, _) => 2,
        (false, true) => 8,
        (false, false) => 1 << (config.capacity() / 8).clamp(16, largest).ilog2(),
    };
    ReclaimConfig {
        batch,
        fences_readers: config.drops_promptly,
    }
}

fn backlog_limits(config: &BaseConfig, table: &Table, is_small_plain_data: bool) -> BacklogLimits {
    let max = Backlog {
        nodes: config.max_backlog,
        weight: config.max_backlog_weight,
    };
    let (divisor, least) = match (
        is_small_plain_data,
        config.drops_promptly,
        config.counts_bytes,
    ) {
        (false, true, _) => (u64::MAX, 0),
        // The rest of a heap of 1.3 times the limit is for the entries that calls are working on.
        (.., true) => (16, 0),
        (true, ..) => (4, PLAIN_DATA_BYTES / table.node_bytes(4)),
        (false, ..) => (4, 0),
    };
    BacklogLimits::new(max, divisor, least)
}

fn parts(
    config: BaseConfig,
    table: &Table,
    backlog: BacklogLimits,
    has_listener: bool,
    has_authorities: bool,
) -> Parts {
    let or_never = |duration: Option<Duration>| duration.map_or(NEVER, nanos);
    let or_zero = |duration: Option<Duration>| duration.map_or(0, nanos);
    let (segments, accounts) = (
        segments(&config),
        ReclaimConfig {
            fences_readers: false,
            batch: if CHECKING { 2 } else { 16 },
        },
    );
    let (refresh_window, looks_at_each_lifetime) =
        (config.refresh_window(), config.looks_at_each_lifetime());
    let shared = Shared {
        capacity: Capacity::new(config.capacity(), config.max_entry_weight),
        clock: (config.clock).unwrap_or_else(|| TimeSource::new(MonotonicClock::new())),
        lifetimes: Lifetimes {
            time_to_live: or_never(config.time_to_live),
            time_to_idle: or_never(config.time_to_idle),
            stale_window: or_zero(config.serve_stale),
            refresh_ahead: or_zero(refresh_window),
            refresh_share: config.refresh_ahead_share,
            jitter: config.ttl_jitter,
            looks_at_each_lifetime,
            retry_delay: or_zero(config.refresh_retry_delay),
        },
        has_listener,
        has_stayed_bare: Hint::default(),
        alarm_sequence: AtomicU64::new(0),
        unfreed: Unfreed::default(),
    };
    backlog.update_allowance(&shared, table);
    Parts {
        shared,
        policy: Policy::new(config.policy, segments, table),
        expiry: Expiry::new(segments),
        quotas: has_authorities.then(|| {
            Box::new(QuotaTable::new(
                config.default_quota.unwrap_or_default(),
                config.has_fair_shares,
                accounts,
            ))
        }),
        alarms: Alarms::new(AlarmConfig {
            fullness: config.fullness,
            pin_hysteresis: config.pin_hysteresis,
            quiet_time: nanos(config.refusal_quiet_time),
        }),
        log: AlarmLog::default(),
        backlog,
        loads: LoadCount::new(config.max_loads, Attributes::NONE.shape()),
        purges: Purges::default(),
        structure_bytes: None,
        notifier: config.upkeep.map(Notifier::new),
        name: config.name,
    }
}

pub(crate) fn build<K, V, A: Authority>(
    config: Config<K, V, A>,
) -> Result<Engine<K, V, A>, ConfigError> {
    config.check()?;
    let Config {
        base,
        weigher,
        listener,
        expire_after,
        authority,
        overrides,
        on_alarm,
    } = config;
    let map = Map::new(reclaim_config(&base));
    let backlog = backlog_limits(
        &base,
        map.table(),
        Map::<Entries<K, V>>::IS_SMALL_PLAIN_DATA,
    );
    let (counts_bytes, fullness) = (base.counts_bytes, base.fullness);
    let spare_slots = (2 * segments(&base).count()).min(MAX_SPARE_SLOTS);
    let watches_links =
        base.has_fair_shares || base.default_quota.is_some_and(|quota| quota.floor > 0);
    let mut engine = Engine {
        allows_fast_path: base.time_to_idle.is_none() && !base.looks_at_each_lifetime(),
        has_uniform_entries: base.time_to_idle.is_none()
            && !base.looks_at_each_lifetime()
            && expire_after.is_none()
            && weigher.is_none()
            && authority.is_none(),
        parts: parts(
            base,
            map.table(),
            backlog,
            listener.is_some(),
            authority.is_some(),
        ),
        map,
        waiters: Waiters::default(),
        key_locks: KeyLocks::default(),
        weigher,
        entry_overhead: 0,
        expire_after,
        authority_of: authority,
        listener,
        on_alarm,
    };
    engine.parts.loads.shape = SharedShape::new(expected(&engine).shape());
    if watches_links {
        engine.parts.policy.watch_links();
    }
    engine.has_uniform_entries &= !engine.parts.policy.watches_links();
    engine.allows_fast_path &= engine.has_authorities() == engine.authority_of.is_some();
    let shared = &engine.parts.shared;
    (shared.has_stayed_bare)
        .set(engine.has_uniform_entries && shared.lifetimes.time_to_live == NEVER);
    if engine.weigher.is_some() {
        let threshold = fullness.map(|(threshold, _)| threshold);
        (engine.parts.shared.capacity).keep_spare_room(spare_slots, threshold);
    }
    if counts_bytes {
        // Any insert may bring a deadline of its own.
        let mut attributes = expected(&engine);
        attributes.deadline = Some(NEVER);
        let queue = attributes.owner.map_or(0, |_| QUEUE_BYTES);
        let (table, arrays) = (engine.map.table(), TABLE_BYTES + TIMER_BYTES);
        let node = table.node_bytes(attributes.words());
        engine.entry_overhead = u32::try_from(node + arrays + queue).unwrap_or(u32::MAX);
        engine.parts.structure_bytes = Some(arrays + table.slab_bytes().map_or(0, |_| node));
        if let Some(quotas) = &mut engine.parts.quotas {
            quotas.count_bytes(size_of::<A>());
        }
    }
    for (authority, quota) in overrides {
        set_quota(&engine, &authority, Some(quota));
    }
    Ok(engine)
}
