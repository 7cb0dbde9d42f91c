//! Inserting a value under a key.

use crate::engine::{Authority, Commit, Entry, Flight, OwnedNode, WriteTxn};
use crate::raw::Attributes;
use crate::types::{EntryOptions, Outcome, Refusal, RemovalCause};
use std::sync::Arc;

/// When a store takes place.
pub(crate) enum Condition<'f, K, V> {
    Always,
    /// The key has no fresh value.
    Absent,
    /// This load still holds the key: nothing has removed or replaced its entry.
    HeldBy(&'f Arc<Flight<K, V>>),
}

impl<K, V> Clone for Condition<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Condition<'_, K, V> {}

impl<'g, K: Eq, V, A: Authority> WriteTxn<'g, K, V, A> {
    /// What to record with a new entry. This runs the weigher and `expire_after`.
    #[inline(always)]
    pub(crate) fn attributes(
        &self,
        key: &K,
        value: &V,
        options: &EntryOptions,
    ) -> Result<Attributes, Refusal> {
        let engine = self.engine;
        let weigh = || {
            engine
                .weigher
                .as_ref()
                .map_or(1, |weigher| weigher(key, value))
        };
        let weight = options.weight.unwrap_or_else(weigh);
        let (deadline, limit) = engine
            .lifetimes
            .plan(key, value, options.lifetime, || self.now())?;
        Ok(Attributes {
            weight,
            pinned: options.pinned == Some(true),
            deadline,
            limit,
            // The account is filled in when the entry is charged to it.
            owner: engine.ledger.as_ref().map(|_| (0, 0)),
        })
    }

    #[inline(always)]
    pub(crate) fn store(
        &self,
        hash: u32,
        key: K,
        value: V,
        options: &EntryOptions,
        condition: Condition<'_, K, V>,
    ) -> Outcome {
        self.engine.map.prefetch_bucket_to_write(hash);
        let attributes = match self.attributes(&key, &value, options) {
            Ok(attributes) => attributes,
            Err(refusal) => return self.refuse_store(hash, &key, condition, refusal),
        };
        self.store_drafted(self.guard.draft(hash, key, value, &attributes), condition)
    }

    #[inline(always)]
    pub(in crate::engine) fn store_drafted(
        &self,
        mut draft: OwnedNode<'g, K, V, A>,
        condition: Condition<'_, K, V>,
    ) -> Outcome {
        let hash = draft.hash();
        loop {
            let position = self.guard.locate(hash, |entry| entry.key() == draft.key());
            if !self.holds(condition, position.entry()) {
                return Outcome::Unchanged;
            }
            let was_fresh = position.entry().is_some_and(|old| self.is_fresh(old));
            draft = match self.commit(position, draft, was_fresh) {
                Commit::Done(outcome) => return outcome,
                Commit::Retry(draft) => draft,
                Commit::Refused(draft, refusal) => {
                    return self.refuse_store(hash, draft.key(), condition, refusal);
                }
            };
        }
    }

    #[inline(always)]
    fn holds(&self, condition: Condition<'_, K, V>, present: Option<Entry<'g, K, V, A>>) -> bool {
        match condition {
            Condition::Always => true,
            Condition::Absent => !present.is_some_and(|entry| self.is_fresh(entry)),
            Condition::HeldBy(flight) => present.is_some_and(|entry| Flight::holds(flight, entry)),
        }
    }

    /// The caller meant to supersede what the key holds, so that must not be served any more.
    #[cold]
    fn refuse_store(
        &self,
        hash: u32,
        key: &K,
        condition: Condition<'_, K, V>,
        refusal: Refusal,
    ) -> Outcome {
        loop {
            let present = self.guard.find(hash, |entry| entry.key() == key);
            if !self.holds(condition, present) {
                return Outcome::Unchanged;
            }
            if present.is_none_or(|older| self.remove(older, RemovalCause::Size).is_some()) {
                return self.refuse(refusal);
            }
        }
    }
}
