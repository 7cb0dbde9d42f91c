//! An entry's share of its authority's account, taken before the entry is linked.
//!
//! Eviction cannot undo a pin or a ceiling that refuses, so those must be settled beforehand.

use super::accounts::{AccountHandle, AccountRef};
use super::queue::EntryQueue;
use super::self_eviction::{enforce_ceiling_once, review_alarm};
use crate::engine::capacity::Cost;
use crate::engine::expiry::reap::Expiry;
use crate::engine::txn::WriteTxn;
use crate::raw::{Entry, Owner};
use crate::types::{OverCeiling, Refusal};

/// It must be committed or cancelled.
#[must_use]
pub(crate) struct Reservation<'a> {
    account: AccountRef<'a>,
    /// The entry replaces one of the same account, and takes over its reference and its weight.
    inherits: bool,
    reserved: Cost,
}

impl<'a> Reservation<'a> {
    /// Begins one for an entry that is to replace `old`. `None` if the account has closed.
    #[inline(always)]
    pub(crate) fn begin(handle: &'a AccountHandle<'_>, old: Option<Entry<'_>>) -> Option<Self> {
        let account = handle.get();
        let inherits = old
            .and_then(Entry::owner)
            .is_some_and(|owner| owner.account == account.id());
        (inherits || handle.take_ref()).then_some(Self {
            account,
            inherits,
            reserved: Cost::default(),
        })
    }

    /// For an entry that replaces none, and has taken a reference and the `reserved` cost already.
    pub(super) fn of_new(account: AccountRef<'a>, reserved: Cost) -> Self {
        Self {
            account,
            inherits: false,
            reserved,
        }
    }

    /// What the entry records. An evictable predecessor passes on its place in the account's queue.
    #[inline(always)]
    pub(crate) fn owner(&self, old: Option<Entry<'_>>) -> Owner {
        let predecessor = old.filter(|old| self.inherits && old.is_evictable());
        let new = || self.account.new_owner();
        predecessor.and_then(Entry::owner).unwrap_or_else(new)
    }

    /// Takes what an entry of cost `new` needs beyond the `old` one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn reserve(&mut self, new: Cost, old: Option<Entry<'_>>) -> Result<(), Refusal> {
        let (account, quota) = (self.account, self.account.quota());
        let inherited = old
            .filter(|_| self.inherits)
            .map(Cost::of)
            .unwrap_or_default();
        let more = new.beyond(inherited);
        // Self-eviction cannot take pins, nor the entry itself.
        let immovable = account.pinned().saturating_sub(inherited.pinned) + new.weight;
        if immovable > quota.ceiling() && more.weight > 0 && quota.is(OverCeiling::EvictOwn) {
            return Err(Refusal::OverCeiling);
        }
        if account.accounts.has_floors() && !fits_beside_floors(account, self.inherits, new, old) {
            return Err(Refusal::FullOfFloors);
        }
        if more.pinned > 0 {
            reserve_pins(account, more.pinned)?;
            self.reserved.pinned = more.pinned;
        }
        let limit = if quota.is(OverCeiling::Refuse) {
            quota.ceiling()
        } else {
            u64::MAX
        };
        if !account.add_weight(more.weight, limit) {
            return Err(Refusal::OverCeiling);
        }
        self.reserved.weight = more.weight;
        Ok(())
    }

    /// Gives everything back. An account that is `at_ceiling` keeps its alarm.
    #[cold]
    pub(crate) fn cancel(self, at_ceiling: bool) -> Charged<'a> {
        let account = self.account;
        account.subtract(self.reserved);
        account.update_floor_weight();
        if !self.inherits {
            account.release();
        }
        if !at_ceiling || account.weight() == 0 {
            account.clear_alarm_if_ended();
        }
        Charged {
            account,
            at_ceiling,
        }
    }

    /// Charges `new`, which has been linked in place of `old`, and keeps the account to its ceiling.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn commit(
        self,
        txn: &WriteTxn<'_>,
        expiry: &Expiry,
        new: Entry<'_>,
        old: Option<Entry<'_>>,
    ) -> Charged<'a> {
        let account = self.account;
        match old {
            Some(old) if self.inherits => account.subtract(Cost::of(old).beyond(Cost::of(new))),
            Some(old) => account.accounts.on_removal(old),
            None => {}
        }
        account.update_floor_weight();
        // This is read after the link: if it changes now, either we see that or its walk sees us.
        if old.is_none_or(|old| old.owner() != new.owner())
            && (account.keeps_queue() || account.quota().needs_queue())
        {
            EntryQueue::of(account).add(new);
        }
        Charged::enforce_ceiling(txn, expiry, account, Some(new), false)
    }
}

/// An account after a write to it, whose alarm is yet to be looked at.
pub(crate) struct Charged<'a> {
    account: AccountRef<'a>,
    /// It has evicted entries of its own, or refused one.
    pub(crate) at_ceiling: bool,
}

impl<'a> Charged<'a> {
    #[inline(always)]
    pub(super) fn enforce_ceiling(
        txn: &WriteTxn<'_>,
        expiry: &Expiry,
        account: AccountRef<'a>,
        new: Option<Entry<'_>>,
        mut at_ceiling: bool,
    ) -> Self {
        while account.weight() > account.quota().ceiling()
            && let Some(has_evicted) = enforce_ceiling_once(txn, expiry, account, new)
        {
            at_ceiling |= has_evicted;
        }
        Self {
            account,
            at_ceiling,
        }
    }

    #[inline(always)]
    pub(crate) fn review_alarm(&self, txn: &WriteTxn<'_>, expiry: &Expiry) {
        review_alarm(txn, expiry, self.account, self.at_ceiling);
    }
}

#[cold]
fn reserve_pins(account: AccountRef<'_>, weight: u64) -> Result<(), Refusal> {
    let quota = account.quota();
    let (limit, refusal) =
        match quota.is(OverCeiling::EvictOwn) && quota.ceiling() < quota.pin_budget() {
            true => (quota.ceiling(), Refusal::OverCeiling),
            false => (quota.pin_budget(), Refusal::OverPinBudget),
        };
    account
        .add_pinned(weight, limit)
        .then_some(())
        .ok_or(refusal)
}

/// Whether `new` fits beside the floors of the other accounts, once `old` has left its own.
#[inline(never)]
fn fits_beside_floors(
    account: AccountRef<'_>,
    inherits: bool,
    new: Cost,
    old: Option<Entry<'_>>,
) -> bool {
    let (capacity, old_cost) = (
        account.accounts.cx.capacity(),
        old.map(Cost::of).unwrap_or_default(),
    );
    let mut others = capacity
        .floor_weight()
        .saturating_sub(account.floor_weight());
    if let Some(handle) = old
        .filter(|_| !inherits)
        .and_then(|old| account.accounts.of(old))
    {
        let displaced = handle.get();
        others = others.saturating_sub(displaced.floor_weight())
            + displaced.floor_weight_without(old_cost, displaced.quota().floor());
    }
    new.weight <= old_cost.weight || capacity.fits_beside_floors(new, old_cost, others)
}
