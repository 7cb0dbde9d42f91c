//! Reading and changing a key in one step, with no lock: a decision that is overtaken is made again.

use super::attributes;
use super::commit::{Denied, link};
use super::insert::AccountFor;
use crate::engine::load::claim::Item;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::raw::{OwnedNode, Position};
use crate::types::{Authority, EntryOptions, Op, Outcome, RemovalCause};

/// Each attempt is a write of its own, so that a slow `decide` holds back only the entry it is shown.
pub(crate) fn compute<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    mut key: K,
    mut decide: impl FnMut(Option<Item<'_, K, V>>) -> Op<V>,
) -> Outcome {
    loop {
        key = match engine.write(|txn| attempt(engine, txn, hash, key, &mut decide)) {
            Ok(outcome) => return outcome,
            Err(key) => key,
        };
    }
}

/// Hands the key back if the decision must be made again.
#[inline]
fn attempt<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    txn: &WriteTxn<'_>,
    hash: u32,
    key: K,
    decide: impl FnOnce(Option<Item<'_, K, V>>) -> Op<V>,
) -> Result<Outcome, K> {
    let position = engine.map.locate(txn.cx.guard, hash, |other| *other == key);
    let fresh = engine
        .map
        .item(&position)
        .filter(|item| txn.is_fresh(item.entry()));
    let op = decide(fresh);
    txn.assume_time(None);
    // A decision about an entry that has expired since must not bring it back.
    if !matches!(op, Op::Keep) && fresh.is_some_and(|item| !txn.is_fresh(item.entry())) {
        return Err(key);
    }
    let with_value = |key, value, options| {
        let attributes = attributes::for_value(engine, &key, &value, options, || txn.now())?;
        Ok(engine
            .map
            .new_node(txn.cx.guard, hash, key, value, &attributes))
    };
    let node = match (op, fresh) {
        (Op::Keep, _) | (Op::Amend(_), None) => return Ok(Outcome::Unchanged),
        (Op::Remove, _) => {
            let was_fresh = txn.remove(&position, RemovalCause::Explicit).ok_or(key)?;
            return Ok(if was_fresh {
                Outcome::Removed
            } else {
                Outcome::Unchanged
            });
        }
        (Op::Put(value), _) => with_value(key, value, EntryOptions::new()),
        (Op::PutWith(value, options), _) => with_value(key, value, options),
        (Op::Amend(options), Some(item)) => {
            attributes::amended(engine, item.entry().attributes(), options, || txn.now())
                .map(|attributes| engine.map.new_sharing(&position, key, &attributes, None))
        }
    };
    let was_fresh = fresh.is_some();
    match node {
        Ok(node) => apply(engine, txn, position, node, was_fresh),
        Err(refusal) => Ok(engine.parts.refuse(txn, refusal)),
    }
}

fn apply<'g, K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    txn: &WriteTxn<'g>,
    mut position: Position<'g>,
    mut node: OwnedNode<'g>,
    was_fresh: bool,
) -> Result<Outcome, K> {
    let (hash, mut account) = (node.entry().hash(), AccountFor::default());
    loop {
        let (key, value) = engine.map.contents(&node);
        let amended;
        let account = match (value, txn.accounts) {
            (Some(value), _) => account.get(engine, txn, key, value),
            (None, None) => None,
            // An amended entry stays with its authority, which may have been named.
            (None, Some(accounts)) => {
                amended = position.entry().and_then(|old| accounts.of(old));
                if amended.is_none() {
                    return Err(engine.map.take_key(node));
                }
                amended.as_ref()
            }
        };
        let denied;
        (node, denied) = match link(&engine.parts, txn, account, &mut position, node, was_fresh) {
            Ok(outcome) => return Ok(outcome),
            Err(failed) => failed,
        };
        match (denied, position.entry()) {
            (Denied::Refused(refusal), old) if old.is_none_or(|old| old.is_linked()) => {
                return Ok(engine.parts.refuse(txn, refusal));
            }
            (_, Some(_)) => return Err(engine.map.take_key(node)),
            // A change to a neighbour does not call for a new decision. If the decision made that
            // change, there would be no end to them.
            (_, None) => {
                drop(position);
                position = engine.map.locate(txn.cx.guard, hash, |other| {
                    other == engine.map.contents(&node).0
                });
                if position.entry().is_some() {
                    return Err(engine.map.take_key(node));
                }
            }
        }
    }
}
