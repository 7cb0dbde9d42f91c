//! One write: its time, the changes to the counts that it has yet to publish, and its removals.
//!
//! A write changes the table first, and keeps a private delta of the weight that it has linked and
//! unlinked. It then flushes the delta, and only afterwards do listeners, destructors and alarm
//! callbacks run. So user code never finds the counts half updated, and an insert that evicts an
//! entry of its own weight touches no shared counter.

use super::context::Context;
use super::quota::accounts::Accounts;
use crate::raw::{Entry, Guard, Position, Unlinked, run_user_code};
use crate::types::RemovalCause;
use std::cell::Cell;

const NOT_READ: i64 = -1;

/// Unlinks an entry that carries a load's claim, which takes the key's type.
pub(crate) trait UnlinkClaimed {
    /// The claim moves to a placeholder in the same CAS. `None` if another thread came first.
    fn unlink_claimed<'g>(&self, guard: &'g Guard<'g>, entry: Entry<'_>) -> Option<Unlinked<'g>>;
}

pub(crate) struct WriteTxn<'g> {
    pub(crate) cx: Context<'g>,
    /// `None` in a cache without authorities.
    pub(crate) accounts: Option<&'g Accounts<'g>>,
    claims: &'g dyn UnlinkClaimed,
    /// Linked less unlinked, not yet added to the shared counts.
    weight_delta: Cell<i64>,
    entries_delta: Cell<i64>,
    pub(crate) has_refused: Cell<bool>,
    now: Cell<i64>,
}

impl<'g> WriteTxn<'g> {
    #[inline(always)]
    pub(crate) fn new(
        cx: Context<'g>,
        accounts: Option<&'g Accounts<'g>>,
        claims: &'g dyn UnlinkClaimed,
    ) -> Self {
        Self {
            cx,
            accounts,
            claims,
            weight_delta: Cell::new(0),
            entries_delta: Cell::new(0),
            has_refused: Cell::new(false),
            now: Cell::new(NOT_READ),
        }
    }

    /// The time, read at most once in a write.
    #[inline]
    pub(crate) fn now(&self) -> i64 {
        if !self.has_read_time() {
            self.now.set(self.cx.shared.clock.now());
        }
        self.now.get()
    }

    /// The same where a panic in the user's clock must not get through.
    #[inline]
    pub(crate) fn try_now(&self) -> Option<i64> {
        #[inline(never)]
        fn read(txn: &WriteTxn<'_>) {
            run_user_code("the clock", || _ = txn.now());
        }
        if !self.has_read_time() {
            read(self);
        }
        self.has_read_time().then(|| self.now.get())
    }

    #[inline]
    pub(crate) fn has_read_time(&self) -> bool {
        self.now.get() != NOT_READ
    }

    /// For a caller that has read the clock, or with `None` after user code that may have taken long.
    #[inline]
    pub(crate) fn assume_time(&self, now: Option<i64>) {
        self.now.set(now.unwrap_or(NOT_READ));
    }

    /// Whether `entry` has a value that a lookup would return.
    #[inline]
    pub(crate) fn is_fresh(&self, entry: Entry<'_>) -> bool {
        self.cx
            .shared
            .lifetimes
            .is_fresh(entry, || self.now(), false)
    }

    /// Positive while this write has linked more weight than it has made room for.
    #[inline(always)]
    pub(crate) fn weight_delta(&self) -> i64 {
        self.weight_delta.get()
    }

    #[inline(always)]
    pub(crate) fn add_delta(&self, entries: i64, weight: i64) {
        self.entries_delta.update(|delta| delta + entries);
        self.weight_delta.update(|delta| delta + weight);
    }

    /// Adds the deltas to the shared counts.
    #[inline]
    pub(crate) fn flush(&self) {
        if self.weight_delta.get() != 0 || self.entries_delta.get() != 0 {
            (self.cx.capacity()).apply_delta(self.entries_delta.take(), self.weight_delta.take());
        }
    }

    /// Takes the entry at `position` out of the table for eviction or expiry, unless another thread
    /// did. Neither of those ends a load of its key.
    #[inline(always)]
    pub(crate) fn unlink(&self, position: &Position<'g>) -> Option<Unlinked<'g>> {
        match position.entry()? {
            entry if entry.has_attachment() => self.claims.unlink_claimed(self.cx.guard, entry),
            _ => position.remove(),
        }
    }

    /// Accounts for an entry, or a placeholder, that has left the table with no successor.
    #[inline(always)]
    pub(crate) fn discard(&self, unlinked: Unlinked<'_>, cause: RemovalCause) {
        if unlinked.entry().is_placeholder() {
            return unlinked.retire();
        }
        if let Some(accounts) = self.accounts {
            accounts.on_removal(unlinked.entry());
        }
        self.discard_uncharged(unlinked, cause);
    }

    /// The same, for an entry that its authority's account no longer counts.
    #[inline(always)]
    pub(crate) fn discard_uncharged(&self, unlinked: Unlinked<'_>, cause: RemovalCause) {
        let weight = unlinked.entry().weight();
        if unlinked.entry().is_pinned() || weight == 0 {
            self.cx.capacity().release_pins(weight.into());
            self.cx.capacity().add_unevictable(-1);
        }
        self.add_delta(-1, -i64::from(weight));
        self.cx.retire(unlinked, cause);
    }

    /// Removes whatever is at `position`, for `cause` or because it has expired. That keeps a load
    /// of the key from being stored. Returns whether it was a fresh value, or `None` if another
    /// thread has changed it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn remove(&self, position: &Position<'_>, cause: RemovalCause) -> Option<bool> {
        let Some(entry) = position.entry() else {
            return (position.pending().is_none() || position.remove_pending()).then_some(false);
        };
        let is_fresh = self.is_fresh(entry);
        self.discard(
            position.remove()?,
            if is_fresh {
                cause
            } else {
                RemovalCause::Expired
            },
        );
        self.flush();
        Some(is_fresh)
    }

    /// The same for an entry that was found earlier. `None` if it has left the table.
    pub(crate) fn remove_entry(&self, entry: Entry<'_>, cause: RemovalCause) -> Option<bool> {
        let position = Position::of(self.cx.guard, entry);
        position.entry().and_then(|_| self.remove(&position, cause))
    }
}

impl Drop for WriteTxn<'_> {
    #[inline]
    fn drop(&mut self) {
        self.flush();
    }
}
