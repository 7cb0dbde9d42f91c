//! Trades: evicting for an entry before it is linked, so that it can inherit from victims of its own
//! account. It takes one's reference and all their weight, and the account is written only for the
//! difference. With equal weights, the inserts of a busy authority thus do not write it at all.

use super::accounts::AccountRef;
use super::queue::EntryQueue;
use super::self_eviction::evict_own_from;
use crate::engine::capacity::{Cost, Delta};
use crate::engine::context::Context;
use crate::hint::cold_path;
use crate::raw::{Position, Unlinked};
use crate::types::RemovalCause;

/// The entries that were evicted for a new one. The cache still counts them.
#[derive(Clone, Copy, Default)]
pub(super) struct Trade {
    pub(super) evicted: Delta,
    /// Some were of its own account, so the entry has been charged.
    pub(super) has_inherited: bool,
}

/// Charges an entry of this `weight`, in place of `victims` of which there is at least one. Fails
/// if the account would grow past `limit`.
#[inline(always)]
fn inherit(account: AccountRef<'_>, weight: u64, victims: Delta, limit: u64) -> bool {
    let (freed, pinned) = (-victims.weight as u64, 0);
    match freed.checked_sub(weight) {
        Some(weight) => account.subtract(Cost { weight, pinned }),
        None if account.add_weight(weight - freed, limit) => {}
        None => return false,
    }
    // None of these is the last.
    (1..-victims.entries).for_each(|_| _ = account.release_ref());
    true
}

/// For an entry of this `weight`, in an account that is at its `ceiling` and evicts its own entries.
#[inline(never)]
pub(super) fn at_ceiling(account: AccountRef<'_>, weight: u64, ceiling: u64) -> Trade {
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
        let has_inherited = match evict_own_from::<true>(queue, ceiling, None, evict) {
            true if inherit(account, weight, evicted, ceiling) => true,
            true => continue,
            false => {
                cold_path();
                // A transaction will trim the account.
                evicted.entries != 0 && inherit(account, weight, evicted, u64::MAX)
            }
        };
        return Trade {
            evicted,
            has_inherited,
        };
    }
}

/// For an entry of this `weight`, in an account that is likely to have the policy's next victims.
#[inline(never)]
pub(super) fn for_room<'a>(
    account: AccountRef<'a>,
    weight: u64,
    unlink_victim: impl Fn(Context<'a>) -> Option<Unlinked<'a>>,
) -> Trade {
    let (cx, mut evicted, mut own) = (account.accounts.cx, Delta::default(), Delta::default());
    let Some(vacancy) = cx.capacity().vacancy(cx.guard.thread_number()) else {
        return Trade::default();
    };
    while weight as i64 + evicted.weight > vacancy.weight()
        && let Some(victim) = unlink_victim(cx)
    {
        let entry = victim.entry();
        evicted.remove(entry.weight());
        match entry.owner().is_some_and(|it| it.account == account.id()) {
            true => own.remove(entry.weight()),
            false => account.accounts.on_eviction(entry),
        }
        cx.retire(victim, RemovalCause::Size);
    }
    Trade {
        evicted,
        has_inherited: own.entries != 0 && inherit(account, weight, own, u64::MAX),
    }
}
