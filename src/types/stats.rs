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
    /// Loaders and refreshes that are under way.
    pub loads_in_flight: u64,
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
    /// The weight of those entries, each counted as at least 1.
    pub reclaim_backlog_weight: u64,
    /// The cache's own small records that are waiting to be freed: timers, closed accounts, and
    /// blocks of the authorities' queues.
    pub reclaim_backlog_records: u64,
    /// The weight of the pinned entries.
    pub pinned_weight: u64,
}

/// The bytes that a cache has on the heap, by part. See [`Cache::memory_usage`](crate::Cache::memory_usage).
///
/// The allocator's own overhead is not included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryUsage {
    /// What the entries' keys and values own, as told to
    /// [`max_bytes`](crate::CacheBuilder::max_bytes). Zero in a cache without that setting.
    pub contents: u64,
    /// The same for entries that have left and are waiting to be freed.
    pub backlog: u64,
    /// The entries themselves, with their inline keys and values, and spare room in their slabs.
    pub nodes: u64,
    /// The hash table's buckets.
    pub buckets: u64,
    /// What the eviction policy remembers.
    pub eviction: u64,
    /// The timers that find expired entries.
    pub expiry: u64,
    /// The authorities' accounts and queues.
    pub authorities: u64,
    /// The records of the threads that have used the cache.
    pub threads: u64,
}

impl MemoryUsage {
    /// The sum of all parts.
    pub fn total(&self) -> u64 {
        self.parts().iter().map(|(_, bytes)| bytes).sum()
    }

    /// Each part with its name.
    pub(crate) fn parts(&self) -> [(&'static str, u64); 8] {
        let Self {
            contents,
            backlog,
            nodes,
            buckets,
            eviction,
            expiry,
            authorities,
            threads,
        } = *self;
        [
            ("contents", contents),
            ("backlog", backlog),
            ("nodes", nodes),
            ("buckets", buckets),
            ("eviction", eviction),
            ("expiry", expiry),
            ("authorities", authorities),
            ("threads", threads),
        ]
    }
}
