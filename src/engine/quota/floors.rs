//! Eviction for room in a cache where some authorities have floors.

use super::accounts::{AccountRef, Accounts};
use super::self_eviction::{Eviction, evict_above, evict_own};
use crate::engine::capacity::Coverage;
use crate::engine::eviction::policy::Policy;
use crate::engine::segments::spread;
use crate::engine::txn::WriteTxn;
use crate::raw::{Entry, Position};
use crate::types::{OverCeiling, RemovalCause};

/// An account whose excess over its floor is under this part of its weight is barely above it.
const BARELY: u64 = 16;

/// Whether the summary of evictable entries should have `entry`. Of an account that is barely above
/// its floor it has only the share that is `enough`, in parts of 2^32, since all of them will stop
/// being evictable together.
pub(crate) fn is_listed(accounts: Option<&Accounts<'_>>, entry: Entry<'_>, enough: u64) -> bool {
    let is_listed_by = |account: AccountRef<'_>| {
        let excess = account.weight().saturating_sub(account.quota().floor());
        let lot = u64::from(spread(u64::from(entry.hash()) ^ enough));
        excess > account.weight() / BARELY || (excess > 0 && lot < enough)
    };
    entry.is_evictable()
        && accounts
            .is_none_or(|accounts| accounts.of(entry).is_some_and(|it| is_listed_by(it.get())))
}

/// The floors that one write respects.
#[derive(Clone, Copy)]
pub(crate) struct Floors<'t, 'g> {
    txn: &'t WriteTxn<'g>,
    accounts: &'g Accounts<'g>,
    policy: &'t Policy,
}

impl<'t, 'g> Floors<'t, 'g> {
    /// `None` if no authority has ever had one.
    #[inline(always)]
    pub(crate) fn of(txn: &'t WriteTxn<'g>, policy: &'t Policy) -> Option<Self> {
        let accounts = txn.accounts.filter(|accounts| accounts.has_floors())?;
        Some(Self::new(txn, accounts, policy))
    }

    #[inline(always)]
    pub(super) fn new(
        txn: &'t WriteTxn<'g>,
        accounts: &'g Accounts<'g>,
        policy: &'t Policy,
    ) -> Self {
        Self {
            txn,
            accounts,
            policy,
        }
    }

    pub(crate) fn may_evict(self, entry: Entry<'_>) -> bool {
        (self.accounts.of(entry))
            .is_some_and(|handle| handle.get().weight() > handle.get().quota().floor())
    }

    /// Returns false if the victim has gone, or come under its floor, since it was chosen.
    pub(crate) fn evict(self, victim: &Position<'g>, sparing: Option<Entry<'_>>) -> bool {
        let Some(handle) = victim.entry().and_then(|entry| self.accounts.of(entry)) else {
            return false;
        };
        let (account, floor) = (handle.get(), handle.get().quota().floor());
        // A summary has only a few entries of such an account, which stand for all the others.
        let stands_in =
            floor > 0 && self.policy.has_summary(self.txn.cx.guard) && victim.entry() != sparing;
        if stands_in && self.evict_own(account, sparing) {
            (victim.entry().into_iter()).for_each(|entry| self.policy.spare(entry));
            return true;
        }
        self.evict_above(account, floor, victim)
    }

    /// Evicts an entry from the queue of `account`, if that is above its floor.
    pub(super) fn evict_own(self, account: AccountRef<'_>, sparing: Option<Entry<'_>>) -> bool {
        self.evict_own_above(account, account.quota().floor(), sparing)
    }

    fn evict_own_above(
        self,
        account: AccountRef<'_>,
        level: u64,
        sparing: Option<Entry<'_>>,
    ) -> bool {
        account.weight() > level
            && evict_own(account, level, sparing, |victim| {
                self.evict_above(account, level, victim)
            })
    }

    /// When pins and floors cover all of the cache, or nearly, the hand would walk far in vain.
    /// The authority of `new` then gives up an entry of its own. Returns whether it did.
    pub(crate) fn evict_own_if_mostly_unevictable(self, new: Entry<'_>) -> bool {
        let Some(handle) = self.accounts.of(new) else {
            return false;
        };
        let account = handle.get();
        let level = match self.txn.cx.capacity().coverage() {
            Coverage::Beyond => 0,
            Coverage::NearlyAll => account.quota().floor(),
            Coverage::Part => return false,
        };
        self.evict_own_above(account, level, Some(new))
    }

    fn evict_above<'p>(self, account: AccountRef<'_>, level: u64, victim: &Position<'p>) -> bool
    where
        'g: 'p,
    {
        let eviction = evict_above(self.txn, account, level, victim, RemovalCause::Size);
        if let (Eviction::Overtaken, Some(entry)) = (&eviction, victim.entry()) {
            self.take_back_room(account, entry.weight().into());
        }
        eviction == Eviction::Done
    }

    /// While an overtaken victim was subtracted twice, inserts may have used that `room` to pass
    /// the ceiling.
    #[cold]
    fn take_back_room(self, account: AccountRef<'_>, room: u64) {
        let quota = account.quota();
        let level = quota.ceiling().max(account.weight().saturating_sub(room));
        let is_foreign = |entry: Entry<'_>| {
            entry
                .owner()
                .is_none_or(|owner| owner.account != account.id())
        };
        while !quota.is(OverCeiling::Report)
            && account.weight() > level
            && let Some(victim) = self.policy.next_cold(self.txn.cx, Some(&is_foreign))
        {
            evict_above(self.txn, account, level, &victim, RemovalCause::Quota);
        }
    }
}
