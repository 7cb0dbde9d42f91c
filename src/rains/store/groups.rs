//! The groups of one cache: reading, changing and reaping them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::draft::{Departure, Draft, Gain, Group, Kind};
use super::item::Item;
use super::ledger::{Ledger, Limits};
use super::sync::{AtomicBool, AtomicU64};
use super::tree::everywhere;
use super::{Footprint, unlimited};
use crate::rains::environment::SharedClock;
use crate::rains::event::Reporter;
use crate::rains::{Environment, Refusal, UnixTime};
use crate::{Cache, Clock, Op, Outcome, RemovalCause, Timestamp};

pub(crate) struct Groups<K: Kind> {
    pub(super) engine: Cache<K::Key, Group<K>>,
    pub(super) ledger: Arc<Ledger<K>>,
    clock: SharedClock,
    /// The second at which the last finished reap began.
    reaped_at: AtomicU64,
    pub(super) is_refusing: AtomicBool,
    pub(super) is_backlogged: AtomicBool,
}

impl<K: Kind> Groups<K> {
    pub(crate) fn new(kind: K, limits: Limits, environment: &Environment) -> Self {
        let ledger = Arc::new(Ledger::new(kind, limits, environment.reporter()));
        let listener = Arc::clone(&ledger);
        let clock = environment.shared_clock();
        let engine = unlimited()
            .clock(clock.for_seconds())
            .eviction_listener(move |key: &K::Key, group: &Group<K>, cause| {
                // Every other version leaves through `edit`, which accounts for it.
                if cause == RemovalCause::Expired {
                    listener.group_expired(key, group);
                }
            })
            .build();
        Self {
            engine,
            ledger,
            clock,
            reaped_at: AtomicU64::new(u64::MAX),
            is_refusing: AtomicBool::new(false),
            is_backlogged: AtomicBool::new(false),
        }
    }

    pub(crate) fn kind(&self) -> &K {
        &self.ledger.kind
    }

    pub(crate) fn reporter(&self) -> &Reporter {
        &self.ledger.reporter
    }

    pub(crate) fn len(&self) -> u64 {
        self.ledger.len.get()
    }

    pub(crate) fn footprint(&self) -> Footprint {
        Footprint::of(&self.engine) + self.ledger.trims.footprint() + self.kind().footprint()
    }

    pub(crate) fn precise_now(&self) -> Timestamp {
        self.clock.now()
    }

    pub(crate) fn now(&self) -> UnixTime {
        self.clock.second()
    }

    /// Reads the group under `key`, unless all of it has expired. This is a use.
    pub(crate) fn get<R>(&self, key: &K::Key, read: impl FnOnce(&Group<K>) -> R) -> Option<R> {
        self.engine.view().get(key).map(read)
    }

    /// Reads the group under `key`, expired or not. This is not a use.
    pub(crate) fn peek<R>(&self, key: &K::Key, read: impl FnOnce(&Group<K>) -> R) -> Option<R> {
        let view = self.engine.view();
        view.peek_expired(key).map(|entry| read(entry.value()))
    }

    /// How many items `key` holds, with expired ones not yet reaped.
    pub(crate) fn count(&self, key: &K::Key) -> u64 {
        self.peek(key, |group| group.tally().count)
            .unwrap_or(0)
            .into()
    }

    /// Records a use of the group under `key`.
    pub(crate) fn touch(&self, key: &K::Key) {
        self.get(key, |_| {});
    }

    /// Converts each unexpired item.
    pub(crate) fn snapshot<R>(&self, convert: impl Fn(&Item<K::Value>) -> R) -> Vec<R> {
        let (now, mut all) = (self.now(), Vec::new());
        for entry in self.engine.view().iter() {
            entry.value().items.for_each(
                everywhere,
                |tally| tally.last_expiry > now,
                |item| all.push(convert(item)),
            );
        }
        all
    }

    /// Changes the group under `key` at one instant. `change` may run more than once, and adds no
    /// item: that is for `admit`. A refusal leaves everything as it was.
    pub(crate) fn edit<R>(
        &self,
        key: &K::Key,
        change: impl FnMut(&mut Draft<K>) -> Result<R, Refusal>,
    ) -> Result<R, Refusal> {
        self.edit_at(key, self.now(), change)
    }

    /// An `edit` that only removes items, and so cannot be refused.
    pub(crate) fn shrink<R: Default>(
        &self,
        key: &K::Key,
        mut change: impl FnMut(&mut Draft<K>) -> R,
    ) -> R {
        let changed = self.edit(key, |draft| Ok(change(draft)));
        changed.unwrap_or_default()
    }

