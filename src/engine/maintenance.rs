//! Work over the whole cache, done in small pieces so that no guard is held for long.

use super::{Authority, Engine, Entry, WriteTxn};
use crate::raw::HashRange;
use crate::types::RemovalCause;

/// A piece of a walk covers up to `2^8` buckets.
const PIECE_BITS: u32 = 8;
const TICKETS_PER_GUARD: usize = 16;
/// Destructors that remove further entries are followed this far.
const FREEING_ROUNDS: usize = 8;

impl<K, V, A> Engine<K, V, A> {
    /// The piece of the cache that follows `previous`, or the first.
    pub(crate) fn next_range(&self, previous: Option<HashRange>) -> Option<HashRange> {
        let start = previous.map_or(0, |range| range.end);
        let length = 1 << (32 - self.map.depth().saturating_sub(PIECE_BITS));
        (start < HashRange::ALL.end).then_some(HashRange {
            start,
            end: start + length,
        })
    }
}

impl<K, V, A: Authority> Engine<K, V, A> {
    pub(super) fn for_each_range(&self, mut work: impl FnMut(&WriteTxn<'_, K, V, A>, HashRange)) {
        for range in
            std::iter::successors(self.next_range(None), |&range| self.next_range(Some(range)))
        {
            self.map.prefetch_range(range);
            self.write(|txn| work(txn, range));
        }
    }

    /// Removes the entries and placeholders that are `doomed`, and returns how many were fresh.
    /// One that is replaced in between is judged again.
    pub(crate) fn remove_where(
        &self,
        mut doomed: impl for<'g> FnMut(&WriteTxn<'g, K, V, A>, Entry<'g, K, V, A>) -> bool,
    ) -> u64
    where
        K: Eq,
    {
        let mut removed = 0;
        self.for_each_range(|txn, range| {
            for first in txn.guard.walk(range) {
                let mut present = Some(first);
                while let Some(entry) = present.filter(|&entry| doomed(txn, entry)) {
                    present = match txn.remove(entry, RemovalCause::Explicit) {
                        Some(fresh) => {
                            removed += u64::from(fresh);
                            None
                        }
                        None => txn
                            .guard
                            .find(entry.hash(), |other| other.key() == entry.key()),
                    };
                }
            }
        });
        removed
    }

    /// Reaps what has expired and frees what has been removed.
    pub(crate) fn run_pending_tasks(&self, ring: bool) {
        let started = self.expiry.is_in_use().then(|| self.now());
        let reap_a_batch = |txn: &WriteTxn<'_, K, V, A>| {
            started.is_some_and(|now| (0..TICKETS_PER_GUARD).all(|_| txn.reap_timer(now)))
        };
        while self.write_as(ring, reap_a_batch) {}
        let outside = self.map.enter().leave();
        for _ in 0..FREEING_ROUNDS {
            if !outside.collect_all() {
                break;
            }
        }
        outside.trim();
        self.ledger.iter().for_each(|ledger| ledger.collect_all());
        self.review_backlog(outside.private());
        self.deliver_alarms(outside.private());
    }

    /// When `run_pending_tasks` next has an entry to reap.
    pub(crate) fn next_deadline(&self, ring: bool) -> Option<i64> {
        loop {
            if let Some(deadline) = self.write_as(ring, |txn| txn.confirm_next_deadline()) {
                return deadline;
            }
        }
    }

    /// Whether a later `run_pending_tasks` has work even if nothing expires.
    pub(crate) fn has_unfinished_work(&self) -> bool {
        self.map.backlog().0 > 0 || self.alarms.await_quiet()
    }
}
