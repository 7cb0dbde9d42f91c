//! A segment's timers in order of deadline.

use crate::raw::HashRange;
use crate::sync::AtomicBool;
use std::sync::Arc;

/// A note that something in `range` may have to be reaped from `deadline` on.
pub(super) struct Timer {
    pub(super) deadline: i64,
    /// Makes the timer's key unique.
    pub(super) serial: i64,
    pub(super) range: HashRange,
    /// The depth of the chunks that it was made for.
    pub(super) depth: u32,
    /// Set before its range is scanned. It then no longer covers new entries.
    pub(super) claimed: AtomicBool,
}

impl Timer {
    fn key(&self) -> (i64, i64) {
        (self.deadline, self.serial)
    }
}

#[cfg(not(rainbarrel_loom))]
#[derive(Default)]
pub(super) struct Timers(crossbeam_skiplist::SkipMap<(i64, i64), Arc<Timer>>);

/// The fences put the skiplist's weaker accesses in order with the `SeqCst` words around them.
#[cfg(not(rainbarrel_loom))]
impl Timers {
    pub(super) fn insert(&self, timer: &Arc<Timer>) {
        self.0.insert(timer.key(), Arc::clone(timer));
        crate::sync::fence(crate::sync::SeqCst);
    }

    pub(super) fn remove(&self, timer: &Timer) {
        self.0.remove(&timer.key());
    }

    #[cfg(rainbarrel_check)]
    pub(super) fn all(&self) -> Vec<Arc<Timer>> {
        self.0.iter().map(|each| Arc::clone(each.value())).collect()
    }

    pub(super) fn first(&self) -> Option<Arc<Timer>> {
        crate::sync::fence(crate::sync::SeqCst);
        self.0.front().map(|first| Arc::clone(first.value()))
    }
}

/// The skiplist does not run under loom, so there each call is one step.
#[cfg(rainbarrel_loom)]
#[derive(Default)]
pub(super) struct Timers(loom::sync::Mutex<std::collections::BTreeMap<(i64, i64), Arc<Timer>>>);

#[cfg(rainbarrel_loom)]
impl Timers {
    pub(super) fn insert(&self, timer: &Arc<Timer>) {
        self.0
            .lock()
            .unwrap()
            .insert(timer.key(), Arc::clone(timer));
    }

    pub(super) fn remove(&self, timer: &Timer) {
        self.0.lock().unwrap().remove(&timer.key());
    }

    #[cfg(rainbarrel_check)]
    pub(super) fn all(&self) -> Vec<Arc<Timer>> {
        self.0.lock().unwrap().values().cloned().collect()
    }

    pub(super) fn first(&self) -> Option<Arc<Timer>> {
        self.0.lock().unwrap().values().next().cloned()
    }
}
