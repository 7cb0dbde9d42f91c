//! The frame around every call that may change the cache.
//!
//! A write changes the map first, under a guard, and keeps a private tab of the weight it has
//! linked and unlinked. It then settles the tab, leaves the guard, and only then runs listeners,
//! destructors and alarm callbacks. So user code never finds the counts half updated, and an
//! insert that evicts one entry touches no shared counter.

use crate::engine::{Authority, Engine, Entries, Entry, Guard, Unlinked};
use crate::raw::Outside;
use crate::types::RemovalCause;
use std::cell::Cell;

const NOT_READ: i64 = -1;

pub(crate) struct WriteTxn<'g, K, V, A> {
    pub(crate) engine: &'g Engine<K, V, A>,
    pub(crate) guard: &'g Guard<'g, K, V, A>,
    /// Weight unlinked less weight linked, not yet posted to the shared count.
    pub(in crate::engine) balance: Cell<i64>,
    /// Entries linked less entries unlinked, likewise.
    pub(in crate::engine) added: Cell<i64>,

    pub(in crate::engine) refused: Cell<bool>,
    now: Cell<i64>,
}

/// Does the chores of a write that user code ended with a panic.
struct AfterPanic<'e, K, V, A: Authority>(&'e Engine<K, V, A>);

impl<K, V, A: Authority> Drop for AfterPanic<'_, K, V, A> {
    #[cold]
    fn drop(&mut self) {
        self.0.do_chores(self.0.map.enter().leave(), true);
    }
}

impl<K, V, A: Authority> Engine<K, V, A> {
    #[inline(always)]
    pub(crate) fn write<R>(&self, change: impl FnOnce(&WriteTxn<'_, K, V, A>) -> R) -> R {
        self.write_as(true, change)
    }

    /// Upkeep's own writes do not `ring` for upkeep.
    #[inline(always)]
    pub(in crate::engine) fn write_as<R>(
        &self,
        ring: bool,
        change: impl FnOnce(&WriteTxn<'_, K, V, A>) -> R,
    ) -> R {
        let guard = self.map.enter();
        let result = self.write_under(&guard, change);
        let outside = guard.leave();
        if outside.has_chores() {
            self.do_chores(outside, ring);
        }
        result
    }

    /// The caller does the chores that this leaves with `guard`.
    #[inline(always)]
    pub(in crate::engine) fn write_under<'g, R>(
        &'g self,
        guard: &'g Guard<'g, K, V, A>,
        change: impl FnOnce(&WriteTxn<'g, K, V, A>) -> R,
    ) -> R {
        let after_panic = AfterPanic(self);
        let txn = WriteTxn::new(self, guard);
        let result = change(&txn);
        if self.alarms.need_attention() {
            guard.note_chores();
            txn.review_alarms();
        } else if self
            .ledger
            .as_ref()
            .is_some_and(|ledger| ledger.has_chores())
        {
            guard.note_chores();
        }
        drop(txn);
        std::mem::forget(after_panic);
        result
    }

    #[inline(never)]
    pub(in crate::engine) fn do_chores(&self, outside: Outside<'_, Entries<K, V, A>>, ring: bool) {
        if let Some(listener) = &self.listener {
            outside.announce(listener);
        }
        if outside.collect() {
            self.review_backlog(outside.private());
        }
        if let Some(ledger) = &self.ledger {
            ledger.collect();
        }
        self.deliver_alarms(outside.private());
        if let (Some(notifier), true) = (&self.notifier, ring) {
            notifier.notify();
        }
    }
}

impl<'g, K, V, A> WriteTxn<'g, K, V, A> {
    #[inline(always)]
    pub(in crate::engine) fn new(
        engine: &'g Engine<K, V, A>,
        guard: &'g Guard<'g, K, V, A>,
    ) -> Self {
        Self {
            engine,
            guard,
            balance: Cell::new(0),
            added: Cell::new(0),
            refused: Cell::new(false),
            now: Cell::new(NOT_READ),
        }
    }

    /// The time, read at most once in a write.
    #[inline]
    pub(crate) fn now(&self) -> i64 {
        if self.now.get() == NOT_READ {
            self.now.set(self.engine.now());
        }
        self.now.get()
    }

    #[inline]
    pub(in crate::engine) fn has_read_time(&self) -> bool {
        self.now.get() != NOT_READ
    }

    /// For a caller that may already have read the clock.
    #[inline]
    pub(in crate::engine) fn assume_time(&self, now: Option<i64>) {
        self.now.set(now.unwrap_or(NOT_READ));
    }

    /// For after user code that may have taken long.
    #[inline]
    pub(crate) fn forget_time(&self) {
        self.now.set(NOT_READ);
    }

    /// Whether `entry` has a value that a lookup would return.
    #[inline]
    pub(crate) fn is_fresh(&self, entry: Entry<'g, K, V, A>) -> bool {
        entry.timeless_value().is_some()
            || self.engine.lifetimes.is_fresh(entry, || self.now(), false)
    }

    /// Posts the tab.
    #[inline]
    pub(crate) fn settle(&self) {
        if self.balance.get() != 0 || self.added.get() != 0 {
            self.engine
                .capacity
                .post(self.added.take(), -self.balance.take());
        }
    }

    #[inline(always)]
    pub(in crate::engine) fn dispose(&self, unlinked: Unlinked<'g, K, V, A>, cause: RemovalCause) {
        self.engine.dispose(self.guard, unlinked, cause);
    }
}

impl<K, V, A> Engine<K, V, A> {
    /// Counts an entry as gone, and passes it on to the listener and to reclamation.
    #[inline(always)]
    pub(in crate::engine) fn dispose(
        &self,
        guard: &Guard<'_, K, V, A>,
        unlinked: Unlinked<'_, K, V, A>,
        cause: RemovalCause,
    ) {
        guard.shared().removals(cause).add(1);
        match self.listener {
            Some(_) => unlinked.announce(cause),
            None => unlinked.retire(),
        }
    }
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    /// Accounts for an entry, or a load's placeholder, that has left the map with no successor.
    #[inline(always)]
    pub(crate) fn discard(&self, unlinked: Unlinked<'g, K, V, A>, cause: RemovalCause) {
        let entry = unlinked.entry();
        if entry.is_placeholder() {
            return unlinked.retire();
        }
        if self.engine.ledger.is_some() {
            self.release_from_account(entry);
        }
        self.discard_uncharged(unlinked, cause);
    }

    /// The same, for an entry that its authority's account no longer counts.
    #[inline(always)]
    pub(in crate::engine) fn discard_uncharged(
        &self,
        unlinked: Unlinked<'g, K, V, A>,
        cause: RemovalCause,
    ) {
        let entry = unlinked.entry();
        let weight = entry.weight();
        if entry.is_pinned() {
            self.engine.capacity.release_pins(weight.into());
        }
        self.balance.update(|balance| balance + i64::from(weight));
        self.added.update(|added| added - 1);
        self.dispose(unlinked, cause);
    }

    /// Removes `entry`, unless another thread did, for `cause` or because it has expired.
    /// Returns whether it removed a fresh value.
    pub(crate) fn remove(&self, entry: Entry<'g, K, V, A>, cause: RemovalCause) -> Option<bool> {
        let fresh = self.is_fresh(entry);
        self.discard(
            self.guard.remove(entry)?,
            if fresh { cause } else { RemovalCause::Expired },
        );
        self.settle();
        Some(fresh)
    }
}

impl<K, V, A> Drop for WriteTxn<'_, K, V, A> {
    #[inline]
    fn drop(&mut self) {
        self.settle();
    }
}
