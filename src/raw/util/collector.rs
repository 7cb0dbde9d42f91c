//! crossbeam's epoch-based reclamation, for the small records that hold no user data: timers, and
//! the blocks of queues. The collector is private, so no other library can stall it.

#![cfg_attr(rainbarrel_loom, allow(dead_code, reason = "models use stand-ins"))]

use crossbeam_epoch::{Collector, Guard, LocalHandle};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

pub(super) static COLLECTOR: LazyLock<Collector> = LazyLock::new(Collector::new);

thread_local! {
    static HANDLE: LocalHandle = COLLECTOR.register();
}

#[inline]
pub(super) fn pin() -> Guard {
    // The handle is gone if the thread is ending.
    (HANDLE.try_with(LocalHandle::pin)).unwrap_or_else(|_| COLLECTOR.register().pin())
}

/// How many of one cache's records the collector has yet to free. `Relaxed`: it is a statistic.
#[derive(Clone, Default)]
pub(crate) struct Unfreed(Arc<AtomicU64>);

impl Unfreed {
    /// Counts one record for as long as what was just deferred under `pin` waits.
    pub(super) fn count_one(&self, pin: &Guard) {
        let count = Arc::clone(&self.0);
        count.fetch_add(1, Relaxed);
        pin.defer(move || count.fetch_sub(1, Relaxed));
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Frees records for as long as that lowers the count. Each thread keeps its last few dozen.
    pub(crate) fn collect(&self) {
        /// The collector frees a record two epochs later, and each flush advances at most one.
        const PATIENCE: u32 = 4;
        let (mut lowest, mut idle) = (self.get(), 0);
        while lowest > 0 && idle < PATIENCE {
            pin().flush();
            idle = if self.get() < lowest { 0 } else { idle + 1 };
            lowest = lowest.min(self.get());
        }
    }
}
