//! Evicting an authority's own entries, and the alarm of one that is at or over its ceiling.

use super::account::SharedQuota;
use super::accounts::{AccountRef, Spared};
use super::queue::EntryQueue;
use crate::engine::eviction::recency::take_reads;
use crate::engine::expiry::reap::Expiry;
use crate::engine::txn::WriteTxn;
use crate::hint::cold_path;
use crate::raw::{Entry, Position};
use crate::types::{OverCeiling, RemovalCause};

/// How many recently read entries one self-eviction passes over at most.
const SECOND_CHANCES: usize = 32;

/// What came of an attempt to evict one entry.
#[derive(PartialEq)]
pub(super) enum Eviction {
    Done,
    /// The account is not above the level.
    NotNeeded,
    /// Another thread removed the victim first. Its weight was subtracted twice for a while.
    Overtaken,
}

/// Evicts the entry at `victim` if its account is above `level`.
#[inline]
pub(super) fn evict_above<'g>(
    txn: &WriteTxn<'g>,
    account: AccountRef<'_>,
    level: u64,
    victim: &Position<'g>,
    cause: RemovalCause,
) -> Eviction {
    let Some(entry) = victim.entry() else {
        return Eviction::NotNeeded;
    };
    let unlinked = match account.unlink_above(level, entry, || txn.unlink(victim)) {
        Ok(unlinked) => unlinked,
        Err(Spared::NotNeeded) => return Eviction::NotNeeded,
        Err(Spared::Overtaken) => return Eviction::Overtaken,
    };
    txn.discard_uncharged(unlinked, cause);
    if cause != RemovalCause::Quota || account.weight() == 0 {
        account.clear_alarm_if_ended();
    }
    Eviction::Done
}

/// Has `evict` take the account's oldest entry that was not read lately, while the account is above
/// `level`. Returns whether it did.
#[inline]
pub(super) fn evict_own<'a>(
    account: AccountRef<'a>,
    level: u64,
    sparing: Option<Entry<'_>>,
    evict: impl FnMut(&Position<'a>) -> bool,
) -> bool {
    evict_own_from::<false>(EntryQueue::of(account), level, sparing, evict)
}

/// [`evict_own`], with the account's `queue`. If this `IS_TRADE`, it pops ahead, and gives up at a
/// victim that `evict` leaves in the cache.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn evict_own_from<'a, const IS_TRADE: bool>(
    queue: EntryQueue<'a>,
    level: u64,
    sparing: Option<Entry<'_>>,
    mut evict: impl FnMut(&Position<'a>) -> bool,
) -> bool {
    let account = queue.account;
    let (mut chances, mut spared) = (SECOND_CHANCES, 0);
    let pop = || match IS_TRADE {
        true => queue.pop_ahead(),
        false => queue.pop(),
    };
    while let Some(id) = pop() {
        loop {
            let position = queue.locate(id);
            let Some(entry) = position.entry() else { break };
            if Some(entry) == sparing {
                cold_path();
                spared += 1;
                queue.put_back(id);
                // A walk after a change of quota can enqueue a new entry twice, hence the count.
                if queue.len() <= 1 || spared > 2 * SECOND_CHANCES {
                    return false;
                }
                break;
            }
            if chances > 0 && take_reads(entry) {
                chances -= 1;
                queue.put_back(id);
                break;
            }
            if evict(&position) {
                return true;
            }
            cold_path();
            // Otherwise a successor may have inherited the id.
            if entry.is_linked() {
                queue.put_back(id);
                // An insert that missed the id meanwhile has left its excess to us.
                if IS_TRADE || account.weight() <= level {
                    return false;
                }
                break;
            }
        }
    }
    false
}

/// One step toward the ceiling, for an account that evicts its own entries. Returns `None` if there
/// is none to take, and else whether it evicted; it may have reaped instead.
#[inline(never)]
pub(super) fn enforce_ceiling_once(
    txn: &WriteTxn<'_>,
    expiry: &Expiry,
    account: AccountRef<'_>,
    sparing: Option<Entry<'_>>,
) -> Option<bool> {
    let quota = account.quota();
    if account.weight() <= quota.ceiling() || !quota.is(OverCeiling::EvictOwn) {
        return None;
    }
    if expiry.reap_some(txn) {
        return Some(false);
    }
    let evict = |sparing| {
        let level = quota.ceiling();
        evict_own(account, level, sparing, |victim| {
            evict_above(txn, account, level, victim, RemovalCause::Quota) == Eviction::Done
        })
    };
    // A pin that raced with this write may have missed its id, and left it no room.
    let is_crowded_out = |own: Entry<'_>| {
        own.is_evictable() && account.pinned() + u64::from(own.weight()) > quota.ceiling()
    };
    // The second round spares nothing.
    for sparing in [sparing, None] {
        if evict(sparing) {
            return Some(true);
        }
        sparing.filter(|&own| is_crowded_out(own))?;
    }
    None
}

/// Raises or clears the account's alarm. It is `at_ceiling` if that has just been enforced.
#[inline(always)]
pub(super) fn review_alarm(
    txn: &WriteTxn<'_>,
    expiry: &Expiry,
    account: AccountRef<'_>,
    at_ceiling: bool,
) {
    if !alarm_is_settled(account, account.weight(), account.quota(), at_ceiling) {
        change_alarm(txn, expiry, account, at_ceiling);
    }
}

/// Whether the alarm needs no change, by a `weight` that was just read. A flood finds it raised
/// on every insert.
#[inline(always)]
pub(super) fn alarm_is_settled(
    account: AccountRef<'_>,
    weight: u64,
    quota: &SharedQuota,
    at_ceiling: bool,
) -> bool {
    match account.alarm.is_raised() {
        true => weight > 0 && (at_ceiling || !quota.ends_alarm_at(weight)),
        false => !at_ceiling && weight <= quota.ceiling(),
    }
}

#[inline(never)]
fn change_alarm(txn: &WriteTxn<'_>, expiry: &Expiry, account: AccountRef<'_>, at_ceiling: bool) {
    let quota = account.quota();
    if at_ceiling && account.weight() > 0 {
        account.alarm.set(txn.cx, true, || account.describe_alarm());
        if account.weight() > 0 {
            return;
        }
    }
    // Under self-eviction, an excess is another insert that is about to mend it.
    let is_over = || account.weight() > quota.ceiling() && !quota.is(OverCeiling::EvictOwn);
    account.alarm.follow(
        txn.cx,
        || expiry.reap_some_and_flush(txn),
        || {
            let lingers = account.alarm.is_raised() && !quota.ends_alarm_at(account.weight());
            (is_over() || lingers, || account.describe_alarm())
        },
    );
}
