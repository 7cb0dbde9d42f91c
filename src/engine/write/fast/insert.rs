//! Inserts on the fast path.

use super::plan::{Handover, Plan, is_bare, uniform_lifetime};
use super::room::charge;
use super::settle::{
    cancel_charge, settle_charged, settle_new, settle_replacement, settle_uniform,
};
use crate::engine::context::Context;
use crate::engine::quota::accounts::Accounts;
use crate::engine::quota::fast::Charge;
use crate::engine::typed::Engine;
use crate::engine::write::insert::{AccountFor, Condition, insert_if, store_node_as};
use crate::hint::cold_path;
use crate::raw::{Entry, Guard, OwnedNode, Owner};
use crate::sync::SeqCst;
use crate::types::{Authority, EntryOptions, Lifetime, Outcome, RemovalCause};

#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn insert<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    value: V,
    options: EntryOptions,
) -> Outcome {
    if is_bare(engine, options) {
        let guard = engine.map.enter();
        let outcome = store::<true, _, _, _>(engine, &guard, hash, key, value, Plan::BARE);
        engine.finish(guard);
        return outcome;
    }
    match uniform_lifetime(engine, options) {
        Some(lifetime) => insert_timed(engine, hash, key, value, lifetime),
        // Made anew, so that the compiler writes the options to memory only here.
        None => insert_planned(engine, hash, key, value, EntryOptions { ..options }),
    }
}

#[inline(never)]
fn insert_timed<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    value: V,
    lifetime: Lifetime,
) -> Outcome {
    let guard = engine.map.enter();
    guard.prefetch_bucket_to_write(hash);
    match Plan::timed(&engine.parts, 1, lifetime) {
        Ok(plan) => {
            let outcome = store::<true, _, _, _>(engine, &guard, hash, key, value, plan);
            engine.finish(guard);
            outcome
        }
        Err(now) => {
            drop(guard);
            let options = EntryOptions {
                lifetime: Some(lifetime),
                ..EntryOptions::new()
            };
            insert_slow(engine, hash, key, value, (options, Some(now)))
        }
    }
}

#[inline(never)]
fn insert_planned<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    value: V,
    options: EntryOptions,
) -> Outcome {
    let guard = engine.map.enter();
    guard.prefetch_bucket_to_write(hash);
    let outcome = match Plan::new(engine, &key, &value, options) {
        Ok(plan) if engine.has_authorities() => {
            store_charged(engine, &guard, hash, key, value, plan)
        }
        Ok(plan) => store::<false, _, _, _>(engine, &guard, hash, key, value, plan),
        Err(handover) => {
            drop(guard);
            return insert_slow(engine, hash, key, value, handover);
        }
    };
    engine.finish(guard);
    outcome
}

#[inline(never)]
fn insert_slow<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    value: V,
    (options, now): Handover,
) -> Outcome {
    insert_if(engine, hash, key, value, options, Condition::Always, now)
}

#[inline(always)]
fn is_fresh(entry: Entry<'_>, plan: Plan) -> bool {
    (entry.deadline()).is_none_or(|word| plan.now < word.load(SeqCst))
}

/// For a cache without authorities. An entry `IS_UNIFORM` if it weighs 1, like its predecessor.
#[cfg_attr(not(debug_assertions), inline(always))]
fn store<const IS_UNIFORM: bool, K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: &Guard<'_>,
    hash: u32,
    key: K,
    value: V,
    plan: Plan,
) -> Outcome {
    let cx = engine.context(guard);
    let node = (engine.map).new_node(guard, hash, key, value, &plan.attributes(None));
    let key = engine.map.contents(&node).0;
    let mut position = engine.map.locate(guard, hash, |other| other == key);
    let needs_no_admission = match position.entry() {
        None => position.pending().is_none() && (!IS_UNIFORM || cx.capacity().fits_beside_pins(1)),
        Some(old) if IS_UNIFORM => old.has_only_deadline() && is_fresh(old, plan),
        Some(old) => old.is_evictable_value() && is_fresh(old, plan),
    };
    let put = match needs_no_admission {
        true => position.put(node),
        false => Err(node),
    };
    let put = match put {
        Ok(put) => put,
        Err(node) => {
            cold_path();
            drop(position);
            return store_slow(engine, guard, node, plan.time(), AccountFor::default());
        }
    };
    let Some(old) = put.unlinked else {
        return match IS_UNIFORM {
            true => settle_uniform(engine, cx, put.new, plan),
            false => settle_new(engine, cx, put.new, plan),
        };
    };
    engine.parts.expiry.on_link(cx, put.new, Some(old.entry()));
    let growth = i64::from(plan.weight) - i64::from(old.entry().weight());
    cx.retire(old, RemovalCause::Replaced);
    if !IS_UNIFORM && growth != 0 {
        settle_replacement(engine, cx, put.new, plan, growth);
    }
    Outcome::Replaced
}

