//! Statistics through the `metrics` facade.

use super::{Cache, Inner};
use crate::engine::stats::{memory_usage, stats};
use crate::types::{MemoryUsage, Stats};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};

impl<K, V, S, A> Cache<K, V, S, A> {
    /// Hands the statistics to the `metrics` recorder, labelled `cache` with this cache's
    /// [name](crate::CacheBuilder::name). A cache with no name records nothing.
    ///
    /// [`run_pending_tasks`](Self::run_pending_tasks) and [`Upkeep`](crate::Upkeep) do this too.
    /// Lookups and inserts never touch the recorder.
    ///
    /// Caches of one name add up. A cache that has recorded does so once more when it is dropped,
    /// and leaves the gauges. Counters grow by what is new since the last call, so install the
    /// recorder before the first.
    ///
    /// | Metric | Kind |
    /// |---|---|
    /// | `rainbarrel_hits_total`, `rainbarrel_misses_total` | counter |
    /// | `rainbarrel_loads_total`, `rainbarrel_load_failures_total` | counter |
    /// | `rainbarrel_refusals_total` | counter |
    /// | `rainbarrel_removals_total`, with `cause`: `expired`, `explicit`, `replaced`, `size`, `quota` | counter |
    /// | `rainbarrel_entries`, `rainbarrel_weight`, `rainbarrel_pinned_weight` | gauge |
    /// | `rainbarrel_capacity`, for a cache with a limit | gauge |
    /// | `rainbarrel_reclaim_backlog`, `rainbarrel_reclaim_backlog_weight`, `rainbarrel_reclaim_backlog_records` | gauge |
    /// | `rainbarrel_loads_in_flight` | gauge |
    /// | `rainbarrel_memory_bytes`, with `part`: each field of [`MemoryUsage`](crate::MemoryUsage) | gauge |
    pub fn record_metrics(&self) {
        self.inner.record_metrics();
    }
}

impl<K, V, S, A> Inner<K, V, S, A> {
    pub(super) fn record_metrics(&self) {
        let Some(name) = &self.engine.parts.name else {
            return;
        };
        let capacity = &self.engine.parts.shared.capacity;
        let recorded = self.recorded.get_or_init(|| Recorded::new(name));
        let (entries, weight) = capacity.exact_counts();
        let levels = Levels {
            stats: stats(&self.engine),
            entries,
            weight,
            capacity: capacity.bound(),
            memory: memory_usage(&self.engine),
        };
        recorded.update_counters(&levels.stats);
        recorded.update_gauges(&levels);
    }
}

impl<K, V, S, A> Drop for Inner<K, V, S, A> {
    fn drop(&mut self) {
        if let Some(recorded) = self.recorded.get() {
            recorded.close(&stats(&self.engine));
        }
    }
}

/// What the gauges of one cache show.
#[derive(Default)]
struct Levels {
    stats: Stats,
    entries: u64,
    weight: u64,
    capacity: Option<u64>,
    memory: MemoryUsage,
}

/// One time series, but for the label `cache`.
#[derive(Clone, Copy)]
struct Series {
    name: &'static str,
    description: &'static str,
    label: Option<(&'static str, &'static str)>,
}

const COUNTERS: usize = 10;
const GAUGES: usize = 16;
const CAPACITY: &str = "rainbarrel_capacity";

const fn series(name: &'static str, description: &'static str) -> Series {
    Series {
        name,
        description,
        label: None,
    }
}

#[rustfmt::skip]
fn counters(stats: &Stats) -> [(Series, u64); COUNTERS] {
    let removals = |cause| Series {
        label: Some(("cause", cause)),
        ..series("rainbarrel_removals_total", "Entries that have left, by cause")
    };
    [
        (series("rainbarrel_hits_total", "Lookups that returned a value"), stats.hits),
        (series("rainbarrel_misses_total", "Lookups that returned no value"), stats.misses),
        (series("rainbarrel_loads_total", "Loads and refreshes that produced a value"), stats.loads),
        (series("rainbarrel_load_failures_total", "Loads and refreshes that produced no value"), stats.load_failures),
        (series("rainbarrel_refusals_total", "Writes that were refused"), stats.refusals),
        (removals("expired"), stats.expired),
        (removals("explicit"), stats.removed),
        (removals("replaced"), stats.replaced),
        (removals("size"), stats.evicted),
        (removals("quota"), stats.evicted_by_quota),
    ]
}

