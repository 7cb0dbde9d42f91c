//! A segment's tickets in order of deadline.

use crate::raw::HashRange;
use crate::sync::AtomicBool;
use std::sync::Arc;

/// A note that something in `range` may have to be reaped from `deadline` on.
pub(super) struct Ticket {
    pub(super) deadline: i64,
    /// Makes the ticket's key unique.
    pub(super) serial: i64,
    pub(super) range: HashRange,
    /// The depth of the chunks that it was made for.
    pub(super) depth: u32,
    /// Set before its range is scanned. It then no longer covers new entries.
    pub(super) claimed: AtomicBool,
}

impl Ticket {
    fn key(&self) -> (i64, i64) {
        (self.deadline, self.serial)
    }
}

#[cfg(not(rainbarrel_loom))]
#[derive(Default)]
pub(super) struct Tickets(crossbeam_skiplist::SkipMap<(i64, i64), Arc<Ticket>>);

/// The fences put the skiplist's weaker accesses in order with the `SeqCst` words around them.
#[cfg(not(rainbarrel_loom))]
impl Tickets {
    pub(super) fn insert(&self, ticket: &Arc<Ticket>) {
        self.0.insert(ticket.key(), Arc::clone(ticket));
        crate::sync::fence(crate::sync::SeqCst);
    }

    pub(super) fn remove(&self, ticket: &Ticket) {
        self.0.remove(&ticket.key());
    }

    #[cfg(rainbarrel_check)]
    pub(super) fn all(&self) -> Vec<Arc<Ticket>> {
        self.0.iter().map(|each| Arc::clone(each.value())).collect()
    }

    pub(super) fn first(&self) -> Option<Arc<Ticket>> {
        crate::sync::fence(crate::sync::SeqCst);
        self.0.front().map(|first| Arc::clone(first.value()))
    }
}

/// The skiplist does not run under loom, so there each call is one step.
#[cfg(rainbarrel_loom)]
#[derive(Default)]
pub(super) struct Tickets(loom::sync::Mutex<std::collections::BTreeMap<(i64, i64), Arc<Ticket>>>);

#[cfg(rainbarrel_loom)]
impl Tickets {
    pub(super) fn insert(&self, ticket: &Arc<Ticket>) {
        self.0
            .lock()
            .unwrap()
            .insert(ticket.key(), Arc::clone(ticket));
    }

    pub(super) fn remove(&self, ticket: &Ticket) {
        self.0.lock().unwrap().remove(&ticket.key());
    }

    #[cfg(rainbarrel_check)]
    pub(super) fn all(&self) -> Vec<Arc<Ticket>> {
        self.0.lock().unwrap().values().cloned().collect()
    }

    pub(super) fn first(&self) -> Option<Arc<Ticket>> {
        self.0.lock().unwrap().values().next().cloned()
    }
}
