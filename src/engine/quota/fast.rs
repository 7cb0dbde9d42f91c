//! An account's part in the fast path, for an entry that is not pinned and replaces none.

use super::account::SharedQuota;
use super::accounts::{AccountHandle, AccountRef, Accounts};
use super::queue::EntryQueue;
use super::reservation::{Charged, Reservation};
use super::self_eviction::alarm_is_settled;
use super::trade::{self, Trade};
use crate::engine::capacity::{Cost, Delta};
use crate::engine::context::Context;
use crate::engine::expiry::reap::Expiry;
use crate::engine::txn::WriteTxn;
use crate::hint::cold_path;
use crate::raw::{Entry, Owner, Unlinked, prefetch};
use crate::types::OverCeiling;

/// The share of its account that an entry has taken before it is linked. It must be completed or
/// cancelled.
#[must_use]
pub(crate) struct Charge<'a> {
    account: AccountRef<'a>,
    /// The entries that were evicted for it, and that the cache still counts.
    pub(crate) evicted: Delta,
    /// They were evicted for the account's ceiling, and not for room.
    pub(crate) at_ceiling: bool,
}

impl<'a> Charge<'a> {
    /// `None`, with nothing taken, if the entry may be refused or floors may have a say. This may
    /// evict for it: the account's own entries, or those of `unlink_victim`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new(
        handle: &'a AccountHandle<'_>,
        weight: u32,
        unlink_victim: impl Fn(Context<'a>) -> Option<Unlinked<'a>>,
    ) -> Option<Self> {
        let (account, weight) = (handle.get(), u64::from(weight));
        let quota = account.quota();
        let ceiling = quota.ceiling();
        if let Some(queue) = account.queue.get() {
            // Not to write: once it has stripes, all threads only read this line.
            prefetch(queue);
        }
        if account.pinned() + weight > ceiling || account.accounts.has_floors() {
            cold_path();
            return None;
        }
        let (mut traded, mut at_ceiling) = (Trade::default(), false);
        if account.lacks_room_for(weight, ceiling) && quota.is(OverCeiling::EvictOwn) {
            traded = trade::at_ceiling(account, weight, ceiling);
            at_ceiling = traded.has_inherited;
        } else if account.accounts.cx.thread().last_victim_account.get() == account.hash()
            && !quota.is(OverCeiling::Refuse)
        {
            cold_path();
            traded = trade::for_room(account, weight, unlink_victim);
        }
        let evicted = traded.evicted;
        if !traded.has_inherited && !add_entry(handle, weight, quota) {
            cold_path();
            (account.accounts.cx.capacity()).apply_delta(evicted.entries, evicted.weight);
            return None;
        }
        Some(Self {
            account,
            evicted,
            at_ceiling,
        })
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
            return !account.lacks_room_for(0, quota.ceiling()) && !self.at_ceiling;
        }
        let weight = account.weight();
        (weight <= quota.ceiling() || !quota.is(OverCeiling::EvictOwn))
            && alarm_is_settled(account, weight, quota, self.at_ceiling)
    }

    /// Brings the account within its ceiling, sparing the `new` entry.
    pub(crate) fn resume(
        &self,
        txn: &WriteTxn<'_>,
        expiry: &Expiry,
        new: Option<Entry<'_>>,
    ) -> Charged<'a> {
        self.account.update_floor_weight();
        Charged::enforce_ceiling(txn, expiry, self.account, new, self.at_ceiling)
    }

    /// For an entry of this `weight` that was not linked.
    #[cold]
    pub(crate) fn cancel(self, txn: &WriteTxn<'_>, expiry: &Expiry, weight: u32) {
        txn.add_delta(self.evicted.entries, self.evicted.weight);
        txn.flush();
        Reservation::of_new(self.account, Cost::new(weight, false)).cancel(self.at_ceiling);
        self.resume(txn, expiry, None).review_alarm(txn, expiry);
    }
}

/// Takes a reference and `weight`. Fails if the account has closed, or its ceiling refuses.
#[inline(always)]
fn add_entry(handle: &AccountHandle<'_>, weight: u64, quota: &SharedQuota) -> bool {
    let account = handle.get();
    if !handle.take_ref() {
        return false;
    }
    if !quota.is(OverCeiling::Refuse) {
        account.add_weight_freely(weight);
    } else if !account.add_weight(weight, quota.ceiling()) {
        cold_path();
        account.discharge(Cost::default());
        return false;
    }
    true
}
