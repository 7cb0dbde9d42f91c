//! What a caller does after a miss: wait for another's load, or take hold of the key for its own.

use super::claim::Item;
use super::claimed::{ClaimedLoad, NotClaimed, Purpose};
use super::flight::Waiter;
use super::pending::PendingLoad;
use super::running::{Hold, Load};
use crate::engine::context::Context;
use crate::engine::expiry::lifetimes::Freshness;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::hint::cold_path;
use crate::raw::{Pending, Position, Scope, Unlinked};
use crate::types::{Authority, RemovalCause};

/// The table grows by this many steps whenever the estimate of running loads rises.
const STEPS_OF_GROWTH: u64 = 8;

pub(super) enum Turn<'e, K, V, A: Authority> {
    Hit(V),
    /// With the key, for another turn.
    Wait(Waiter<V>, K),
    Load(Load<'e, K, V, A>),
}

/// `scope` is given the load's id, so that a listener which runs meanwhile does not wait for it.
#[inline(always)]
pub(super) fn take_turn<'e, K: Eq + Clone, V: Clone, A: Authority>(
    engine: &'e Engine<K, V, A>,
    hash: u32,
    key: K,
    scope: &Scope,
) -> Turn<'e, K, V, A> {
    match try_hold(engine, hash, key, scope) {
        Ok(load) => Turn::Load(load.into()),
        Err(key) => take_turn_slow(engine, hash, key, scope),
    }
}

/// The usual turn: the key has no node, and gets a pending one. Else this hands the key back.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn try_hold<'e, K: Eq, V, A: Authority>(
    engine: &'e Engine<K, V, A>,
    hash: u32,
    key: K,
    scope: &Scope,
) -> Result<PendingLoad<'e, K, V, A>, K> {
    let guard = engine.map.enter();
    let (cx, parts) = (engine.context(&guard), &engine.parts);
    let mut position = engine.map.locate(&guard, hash, |other| *other == key);
    if !position.is_vacant() || parts.backlog.looks_full() || !parts.loads.try_acquire(cx) {
        cold_path();
        return Err(key);
    }
    // This retires nothing, so it defers no work.
    let (load, _) = link_pending(engine, cx, &mut position, hash, key, scope)?;
    drop(position);
    guard.end();
    Ok(load)
}

type Linked<'e, 'g, K, V, A> = (PendingLoad<'e, K, V, A>, Option<Unlinked<'g>>);

/// For a load that has been counted. Hands the key back if the position has changed.
#[inline(always)]
fn link_pending<'e, 'g, K, V, A: Authority>(
    engine: &'e Engine<K, V, A>,
    cx: Context<'_>,
    position: &mut Position<'g>,
    hash: u32,
    key: K,
    scope: &Scope,
) -> Result<Linked<'e, 'g, K, V, A>, K> {
    let loads = &engine.parts.loads;
    let linked = Pending::link(&engine.map, position, hash, key, loads.shape.get());
    let (pending, unlinked) = linked.inspect_err(|_| loads.release(cx))?;
    scope.set(pending.address());
    cx.counters().loads_started.add(1);
    Ok((PendingLoad::new(engine, pending), unlinked))
}

#[inline(never)]
pub(super) fn take_turn_slow<'e, K: Eq + Clone, V: Clone, A: Authority>(
    engine: &'e Engine<K, V, A>,
    hash: u32,
    mut key: K,
    scope: &Scope,
) -> Turn<'e, K, V, A> {
    engine.write(|txn| {
        loop {
            let mut position = engine.map.locate(txn.cx.guard, hash, |other| *other == key);
            // A listener that runs between a load's start and its loader takes the key over instead.
            if let Some(id) = position.pending().filter(|&id| !Scope::is_inside(id)) {
                match engine.waiters.join(id, || position.is_still_pending()) {
                    Some(flight) => return Turn::Wait(Waiter::new(flight, id), key),
                    None => continue,
                }
            }
            let item = engine.map.item(&position);
            let freshness = item.map(|item| {
                txn.cx
                    .shared
                    .lifetimes
                    .freshness(item.entry(), || txn.now(), false)
            });
            if let Some(value) = item
                .filter(|_| freshness == Some(Freshness::Fresh))
                .and_then(Item::value)
            {
                return Turn::Hit(value.clone());
            }
            if let Some(waiter) = item.and_then(wait_for_claim) {
                return Turn::Wait(waiter, key);
            }
            let held = match freshness {
                Some(Freshness::Stale) => match claim_stale(engine, txn, &mut position, scope) {
                    Ok(load) => {
                        // A panic in a later drop would leak the return value, and so the claim.
                        drop(key);
                        Ok(load)
                    }
                    Err(reason) => Err((key, reason)),
                },
                _ => replace_with_pending(engine, txn, &mut position, hash, key, scope),
            };
            key = match held {
                Ok(load) => return Turn::Load(load),
                Err((key, NotClaimed::Retry)) => key,
                Err((key, NotClaimed::AtBound)) => {
                    drop(key);
                    txn.cx.counters().loads_started.add(1);
                    return Turn::Load(Load::new(engine, Hold::Nothing));
                }
            };
        }
    })
}

pub(super) fn wait_for_claim<K, V>(item: Item<'_, K, V>) -> Option<Waiter<V>> {
    let claim = item
        .attachment()
        .filter(|claim| claim.retry_at().is_none() && !Scope::is_inside(claim.id()))?;
    Some(Waiter::new(claim.flight.upgrade()?, claim.id()))
}

fn claim_stale<'e, K: Clone, V, A: Authority>(
    engine: &'e Engine<K, V, A>,
    txn: &WriteTxn<'_>,
    position: &mut Position<'_>,
    scope: &Scope,
) -> Result<Load<'e, K, V, A>, NotClaimed> {
    let claimed = ClaimedLoad::on_value(engine, txn, position, Purpose::Load)?;
    scope.set(claimed.id());
    Ok(Load::new(engine, Hold::Claim(Box::new(claimed))))
}

/// For a position that has nothing to serve.
fn replace_with_pending<'e, K, V, A: Authority>(
    engine: &'e Engine<K, V, A>,
    txn: &WriteTxn<'_>,
    position: &mut Position<'_>,
    hash: u32,
    key: K,
    scope: &Scope,
) -> Result<Load<'e, K, V, A>, (K, NotClaimed)> {
    if engine.parts.backlog_is_full(txn.cx) {
        return Err((key, NotClaimed::AtBound));
    }
    let Some(has_risen) = engine.parts.loads.acquire(txn.cx) else {
        return Err((key, NotClaimed::AtBound));
    };
    let linked = link_pending(engine, txn.cx, position, hash, key, scope);
    let (load, unlinked) = linked.map_err(|key| (key, NotClaimed::Retry))?;
    if let Some(expired) = unlinked {
        txn.discard(expired, RemovalCause::Expired);
    }
    if has_risen {
        engine.parts.resize(txn.cx, STEPS_OF_GROWTH);
    }
    Ok(load.into())
}
