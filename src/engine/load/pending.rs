//! The usual load: one that holds its key with a pending node, and stores its result in that.

use super::claim::Entries;
use super::flight::{Completer, IN_LOADER, LoadResult};
use crate::engine::capacity::Cost;
use crate::engine::context::Context;
use crate::engine::quota::accounts::Accounts;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::engine::write::attributes;
use crate::engine::write::commit::{Admission, Denied};
use crate::engine::write::fast::{self, Handover, Plan};
use crate::engine::write::insert::{AccountFor, Condition, store_node};
use crate::hint::cold_path;
use crate::raw::{Attributes, Guard, OwnedGuard, Owner, Pending, Protected, Scope, run_user_code};
use crate::types::{Authority, EntryOptions, Refusal};
use std::sync::Arc;

type Node<'e, K, V> = Pending<'e, Entries<K, V>>;

/// Dropping it before it has ended passes the load on to another caller.
pub(super) struct PendingLoad<'e, K, V, A: Authority> {
    engine: &'e Engine<K, V, A>,
    /// `None` once it has ended.
    node: Option<Node<'e, K, V>>,
    /// The count of purges when it began.
    purges: u64,
}

impl<K, V, A: Authority> Drop for PendingLoad<'_, K, V, A> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(node) = self.node.take() {
            fail(self.engine, node, &|| LoadResult::Abandoned);
        }
    }
}

/// Ends a load that has no value, and gives its waiters the `result`.
#[cold]
#[inline(never)]
fn fail<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    node: Node<'_, K, V>,
    result: &dyn Fn() -> LoadResult<V>,
) {
    let guard = engine.map.enter();
    let cx = engine.context(&guard);
    cx.counters().load_failures.add(1);
    if let Some(completer) = abandon(engine, cx, node) {
        completer.0.complete(result());
    }
    engine.finish(guard);
}

/// Frees the node of a load that stores nothing in it, and returns its waiters.
#[cold]
fn abandon<K, V, A>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    node: Node<'_, K, V>,
) -> Option<Completer<V>> {
    let (address, mut completer) = (node.address(), None);
    node.abandon(cx.guard, || completer = engine.waiters.take(address));
    engine.parts.loads.release(cx);
    completer
}

impl<'e, K, V, A: Authority> PendingLoad<'e, K, V, A> {
    #[inline(always)]
    pub(super) fn new(engine: &'e Engine<K, V, A>, node: Node<'e, K, V>) -> Self {
        let (node, purges) = (Some(node), engine.parts.purges.count());
        Self {
            engine,
            node,
            purges,
        }
    }

    /// The word for the [`Scope`] in which the loader runs and the load is finished.
    #[inline(always)]
    pub(super) fn scope_word(&self) -> usize {
        (self.node.as_ref()).map_or(0, |node| node.address() + IN_LOADER)
    }
}

