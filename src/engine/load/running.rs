//! A load whose loader is running: storing its result, and sharing that with those who wait.

use super::claim::Entries;
use super::claimed::ClaimedLoad;
use super::flight::{Completer, IN_LOADER, LoadResult};
use crate::engine::capacity::Cost;
use crate::engine::context::Context;
use crate::engine::parts::Parts;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::engine::write::commit::{Admission, Denied};
use crate::engine::write::insert::{AccountFor, Condition, store_node};
use crate::engine::write::{attributes, fast};
use crate::raw::{Attributes, Entry, Guard, Pending, Put, Scope};
use crate::types::{Authority, EntryOptions};
use std::sync::Arc;

/// How a load holds its key.
pub(super) enum Hold<'e, K, V> {
    Pending(Pending<'e, Entries<K, V>>),
    Claim(Box<ClaimedLoad<K, V>>),
    /// The load is past a bound. Nobody waits for it, and it stores nothing.
    Nothing,
    Ended,
}

/// Dropping it before it has ended passes the load on to another caller.
pub(super) struct Load<'e, K, V, A: Authority> {
    engine: &'e Engine<K, V, A>,
    hold: Hold<'e, K, V>,
}

impl<K, V, A: Authority> Drop for Load<'_, K, V, A> {
    #[inline(always)]
    fn drop(&mut self) {
        if !matches!(self.hold, Hold::Ended) {
            self.fail(&|| LoadResult::Abandoned);
        }
    }
}

impl<'e, K, V, A: Authority> Load<'e, K, V, A> {
    #[inline(always)]
    pub(super) fn new(engine: &'e Engine<K, V, A>, hold: Hold<'e, K, V>) -> Self {
        Self { engine, hold }
    }

    /// The word for the [`Scope`] in which the loader runs and the load is finished.
    #[inline(always)]
    pub(super) fn scope_word(&self) -> usize {
        match &self.hold {
            Hold::Pending(pending) => pending.address() + IN_LOADER,
            Hold::Claim(claimed) => claimed.id() + IN_LOADER,
            Hold::Nothing | Hold::Ended => 0,
        }
    }

    #[inline(always)]
    fn take_pending(&mut self) -> Option<Pending<'e, Entries<K, V>>> {
        match std::mem::replace(&mut self.hold, Hold::Ended) {
            Hold::Pending(pending) => Some(pending),
            _ => None,
        }
    }

    #[cold]
    #[inline(never)]
    fn fail(&mut self, result: &dyn Fn() -> LoadResult<V>) {
        let engine = self.engine;
        if let Hold::Claim(claimed) = &mut self.hold {
            return claimed.end_with(engine, result(), 0);
        }
        let guard = engine.map.enter();
        let cx = engine.context(&guard);
        cx.counters().load_failures.add(1);
        if let Some(completer) = self
            .take_pending()
            .and_then(|pending| abandon(engine, cx, pending))
        {
            completer.0.complete(result());
        }
        engine.finish(guard);
    }
}

/// Frees the node of a load that stores nothing in it, and returns its waiters.
#[cold]
fn abandon<K, V, A>(
    engine: &Engine<K, V, A>,
    cx: Context<'_>,
    pending: Pending<'_, Entries<K, V>>,
) -> Option<Completer<V>> {
    let (address, mut completer) = (pending.address(), None);
    pending.abandon(cx.guard, || completer = engine.waiters.take(address));
    engine.parts.loads.release(cx);
    completer
}

