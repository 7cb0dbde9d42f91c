//! The latest purges, so that a load can tell whether one has covered its result.
//!
//! A result's authority is not known while its loader runs, so a purge cannot end the load as a
//! removal of the key does. The load notes the count of purges as it begins. It looks at later ones
//! before it stores, and again afterwards. All accesses are `SeqCst`, so either that second look
//! sees a purge, or the purge sees the entry.

use crate::engine::txn::WriteTxn;
use crate::hint::cold_path;
use crate::raw::{Entry, OnceBox};
use crate::sync::{Gauge, SeqCst};
use crate::types::RemovalCause;

/// A load that more purges than this have overtaken counts as covered.
const REMEMBERED: u64 = 1 << 10;
/// A record is a purge's number above this many bits of its authority's hash.
const HASH_BITS: u32 = 24;

#[derive(Default)]
pub(crate) struct Purges {
    count: Gauge,
    records: OnceBox<Box<[Gauge]>>,
}

fn record(number: u64, authority: u32) -> u64 {
    number << HASH_BITS | u64::from(authority >> (u32::BITS - HASH_BITS))
}

impl Purges {
    #[inline(always)]
    pub(super) fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    fn slot(&self, number: u64) -> &Gauge {
        let new = || (0..REMEMBERED).map(|_| Gauge::default()).collect();
        &self.records.get_or_init(new)[(number % REMEMBERED) as usize]
    }

    /// For a purge of the authority with this hash, before it removes anything.
    pub(crate) fn begin(&self, authority: u32) {
        let number = self.count.fetch_add(1, SeqCst) + 1;
        self.slot(number)
            .fetch_max(record(number, authority), SeqCst);
    }

    /// Whether a purge after the first `since` was of the authority with this hash. One that has
    /// yet to write its record has yet to look for entries.
    #[cold]
    fn cover(&self, since: u64, authority: u32) -> bool {
        (since + 1..=self.count()).any(|number| {
            let found = self.slot(number).load(SeqCst);
            found == record(number, authority) || found >> HASH_BITS > number
        })
    }

    /// The first look, for a result whose `authority` has this hash. Returns false if it is covered.
    /// Else it moves `since` past the purges that are known not to cover it.
    #[inline(always)]
    pub(super) fn spare(&self, since: &mut u64, authority: impl FnOnce() -> Option<u32>) -> bool {
        if self.count() == *since {
            return true;
        }
        cold_path();
        let earliest = std::mem::replace(since, self.last_recorded(*since));
        !authority().is_some_and(|authority| self.cover(earliest, authority))
    }

    /// The end of the run of purges after `since` that have all written their records.
    #[cold]
    fn last_recorded(&self, since: u64) -> u64 {
        let is_recorded = |&number: &u64| self.slot(number).load(SeqCst) >> HASH_BITS == number;
        (since + 1..=self.count())
            .take_while(is_recorded)
            .last()
            .unwrap_or(since)
    }

    /// The second look: removes the entry just stored under `hash`, if a purge has come meanwhile.
    #[inline(always)]
    pub(super) fn undo(&self, txn: &WriteTxn<'_>, since: u64, hash: u32) {
        if self.count() != since {
            self.undo_if_covered(txn, since, hash);
        }
    }

    #[cold]
    fn undo_if_covered(&self, txn: &WriteTxn<'_>, since: u64, hash: u32) {
        let is_covered = |entry: Entry<'_>| {
            let authority = entry.owner().map(|owner| (owner.account >> 32) as u32);
            authority.is_some_and(|authority| self.cover(since, authority))
        };
        while let Some(found) = txn.cx.guard.find(hash, is_covered) {
            txn.remove_entry(found.entry(), RemovalCause::Explicit);
        }
    }
}
