//! A cache's counts, and the timers and indexes that change with each group (the items of a key).
//!
//! Every atomic here is `SeqCst`, and pairs with every other access to them: of two threads that
//! each change one value and then read another, at least one sees both changes.

use std::sync::atomic::Ordering::SeqCst;

use super::edit::{CacheSpec, Cause, Diff, Group};
use super::item::Item;
use super::sync::{AtomicBool, AtomicI64};
use super::timers::Timers;
use super::tree::everywhere;
use crate::rains::event::Reporter;
use crate::rains::{CacheKind, Event, Refusal, UnixTime};

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) cache: CacheKind,
    pub(crate) capacity: u64,
    pub(crate) alarm: Option<u64>,
    /// How many items may have a `Pin::Shared`.
    pub(crate) shared_pins: u64,
}

impl Limits {
    pub(crate) fn new(cache: CacheKind, capacity: u64, alarm: Option<u64>) -> Self {
        Self {
            cache,
            capacity,
            alarm,
            shared_pins: 0,
        }
    }
}

/// Signed, because an item can leave before the thread that added it has counted it.
pub(super) struct Counter(AtomicI64);

impl Counter {
    fn new() -> Self {
        Self(AtomicI64::new(0))
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(SeqCst).try_into().unwrap_or(0)
    }

    pub(super) fn add(&self, change: i64) {
        if change != 0 {
            self.0.fetch_add(change, SeqCst);
        }
    }

    /// Adds `amount`, unless that would pass `limit`.
    fn reserve(&self, amount: u32, limit: u64) -> bool {
        let grown = |held| Some(held + i64::from(amount)).filter(|&sum| sum <= limit as i64);
        amount == 0 || self.0.fetch_update(SeqCst, SeqCst, grown).is_ok()
    }

    /// Takes one off, if the count is above `limit`.
    pub(super) fn claim_excess(&self, limit: u64) -> bool {
        let shrunk = |held| (held > limit as i64).then_some(held - 1);
        self.0.fetch_update(SeqCst, SeqCst, shrunk).is_ok()
    }
}

pub(super) struct Counters<K: CacheSpec> {
    pub(super) spec: K,
    pub(super) limits: Limits,
    pub(super) reporter: Reporter,
    /// Counted after an item is linked, so that a stopped thread holds no room.
    pub(super) len: Counter,
    /// Reserved beforehand, since nothing can be evicted to make up for too many.
    pub(super) pinned: Counter,
    shared_pins: Counter,
    pub(super) expiry_timers: Timers<K::Key>,
    is_alarmed: AtomicBool,
}

impl<K: CacheSpec> Counters<K> {
    pub(super) fn new(spec: K, limits: Limits, reporter: Reporter) -> Self {
        Self {
            spec,
            limits,
            reporter,
            len: Counter::new(),
            pinned: Counter::new(),
            shared_pins: Counter::new(),
            expiry_timers: Timers::new(),
            is_alarmed: AtomicBool::new(false),
        }
    }

    pub(super) fn acquire(&self, diff: &Diff<'_, K>, now: UnixTime) -> Result<(), Refusal> {
        let (pins, shared) = (diff.more(|t| t.pinned), diff.more(|t| t.shared_pins));
        if !self.shared_pins.reserve(shared, self.limits.shared_pins) {
            return Err(Refusal::Full);
        }
        if !self.pinned.reserve(pins, self.limits.capacity) {
            self.shared_pins.add(-i64::from(shared));
            return Err(Refusal::FullOfPins);
        }
        if let Err(refusal) = self.spec.acquire(diff, now) {
            self.release_pins(diff);
            return Err(refusal);
        }
        if let Some(timer) = diff.changed(|group| group.expiry_timer) {
            self.expiry_timers.start(timer, diff.key);
        }
        Ok(())
    }

    pub(super) fn release(&self, diff: &Diff<'_, K>) {
        self.release_pins(diff);
        self.spec.release(diff);
        if let Some(timer) = diff.changed(|group| group.expiry_timer) {
            self.expiry_timers.stop(timer);
        }
    }

    fn release_pins(&self, diff: &Diff<'_, K>) {
        let (pins, shared) = (diff.more(|t| t.pinned), diff.more(|t| t.shared_pins));
        self.pinned.add(-i64::from(pins));
        self.shared_pins.add(-i64::from(shared));
    }

    /// Accounts for a group that the engine has reaped.
    pub(super) fn group_expired(&self, key: &K::Key, group: &Group<K>) {
        let mut items = Vec::new();
        let collect = |item: &Item<K::Value>| items.push(item.clone());
        group.items.for_each(everywhere, |_| true, collect);
        self.len.add(-i64::from(group.summary().count));
        self.release(&Diff {
            key,
            base: &Group::default(),
            group,
            items: &items,
        });
        self.review_alarm();
        for item in &items {
            self.spec.on_removal(key, &group.head, item, Cause::Expired);
        }
    }

    /// Brings the size alarm in line with the length. Call it after every change of that.
    pub(super) fn review_alarm(&self) {
        let Limits { cache, alarm, .. } = self.limits;
        let Some(threshold) = alarm else { return };
        // A thread that changed the length since it was read here may have seen the old state of
        // the alarm and left it alone, so look again after each switch.
        loop {
            let len = self.len.get();
            let raised = len > threshold;
            if self.is_alarmed.load(SeqCst) == raised {
                return;
            }
            if self.is_alarmed.swap(raised, SeqCst) != raised {
                self.reporter.report(Event::SizeAlarm {
                    cache,
                    raised,
                    len,
                    threshold,
                });
            }
        }
    }
}
