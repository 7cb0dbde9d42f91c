//! The statistics that each writing thread keeps, to be added up on request.

use crate::sync::LocalCounter;
use crate::types::RemovalCause;

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) loads_started: LocalCounter,
    pub(crate) loads: LocalCounter,
    pub(crate) load_failures: LocalCounter,
    pub(crate) expired: LocalCounter,
    pub(crate) removed: LocalCounter,
    pub(crate) replaced: LocalCounter,
    pub(crate) evicted: LocalCounter,
    pub(crate) evicted_by_quota: LocalCounter,
}

impl Counters {
    #[inline(always)]
    pub(crate) fn removals(&self, cause: RemovalCause) -> &LocalCounter {
        match cause {
            RemovalCause::Expired => &self.expired,
            RemovalCause::Explicit => &self.removed,
            RemovalCause::Replaced => &self.replaced,
            RemovalCause::Size => &self.evicted,
            RemovalCause::Quota => &self.evicted_by_quota,
        }
    }

    /// How many entries have left with no successor, or as expired.
    pub(crate) fn departures(&self) -> u64 {
        [
            &self.expired,
            &self.removed,
            &self.evicted,
            &self.evicted_by_quota,
        ]
        .map(LocalCounter::get)
        .iter()
        .sum()
    }
}
