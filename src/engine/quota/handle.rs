//! An account that a write has found, with its authority and its quota.

use super::account::{Account, SharedQuota};
use super::accounts::Accounts;
use super::ids::IdQueue;
use super::table::AccountTypes;
use crate::engine::alarms::latch::Description;
use crate::engine::capacity::Cost;
use crate::raw::{Entry, Held, HeldRef, OnceBox, Owner, Position, Unlinked};
use crate::sync::Relaxed;
use crate::types::AlarmKind;
use std::cell::Cell;
use std::sync::Arc;

/// Keeps an account readable, even after it has closed. It may also have a reference to it.
pub(crate) struct AccountHandle<'a> {
    accounts: &'a Accounts<'a>,
    held: Held<'a, AccountTypes>,
    has_ref: Cell<bool>,
}

impl<'a> AccountHandle<'a> {
    #[inline(always)]
    pub(super) fn new(
        accounts: &'a Accounts<'a>,
        held: Held<'a, AccountTypes>,
        has_ref: bool,
    ) -> Self {
        Self {
            accounts,
            held,
            has_ref: Cell::new(has_ref),
        }
    }

    #[inline(always)]
    pub(super) fn get(&self) -> AccountRef<'_> {
        AccountRef {
            node: self.held.get(),
            accounts: self.accounts,
        }
    }

    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.get().is_open()
    }

    /// Passes a reference to the caller: the handle's own, or a new one. Fails if it has closed.
    #[inline(always)]
    pub(super) fn take_ref(&self) -> bool {
        self.has_ref.take() || self.get().acquire()
    }
}

impl Drop for AccountHandle<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn release(account: AccountRef<'_>) {
            account.release();
        }
        if self.has_ref.get() {
            release(self.get());
        }
    }
}

/// Why [`AccountRef::unlink_above`] removed nothing.
pub(super) enum Spared {
    NotNeeded,
    Overtaken,
}

/// An account with its authority and its quota.
#[derive(Clone, Copy)]
pub(super) struct AccountRef<'a> {
    node: HeldRef<'a, AccountTypes>,
    pub(super) accounts: &'a Accounts<'a>,
}

impl std::ops::Deref for AccountRef<'_> {
    type Target = Account;

    #[inline(always)]
    fn deref(&self) -> &Account {
        self.node.value()
    }
}

impl<'a> AccountRef<'a> {
    #[inline(always)]
    pub(super) fn hash(self) -> u32 {
        self.node.item().entry().hash()
    }

    #[inline(always)]
    pub(super) fn id(self) -> u64 {
        u64::from(self.hash()) << 32 | u64::from(self.serial)
    }

    /// What a new entry of the account records.
    #[inline(always)]
    pub(super) fn new_owner(self) -> Owner {
        Owner {
            account: self.id(),
            generation: self.accounts.cx.thread().generations.next(),
        }
    }

    #[inline(always)]
    pub(super) fn quota(self) -> &'a SharedQuota {
        (self.node.value()).quota_or(&self.accounts.table.default_quota)
    }

    #[inline(always)]
    pub(super) fn queue(self) -> &'a OnceBox<IdQueue> {
        &self.node.value().queue
    }

    /// Takes an entry of this `cost` off the account, with its reference.
    #[inline(always)]
    pub(super) fn discharge(self, cost: Cost) {
        self.subtract(cost);
        self.update_floor_weight();
        self.release();
        self.clear_alarm_if_ended();
    }

    /// Has `unlink` remove `victim`, and takes that off the account, if the account is above `level`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn unlink_above<'g>(
        self,
        level: u64,
        victim: Entry<'_>,
        unlink: impl FnOnce() -> Option<Unlinked<'g>>,
    ) -> Result<Unlinked<'g>, Spared> {
        let weight = u64::from(victim.weight());
        if !self.subtract_if_above(level, weight) {
            return Err(Spared::NotNeeded);
        }
        let unlinked = unlink();
        if unlinked.is_none() {
            self.add_weight_freely(weight);
        }
        self.update_floor_weight();
        unlinked
            .inspect(|_| self.release())
            .ok_or(Spared::Overtaken)
    }

    /// Ends one reference, and with the last the account.
    #[inline(always)]
    pub(super) fn release(self) {
        if self.node.value().release_ref() {
            self.close();
        }
    }

    #[inline(never)]
    fn close(self) {
        let (Accounts { table, guard, .. }, entry) = (self.accounts, self.node.item().entry());
        if table.has_fair_shares {
            self.set_held_back(false);
        }
        table.counts.1.fetch_sub(1, Relaxed);
        if let Some(closed) = Position::of(guard, entry).remove() {
            closed.retire();
        }
        table.resize_a_little(guard);
    }

    /// Must follow every change to its weight, its pins or its quota.
    #[inline(always)]
    pub(super) fn update_floor_weight(self) {
        if self.accounts.has_floors() {
            self.update_floor_weight_slow();
        }
    }

    #[cold]
    #[inline(never)]
    fn update_floor_weight_slow(self) {
        (self.node.value())
            .update_floor_weight(|| self.quota().floor(), self.accounts.cx.capacity());
    }

    pub(super) fn describe_alarm(self) -> Description {
        let kind = AlarmKind::OverCeiling(Arc::clone(self.node.item().key()));
        (kind, self.weight(), self.quota().ceiling())
    }

    /// Raises or clears the alarm of fair shares. An account that has closed has none.
    pub(super) fn set_held_back(self, is_held_back: bool) {
        let describe = || {
            let kind = AlarmKind::OverFairShare(Arc::clone(self.node.item().key()));
            let mean =
                self.accounts.cx.capacity().max() / self.accounts.table.open_accounts().max(1);
            (kind, self.weight(), mean)
        };
        self.held_back.set(self.accounts.cx, is_held_back, describe);
        if is_held_back && !self.is_open() {
            self.held_back.set(self.accounts.cx, false, describe);
        }
    }

    /// For after a removal, which may itself be part of reaping.
    #[inline(always)]
    pub(super) fn clear_alarm_if_ended(self) {
        if self.alarm.is_raised() {
            self.clear_raised_alarm();
        }
    }

    #[inline(never)]
    fn clear_raised_alarm(self) {
        let (quota, cx) = (self.quota(), self.accounts.cx);
        while self.alarm.is_raised() && quota.ends_alarm_at(self.weight()) {
            self.alarm.set(cx, false, || self.describe_alarm());
            if self.weight() > quota.ceiling() {
                self.alarm.set(cx, true, || self.describe_alarm());
            }
        }
    }
}
