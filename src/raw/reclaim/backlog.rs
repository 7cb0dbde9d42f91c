//! How much waits to be freed, and its bound.

use crate::sync::{AtomicBool, Gauge, Relaxed};
use crossbeam_utils::CachePadded;

#[derive(Clone, Copy)]
pub(crate) struct ReclaimLimits {
    /// A thread seals a batch at this many nodes, a power of two, or at this weight.
    pub(crate) batch: usize,
    pub(crate) batch_weight: u64,
    /// The backlog is full at this many nodes, or at this weight.
    pub(crate) entries: u64,
    pub(crate) weight: u64,
}

/// How much is sealed and not yet freed. All `Relaxed`: these numbers publish nothing.
pub(in crate::raw) struct Backlog {
    pub(in crate::raw) limits: ReclaimLimits,
    /// A copy of `is_full` that rarely changes, for every insert to read.
    pub(in crate::raw) looks_full: AtomicBool,
    /// Set before the first node that does not weigh 1 enters a ring.
    pub(in crate::raw) weighted: AtomicBool,
    pub(in crate::raw) counts: CachePadded<Counts>,
}

#[derive(Default)]
pub(in crate::raw) struct Counts {
    pub(in crate::raw) entries: Gauge,
    pub(in crate::raw) weight: Gauge,
    pub(in crate::raw) freed_weight: Gauge,
}

impl Backlog {
    pub(in crate::raw) fn new(limits: ReclaimLimits) -> Self {
        Self {
            limits,
            looks_full: AtomicBool::new(false),
            weighted: AtomicBool::new(false),
            counts: CachePadded::default(),
        }
    }

    pub(in crate::raw) fn is_full(&self) -> bool {
        let full = self.counts.entries.load(Relaxed) >= self.limits.entries
            || self.counts.weight.load(Relaxed) >= self.limits.weight;
        if self.looks_full.load(Relaxed) != full {
            self.looks_full.store(full, Relaxed);
        }
        full
    }
}
