//! Statistics through the `metrics` facade.

use super::{Cache, Inner};
use crate::engine::stats::{memory_usage, stats};
use metrics::{counter, gauge};

impl<K, V, S, A> Cache<K, V, S, A> {
    /// Hands the statistics to the `metrics` recorder, labelled `cache` with this cache's
    /// [name](crate::CacheBuilder::name). A cache with no name records nothing.
    ///
    /// [`run_pending_tasks`](Self::run_pending_tasks) and [`Upkeep`](crate::Upkeep) do this too.
    /// Lookups and inserts never touch the recorder.
    ///
    /// | Metric | Kind |
    /// |---|---|
    /// | `rainbarrel_hits_total`, `rainbarrel_misses_total` | counter |
    /// | `rainbarrel_loads_total`, `rainbarrel_load_failures_total` | counter |
    /// | `rainbarrel_refusals_total` | counter |
    /// | `rainbarrel_removals_total`, with `cause`: `expired`, `explicit`, `replaced`, `size`, `quota` | counter |
    /// | `rainbarrel_entries`, `rainbarrel_weight`, `rainbarrel_pinned_weight` | gauge |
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
        let stats = stats(&self.engine);
        for (metric, total) in [
            ("rainbarrel_hits_total", stats.hits),
            ("rainbarrel_misses_total", stats.misses),
            ("rainbarrel_loads_total", stats.loads),
            ("rainbarrel_load_failures_total", stats.load_failures),
            ("rainbarrel_refusals_total", stats.refusals),
        ] {
            counter!(metric, "cache" => name.clone()).absolute(total);
        }
        for (cause, total) in [
            ("expired", stats.expired),
            ("explicit", stats.removed),
            ("replaced", stats.replaced),
            ("size", stats.evicted),
            ("quota", stats.evicted_by_quota),
        ] {
            counter!("rainbarrel_removals_total", "cache" => name.clone(), "cause" => cause)
                .absolute(total);
        }
        for (metric, level) in [
            (
                "rainbarrel_entries",
                self.engine.parts.shared.capacity.entries(),
            ),
            (
                "rainbarrel_weight",
                self.engine.parts.shared.capacity.weight(),
            ),
            ("rainbarrel_loads_in_flight", stats.loads_in_flight),
            (
                "rainbarrel_reclaim_backlog_records",
                stats.reclaim_backlog_records,
            ),
            ("rainbarrel_pinned_weight", stats.pinned_weight),
            ("rainbarrel_reclaim_backlog", stats.reclaim_backlog),
            (
                "rainbarrel_reclaim_backlog_weight",
                stats.reclaim_backlog_weight,
            ),
        ] {
            gauge!(metric, "cache" => name.clone()).set(level as f64);
        }
        for (part, bytes) in memory_usage(&self.engine).parts() {
            gauge!("rainbarrel_memory_bytes", "cache" => name.clone(), "part" => part)
                .set(bytes as f64);
        }
    }
}