impl<K: Eq + Clone, V: Clone, A: Authority> Load<'_, K, V, A> {
    /// Stores and shares what the loader has returned. `scope` has [`Self::scope_word`] until the
    /// load has ended, since `Clone` and the weigher can no more wait for it than the loader can.
    #[inline(always)]
    pub(super) fn finish<E: Send + Sync + 'static>(
        mut self,
        result: Result<(V, EntryOptions), E>,
        scope: &Scope,
    ) -> Result<V, Arc<E>> {
        let (value, options) = match result {
            Ok(loaded) => loaded,
            Err(error) => {
                let error = Arc::new(error);
                scope.set(0);
                self.fail(&|| LoadResult::Error(Arc::clone(&error) as _));
                return Err(error);
            }
        };
        let engine = self.engine;
        if !matches!(self.hold, Hold::Pending(_)) {
            self.finish_without_node(&value, options, scope);
            return Ok(value);
        }
        let (stored, guard) = (value.clone(), engine.map.enter());
        let completer = match self.try_store_fast(&guard, stored, options, scope) {
            Ok(completer) => completer,
            Err((stored, now)) => self.store_slow(&guard, stored, options, now, scope),
        };
        // Before the listener runs, so that the waiters do not wait for that as well.
        if let Some(completer) = completer {
            crate::hint::cold_path();
            share(engine, guard, completer, &value);
        } else {
            engine.finish(guard);
        }
        Ok(value)
    }

    #[cold]
    fn finish_without_node(&mut self, value: &V, options: EntryOptions, scope: &Scope) {
        match &mut self.hold {
            Hold::Claim(claimed) => {
                _ = claimed.complete_with(
                    self.engine,
                    value.clone(),
                    options,
                    LoadResult::Value(value.clone()),
                    Some(scope),
                )
            }
            _ => {
                _ = self
                    .engine
                    .context(&self.engine.map.enter())
                    .counters()
                    .loads
                    .add(1)
            }
        }
        self.hold = Hold::Ended;
    }

    /// Hands the value back, with the time if it was read, where a transaction is needed.
    #[inline(always)]
    fn try_store_fast(
        &mut self,
        guard: &Guard<'_>,
        value: V,
        options: EntryOptions,
        scope: &Scope,
    ) -> Result<Option<Completer<V>>, (V, Option<i64>)> {
        let (engine, parts) = (self.engine, &self.engine.parts);
        let timing = match fast::eligible_lifetime(engine, options) {
            Some(lifetime) if fast::is_untimed(parts, lifetime) => Ok(None),
            Some(lifetime) => fast::timing(parts, lifetime),
            None => Err(None),
        };
        let timing = match timing {
            Ok(timing) => timing,
            Err(now) => return Err((value, now)),
        };
        let (cx, (now, deadline)) = (engine.context(guard), timing.unzip());
        let attributes = Attributes {
            deadline,
            ..Attributes::NONE
        };
        if !matches!(&self.hold, Hold::Pending(pending) if pending.fits_exactly(&attributes))
            || !cx.capacity().fits_beside_pins(1)
        {
            return Err((value, now));
        }
        Ok(self.complete(cx, value, &attributes, scope, |new| {
            if let Some(new) = new {
                if timing.is_some() {
                    parts.expiry.on_link(cx, new, None);
                }
                fast::make_room(engine, cx, new, now);
            }
        }))
    }

    /// Gives the node its value, and shows `account` the entry, or `None` if a write has taken the
    /// key meanwhile. Returns the waiters.
    #[inline(always)]
    fn complete(
        &mut self,
        cx: Context<'_>,
        value: V,
        attributes: &Attributes,
        scope: &Scope,
        account: impl FnOnce(Option<Entry<'_>>),
    ) -> Option<Completer<V>> {
        let (engine, pending) = (self.engine, self.take_pending()?);
        scope.set(0);
        cx.counters().loads.add(1);
        match pending.complete(cx.guard, value, attributes) {
            Ok((new, is_observed)) => {
                engine.parts.loads.release(cx);
                let completer = is_observed
                    .then(|| engine.waiters.take(new.entry().address()))
                    .flatten();
                account(Some(new.entry()));
                completer
            }
            Err((pending, _value)) => {
                account(None);
                abandon(engine, cx, pending)
            }
        }
    }

    #[inline(never)]
    fn store_slow(
        &mut self,
        guard: &Guard<'_>,
        value: V,
        options: EntryOptions,
        now: Option<i64>,
        scope: &Scope,
    ) -> Option<Completer<V>> {
        let (engine, parts) = (self.engine, &self.engine.parts);
        engine.transact(guard, |txn| {
            let Hold::Pending(pending) = &self.hold else {
                return None;
            };
            txn.assume_time(now);
            parts.policy.prefetch(txn.cx.guard, pending.hash());
            let refusal =
                match attributes::for_value(engine, pending.key(), &value, options, || txn.now()) {
                    Ok(attributes) if pending.fits(&attributes) => {
                        let (cost, mut account) = (
                            Cost::new(attributes.weight, attributes.pinned),
                            AccountFor::default(),
                        );
                        loop {
                            let account = account.get(engine, txn, pending.key(), &value);
                            match Admission::request(parts, txn, account, cost, None, false) {
                                Ok(admission) => {
                                    let attributes = Attributes {
                                        owner: admission.owner(None),
                                        ..attributes
                                    };
                                    return self.complete(
                                        txn.cx,
                                        value,
                                        &attributes,
                                        scope,
                                        |new| commit(parts, txn, admission, new),
                                    );
                                }
                                Err(Denied::Retry) => {}
                                Err(Denied::Refused(refusal)) => break Some(refusal),
                            }
                        }
                    }
                    Ok(attributes) => {
                        store_in_new_node(engine, txn, pending, value, &attributes);
                        None
                    }
                    Err(refusal) => Some(refusal),
                };
            if let Some(refusal) = refusal.filter(|_| pending.is_linked()) {
                parts.refuse(txn, refusal);
            }
            scope.set(0);
            txn.cx.counters().loads.add(1);
            abandon(engine, txn.cx, self.take_pending()?)
        })
    }
}

/// Not generic, so that it is compiled once.
fn commit(parts: &Parts, txn: &WriteTxn<'_>, admission: Admission<'_>, new: Option<Entry<'_>>) {
    match new {
        Some(new) => {
            _ = admission.commit(
                parts,
                txn,
                Put {
                    new,
                    old: None,
                    unlinked: None,
                },
                false,
            )
        }
        None => admission.cancel(txn),
    }
}

/// For a result that is pinned, or that needs a word which the pending node does not have.
#[cold]
fn store_in_new_node<K: Eq + Clone, V, A: Authority>(
    engine: &Engine<K, V, A>,
    txn: &WriteTxn<'_>,
    pending: &Pending<'_, Entries<K, V>>,
    value: V,
    attributes: &Attributes,
) {
    let loads = &engine.parts.loads;
    for (is_needed, hint) in [
        (attributes.deadline.is_some(), &loads.expects_deadline),
        (attributes.weight != 1, &loads.expects_weight),
    ] {
        if is_needed && !hint.get() {
            hint.set(true);
            loads.expects_options.set(true);
        }
    }
    let node = (engine.map).new_node(
        txn.cx.guard,
        pending.hash(),
        pending.key().clone(),
        value,
        attributes,
    );
    store_node(engine, txn, node, Condition::HeldBy(pending.address()));
}

/// Gives the waiters the value, and then finishes the write, also if `Clone` panics.
#[cold]
fn share<K, V: Clone, A: Authority>(
    engine: &Engine<K, V, A>,
    guard: Guard<'_>,
    completer: Completer<V>,
    value: &V,
) {
    engine.transact(&guard, move |_| {
        completer.0.complete(LoadResult::Value(value.clone()))
    });
    engine.finish(guard);
}
