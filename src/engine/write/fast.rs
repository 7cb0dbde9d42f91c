//! The two inserts that a busy cache mostly sees, without the bookkeeping of a [`WriteTxn`].
//!
//! A simple entry (weight 1, and at most a deadline) that replaces another, or that takes the place
//! of a simple victim in a full cache, changes no count. Anything else is handed to the general
//! path at the point where it shows.

use crate::engine::{Authority, Condition, Engine, Entry, Guard, OwnedNode, WriteTxn};
use crate::raw::Attributes;
use crate::sync::SeqCst;
use crate::time::NEVER;
use crate::types::{EntryOptions, Lifetime, Outcome, RemovalCause};

#[derive(Clone, Copy)]
struct Timing {
    now: i64,
    deadline: i64,
}

impl<K: Eq, V, A: Authority> Engine<K, V, A> {
    #[inline(always)]
    pub(crate) fn insert(&self, hash: u32, key: K, value: V, options: EntryOptions) -> Outcome {
        let is_simple =
            self.inserts_simply && options.weight.is_none() && options.pinned != Some(true);
        if is_simple && !self.map.backlog_looks_full() {
            let lifetime = options
                .lifetime
                .unwrap_or(Lifetime::For(self.lifetimes.time_to_live));
            if !self.alarms.need_attention() {
                return self.insert_simply(hash, key, value, lifetime);
            }
            if !self.alarms.any_is_watched() {
                return self.insert_and_ring(hash, key, value, lifetime);
            }
        }
        self.insert_generally(hash, key, value, options, None)
    }

    #[inline(always)]
    fn insert_simply(&self, hash: u32, key: K, value: V, lifetime: Lifetime) -> Outcome {
        if lifetime == Lifetime::For(NEVER) && !self.expiry.is_in_use() {
            self.insert_steadily(hash, key, value, None)
        } else {
            self.insert_timed(hash, key, value, lifetime)
        }
    }

    /// For a cache with upkeep or a fullness alarm. The alarm needs no look while no count changes.
    #[inline(never)]
    fn insert_and_ring(&self, hash: u32, key: K, value: V, lifetime: Lifetime) -> Outcome {
        let outcome = self.insert_simply(hash, key, value, lifetime);
        if let Some(notifier) = &self.notifier {
            notifier.notify();
        }
        outcome
    }

    #[inline(never)]
    fn insert_timed(&self, hash: u32, key: K, value: V, lifetime: Lifetime) -> Outcome {
        self.map.prefetch_bucket_to_write(hash);
        let now = (lifetime != Lifetime::For(NEVER)).then(|| self.now());
        if let Some(now) = now {
            let deadline = lifetime.deadline(|| now);
            // Expired entries must go first, and the general path sees to that.
            if now < deadline && deadline < NEVER && !self.expiry.may_be_due(now) {
                return self.insert_steadily(hash, key, value, Some(Timing { now, deadline }));
            }
        }
        let options = EntryOptions {
            lifetime: Some(lifetime),
            ..EntryOptions::new()
        };
        self.insert_generally(hash, key, value, options, now)
    }

    #[inline(never)]
    fn insert_generally(
        &self,
        hash: u32,
        key: K,
        value: V,
        options: EntryOptions,
        now: Option<i64>,
    ) -> Outcome {
        self.write(|txn| {
            txn.assume_time(now);
            txn.store(hash, key, value, &options, Condition::Always)
        })
    }

    #[inline(always)]
    fn insert_steadily(&self, hash: u32, key: K, value: V, timing: Option<Timing>) -> Outcome {
        let guard = self.map.enter();
        let outcome = self.insert_under(&guard, hash, key, value, timing);
        let outside = guard.leave();
        if outside.has_chores() {
            self.do_chores(outside, true);
        }
        outcome
    }

    #[inline(always)]
    fn insert_under(
        &self,
        guard: &Guard<'_, K, V, A>,
        hash: u32,
        key: K,
        value: V,
        timing: Option<Timing>,
    ) -> Outcome {
        let position = guard.locate(hash, |entry| *entry.key() == key);
        let deadline = timing.map(|timing| timing.deadline);
        let draft = guard.draft(
            hash,
            key,
            value,
            &Attributes {
                deadline,
                ..Attributes::PLAIN
            },
        );
        let is_ordinary = match (position.entry(), timing) {
            (None, _) => self.capacity.admits_without_reserving(1),
            (Some(old), None) => old.is_simple() && old.deadline().is_none(),
            (Some(old), Some(Timing { now, .. })) => {
                old.is_simple() && old.deadline().is_none_or(|word| now < word.load(SeqCst))
            }
        };
        let now = timing.map(|timing| timing.now);
        if !is_ordinary {
            return self.store_drafted(guard, draft, now);
        }
        let put = match position.put(draft) {
            Ok(put) => put,
            Err(draft) => return self.store_drafted(guard, draft, now),
        };
        if timing.is_some() && !self.index_if_covered(put.new, position.entry()) {
            self.index_linked(guard, put.new);
        }
        if let Some(old) = put.old {
            self.dispose(guard, old, RemovalCause::Replaced);
            return Outcome::Replaced;
        }
        // Read after the link, like every insert: see `capacity`.
        if self.capacity.is_exactly_full() && self.trade_with_probation(guard, put.new) {
            return Outcome::Stored;
        }
        self.admit_linked(guard, put.new, now)
    }

    #[inline(never)]
    fn store_drafted<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V, A>,
        draft: OwnedNode<'g, K, V, A>,
        now: Option<i64>,
    ) -> Outcome {
        self.write_under(guard, |txn| {
            txn.assume_time(now);
            txn.store_drafted(draft, Condition::Always)
        })
    }

    /// Runs no user code, since the entry is not yet accounted for.
    #[inline(never)]
    fn index_linked<'g>(&'g self, guard: &'g Guard<'g, K, V, A>, new: Entry<'g, K, V, A>) {
        WriteTxn::new(self, guard).index(new, None);
    }

    #[inline(never)]
    fn admit_linked<'g>(
        &'g self,
        guard: &'g Guard<'g, K, V, A>,
        new: Entry<'g, K, V, A>,
        now: Option<i64>,
    ) -> Outcome {
        self.write_under(guard, |txn| {
            txn.assume_time(now);
            txn.balance.set(-1);
            txn.added.set(1);
            txn.admit(new, true)
                .map_or(Outcome::Stored, |refusal| txn.refuse(refusal))
        })
    }
}
