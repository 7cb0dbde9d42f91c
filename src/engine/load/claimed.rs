//! A load, a refresh or a compute that has a claim on its key.

use super::claim::{Claim, Item};
use super::flight::{Completer, Flight, IN_LOADER, LoadResult};
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::engine::write::compute::compute;
use crate::engine::write::insert::{Condition, store};
use crate::raw::{OwnedNode, Position, Put, Scope, run_user_code};
use crate::types::{Authority, EntryOptions, Op, Outcome, RemovalCause};
use std::any::Any;
use std::sync::{Arc, Weak};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Load,
    /// Nobody waits for it.
    Refresh,
    /// It is no load to the statistics, and no bound holds it back.
    Compute,
}

/// Its owner must [`end`](Self::end) it, also after it has completed or panicked.
pub(crate) struct ClaimedLoad<K, V> {
    /// Taken by the store.
    key: Option<K>,
    hash: u32,
    claim: Arc<Claim<K, V>>,
    completer: Option<Completer<V>>,
    purpose: Purpose,
    /// The count of purges when it began.
    purges: u64,
    /// Whether the count of running loads includes it.
    is_counted: bool,
    has_ended: bool,
}

/// Why a claim was not made.
pub(super) enum NotClaimed {
    /// The position is out of date.
    Retry,
    /// Too many loads are running, or too much waits to be freed.
    AtBound,
}

impl<K, V> ClaimedLoad<K, V> {
    fn new(hash: u32, key: K, spare_key: Option<K>, purpose: Purpose) -> Self {
        let completer = (purpose != Purpose::Refresh).then(|| Completer(Flight::new()));
        let flight = completer
            .as_ref()
            .map_or_else(Weak::new, |completer| Arc::downgrade(&completer.0));
        Self {
            key: Some(key),
            hash,
            claim: Claim::new(flight, spare_key),
            completer,
            purpose,
            purges: 0,
            is_counted: false,
            has_ended: false,
        }
    }

    /// Claims the entry at `position`, whose value is still served.
    pub(super) fn on_value<A>(
        engine: &Engine<K, V, A>,
        txn: &WriteTxn<'_>,
        position: &mut Position<'_>,
        purpose: Purpose,
    ) -> Result<Self, NotClaimed>
    where
        K: Clone,
    {
        let item = engine.map.item(position).ok_or(NotClaimed::Retry)?;
        let (entry, key) = (item.entry(), item.key());
        let mut claimed = Self::new(entry.hash(), key.clone(), Some(key.clone()), purpose);
        let claim = Some(Arc::clone(&claimed.claim));
        let node = (engine.map).new_sharing(position, key.clone(), &entry.attributes(), claim);
        let put = claimed.link(engine, txn, position, node)?;
        engine.parts.expiry.on_link(txn.cx, put.new, put.old);
        Ok(claimed)
    }

