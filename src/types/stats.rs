/// A cache's counters since it was built, and its levels now.
///
/// They are exact while no call is running. Otherwise each may miss the calls under way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Lookups that returned a value. `peek` and `contains_key` are not counted.
    pub hits: u64,
    /// Lookups that did not.
    pub misses: u64,
    /// Loaders and refreshes that produced a value.
    pub loads: u64,
    /// Loaders and refreshes that failed, found nothing, panicked or were dropped.
    pub load_failures: u64,
    /// Writes that were refused.
    pub refusals: u64,
    /// Entries that left with [`RemovalCause::Expired`](crate::RemovalCause::Expired).
    pub expired: u64,
    /// Entries that left with [`RemovalCause::Size`](crate::RemovalCause::Size).
    pub evicted: u64,
    /// Entries that left with [`RemovalCause::Quota`](crate::RemovalCause::Quota).
    pub evicted_by_quota: u64,
    /// Entries that left with [`RemovalCause::Replaced`](crate::RemovalCause::Replaced).
    pub replaced: u64,
    /// Entries that left with [`RemovalCause::Explicit`](crate::RemovalCause::Explicit).
    pub removed: u64,
    /// Entries that have left and are waiting to be freed.
    pub reclaim_backlog: u64,
    /// The weight of those entries.
    pub reclaim_backlog_weight: u64,
    /// The weight of the pinned entries.
    pub pinned_weight: u64,
}
