//! The two inserts that a busy cache mostly sees, without a transaction.
//!
//! An entry of weight 1, with at most a deadline, changes no count if it replaces another, or takes
//! the place of such a victim in a full cache. Anything else is handed to a transaction at the point
//! where it shows.

use super::commit::settle_in;
use super::insert::{Condition, insert_if, store_node};
use super::room::Room;
use crate::engine::context::Context;
use crate::engine::parts::Parts;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::raw::{Attributes, Entry, Guard, OwnedNode};
use crate::sync::SeqCst;
use crate::time::NEVER;
use crate::types::{Authority, EntryOptions, Lifetime, Outcome, RemovalCause};

/// The time, and the entry's deadline.
pub(crate) type Timing = Option<(i64, i64)>;

/// The lifetime of an entry with these `options`, if it may take the fast path.
#[inline(always)]
pub(crate) fn eligible_lifetime<K, V, A>(
    engine: &Engine<K, V, A>,
    options: EntryOptions,
) -> Option<Lifetime> {
    // No `..` here, so that a new option does not compile until it is considered.
    let EntryOptions {
        lifetime,
        pinned: None | Some(false),
        weight: None,
        stale_window: 0,
    } = options
    else {
        return None;
    };
    let parts = &engine.parts;
    let is_eligible =
        engine.has_uniform_entries && !parts.backlog.looks_full() && !parts.alarms.any_is_polled();
    is_eligible.then(|| lifetime.unwrap_or(Lifetime::For(parts.shared.lifetimes.time_to_live)))
}

/// Whether an entry of this `lifetime` needs no clock.
#[inline(always)]
pub(crate) fn is_untimed(parts: &Parts, lifetime: Lifetime) -> bool {
    lifetime == Lifetime::For(NEVER) && !parts.expiry.index.is_in_use()
}

/// Fails, with the time if it was read, where the entry or another has expired: expired entries
/// must go first, and a transaction sees to that.
#[inline(always)]
pub(crate) fn timing(parts: &Parts, lifetime: Lifetime) -> Result<Timing, Option<i64>> {
    let now = (lifetime != Lifetime::For(NEVER))
        .then(|| parts.shared.clock.now())
        .ok_or(None)?;
    let deadline = lifetime.deadline(|| now);
    match now < deadline && deadline < NEVER && !parts.expiry.index.may_be_due(now) {
        true => Ok(Some((now, deadline))),
        false => Err(Some(now)),
    }
}

#[inline(always)]
pub(crate) fn insert<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    value: V,
    options: EntryOptions,
) -> Outcome {
    match eligible_lifetime(engine, options) {
        Some(lifetime) if is_untimed(&engine.parts, lifetime) => {
            insert_fast(engine, hash, key, value, None)
        }
        Some(lifetime) => insert_timed(engine, hash, key, value, lifetime),
        None => insert_slow(engine, hash, key, value, options, None),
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
    match timing(&engine.parts, lifetime) {
        Ok(timing) => {
            let outcome = insert_under(engine, &guard, hash, key, value, timing);
            engine.finish(guard);
            outcome
        }
        Err(now) => {
            drop(guard);
            insert_slow(
                engine,
                hash,
                key,
                value,
                EntryOptions {
                    lifetime: Some(lifetime),
                    ..EntryOptions::new()
                },
                now,
            )
        }
    }
}

#[inline(never)]
fn insert_slow<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    value: V,
    options: EntryOptions,
    now: Option<i64>,
) -> Outcome {
    insert_if(engine, hash, key, value, options, Condition::Always, now)
}

#[inline(always)]
fn insert_fast<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    value: V,
    timing: Timing,
) -> Outcome {
    let guard = engine.map.enter();
    let outcome = insert_under(engine, &guard, hash, key, value, timing);
    engine.finish(guard);
    outcome
}

#[inline(always)]
fn insert_under<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: &Guard<'_>,
    hash: u32,
    key: K,
    value: V,
    timing: Timing,
) -> Outcome {
    let (cx, now) = (engine.context(guard), timing.map(|(now, _)| now));
    let mut position = engine.map.locate(guard, hash, |other| *other == key);
    let attributes = Attributes {
        deadline: timing.map(|(_, deadline)| deadline),
        ..Attributes::NONE
    };
    let node = engine.map.new_node(guard, hash, key, value, &attributes);
    let needs_no_admission = match position.entry() {
        None => position.pending().is_none() && cx.capacity().fits_beside_pins(1),
        Some(old) => {
            old.has_only_deadline()
                && old
                    .deadline()
                    .is_none_or(|word| now.is_some_and(|now| now < word.load(SeqCst)))
        }
    };
    let put = if needs_no_admission {
        position.put(node)
    } else {
        Err(node)
    };
    let put = match put {
        Ok(put) => put,
        Err(node) => {
            drop(position);
            return store_slow(engine, guard, node, now);
        }
    };
    if timing.is_some() {
        engine.parts.expiry.on_link(cx, put.new, put.old);
    }
    if let Some(old) = put.unlinked {
        cx.retire(old, RemovalCause::Replaced);
        return Outcome::Replaced;
    }
    make_room(engine, cx, put.new, now)
}

/// Accounts for an eligible entry that has been linked where there was none.
#[inline(always)]
pub(crate) fn make_room<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    new: Entry<'_>,
    now: Option<i64>,
) -> Outcome {
    let policy = &engine.parts.policy;
    // The count is read after the link, as in every insert.
    if cx.capacity().is_exactly_full() {
        let is_like_new =
            |victim: Entry<'_>| victim.has_only_deadline() && victim.address() != new.address();
        if policy.trade(cx, new, is_like_new) {
            return Outcome::Stored;
        }
    }
    make_room_slow(engine, cx.guard, new, now)
}

#[inline(never)]
fn store_slow<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: &Guard<'_>,
    node: OwnedNode<'_>,
    now: Option<i64>,
) -> Outcome {
    engine.transact(guard, |txn| {
        txn.assume_time(now);
        store_node(engine, txn, node, Condition::Always)
    })
}

#[inline(never)]
fn make_room_slow<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: &Guard<'_>,
    new: Entry<'_>,
    now: Option<i64>,
) -> Outcome {
    engine.transact(guard, |txn| make_room_in(&engine.parts, txn, new, now))
}

fn make_room_in(parts: &Parts, txn: &WriteTxn<'_>, new: Entry<'_>, now: Option<i64>) -> Outcome {
    txn.assume_time(now);
    txn.add_delta(1, 1);
    if let Some(refusal) = Room::make_for(parts, txn, new) {
        return parts.refuse(txn, refusal);
    }
    settle_in(parts, txn, new, true);
    Outcome::Stored
}