    /// Removes the group under `key`, pins and all, and says how many unexpired items it had.
    pub(crate) fn purge(&self, key: &K::Key) -> u64 {
        self.shrink(key, |draft| draft.clear(Departure::Purged).len() as u64)
    }

    pub(super) fn edit_at<R>(
        &self,
        key: &K::Key,
        mut now: UnixTime,
        mut change: impl FnMut(&mut Draft<K>) -> Result<R, Refusal>,
    ) -> Result<R, Refusal> {
        let none = Group::default();
        loop {
            // While this view is open the old version is not freed, so its address identifies it.
            let view = self.engine.view();
            let stored = view.peek(key);
            let old = stored.unwrap_or(&none);
            let mut draft = Draft::of(old, now);
            let result = change(&mut draft)?;
            if !draft.is_changed {
                // A group that has expired as a whole must go too, or a purge would leave it to
                // be served as expired. The listener accounts for it.
                if stored.is_none() && view.peek_expired(key).is_some() {
                    self.swap(key, None, &none);
                }
                return Ok(result);
            }
            self.schedule_trim(&mut draft.group);
            let gain = Gain {
                key,
                base: old,
                group: &draft.group,
                items: draft.added.as_slice(),
            };
            self.ledger.acquire(&gain, now)?;
            if self.swap(key, stored, &draft.group) {
                let head = self.retire(key, old, &draft);
                // The user's callback may be slow, and must not hold back reclamation.
                drop(view);
                self.announce(key, &head, &draft);
                return Ok(result);
            }
            self.ledger.release(&gain);
            now = self.now();
        }
    }

    fn schedule_trim(&self, group: &mut Group<K>) {
        let tally = group.tally();
        let due = (tally.first_expiry < tally.last_expiry).then(|| tally.first_expiry.into());
        if due != group.trim_ticket.map(|ticket| ticket.due) {
            group.trim_ticket = due.map(|due| self.ledger.trims.ticket(due));
        }
    }

    /// Puts `new` in place of `old`, if that is still what `key` holds.
    fn swap(&self, key: &K::Key, old: Option<&Group<K>>, new: &Group<K>) -> bool {
        let outcome = self.engine.compute(key.clone(), |entry| {
            let current = entry.map(|entry| std::ptr::from_ref(entry.value()));
            if current != old.map(std::ptr::from_ref) {
                Op::Keep
            } else if new.items.is_empty() {
                Op::Remove
            } else {
                Op::PutWith(new.clone(), new.options())
            }
        });
        matches!(
            outcome,
            Outcome::Stored | Outcome::Replaced | Outcome::Removed
        )
    }

    /// Accounts for what `old` held beyond its successor, and returns its head.
    fn retire(&self, key: &K::Key, old: &Group<K>, draft: &Draft<K>) -> K::Head {
        let uncounted = draft.gone.len() as i64 - i64::from(draft.is_prepaid);
        self.ledger.len.add(-uncounted);
        self.ledger.release(&Gain {
            key,
            base: &draft.group,
            group: old,
            items: &draft.gone,
        });
        old.head.clone()
    }

    fn announce(&self, key: &K::Key, head: &K::Head, draft: &Draft<K>) {
        let (expired, removed) = draft.gone.split_at(draft.expired);
        for (items, departure) in [(expired, Departure::Expired), (removed, draft.departure)] {
            for item in items {
                self.kind().departed(key, head, item, departure);
            }
        }
        if !draft.gone.is_empty() {
            self.ledger.review_alarm();
        }
    }

    /// Removes every expired item, and frees what was removed.
    pub(crate) fn reap(&self) {
        let now = self.now();
        for key in self.ledger.trims.due(now.into()) {
            self.shrink(&key, |_| {});
        }
        self.engine.run_pending_tasks();
        // Release: pairs with the load in `reap_if_due`, whose caller relies on the counts.
        self.reaped_at.store(now.0, Release);
    }

    /// Items expire on whole seconds, so this does its work at most once in each.
    pub(crate) fn reap_if_due(&self, now: UnixTime) {
        // Acquire: pairs with the stores here and in `reap`.
        if self.reaped_at.load(Acquire) == now.0 {
            return;
        }
        if self.next_deadline().is_some_and(|due| due <= now.into()) {
            self.reap();
        } else {
            self.reaped_at.store(now.0, Release);
        }
    }

    /// No item expires before this.
    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        let deadlines = [
            self.engine.next_deadline(),
            self.ledger.trims.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }
}
