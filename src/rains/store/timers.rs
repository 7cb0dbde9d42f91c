//! Timers, each for one key, in the order in which they are due.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_epoch::{Collector, Guard, LocalHandle};
use crossbeam_skiplist::SkipList;

use super::Footprint;
use crate::Timestamp;

/// Not crossbeam's default one, which any other library can keep from freeing by staying pinned.
/// The first `Timers::new` makes it, so no other call waits for that.
static COLLECTOR: LazyLock<Collector> = LazyLock::new(Collector::new);

fn pin() -> Guard {
    thread_local!(static HANDLE: LocalHandle = COLLECTOR.register());
    // A thread that is ending may have lost its handle already.
    (HANDLE.try_with(LocalHandle::pin)).unwrap_or_else(|_| COLLECTOR.register().pin())
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TimerId {
    pub(crate) due: Timestamp,
    serial: u64,
}

pub(crate) struct Timers<K> {
    running: SkipList<TimerId, K>,
    next_serial: AtomicU64,
}

impl<K: Clone + Send + 'static> Timers<K> {
    pub(crate) fn new() -> Self {
        Self {
            running: SkipList::new(COLLECTOR.clone()),
            next_serial: AtomicU64::new(0),
        }
    }

    /// An id unlike any other, for a timer that is not yet started.
    pub(crate) fn new_id(&self, due: Timestamp) -> TimerId {
        // Relaxed: only uniqueness matters.
        let serial = self.next_serial.fetch_add(1, Relaxed);
        TimerId { due, serial }
    }

    pub(crate) fn start(&self, timer: TimerId, key: &K) {
        let guard = &pin();
        self.running
            .insert(timer, key.clone(), guard)
            .release(guard);
    }

    pub(crate) fn stop(&self, timer: TimerId) {
        let guard = &pin();
        if let Some(entry) = self.running.remove(&timer, guard) {
            entry.release(guard);
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        self.running.front(&pin()).map(|entry| entry.key().due)
    }

    pub(crate) fn footprint(&self) -> Footprint {
        Footprint {
            entries: self.running.len() as u64,
            awaiting_free: 0,
        }
    }

    /// The keys whose time has come. Each stays until it is stopped, in case the thread that
    /// got it stalls.
    pub(crate) fn due(&self, now: Timestamp) -> Vec<K> {
        std::iter::successors(self.running.front(&pin()), |entry| entry.next())
            .take_while(|entry| entry.key().due <= now)
            .map(|entry| entry.value().clone())
            .collect()
    }
}

#[cfg(all(test, not(rainbarrel_loom)))]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn stopped_timers_are_freed_while_another_library_stays_pinned() {
        let _theirs = crossbeam_epoch::pin();
        let (timers, key) = (Timers::new(), Arc::new(()));
        // Another test's thread may be descheduled while it is pinned, so this has many chances.
        let some_are_freed = (1..1 << 20).any(|started| {
            let timer = timers.new_id(Timestamp::ZERO);
            timers.start(timer, &key);
            timers.stop(timer);
            Arc::strong_count(&key) < started / 2
        });
        assert!(some_are_freed);
    }
}
