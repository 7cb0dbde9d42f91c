//! Statistics, kept per thread and added up on request.

use super::Engine;
use crate::sync::LocalCounter;
use crate::types::{RemovalCause, Stats};

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) hits: LocalCounter,
    pub(crate) misses: LocalCounter,
    pub(crate) loads: LocalCounter,
    pub(crate) load_failures: LocalCounter,
    pub(super) refusals: LocalCounter,
    removals: [LocalCounter; 5],
}

impl Counters {
    #[inline]
    pub(super) fn removals(&self, cause: RemovalCause) -> &LocalCounter {
        &self.removals[cause as usize]
    }
}

impl<K, V, A> Engine<K, V, A> {
    pub(crate) fn stats(&self) -> Stats {
        let (reclaim_backlog, reclaim_backlog_weight) = self.map.backlog();
        let mut stats = Stats {
            reclaim_backlog,
            reclaim_backlog_weight,
            pinned_weight: self.capacity.pinned(),
            ..Stats::default()
        };
        for thread in self.map.shared_states() {
            stats.hits += thread.hits.get();
            stats.misses += thread.misses.get();
            stats.loads += thread.loads.get();
            stats.load_failures += thread.load_failures.get();
            stats.refusals += thread.refusals.get();
            stats.expired += thread.removals(RemovalCause::Expired).get();
            stats.evicted += thread.removals(RemovalCause::Size).get();
            stats.evicted_by_quota += thread.removals(RemovalCause::Quota).get();
            stats.replaced += thread.removals(RemovalCause::Replaced).get();
            stats.removed += thread.removals(RemovalCause::Explicit).get();
        }
        stats
    }
}
