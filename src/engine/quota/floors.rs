//! Eviction for room in a cache where some authorities have floors.

use super::accounts::{AccountRef, Accounts};
use super::self_eviction::{Eviction, evict_above, evict_own};
use crate::engine::capacity::Coverage;
use crate::engine::eviction::policy::Policy;
use crate::engine::txn::WriteTxn;
use crate::raw::{Entry, Position};
use crate::types::{OverCeiling, RemovalCause};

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
        Some(Self {
            txn,
            accounts,
            policy,
        })
    }

    pub(crate) fn may_evict(self, entry: Entry<'_>) -> bool {
        (self.accounts.of(entry))
            .is_some_and(|handle| handle.get().weight() > handle.get().quota().floor())
    }

    /// Returns false if the victim has gone, or come under its floor, since it was chosen.
    pub(crate) fn evict(self, victim: &Position<'g>) -> bool {
        let handle = victim.entry().and_then(|entry| self.accounts.of(entry));
        handle.is_some_and(|handle| {
            self.evict_above(handle.get(), handle.get().quota().floor(), victim)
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
        account.weight() > level
            && evict_own(account, level, Some(new), |victim| {
                self.evict_above(account, level, victim)
            })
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