    /// Claims a `position` that has nothing to serve, with a placeholder.
    pub(super) fn on_vacancy<'g, A>(
        engine: &Engine<K, V, A>,
        txn: &WriteTxn<'g>,
        position: &mut Position<'g>,
        (hash, key): (u32, &K),
        purpose: Purpose,
    ) -> Result<Self, NotClaimed>
    where
        K: Clone,
    {
        let mut claimed = Self::new(hash, key.clone(), None, purpose);
        let claim = Arc::clone(&claimed.claim);
        let node = (engine.map).new_placeholder(txn.cx.guard, hash, key.clone(), claim);
        if let Some(expired) = claimed.link(engine, txn, position, node)?.unlinked {
            txn.discard(expired, RemovalCause::Expired);
        }
        engine.parts.resize(txn.cx, 1);
        Ok(claimed)
    }

    /// A load past a bound. It holds no key, so nobody waits for it and it stores nothing.
    pub(super) fn unshared(txn: &WriteTxn<'_>, hash: u32, key: K) -> Self {
        txn.cx.counters().loads_started.add(1);
        Self::new(hash, key, None, Purpose::Load)
    }

    fn link<'p, 'g, A>(
        &mut self,
        engine: &Engine<K, V, A>,
        txn: &WriteTxn<'_>,
        position: &'p mut Position<'g>,
        node: OwnedNode<'g>,
    ) -> Result<Put<'p, 'g>, NotClaimed> {
        let (parts, is_load) = (&engine.parts, self.purpose != Purpose::Compute);
        self.purges = parts.purges.count();
        self.is_counted = !parts.backlog_is_full(txn.cx) && parts.loads.acquire(txn.cx).is_some();
        if is_load && !self.is_counted {
            return Err(NotClaimed::AtBound);
        }
        let Ok(put) = position.put(node) else {
            if self.is_counted {
                parts.loads.release(txn.cx);
            }
            return Err(NotClaimed::Retry);
        };
        txn.cx.counters().loads_started.add(is_load.into());
        Ok(put)
    }

    pub(super) fn id(&self) -> usize {
        self.claim.id()
    }

    /// The word of the [`Scope`] in which its loader runs.
    pub(crate) fn scope_word(&self) -> usize {
        self.id() + IN_LOADER
    }

    pub(crate) fn key(&self) -> &K {
        self.key.as_ref().expect("only the store takes the key")
    }

    /// Runs `write` with the key, and gives waiters `result`.
    fn conclude<A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        result: LoadResult<V>,
        scope: Option<&Scope>,
        write: impl FnOnce(&WriteTxn<'_>, u32, K, Condition) -> Outcome,
    ) -> Outcome {
        let key = self.key.take().expect("a load completes once");
        engine.write(|txn| {
            let outcome = write(txn, self.hash, key, Condition::HeldBy(self.id()));
            txn.flush();
            let is_load = self.purpose != Purpose::Compute;
            txn.cx.counters().loads.add(is_load.into());
            // Here, so that the waiters do not wait for this thread's listener as well.
            self.release(engine, txn, result, 0);
            scope.inspect(|scope| scope.set(0));
            outcome
        })
    }

    /// Stores the value, unless a write has taken the key meanwhile or a purge has covered it, and
    /// gives waiters `result`. `authority` is one that the caller has named.
    pub(super) fn complete_with<A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        (value, options): (V, EntryOptions),
        authority: Option<&A>,
        result: LoadResult<V>,
        scope: Option<&Scope>,
    ) -> Outcome
    where
        K: Eq,
    {
        let (purges, mut since) = (&engine.parts.purges, self.purges);
        if !purges.spare(&mut since, || {
            engine.authority_hash(self.key(), &value, authority)
        }) {
            // Its waiters may have come after the purge, so they load for themselves.
            drop((value, result));
            return self.conclude(engine, LoadResult::Abandoned, scope, |_, _, _, _| {
                Outcome::Unchanged
            });
        }
        self.conclude(engine, result, scope, |txn, hash, key, condition| {
            let outcome = store(
                engine,
                txn,
                (hash, key),
                (value, options),
                condition,
                authority,
            );
            if outcome.is_stored() {
                purges.undo(txn, since, hash);
            }
            outcome
        })
    }

    /// The same in a scope of its own. Without a value to share, waiters look again.
    pub(crate) fn complete<A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        stored: (V, EntryOptions),
        authority: Option<&A>,
        shared: Option<V>,
    ) -> Outcome
    where
        K: Eq,
    {
        let result = shared.map_or(LoadResult::Abandoned, LoadResult::Value);
        Scope::run(self.scope_word(), |scope| {
            self.complete_with(engine, stored, authority, result, Some(scope))
        })
    }

    /// Removes the claimed entry, unless a write has taken the key meanwhile.
    pub(crate) fn remove<A: Authority>(&mut self, engine: &Engine<K, V, A>) -> Outcome {
        let id = self.id();
        self.conclude(engine, LoadResult::Abandoned, None, |txn, hash, _, _| {
            let is_claimed = |item: Item<'_, K, V>| Claim::is_on(id, item);
            while let Some(found) = engine.map.find(txn.cx.guard, hash, is_claimed) {
                if txn.remove_entry(found.entry(), RemovalCause::Explicit) == Some(true) {
                    return Outcome::Removed;
                }
            }
            Outcome::Unchanged
        })
    }

    /// Amends the claimed entry, unless it has expired or a write has taken the key meanwhile.
    pub(crate) fn amend<A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        options: EntryOptions,
    ) -> Outcome
    where
        K: Eq,
    {
        let (id, key) = (self.id(), self.key.take().expect("a compute ends once"));
        let decide = |item: Option<Item<'_, K, V>>| match item {
            Some(item) if Claim::is_on(id, item) => Op::Amend(options),
            _ => Op::Keep,
        };
        // The scope keeps a listener from waiting for this claim.
        Scope::run(id, |_| compute(engine, self.hash, key, decide))
    }

    /// Ends a load, and shares its `error` with the waiters that expect one of that type.
    pub(crate) fn fail<A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        error: Arc<dyn Any + Send + Sync>,
    ) {
        self.end_with(engine, LoadResult::Error(error), 0);
    }

    /// Counts it as failed, unless it has ended. No other refresh starts before `retry_at`.
    pub(crate) fn end<A: Authority>(&mut self, engine: &Engine<K, V, A>, retry_at: i64) {
        self.end_with(engine, LoadResult::Abandoned, retry_at);
    }

    pub(super) fn end_with<A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        result: LoadResult<V>,
        retry_at: i64,
    ) {
        if !self.has_ended {
            engine.write(|txn| {
                let is_load = self.purpose != Purpose::Compute;
                txn.cx.counters().load_failures.add(is_load.into());
                self.release(engine, txn, result, retry_at);
            });
        }
    }

    fn release<A>(
        &mut self,
        engine: &Engine<K, V, A>,
        txn: &WriteTxn<'_>,
        result: LoadResult<V>,
        retry_at: i64,
    ) {
        self.has_ended = true;
        if self.is_counted {
            engine.parts.loads.release(txn.cx);
        }
        let spare_key = self
            .claim
            .end(&engine.map, txn.cx.guard, self.hash, retry_at);
        if let Some(completer) = &self.completer {
            completer.0.complete(result);
        }
        run_user_code("a key's Drop", || drop(spare_key));
    }
}
