//! A near cache's counters.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What a near cache has done since it was built. The figures are exact while no call is running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The local tier's statistics. Each key that a call asks for is one hit or one miss, and its
    /// loads are the attempts to fill it, from the server or from a loader.
    pub local: crate::Stats,
    /// Reads that the server answered with a value or with "not found".
    pub server_hits: u64,
    /// Loaders that ran under a lease, for the whole fleet.
    pub shared_loads: u64,
    /// Loaders that ran for this process alone, because there is no server or it was unavailable.
    pub unshared_loads: u64,
    /// Reads of something that would not decode.
    pub undecodable: u64,
    /// Keys whose delete waits to be sent again.
    pub pending_deletes: u64,
}

/// `Relaxed` throughout: a count orders nothing.
#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub(super) fn increment(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A local hit touches none of these.
#[derive(Default)]
pub(super) struct Counters {
    pub(super) misses: Counter,
    /// Lookups in the local tier after a call's first one.
    pub(super) repeated_lookups: Counter,
    pub(super) server_hits: Counter,
    pub(super) shared_loads: Counter,
    pub(super) unshared_loads: Counter,
    pub(super) undecodable: Counter,
}

impl Counters {
    pub(super) fn snapshot(&self, mut local: crate::Stats, pending_deletes: u64) -> Stats {
        // The engine counts every lookup, and takes an entry that is no longer trusted for a hit.
        let requests = (local.hits + local.misses).saturating_sub(self.repeated_lookups.get());
        local.misses = self.misses.get();
        local.hits = requests.saturating_sub(local.misses);
        Stats {
            local,
            server_hits: self.server_hits.get(),
            shared_loads: self.shared_loads.get(),
            unshared_loads: self.unshared_loads.get(),
            undecodable: self.undecodable.get(),
            pending_deletes,
        }
    }
}
