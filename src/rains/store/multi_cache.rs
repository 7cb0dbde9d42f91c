//! A bounded multimap: reading, changing and reaping its groups, each of which is all the items
//! under one key.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::counters::{Counters, Limits};
use super::edit::{CacheSpec, Cause, Diff, Group, GroupEdit, Victims};
use super::item::Item;
use super::sync::{AtomicBool, AtomicU64};
use super::tree::everywhere;
use super::{Footprint, unlimited};
use crate::rains::environment::SharedClock;
use crate::rains::event::Reporter;
use crate::rains::{Environment, Refusal, UnixTime};
use crate::{Cache, Clock, EvictionPolicy, Op, Outcome, RemovalCause, Timestamp};

pub(crate) struct MultiCache<K: CacheSpec> {
    pub(super) engine: Cache<K::Key, Group<K>>,
    pub(super) counters: Arc<Counters<K>>,
    clock: SharedClock,
    /// The second at which the last finished reap began.
    reaped_at: AtomicU64,
    pub(super) is_refusing: AtomicBool,
    pub(super) is_backlogged: AtomicBool,
}

impl<K: CacheSpec> MultiCache<K> {
    pub(crate) fn new(spec: K, limits: Limits, environment: &Environment) -> Self {
        let counters = Arc::new(Counters::new(spec, limits, environment.reporter()));
        let listener = Arc::clone(&counters);
        let clock = environment.shared_clock();
        let builder = match K::VICTIMS {
            Victims::None => unlimited(),
            // Loom's models hold for any victim, so they are spared the atomics of `Lru`'s stamps.
            _ if cfg!(rainbarrel_loom) => unlimited(),
            _ => unlimited().eviction_policy(EvictionPolicy::Lru),
        };
        let engine = builder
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
            counters,
            clock,
            reaped_at: AtomicU64::new(u64::MAX),
            is_refusing: AtomicBool::new(false),
            is_backlogged: AtomicBool::new(false),
        }
    }

    pub(crate) fn spec(&self) -> &K {
        &self.counters.spec
    }

    pub(crate) fn reporter(&self) -> &Reporter {
        &self.counters.reporter
    }

    pub(crate) fn len(&self) -> u64 {
        self.counters.len.get()
    }

    pub(crate) fn footprint(&self) -> Footprint {
        Footprint::of(&self.engine)
            + self.counters.expiry_timers.footprint()
            + self.spec().footprint()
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
        self.peek(key, |group| group.summary().count)
            .unwrap_or(0)
            .into()
    }

    /// Records a use of the group under `key`.
    pub(crate) fn touch(&self, key: &K::Key) {
        self.engine.reprieve(key);
    }

    /// Converts each unexpired item.
    pub(crate) fn snapshot<R>(&self, convert: impl Fn(&Item<K::Value>) -> R) -> Vec<R> {
        let (now, mut all) = (self.now(), Vec::new());
        for entry in self.engine.view().iter() {
            entry.value().items.for_each(
                everywhere,
                |summary| summary.last_expiry > now,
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
        change: impl FnMut(&mut GroupEdit<K>) -> Result<R, Refusal>,
    ) -> Result<R, Refusal> {
        self.edit_at(key, self.now(), change)
    }

    /// An `edit` that only removes items, and so cannot be refused.
    pub(crate) fn shrink<R: Default>(
        &self,
        key: &K::Key,
        mut change: impl FnMut(&mut GroupEdit<K>) -> R,
    ) -> R {
        let changed = self.edit(key, |edit| Ok(change(edit)));
        changed.unwrap_or_default()
    }

    /// Removes the group under `key`, pins and all, and says how many unexpired items it had.
    pub(crate) fn purge(&self, key: &K::Key) -> u64 {
        self.shrink(key, |edit| edit.clear(Cause::Purged).len() as u64)
    }

    pub(super) fn edit_at<R>(
        &self,
        key: &K::Key,
        mut now: UnixTime,
        mut change: impl FnMut(&mut GroupEdit<K>) -> Result<R, Refusal>,
    ) -> Result<R, Refusal> {
        let none = Group::default();
        loop {
            // While this view is open the old version is not freed, so its address identifies it.
            let view = self.engine.view();
            let stored = view.peek(key);
            let old = stored.unwrap_or(&none);
            let mut edit = GroupEdit::of(old, now);
            let result = change(&mut edit)?;
            if !edit.is_changed {
                // A group that has expired as a whole must go too, or a purge would leave it to
                // be served as expired. The listener accounts for it.
                if stored.is_none() && view.peek_expired(key).is_some() {
                    self.compare_and_swap(key, None, &none);
                }
                return Ok(result);
            }
            self.schedule_expiry(&mut edit.group);
            let diff = Diff {
                key,
                base: old,
                group: &edit.group,
                items: edit.added.as_slice(),
            };
            self.counters.acquire(&diff, now)?;
            if self.compare_and_swap(key, stored, &edit.group) {
                let head = self.retire(key, old, &edit);
                // The user's callback may be slow, and must not hold back reclamation.
                drop(view);
                self.notify(key, &head, &edit);
                return Ok(result);
            }
            self.counters.release(&diff);
            now = self.now();
        }
    }

    fn schedule_expiry(&self, group: &mut Group<K>) {
        let summary = group.summary();
        let due = (summary.first_expiry < summary.last_expiry).then(|| summary.first_expiry.into());
        if due != group.expiry_timer.map(|timer| timer.due) {
            group.expiry_timer = due.map(|due| self.counters.expiry_timers.new_id(due));
        }
    }

    /// Puts `new` in place of `old`, if that is still what `key` holds.
    fn compare_and_swap(&self, key: &K::Key, old: Option<&Group<K>>, new: &Group<K>) -> bool {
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
    fn retire(&self, key: &K::Key, old: &Group<K>, edit: &GroupEdit<K>) -> K::Head {
        let uncounted = edit.gone.len() as i64 - i64::from(edit.is_uncounted);
        self.counters.len.add(-uncounted);
        self.counters.release(&Diff {
            key,
            base: &edit.group,
            group: old,
            items: &edit.gone,
        });
        old.head.clone()
    }

    fn notify(&self, key: &K::Key, head: &K::Head, edit: &GroupEdit<K>) {
        let (expired, removed) = edit.gone.split_at(edit.expired);
        for (items, cause) in [(expired, Cause::Expired), (removed, edit.cause)] {
            for item in items {
                self.spec().on_removal(key, head, item, cause);
            }
        }
        if !edit.gone.is_empty() {
            self.counters.review_alarm();
        }
    }

    /// Removes every expired item, and frees what was removed.
    pub(crate) fn reap(&self) {
        let now = self.now();
        for key in self.counters.expiry_timers.due(now.into()) {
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
            self.counters.expiry_timers.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }
}
