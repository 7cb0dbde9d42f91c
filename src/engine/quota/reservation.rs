//! Charging an entry to its authority's account, and releasing it.

use crate::engine::capacity::is_evictable;
use crate::engine::quota::table::AccountRef;
use crate::engine::write::reserve::Cost;
use crate::engine::{Authority, Entry, WriteTxn};
use crate::raw::thread_token;
use crate::types::{OverCeiling, Refusal};

/// An entry on its way into an account.
pub(in crate::engine) struct Reservation<'b, A> {
    pub(in crate::engine) account: AccountRef<'b, A>,
    /// The entry replaces one of the same account, and takes over its hold and its weight.
    pub(in crate::engine) inherits: bool,
    /// Or it replaces one of this other account.
    pub(in crate::engine) displaces: Option<AccountRef<'b, A>>,
    pub(in crate::engine) reserved: Cost,
}

impl<A> Reservation<'_, A> {
    /// An evictable predecessor passes on its stamp, and with that its ticket.
    #[inline(always)]
    pub(in crate::engine) fn owner_for<K, V>(
        &self,
        old: Option<Entry<'_, K, V, A>>,
        stamp: u32,
    ) -> (u64, u32) {
        let predecessor = old.filter(|&old| self.inherits && is_evictable(old));
        predecessor
            .and_then(Entry::owner)
            .unwrap_or((self.account.id(), stamp))
    }
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    /// Never zero, and unlikely to have been given to the same key before.
    #[inline(always)]
    pub(in crate::engine) fn next_stamp(&self) -> u32 {
        let stamps = &self.guard.private().stamps;
        stamps.set(stamps.get().wrapping_add(2));
        stamps
            .get()
            .wrapping_add(crate::engine::spread(thread_token().unwrap_or(0)))
            | 1
    }

    #[inline(always)]
    pub(in crate::engine) fn reserve_for_authority(
        &self,
        charge: &mut Reservation<'_, A>,
        load: Cost,
        old: Cost,
        others_pinned: u64,
    ) -> Result<(), Refusal> {
        let (account, capacity) = (charge.account, &self.engine.capacity);
        let quota = account.quota();
        let inherited = if charge.inherits {
            old
        } else {
            Cost::default()
        };
        let more = load.beyond(inherited);
        // Self-eviction cannot take pins, nor the entry itself.
        let immovable = account.pinned().saturating_sub(inherited.pinned) + load.weight;
        if more.weight > 0 && quota.is(OverCeiling::EvictOwn) && immovable > quota.ceiling() {
            return Err(Refusal::OverCeiling);
        }
        if self.floors_in_use()
            && load.weight > old.weight
            && others_pinned
                + self.protected_for_others(account, charge.displaces, old)
                + load.weight
                > capacity.max()
        {
            return Err(Refusal::FullOfFloors);
        }
        let mut pin_limit = quota.pin_budget();
        if quota.is(OverCeiling::EvictOwn) {
            pin_limit = pin_limit.min(quota.ceiling());
        }
        if !account.add_pinned(more.pinned, pin_limit) {
            return Err(if pin_limit < quota.pin_budget() {
                Refusal::OverCeiling
            } else {
                Refusal::OverPinBudget
            });
        }
        charge.reserved.pinned = more.pinned;
        let limit = if quota.is(OverCeiling::Refuse) {
            quota.ceiling()
        } else {
            u64::MAX
        };
        if !account.add_weight(more.weight, limit) {
            return Err(Refusal::OverCeiling);
        }
        charge.reserved.weight = more.weight;
        Ok(())
    }

    /// The weight that other accounts' floors protect, once the `displaced` one has lost `old`.
    #[inline(never)]
    fn protected_for_others(
        &self,
        account: AccountRef<'_, A>,
        displaced: Option<AccountRef<'_, A>>,
        old: Cost,
    ) -> u64 {
        let all = self.engine.capacity.protected();
        let others = all.saturating_sub(account.protected());
        displaced.map_or(others, |other| {
            others.saturating_sub(other.protected())
                + other.protected_without(old, other.quota().floor())
        })
    }

    /// An account that was `pressed` against its ceiling keeps its alarm.
    pub(in crate::engine) fn cancel_charge(&self, charge: Reservation<'_, A>, pressed: bool) {
        charge.account.subtract(charge.reserved);
        self.update_protection(charge.account);
        if !charge.inherits {
            charge.account.release();
        }
        if !pressed || charge.account.weight() == 0 {
            self.clear_account_alarm(charge.account);
        }
    }

    #[inline(always)]
    pub(in crate::engine) fn complete_charge(
        &self,
        charge: &Reservation<'_, A>,
        new: Entry<'g, K, V, A>,
        old: Option<Entry<'g, K, V, A>>,
    ) {
        let account = charge.account;
        match old {
            Some(old) if charge.inherits => account.subtract(Cost::of(old).beyond(Cost::of(new))),
            Some(old) => self.release_from_account(old),
            None => {}
        }
        self.update_protection(account);
        // This is read after the link: if it changes now, either we see that or its scan sees us.
        if old.is_none_or(|old| old.owner() != new.owner())
            && (account.keeps_tickets() || account.quota().needs_tickets())
        {
            self.issue_ticket(account, new);
        }
    }

    #[inline(never)]
    pub(in crate::engine) fn release_from_account(&self, entry: Entry<'g, K, V, A>) {
        let books = self.books();
        let account = books.of(entry).expect("an entry keeps its account open");
        account.subtract(Cost::of(entry));
        self.update_protection(account);
        account.release();
        self.clear_account_alarm(account);
    }
}