#[rustfmt::skip]
fn gauges(levels: &Levels) -> impl Iterator<Item = (Series, u64)> {
    let Levels { stats, entries, weight, capacity, memory } = *levels;
    let memory_bytes = |part| Series {
        label: Some(("part", part)),
        ..series("rainbarrel_memory_bytes", "Bytes on the heap, by part")
    };
    [
        (series("rainbarrel_entries", "Entries in the cache"), entries),
        (series("rainbarrel_weight", "The weight of the entries"), weight),
        (series(CAPACITY, "The limit on the weight"), capacity.unwrap_or(0)),
        (series("rainbarrel_pinned_weight", "The weight of the pinned entries"), stats.pinned_weight),
        (series("rainbarrel_loads_in_flight", "Loads and refreshes under way"), stats.loads_in_flight),
        (series("rainbarrel_reclaim_backlog", "Removed entries that wait to be freed"), stats.reclaim_backlog),
        (series("rainbarrel_reclaim_backlog_weight", "The weight of the entries that wait to be freed"), stats.reclaim_backlog_weight),
        (series("rainbarrel_reclaim_backlog_records", "The cache's own records that wait to be freed"), stats.reclaim_backlog_records),
    ]
    .into_iter()
    .chain(memory.parts().map(|(part, bytes)| (memory_bytes(part), bytes)))
}

/// Each gauge's sum over the caches of one name.
type Sums = [AtomicU64; GAUGES];

static SUMS_BY_NAME: Mutex<BTreeMap<Arc<str>, Weak<Sums>>> = Mutex::new(BTreeMap::new());

/// What one cache has added to each series so far. `Relaxed` throughout: these publish nothing.
pub(super) struct Recorded {
    name: Arc<str>,
    totals: [AtomicU64; COUNTERS],
    levels: [AtomicU64; GAUGES],
    sums: Arc<Sums>,
}

impl Recorded {
    fn new(name: &Arc<str>) -> Self {
        let mut by_name = SUMS_BY_NAME.lock().unwrap_or_else(PoisonError::into_inner);
        by_name.retain(|_, sums| sums.strong_count() > 0);
        let shared = by_name.entry(Arc::clone(name)).or_default();
        let sums = shared.upgrade().unwrap_or_default();
        *shared = Arc::downgrade(&sums);
        Self {
            name: Arc::clone(name),
            totals: Default::default(),
            levels: Default::default(),
            sums,
        }
    }

    fn update_counters(&self, stats: &Stats) {
        for ((series, total), recorded) in counters(stats).into_iter().zip(&self.totals) {
            let new = total.saturating_sub(recorded.fetch_max(total, Relaxed));
            self.send(series, Change::Add(new));
        }
    }

    fn update_gauges(&self, levels: &Levels) {
        for (index, (series, level)) in gauges(levels).enumerate() {
            let change = level.wrapping_sub(self.levels[index].swap(level, Relaxed));
            let sum = (self.sums[index].fetch_add(change, Relaxed)).wrapping_add(change);
            if series.name != CAPACITY || levels.capacity.is_some() || change != 0 {
                // Racing calls can add a fall before the rise that came first.
                self.send(series, Change::Set(sum.cast_signed().max(0) as f64));
            }
        }
    }

    fn close(&self, stats: &Stats) {
        crate::raw::run_user_code("the metrics recorder", || {
            self.update_counters(stats);
            self.update_gauges(&Levels::default());
        });
    }

    fn send(&self, series: Series, change: Change) {
        // The facade's versions have the same macros, and a recorder each.
        macro_rules! send_through {
            ($facade:ident) => {{
                use $facade::{Label, counter, describe_counter, describe_gauge, gauge};
                let mut labels = vec![Label::new("cache", Arc::clone(&self.name))];
                labels.extend(series.label.map(|(key, value)| Label::new(key, value)));
                match change {
                    Change::Add(count) => {
                        describe_counter!(series.name, series.description);
                        counter!(series.name, labels).increment(count);
                    }
                    Change::Set(level) => {
                        describe_gauge!(series.name, series.description);
                        gauge!(series.name, labels).set(level);
                    }
                }
            }};
        }
        #[cfg(feature = "metrics")]
        send_through!(metrics);
        #[cfg(feature = "metrics-024")]
        send_through!(metrics_024);
    }
}

#[derive(Clone, Copy)]
enum Change {
    Add(u64),
    Set(f64),
}
