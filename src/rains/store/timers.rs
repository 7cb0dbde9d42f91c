//! Keys in the order in which they need attention.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_skiplist::SkipMap;

use super::Footprint;
use crate::Timestamp;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(crate) due: Timestamp,
    serial: u64,
}

pub(crate) struct Timers<K> {
    running: SkipMap<Ticket, K>,
    next_serial: AtomicU64,
}

impl<K: Clone + Send + 'static> Timers<K> {
    pub(crate) fn new() -> Self {
        Self {
            running: SkipMap::new(),
            next_serial: AtomicU64::new(0),
        }
    }

    /// A ticket unlike any other, not yet started.
    pub(crate) fn ticket(&self, due: Timestamp) -> Ticket {
        // Relaxed: only uniqueness matters.
        let serial = self.next_serial.fetch_add(1, Relaxed);
        Ticket { due, serial }
    }

    pub(crate) fn start(&self, ticket: Ticket, key: &K) {
        self.running.insert(ticket, key.clone());
    }

    pub(crate) fn stop(&self, ticket: Ticket) {
        self.running.remove(&ticket);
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

    /// The keys whose time has come. Each stays until it is stopped, in case its caller is.
    pub(crate) fn due(&self, now: Timestamp) -> Vec<K> {
        std::iter::successors(self.running.front(), |entry| entry.next())
            .take_while(|entry| entry.key().due <= now)
            .map(|entry| entry.value().clone())
            .collect()
    }
}
