//! A load or a refresh that has a claim on its key's entry.

use super::claim::Claim;
use super::flight::{Completer, Flight, LoadResult};
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::engine::write::insert::{Condition, store};
use crate::raw::{Position, Scope, run_user_code};
use crate::types::{Authority, EntryOptions, Outcome};
use std::sync::{Arc, Weak};

/// Its owner must [`end`](Self::end) it, also after it has completed or panicked.
pub(crate) struct ClaimedLoad<K, V> {
    /// Taken by the store.
    key: Option<K>,
    hash: u32,
    claim: Arc<Claim<K, V>>,
    completer: Option<Completer<V>>,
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
    /// Claims the entry at `position`, which has a value. Others may wait for it if `is_shared`.
    pub(super) fn begin<A>(
        engine: &Engine<K, V, A>,
        txn: &WriteTxn<'_>,
        position: &mut Position<'_>,
        is_shared: bool,
    ) -> Result<Self, NotClaimed>
    where
        K: Clone,
    {
        let (parts, item) = (
            &engine.parts,
            engine.map.item(position).ok_or(NotClaimed::Retry)?,
        );
        if parts.backlog_is_full(txn.cx) {
            return Err(NotClaimed::AtBound);
        }
        let (hash, key, completer) = (
            item.entry().hash(),
            item.key().clone(),
            is_shared.then(|| Completer(Flight::new())),
        );
        let flight = completer
            .as_ref()
            .map_or_else(Weak::new, |completer| Arc::downgrade(&completer.0));
        let claim = Claim::new(flight, key.clone());
        let node = (engine.map).new_sharing(
            position,
            key.clone(),
            &item.entry().attributes(),
            Some(Arc::clone(&claim)),
        );
        parts.loads.acquire(txn.cx).ok_or(NotClaimed::AtBound)?;
        let put = position.put(node).map_err(|_| {
            parts.loads.release(txn.cx);
            NotClaimed::Retry
        })?;
        parts.expiry.on_link(txn.cx, put.new, put.old);
        txn.cx.counters().loads_started.add(1);
        Ok(Self {
            key: Some(key),
            hash,
            claim,
            completer,
            has_ended: false,
        })
    }

    pub(super) fn id(&self) -> usize {
        self.claim.id()
    }

    pub(crate) fn key(&self) -> &K {
        self.key.as_ref().expect("only the store takes the key")
    }

    /// Stores the value unless a write has taken the key meanwhile, and gives waiters `result`.
    pub(super) fn complete_with<A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        value: V,
        options: EntryOptions,
        result: LoadResult<V>,
        scope: Option<&Scope>,
    ) -> Outcome
    where
        K: Eq,
    {
        let key = self.key.take().expect("a load completes once");
        engine.write(|txn| {
            let outcome = store(
                engine,
                txn,
                self.hash,
                key,
                value,
                options,
                Condition::HeldBy(self.id()),
            );
            txn.flush();
            txn.cx.counters().loads.add(1);
            // Here, so that the waiters do not wait for this thread's listener as well.
            self.release(engine, txn, result, 0);
            scope.inspect(|scope| scope.set(0));
            outcome
        })
    }

    /// The same for a refresh, which has no waiters.
    pub(crate) fn complete<A: Authority>(
        &mut self,
        engine: &Engine<K, V, A>,
        value: V,
        options: EntryOptions,
    ) -> Outcome
    where
        K: Eq,
    {
        self.complete_with(engine, value, options, LoadResult::Abandoned, None)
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
                txn.cx.counters().load_failures.add(1);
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
        engine.parts.loads.release(txn.cx);
        let spare_key = self
            .claim
            .end(&engine.map, txn.cx.guard, self.hash, retry_at);
        if let Some(completer) = &self.completer {
            completer.0.complete(result);
        }
        run_user_code("a key's Drop", || drop(spare_key));
    }
}
