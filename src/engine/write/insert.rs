//! Storing a value under a key, in a transaction.

use super::attributes;
use super::commit::{Denied, link};
use crate::engine::load::claim::Claim;
use crate::engine::quota::accounts::AccountHandle;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::raw::{OwnedNode, Position};
use crate::types::{Authority, EntryOptions, Outcome, Refusal, RemovalCause};

/// When a store takes place.
#[derive(Clone, Copy)]
pub(crate) enum Condition {
    Always,
    /// The key has no fresh value.
    Absent,
    /// The load with this id still has the key: nothing has removed or replaced its node.
    HeldBy(usize),
}

impl Condition {
    #[inline(always)]
    fn holds<K, V, A>(
        self,
        engine: &Engine<K, V, A>,
        txn: &WriteTxn<'_>,
        position: &Position<'_>,
    ) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => !position.entry().is_some_and(|entry| txn.is_fresh(entry)),
            Self::HeldBy(id) => {
                position.pending() == Some(id)
                    || (engine.map.item(position)).is_some_and(|item| Claim::is_on(id, item))
            }
        }
    }
}

/// Finds an entry's account once for all attempts to link it. That runs user code, which may write
/// a neighbouring key each time, and so would make every attempt fail.
#[derive(Default)]
pub(crate) struct AccountFor<'g>(pub(crate) Option<AccountHandle<'g>>);

impl<'g> AccountFor<'g> {
    /// `None` in a cache without authorities.
    #[inline(always)]
    pub(crate) fn get<K, V, A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        txn: &WriteTxn<'g>,
        key: &K,
        value: &V,
    ) -> Option<&AccountHandle<'g>> {
        self.get_named(engine, txn, key, value, None)
    }

    /// The same, but a `named` authority takes the place of the cache's function.
    #[inline(always)]
    fn get_named<K, V, A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        txn: &WriteTxn<'g>,
        key: &K,
        value: &V,
        named: Option<&A>,
    ) -> Option<&AccountHandle<'g>> {
        let (accounts, authority_of) = (txn.accounts?, engine.authority_of.as_ref()?);
        if !self.0.as_ref().is_some_and(AccountHandle::is_open) {
            let authority = named.map_or_else(|| authority_of(key, value), A::clone);
            self.0 = Some(accounts.find_or_open(authority));
        }
        self.0.as_ref()
    }
}

pub(crate) fn insert_if<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    value: V,
    options: EntryOptions,
    condition: Condition,
    now: Option<i64>,
) -> Outcome {
    engine.write(|txn| {
        txn.assume_time(now);
        store(engine, txn, (hash, key), (value, options), condition, None)
    })
}

/// `authority` is one that the caller has named.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn store<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    txn: &WriteTxn<'_>,
    (hash, key): (u32, K),
    (value, options): (V, EntryOptions),
    condition: Condition,
    authority: Option<&A>,
) -> Outcome {
    txn.cx.guard.prefetch_bucket_to_write(hash);
    match attributes::for_value(engine, &key, &value, options, || txn.now()) {
        Ok(attributes) => {
            let node = (engine.map).new_node(txn.cx.guard, hash, key, value, &attributes);
            store_node_as(
                engine,
                txn,
                node,
                condition,
                authority,
                AccountFor::default(),
            )
        }
        Err(refusal) => refuse_store(engine, txn, hash, &key, condition, refusal),
    }
}

/// `node` has a value of its own.
pub(crate) fn store_node<'g, K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    txn: &WriteTxn<'g>,
    node: OwnedNode<'g>,
    condition: Condition,
) -> Outcome {
    store_node_as(engine, txn, node, condition, None, AccountFor::default())
}

/// The same, for an `authority` that the caller may have named, or an `account` that it has found.
#[inline(never)]
pub(crate) fn store_node_as<'g, K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    txn: &WriteTxn<'g>,
    mut node: OwnedNode<'g>,
    condition: Condition,
    authority: Option<&A>,
    mut account: AccountFor<'g>,
) -> Outcome {
    let hash = node.entry().hash();
    loop {
        let (key, value) = engine.map.contents(&node);
        let mut position = engine.map.locate(txn.cx.guard, hash, |other| other == key);
        if !condition.holds(engine, txn, &position) {
            return Outcome::Unchanged;
        }
        let was_fresh = position.entry().is_some_and(|old| txn.is_fresh(old));
        if let Some(old) = position.entry() {
            engine.parts.policy.on_overwrite(txn.cx, old);
        }
        let account = value.and_then(|value| account.get_named(engine, txn, key, value, authority));
        node = match link(&engine.parts, txn, account, &mut position, node, was_fresh) {
            Ok(outcome) => return outcome,
            Err((node, Denied::Retry)) => node,
            Err((node, Denied::Refused(refusal))) => {
                drop(position);
                return refuse_store(
                    engine,
                    txn,
                    hash,
                    engine.map.contents(&node).0,
                    condition,
                    refusal,
                );
            }
        };
    }
}

/// The caller meant to supersede what the key holds, so that must not be served any more.
#[cold]
fn refuse_store<K: Eq, V, A>(
    engine: &Engine<K, V, A>,
    txn: &WriteTxn<'_>,
    hash: u32,
    key: &K,
    condition: Condition,
    refusal: Refusal,
) -> Outcome {
    loop {
        let position = engine.map.locate(txn.cx.guard, hash, |other| other == key);
        if !condition.holds(engine, txn, &position) {
            return Outcome::Unchanged;
        }
        if txn.remove(&position, RemovalCause::Size).is_some() {
            return engine.parts.refuse(txn, refusal);
        }
    }
}
