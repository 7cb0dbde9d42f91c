//! Linking a drafted entry, and all that follows from it.

use crate::engine::{Authority, Entries, Entry, OwnedNode, Position, WriteTxn};
use crate::raw::Put;
use crate::types::{Outcome, Refusal, RemovalCause};

pub(crate) enum Commit<'g, K, V, A> {
    Done(Outcome),
    /// The position is out of date. Nothing has changed.
    Retry(OwnedNode<'g, K, V, A>),
    /// Nothing has changed, and the refusal is not yet counted.
    Refused(OwnedNode<'g, K, V, A>, Refusal),
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    /// Puts `draft` at `position` and brings the cache back within its limits.
    ///
    /// `was_fresh` is how the caller judged the entry at `position`. Another thread may see it expire
    /// at any moment, and a value that `compute` built on must not also be reported as expired.
    #[inline(always)]
    pub(crate) fn commit(
        &self,
        position: Position<'g, K, V, A>,
        draft: OwnedNode<'g, K, V, A>,
        was_fresh: bool,
    ) -> Commit<'g, K, V, A> {
        let engine = self.engine;
        let ordinary = !draft.is_pinned()
            && engine.capacity.admits_without_reserving(draft.weight())
            && !engine.map.backlog_looks_full()
            && position.entry().is_none_or(|old| !old.is_pinned());
        if !ordinary {
            return self.commit_with_reservation(position, draft, was_fresh);
        }
        if let Some(ledger) = &engine.ledger {
            return self.commit_charged(ledger, position, draft, was_fresh);
        }
        let old = position.entry().filter(|old| !old.is_placeholder());
        if old.is_none() {
            engine.policy.prefetch_ghost(draft.hash());
        }
        let put = match position.put(draft) {
            Ok(put) => put,
            Err(draft) => return Commit::Retry(draft),
        };
        let new = put.new;
        let outcome = self.record(put, old, was_fresh);
        Commit::Done(
            self.admit(new, old.is_none())
                .map_or(outcome, |refusal| self.refuse_after_link(outcome, refusal)),
        )
    }

    /// Makes room for a linked entry that needed no reservation, unless it has to go itself.
    #[inline(always)]
    pub(in crate::engine) fn admit(
        &self,
        new: Entry<'g, K, V, A>,
        is_new_key: bool,
    ) -> Option<Refusal> {
        if self.balance.get() < 0
            && let Some(refusal) = self.pay_for(new)
        {
            return Some(refusal);
        }
        if is_new_key {
            self.enrol(new);
        }
        self.reap_a_little();
        None
    }

    /// The outcome of a write whose own entry had to go. If that took the place of a fresh one,
    /// the write cannot be called refused: it took effect, and an eviction followed.
    #[cold]
    pub(in crate::engine) fn refuse_after_link(
        &self,
        outcome: Outcome,
        refusal: Refusal,
    ) -> Outcome {
        match outcome {
            Outcome::Stored => self.refuse(refusal),
            _ => outcome,
        }
    }

    /// Puts a linked entry on the tab and in the expiry index, and disposes of the `old` value.
    #[inline(always)]
    pub(in crate::engine) fn record(
        &self,
        put: Put<'g, Entries<K, V, A>>,
        old: Option<Entry<'g, K, V, A>>,
        was_fresh: bool,
    ) -> Outcome {
        let old_weight = old.map_or(0, Entry::weight);
        self.balance
            .update(|balance| balance + i64::from(old_weight) - i64::from(put.new.weight()));
        let outcome = match (old, put.old) {
            (None, placeholder) => {
                self.added.update(|added| added + 1);
                if let Some(placeholder) = placeholder {
                    placeholder.retire();
                }
                Outcome::Stored
            }
            (Some(_), None) => Outcome::Amended,
            (Some(_), Some(replaced)) if was_fresh => {
                self.dispose(replaced, RemovalCause::Replaced);
                Outcome::Replaced
            }
            (Some(_), Some(expired)) => {
                self.dispose(expired, RemovalCause::Expired);
                Outcome::Stored
            }
        };
        if put.new.deadline().is_some() {
            self.index(put.new, old);
        }
        outcome
    }

    /// Gives the eviction policy a new key, and the table its share of growth.
    #[inline(always)]
    pub(in crate::engine) fn enrol(&self, new: Entry<'g, K, V, A>) {
        self.admit_to_policy(new);
        self.grow_if_needed(0);
    }

    #[inline(always)]
    pub(crate) fn grow_if_needed(&self, placeholders: u64) {
        self.settle();
        let entries = self.engine.capacity.entries() + placeholders;
        if self.engine.map.wants_to_grow(entries) {
            self.grow(entries);
        }
    }

    #[cold]
    fn grow(&self, entries: u64) {
        if let Some((depth, hashes)) = self.guard.grow(entries) {
            self.split_chunks(depth, hashes);
        }
    }
}