impl<K: Eq + Clone, V: Clone, A: Authority> PendingLoad<'_, K, V, A> {
    /// Stores and shares what the loader has returned. `scope` has [`Self::scope_word`] until the
    /// load has ended, since `Clone` and the weigher can no more wait for it than the loader can.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn finish<E: Send + Sync + 'static>(
        mut self,
        result: Result<(V, EntryOptions), E>,
        scope: &Scope,
    ) -> Result<V, Arc<E>> {
        let engine = self.engine;
        let (value, options) = match result {
            Ok(loaded) => loaded,
            Err(error) => {
                let error = Arc::new(error);
                scope.set(0);
                let result = || LoadResult::Error(Arc::clone(&error) as _);
                (self.node.take().into_iter()).for_each(|node| fail(engine, node, &result));
                return Err(error);
            }
        };
        let (stored, guard) = (value.clone(), engine.map.enter());
        let completer = self.store(&guard, stored, options, scope);
        // Before the listener runs, so that the waiters do not wait for that as well.
        if let Some(completer) = completer {
            share(engine, guard, completer, &value);
        } else {
            engine.finish(guard);
        }
        Ok(value)
    }

    /// Stores `value`, on the fast path if it can. Returns the waiters.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn store(
        mut self,
        guard: &Guard<'_>,
        value: V,
        options: EntryOptions,
        scope: &Scope,
    ) -> Option<Completer<V>> {
        let (engine, cx, node) = (self.engine, self.engine.context(guard), self.node.as_ref()?);
        if node.fits_exactly(&Attributes::NONE)
            && fast::is_bare(engine, options)
            && cx.capacity().fits_beside_pins(1)
        {
            let (new, waiters) = complete(
                engine,
                cx,
                self.node.take()?,
                value,
                &Attributes::NONE,
                scope,
            );
            if let Some(new) = &new {
                fast::settle_uniform(engine, cx, new.entry(), Plan::BARE);
            }
            return waiters;
        }
        let handover = match Plan::new(engine, node.key(), &value, options) {
            Ok(plan) if engine.has_authorities() => {
                // A charge may evict, which is in vain if a write has taken the key.
                if node.fits(&plan.attributes(Some(Owner::default())))
                    && node.is_linked()
                    && engine.parts.purges.count() == self.purges
                {
                    return self.store_charged(guard, value, plan, scope);
                }
                plan.hand_over(engine)
            }
            Ok(plan) if node.fits(&plan.attributes(None)) => {
                let attributes = plan.attributes(None);
                let (new, waiters) =
                    complete(engine, cx, self.node.take()?, value, &attributes, scope);
                if let Some(new) = &new {
                    fast::settle_new(engine, cx, new.entry(), plan);
                }
                return waiters;
            }
            Ok(plan) => plan.hand_over(engine),
            Err(handover) => handover,
        };
        cold_path();
        self.store_slow(guard, value, handover, AccountFor::default(), scope)
    }

    /// The fast path in a cache with authorities.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn store_charged(
        mut self,
        guard: &Guard<'_>,
        value: V,
        plan: Plan,
        scope: &Scope,
    ) -> Option<Completer<V>> {
        let (engine, cx, node) = (self.engine, self.engine.context(guard), self.node.as_ref()?);
        let (table, authority_of) = (engine.parts.quotas.as_ref()?, engine.authority_of.as_ref()?);
        let accounts = Accounts::new(table, cx);
        let waiters = {
            let account = accounts.find_or_open(authority_of(node.key(), &value));
            if let Some(charge) = fast::charge(&engine.parts, &account, node.hash(), plan.weight) {
                let attributes = plan.attributes(Some(charge.new_owner()));
                let node = self.node.take()?;
                let (new, waiters) = complete(engine, cx, node, value, &attributes, scope);
                match &new {
                    Some(new) => {
                        fast::settle_charged(engine, cx, &charge, new.entry(), plan);
                        if engine.parts.purges.count() != self.purges {
                            undo_if_purged(engine, guard, self.purges, new.entry().hash());
                        }
                    }
                    None => fast::cancel_charge(engine, cx, charge, plan.weight),
                }
                waiters
            } else {
                cold_path();
                let (handover, account) = (plan.hand_over(engine), AccountFor(Some(account)));
                self.store_slow(guard, value, handover, account, scope)
            }
        };
        accounts.finish();
        waiters
    }

    #[inline(never)]
    fn store_slow(
        mut self,
        guard: &Guard<'_>,
        value: V,
        (options, now): Handover,
        account: AccountFor<'_>,
        scope: &Scope,
    ) -> Option<Completer<V>> {
        let (engine, parts) = (self.engine, &self.engine.parts);
        engine.transact(guard, |txn| {
            txn.assume_time(now);
            let node = self.node.as_ref()?;
            let planned = attributes::for_value(engine, node.key(), &value, options, || txn.now());
            let authority = || engine.authority_hash(node.key(), &value, None);
            if txn.accounts.is_some() && !parts.purges.spare(&mut self.purges, authority) {
                // Its waiters may have come after the purge, so they load for themselves.
                return self.end_unstored(txn, None, scope).and(None);
            }
            let attributes = match planned {
                Ok(attributes) if node.fits(&attributes) => attributes,
                Ok(attributes) => return self.store_in_new_node(txn, value, attributes, scope),
                Err(refusal) => return self.end_unstored(txn, Some(refusal), scope),
            };
            let cost = Cost::new(attributes.weight, attributes.pinned);
            let mut account = AccountFor(account.0);
            loop {
                let account = account.get(engine, txn, node.key(), &value);
                let admission = match Admission::request(parts, txn, account, cost, None, false) {
                    Ok(admission) => admission,
                    Err(Denied::Retry) => continue,
                    Err(Denied::Refused(refusal)) => {
                        return self.end_unstored(txn, Some(refusal), scope);
                    }
                };
                let owner = admission.owner(None);
                let (node, attributes) = (
                    self.node.take()?,
                    Attributes {
                        owner,
                        ..attributes
                    },
                );
                let (new, waiters) = complete(engine, txn.cx, node, value, &attributes, scope);
                match &new {
                    Some(new) => {
                        admission.commit_new(parts, txn, new.entry());
                        parts.purges.undo(txn, self.purges, new.entry().hash());
                    }
                    None => admission.cancel(txn),
                }
                return waiters;
            }
        })
    }

    /// For a result that is pinned, or that needs a word which the pending node does not have.
    #[cold]
    fn store_in_new_node(
        self,
        txn: &WriteTxn<'_>,
        value: V,
        attributes: Attributes,
        scope: &Scope,
    ) -> Option<Completer<V>> {
        let (engine, node) = (self.engine, self.node.as_ref()?);
        engine.parts.loads.shape.widen(attributes.shape());
        let key = node.key().clone();
        let new = (engine.map).new_node(txn.cx.guard, node.hash(), key, value, &attributes);
        if store_node(engine, txn, new, Condition::HeldBy(node.address())).is_stored() {
            engine.parts.purges.undo(txn, self.purges, node.hash());
        }
        self.end_unstored(txn, None, scope)
    }

    /// Ends a load whose result does not go into its pending node.
    #[cold]
    fn end_unstored(
        mut self,
        txn: &WriteTxn<'_>,
        refusal: Option<Refusal>,
        scope: &Scope,
    ) -> Option<Completer<V>> {
        if let Some(refusal) = refusal.filter(|_| self.node.as_ref().is_some_and(Node::is_linked)) {
            self.engine.parts.refuse(txn, refusal);
        }
        scope.set(0);
        txn.cx.counters().loads.add(1);
        abandon(self.engine, txn.cx, self.node.take()?)
    }
}

