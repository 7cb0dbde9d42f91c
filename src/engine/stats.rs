//! Adding up the statistics, and the memory in use.

use super::typed::Engine;
use super::write::attributes::expected;
use crate::types::{MemoryUsage, Stats};

pub(crate) fn stats<K, V, A>(engine: &Engine<K, V, A>) -> Stats {
    let (table, parts) = (engine.map.table(), &engine.parts);
    let (backlog, (hits, misses)) = (table.backlog(), table.hits_and_misses());
    let closed_accounts =
        (parts.quotas.as_ref()).map_or(0, |quotas| quotas.map.table().backlog().nodes);
    let mut stats = Stats {
        hits,
        misses,
        refusals: parts.alarms.refusals(),
        reclaim_backlog: backlog.nodes,
        reclaim_backlog_weight: backlog.weight,
        reclaim_backlog_records: closed_accounts + parts.shared.unfreed.get(),
        pinned_weight: parts.shared.capacity.pinned(),
        ..Stats::default()
    };
    let mut loads_started = 0;
    for thread in engine.map.thread_stats() {
        loads_started += thread.loads_started.get();
        stats.loads += thread.loads.get();
        stats.load_failures += thread.load_failures.get();
        stats.expired += thread.expired.get();
        stats.evicted += thread.evicted.get();
        stats.evicted_by_quota += thread.evicted_by_quota.get();
        stats.replaced += thread.replaced.get();
        stats.removed += thread.removed.get();
    }
    stats.loads_in_flight = loads_started.saturating_sub(stats.loads + stats.load_failures);
    stats
}

pub(crate) fn memory_usage<K, V, A>(engine: &Engine<K, V, A>) -> MemoryUsage {
    let (table, parts, guard) = (engine.map.table(), &engine.parts, engine.map.enter());
    let (capacity, backlog, overhead) = (
        &parts.shared.capacity,
        table.backlog(),
        u64::from(engine.entry_overhead),
    );
    let (entries, weight) = capacity.exact_counts();
    // Only a limit in bytes says what weights mean.
    let heap = |count: u64, weight: u64| {
        if overhead > 0 {
            weight.saturating_sub(count * overhead)
        } else {
            0
        }
    };
    let one_by_one = || (entries + backlog.nodes) * table.node_bytes(expected(engine).words());
    MemoryUsage {
        contents: heap(entries, weight),
        backlog: heap(backlog.nodes, backlog.weight),
        nodes: table.slab_bytes().unwrap_or_else(one_by_one),
        buckets: guard.bucket_bytes(),
        eviction: parts.policy.bytes(&guard),
        expiry: parts.expiry.index.bytes(&guard),
        authorities: (parts.quotas.as_ref()).map_or(0, |quotas| quotas.bytes(size_of::<A>())),
        threads: engine.map.thread_bytes(),
    }
}