/// For a cache with authorities.
#[inline(never)]
fn store_charged<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: &Guard<'_>,
    hash: u32,
    key: K,
    value: V,
    plan: Plan,
) -> Outcome {
    let attributes = plan.attributes(Some(Owner::default()));
    let node = engine.map.new_node(guard, hash, key, value, &attributes);
    let cx = engine.context(guard);
    let accounts = (engine.parts.quotas.as_deref()).map(|table| Accounts::new(table, cx));
    let mut account = AccountFor::default();
    let stored = match &accounts {
        Some(accounts) => link_charged(engine, accounts, node, plan, &mut account),
        None => Err(node),
    };
    let outcome = stored.unwrap_or_else(|node| {
        store_slow(
            engine,
            guard,
            node,
            plan.time(),
            std::mem::take(&mut account),
        )
    });
    drop(account);
    accounts.into_iter().for_each(Accounts::finish);
    outcome
}

/// Hands the node back if it needs a transaction. That goes on with the account, if it was `found`.
#[cfg_attr(not(debug_assertions), inline(always))]
fn link_charged<'g, K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    accounts: &'g Accounts<'g>,
    mut node: OwnedNode<'g>,
    plan: Plan,
    found: &mut AccountFor<'g>,
) -> Result<Outcome, OwnedNode<'g>> {
    let (cx, hash, (key, value)) = (
        accounts.context(),
        node.entry().hash(),
        engine.map.contents(&node),
    );
    let mut position = engine.map.locate(cx.guard, hash, |other| other == key);
    let (true, Some(authority_of), Some(value)) =
        (position.is_vacant(), &engine.authority_of, value)
    else {
        return Err(node);
    };
    let account = found
        .0
        .insert(accounts.find_or_open(authority_of(key, value)));
    let Some(charge) = charge(&engine.parts, account, hash, plan.weight) else {
        return Err(node);
    };
    node.set_owner(charge.new_owner());
    match position.put(node) {
        Ok(put) => Ok(settle_charged(engine, cx, &charge, put.new, plan)),
        Err(node) => {
            drop(position);
            link_again(engine, cx, charge, node, plan)
        }
    }
}

/// For a position that has changed, perhaps because the `charge` has evicted a neighbour.
#[cold]
#[inline(never)]
fn link_again<'g, K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    cx: Context<'g>,
    charge: Charge<'_>,
    node: OwnedNode<'g>,
    plan: Plan,
) -> Result<Outcome, OwnedNode<'g>> {
    // It compares no keys, since a panic would lose the charge.
    let mut position = engine.map.locate(cx.guard, node.entry().hash(), |_| true);
    let put = match position.is_vacant() {
        true => position.put(node),
        false => Err(node),
    };
    match put {
        Ok(put) => Ok(settle_charged(engine, cx, &charge, put.new, plan)),
        Err(node) => {
            cancel_charge(engine, cx, charge, plan.weight);
            Err(node)
        }
    }
}

#[inline(never)]
fn store_slow<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: &Guard<'_>,
    node: OwnedNode<'_>,
    now: Option<i64>,
    account: AccountFor<'_>,
) -> Outcome {
    engine.transact(guard, |txn| {
        txn.assume_time(now);
        store_node_as(engine, txn, node, Condition::Always, None, account)
    })
}
