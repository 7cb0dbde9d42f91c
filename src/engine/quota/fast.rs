//! An account's part in the fast path, for an entry that is not pinned and replaces none.

use super::accounts::{AccountHandle, AccountRef, Accounts};
use super::queue::EntryQueue;
use super::reservation::{Charged, Reservation};
use super::self_eviction::{alarm_is_settled, evict_own_from};
use crate::engine::capacity::{Cost, Delta};
use crate::engine::expiry::reap::Expiry;
use crate::engine::txn::WriteTxn;
use crate::hint::cold_path;
use crate::raw::{Entry, Owner, Position, prefetch_to_write};
use crate::types::{OverCeiling, RemovalCause};

/// The share of its account that an entry has taken before it is linked. It must be completed or
/// cancelled.
#[must_use]
pub(crate) struct Charge<'a> {
    account: AccountRef<'a>,
    /// The account's entries that were evicted for it, and that the cache still counts.
    pub(crate) evicted: Delta,
}

impl<'a> Charge<'a> {
    /// `None`, with nothing taken, if the entry may be refused or floors may have a say.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new(handle: &'a AccountHandle<'_>, weight: u32) -> Option<Self> {
        let (account, weight) = (handle.get(), u64::from(weight));
        let quota = account.quota();
        let ceiling = quota.ceiling();
        if let Some(queue) = account.queue.get() {
            prefetch_to_write(queue);
        }
        if account.pinned() + weight > ceiling || account.accounts.has_floors() {
            cold_path();
            return None;
        }
        let mut evicted = Delta::default();
        if account.lacks_room_for(weight, ceiling) && quota.is(OverCeiling::EvictOwn) {
            evicted = trade(account, weight, ceiling);
        }
        if evicted.entries == 0 {
            if !handle.take_ref() {
                cold_path();
                return None;
            }
            if !quota.is(OverCeiling::Refuse) {
                account.add_weight_freely(weight);
            } else if !account.add_weight(weight, ceiling) {
                cold_path();
                account.discharge(Cost::default());
                return None;
            }
        }
        Some(Self { account, evicted })
    }

    #[inline(always)]
    pub(crate) fn accounts(&self) -> &'a Accounts<'a> {
        self.account.accounts
    }

    /// What the entry must record.
    #[inline(always)]
    pub(crate) fn new_owner(&self) -> Owner {
        self.account.new_owner()
    }

    #[inline(always)]
    pub(crate) fn has_traded(&self) -> bool {
        self.evicted.entries != 0
    }

    /// Takes in `new`, which has been linked. Returns false if a transaction must [`Self::resume`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn complete(&self, new: Entry<'_>) -> bool {
        let (account, quota) = (self.account, self.account.quota());
        // These are read after the link: if they change now, either we see that or its walk sees us.
        if account.keeps_queue() || quota.needs_queue() {
            EntryQueue::of(account).add(new);
        }
        if account.accounts.has_floors() {
            cold_path();
            return false;
        }
        if !account.alarm.is_raised() {
            return !account.lacks_room_for(0, quota.ceiling()) && !self.has_traded();
        }
        let weight = account.weight();
        (weight <= quota.ceiling() || !quota.is(OverCeiling::EvictOwn))
            && alarm_is_settled(account, weight, quota, self.has_traded())
    }

    /// Brings the account within its ceiling, sparing the `new` entry.
    pub(crate) fn resume(
        &self,
        txn: &WriteTxn<'_>,
        expiry: &Expiry,
        new: Option<Entry<'_>>,
    ) -> Charged<'a> {
        self.account.update_floor_weight();
        Charged::enforce_ceiling(txn, expiry, self.account, new, self.has_traded())
    }

    /// For an entry of this `weight` that was not linked.
    #[cold]
    pub(crate) fn cancel(self, txn: &WriteTxn<'_>, expiry: &Expiry, weight: u32) {
        txn.add_delta(self.evicted.entries, self.evicted.weight);
        txn.flush();
        Reservation::of_new(self.account, Cost::new(weight, false)).cancel(self.has_traded());
        self.resume(txn, expiry, None).review_alarm(txn, expiry);
    }
}

/// Evicts entries of an account that is at its `ceiling`, for one of this `weight`, and returns them.
/// If there were any, the new entry has been charged: it inherits a victim's reference and all their
/// weight, so the account is written only for the difference.
#[inline(never)]
fn trade(account: AccountRef<'_>, weight: u64, ceiling: u64) -> Delta {
    let (queue, mut evicted) = (EntryQueue::of(account), Delta::default());
    loop {
        let evict = |position: &Position<'_>| {
            let plain = position.entry().filter(|victim| !victim.has_attachment());
            let Some(victim) = plain.and_then(|_| position.remove()) else {
                return false;
            };
            evicted.remove(victim.entry().weight());
            account.accounts.cx.retire(victim, RemovalCause::Quota);
            true
        };
        let has_evicted = evict_own_from::<true>(queue, ceiling, None, evict);
        let (freed, victims) = (-evicted.weight as u64, -evicted.entries as u64);
        if freed >= weight {
            account.subtract(Cost {
                weight: freed - weight,
                pinned: 0,
            });
        } else if !has_evicted {
            cold_path();
            // A transaction will trim the account.
            account.add_weight_freely(if victims > 0 { weight - freed } else { 0 });
        } else if !account.add_weight(weight - freed, ceiling) {
            continue;
        }
        // None of these is the last.
        (1..victims).for_each(|_| _ = account.release_ref());
        return evicted;
    }
}
