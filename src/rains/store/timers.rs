//! Timers, each for one key, in the order in which they are due.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_skiplist::SkipMap;

use super::Footprint;
use crate::Timestamp;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TimerId {
    pub(crate) due: Timestamp,
    serial: u64,
}

pub(crate) struct Timers<K> {
    running: SkipMap<TimerId, K>,
    next_serial: AtomicU64,
}

impl<K: Clone + Send + 'static> Timers<K> {
    pub(crate) fn new() -> Self {
        Self {
            running: SkipMap::new(),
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
        self.running.insert(timer, key.clone());
    }

    pub(crate) fn stop(&self, timer: TimerId) {
        self.running.remove(&timer);
    }

    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        self.running.front().map(|entry| entry.key().due)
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
        std::iter::successors(self.running.front(), |entry| entry.next())
            .take_while(|entry| entry.key().due <= now)
            .map(|entry| entry.value().clone())
            .collect()
    }
}