/// Gives the node its value. Returns its entry, which the caller must account for, unless a write
/// has taken the key meanwhile; and the waiters.
#[cfg_attr(not(debug_assertions), inline(always))]
fn complete<'g, K, V, A>(
    engine: &Engine<K, V, A>,
    cx: Context<'g>,
    node: Node<'_, K, V>,
    value: V,
    attributes: &Attributes,
    scope: &Scope,
) -> (Option<Protected<'g>>, Option<Completer<V>>) {
    scope.set(0);
    cx.counters().loads.add(1);
    match node.complete(cx.guard, value, attributes) {
        Ok((new, is_observed)) => {
            engine.parts.loads.release(cx);
            let mut waiters = None;
            if is_observed {
                cold_path();
                waiters = engine.waiters.take(new.entry().address());
            }
            (Some(new), waiters)
        }
        Err((node, value)) => {
            cold_path();
            // A reservation may still have to be given back.
            run_user_code("a value's Drop", || drop(value));
            (None, abandon(engine, cx, node))
        }
    }
}

#[cold]
fn undo_if_purged<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: &Guard<'_>,
    since: u64,
    hash: u32,
) {
    engine.transact(guard, |txn| engine.parts.purges.undo(txn, since, hash));
}

/// Gives the waiters the value, and then finishes the write, also if `Clone` panics.
#[cold]
fn share<K, V: Clone, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: OwnedGuard<'_>,
    completer: Completer<V>,
    value: &V,
) {
    engine.transact(&guard, move |_| {
        completer.0.complete(LoadResult::Value(value.clone()))
    });
    engine.finish(guard);
}
