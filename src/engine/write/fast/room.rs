//! Making room for an entry on the fast path.

use crate::engine::capacity::{Delta, Filled};
use crate::engine::context::Context;
use crate::engine::eviction::hand::Wanted;
use crate::engine::parts::Parts;
use crate::engine::quota::accounts::{AccountHandle, Accounts};
use crate::engine::quota::fast::Charge;
use crate::hint::cold_path;
use crate::raw::{Entry, Shape, Unlinked};
use crate::types::RemovalCause;

/// What is left for a transaction to do.
#[derive(Clone, Copy)]
pub(super) struct Unsettled {
    pub(super) delta: Delta,
    /// The policy has yet to take the entry in.
    pub(super) joins_policy: bool,
}

impl Unsettled {
    #[inline(always)]
    pub(super) fn new(entry: Entry<'_>) -> Self {
        Self {
            delta: Delta {
                entries: 1,
                weight: entry.weight().into(),
            },
            joins_policy: true,
        }
    }
}

/// Returns the victim's weight.
#[inline(always)]
fn evict(cx: Context<'_>, accounts: Option<&Accounts<'_>>, victim: Unlinked<'_>) -> u32 {
    let weight = victim.entry().weight();
    if let Some(accounts) = accounts {
        accounts.on_eviction(victim.entry());
    }
    cx.retire(victim, RemovalCause::Size);
    weight
}

/// Evicts until `new` fits, counts it, and gives it to the policy. If it `IS_USUAL`, it has the usual
/// shape, and its victims are expected to have that too.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn make_room<const IS_USUAL: bool>(
    parts: &Parts,
    cx: Context<'_>,
    new: Entry<'_>,
    accounts: Option<&Accounts<'_>>,
    mut rest: Unsettled,
) -> Result<(), Unsettled> {
    match evict_and_count::<IS_USUAL>(parts, cx, new, accounts, &mut rest.delta) {
        Some(Filled::Spare) => {
            admit(parts, cx, new, rest);
            Ok(())
        }
        filled => after_shared_count(parts, cx, new, accounts, rest, filled),
    }
}

/// The rest of [`make_room`], where the thread's spare room has not taken the whole change.
#[inline(never)]
fn after_shared_count(
    parts: &Parts,
    cx: Context<'_>,
    new: Entry<'_>,
    accounts: Option<&Accounts<'_>>,
    mut rest: Unsettled,
    mut filled: Option<Filled>,
) -> Result<(), Unsettled> {
    // Another insert took the room. A transaction would leave free room behind, for which more
    // inserts would then compete.
    while filled == Some(Filled::Partly) && rest.delta.weight > 0 {
        filled = evict_and_count::<false>(parts, cx, new, accounts, &mut rest.delta);
    }
    if matches!(filled, None | Some(Filled::Partly)) || parts.alarms.would_change(cx) {
        return Err(rest);
    }
    admit(parts, cx, new, rest);
    parts.resize(cx, 1);
    Ok(())
}

#[inline(always)]
fn admit(parts: &Parts, cx: Context<'_>, new: Entry<'_>, rest: Unsettled) {
    if rest.joins_policy {
        parts.policy.on_insert(cx, new);
    }
}

/// Leaves in `delta` what it has not counted. `None` if making room needs a transaction.
#[cfg_attr(not(debug_assertions), inline(always))]
fn evict_and_count<const IS_USUAL: bool>(
    parts: &Parts,
    cx: Context<'_>,
    new: Entry<'_>,
    accounts: Option<&Accounts<'_>>,
    delta: &mut Delta,
) -> Option<Filled> {
    let vacancy = cx.capacity().vacancy(cx.guard.thread_number())?;
    let is_suitable = |victim: Entry<'_>| {
        (!IS_USUAL || victim.has_shape(Shape::usual(accounts.is_some())))
            && victim.is_evictable_value()
            && victim != new
    };
    while delta.weight > vacancy.weight() {
        let weight = match parts
            .policy
            .unlink_victim_at_hand(cx, new.hash(), is_suitable)
        {
            Some(victim) => evict(cx, accounts, victim),
            None => {
                cold_path();
                evict_next_victim(parts, cx, accounts, new)?
            }
        };
        delta.remove(weight);
    }
    Some(cx.capacity().fill(vacancy, delta))
}

/// Its weight. `None` if there is no victim, another thread has taken it, or it needs a transaction.
#[inline(never)]
fn evict_next_victim(
    parts: &Parts,
    cx: Context<'_>,
    accounts: Option<&Accounts<'_>>,
    new: Entry<'_>,
) -> Option<u32> {
    if parts.policy.may_reject(cx, new) {
        return None;
    }
    Some(evict(
        cx,
        accounts,
        unlink_next_victim(parts, cx, Some(new))?,
    ))
}

#[inline(never)]
fn unlink_next_victim<'g>(
    parts: &Parts,
    cx: Context<'g>,
    sparing: Option<Entry<'_>>,
) -> Option<Unlinked<'g>> {
    let wanted = Wanted {
        is_eligible: |entry: Entry<'_>| entry.is_evictable() && Some(entry) != sparing,
        is_listed: &|entry, _| entry.is_evictable(),
    };
    let position = parts.policy.next_victim(cx, &wanted)?;
    parts.review_search(cx);
    (position.entry()).filter(|victim| !victim.has_attachment() && !victim.is_pinned())?;
    position.remove()
}

/// Charges `account` for an entry of this `hash` and `weight`, which is yet to be linked.
#[inline(always)]
pub(crate) fn charge<'a>(
    parts: &Parts,
    account: &'a AccountHandle<'_>,
    hash: u32,
    weight: u32,
) -> Option<Charge<'a>> {
    Charge::new(account, weight, move |cx| {
        let policy = &parts.policy;
        let at_hand = policy.unlink_victim_at_hand(cx, hash, |victim| victim.is_evictable_value());
        if at_hand.is_some() || policy.may_reject_weight(cx, weight) {
            return at_hand;
        }
        policy.forget_miss(hash);
        unlink_next_victim(parts, cx, None)
    })
}
