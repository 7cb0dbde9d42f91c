//! Accounting for an entry that the fast path has linked.

use super::plan::Plan;
use super::room::{Unsettled, make_room};
use crate::engine::capacity::Delta;
use crate::engine::context::Context;
use crate::engine::parts::Parts;
use crate::engine::quota::fast::Charge;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::engine::write::commit::conclude;
use crate::engine::write::watch;
use crate::hint::cold_path;
use crate::raw::{Entry, Shape};
use crate::types::{Authority, Outcome};

/// For an entry of weight 1 that has taken no other's place. In a full cache it takes that of such
/// a victim, which changes no count.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn settle_uniform<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    new: Entry<'_>,
    plan: Plan,
) -> Outcome {
    engine.parts.expiry.on_link(cx, new, None);
    // The count is read after the link, as in every insert.
    if cx.capacity().is_exactly_full() {
        let is_like_new = |victim: Entry<'_>| victim.has_only_deadline() && victim != new;
        if engine.parts.policy.trade(cx, new, is_like_new) {
            return Outcome::Stored;
        }
    }
    cold_path();
    if engine.parts.policy.watches_links() {
        let rest = (Unsettled::new(new), Outcome::Stored);
        return finish(engine, cx, None, new, plan.time(), rest);
    }
    settle_new(engine, cx, new, plan)
}

/// For an entry that has taken no other's place, in a cache without authorities.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn settle_new<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    new: Entry<'_>,
    plan: Plan,
) -> Outcome {
    #[inline(never)]
    fn try_settle<const IS_USUAL: bool>(
        parts: &Parts,
        cx: Context<'_>,
        new: Entry<'_>,
    ) -> Result<(), Unsettled> {
        if IS_USUAL && !new.has_shape(Shape::usual(false)) {
            cold_path();
            return try_settle::<false>(parts, cx, new);
        }
        let cx = parts.rebind(cx);
        parts.expiry.on_link(cx, new, None);
        make_room::<IS_USUAL>(parts, cx, new, None, Unsettled::new(new))
    }
    match try_settle::<true>(&engine.parts, cx, new) {
        Ok(()) => Outcome::Stored,
        Err(rest) => finish(engine, cx, None, new, plan.time(), (rest, Outcome::Stored)),
    }
}

/// For an entry that weighs `growth` more than the fresh one that it has replaced.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn settle_replacement<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    new: Entry<'_>,
    plan: Plan,
    growth: i64,
) {
    #[inline(never)]
    fn try_settle(
        parts: &Parts,
        cx: Context<'_>,
        new: Entry<'_>,
        weight: i64,
    ) -> Result<(), Unsettled> {
        let rest = Unsettled {
            delta: Delta { entries: 0, weight },
            joins_policy: false,
        };
        make_room::<false>(parts, parts.rebind(cx), new, None, rest)
    }
    if let Err(rest) = try_settle(&engine.parts, cx, new, growth) {
        finish(
            engine,
            cx,
            None,
            new,
            plan.time(),
            (rest, Outcome::Replaced),
        );
    }
}

/// For an entry that has taken no other's place, and has been charged to its account.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn settle_charged<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    charge: &Charge<'_>,
    new: Entry<'_>,
    plan: Plan,
) -> Outcome {
    #[inline(never)]
    fn try_settle<const IS_USUAL: bool>(
        parts: &Parts,
        charge: &Charge<'_>,
        new: Entry<'_>,
    ) -> Result<(), Unsettled> {
        if IS_USUAL && !new.has_shape(Shape::usual(true)) {
            cold_path();
            return try_settle::<false>(parts, charge, new);
        }
        let (accounts, mut rest) = (charge.accounts(), Unsettled::new(new));
        let cx = parts.rebind(accounts.context());
        parts.expiry.on_link(cx, new, None);
        rest.delta += charge.evicted;
        // An authority that recycles its own entries must not push others through probation.
        rest.joins_policy = !charge.at_ceiling;
        match charge.complete(new) {
            true => make_room::<IS_USUAL>(parts, cx, new, Some(accounts), rest),
            false => Err(rest),
        }
    }
    match try_settle::<true>(&engine.parts, charge, new) {
        Ok(()) => Outcome::Stored,
        Err(rest) => finish(
            engine,
            cx,
            Some(charge),
            new,
            plan.time(),
            (rest, Outcome::Stored),
        ),
    }
}

/// For an entry of this `weight` that has been charged, but whose key another write has taken.
#[cold]
#[inline(never)]
pub(crate) fn cancel_charge<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    charge: Charge<'_>,
    weight: u32,
) {
    engine.transact(cx.guard, |txn| {
        charge.cancel(txn, &engine.parts.expiry, weight)
    });
}

/// Does the `rest` in a transaction.
#[inline(never)]
fn finish<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    charge: Option<&Charge<'_>>,
    new: Entry<'_>,
    now: Option<i64>,
    (rest, outcome): (Unsettled, Outcome),
) -> Outcome {
    engine.transact(cx.guard, |txn| {
        txn.assume_time(now);
        finish_in(&engine.parts, txn, charge, new, rest, outcome)
    })
}

fn finish_in(
    parts: &Parts,
    txn: &WriteTxn<'_>,
    charge: Option<&Charge<'_>>,
    new: Entry<'_>,
    rest: Unsettled,
    outcome: Outcome,
) -> Outcome {
    txn.add_delta(rest.delta.entries, rest.delta.weight);
    watch::on_link(parts, txn, new, None, false);
    let charged = charge.map(|charge| charge.resume(txn, &parts.expiry, Some(new)));
    conclude(parts, txn, new, charged, rest.joins_policy, outcome)
}
