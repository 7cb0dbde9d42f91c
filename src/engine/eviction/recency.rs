//! When each entry was last used, for the policies that compare entries.
//!
//! An entry's two hint bytes hold a stamp of 12 bits and a count of reads. The clock behind the
//! stamps counts uses, not time. In a small cache it ticks on every use, so the order is exact. In a
//! large one it ticks more seldom and a recent stamp is left as it is, so that few reads write.

use crate::engine::capacity::Capacity;
use crate::raw::{Entry, Guard, HashRange, OwnedGuard, Table};
use crate::sync::{AtomicU16, AtomicU64, Relaxed};
use crossbeam_utils::CachePadded;

/// Twice what the docs promise, since inserts under way count too.
const EXACT_ENTRIES: u64 = 128;
/// A table with more than `2^12` buckets is not walked to keep the order exact.
const EXACT_DEPTH: u32 = 12;
/// The clock ticks about this often while as many entries are stamped as the cache holds.
const TICKS_PER_CACHE: u64 = 128;
/// In a large cache, a stamp that is at most this old stays.
const GRACE_TICKS: u16 = 4;
const STAMPS: u16 = 1 << 12;
/// A stamp that is this far ahead of a reading of the clock was made after the reading.
const AHEAD_TICKS: u16 = 64;
/// Once in this many ticks, a small cache's stamps are moved up, so that none is lapped.
const ERA_TICKS: u64 = 1 << 10;
/// The low bits of the `freq` byte, which count reads under every policy.
const READS: u8 = 0xf;
/// One less than would fit, so that the byte is never at its maximum.
const MAX_READS: u8 = READS - 1;

/// Whether `entry` has been read since this was last asked.
#[inline]
pub(crate) fn take_reads(entry: Entry<'_>) -> bool {
    let freq = entry.freq().load(Relaxed);
    if freq & READS != 0 {
        entry.freq().store(freq & !READS, Relaxed);
    }
    freq & READS != 0
}

/// What an entry's hint bytes say.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Uses {
    /// Zero until the entry's insert has stamped it.
    stamp: u16,
    pub(super) reads: u8,
}

impl Uses {
    #[inline]
    pub(super) fn of(entry: Entry<'_>) -> Self {
        let freq = entry.freq().load(Relaxed);
        Self {
            stamp: u16::from(freq & !READS) << 4 | u16::from(entry.queue().load(Relaxed)),
            reads: freq & READS,
        }
    }

    fn store(entry: Entry<'_>, tick: u64, reads: u8) {
        (entry.freq()).store((tick >> 4) as u8 & !READS | reads, Relaxed);
        entry.queue().store(tick as u8, Relaxed);
    }

    /// The ticks since the last use.
    #[inline]
    pub(super) fn age(self, now: u64) -> u16 {
        let age = (now as u16).wrapping_sub(self.stamp) % STAMPS;
        match self.stamp == 0 || age >= STAMPS - AHEAD_TICKS {
            true => 0,
            false => age,
        }
    }

    /// The uses of `entry`, whose stamp is kept from being lapped by the clock.
    #[inline]
    pub(super) fn visit(entry: Entry<'_>, now: u64) -> Self {
        let uses = Self::of(entry);
        if uses.age(now) <= STAMPS / 4 * 3 {
            return uses;
        }
        Self::store(
            entry,
            now.wrapping_sub(u64::from(STAMPS) / 8 * 5) | 1,
            uses.reads,
        );
        Self::of(entry)
    }
}

/// Stamps of different eras cannot be compared.
pub(super) fn era(tick: u64) -> u64 {
    (tick + ERA_TICKS / 2) / ERA_TICKS
}

pub(super) struct Recency {
    tick: CachePadded<AtomicU64>,
    /// Zero in a small cache.
    grace: AtomicU16,
    max_reads: u8,
}

impl Recency {
    pub(super) fn new(counts_reads: bool) -> Self {
        Self {
            tick: CachePadded::new(AtomicU64::new(1)),
            grace: AtomicU16::new(0),
            max_reads: if counts_reads { MAX_READS } else { 1 },
        }
    }

    #[inline]
    pub(super) fn now(&self) -> u64 {
        self.tick.load(Relaxed)
    }

    #[inline]
    pub(super) fn is_exact(&self) -> bool {
        self.grace.load(Relaxed) == 0
    }

    /// Notes a use of `entry`, which counts as this many `reads`.
    #[inline]
    pub(super) fn touch(&self, entry: Entry<'_>, reads: u8, table: &Table, capacity: &Capacity) {
        let uses = Uses::of(entry);
        let reads = (uses.reads + reads).min(self.max_reads);
        // The plain difference, in which a stamp that has been lapped is old.
        let age = (self.now() as u16).wrapping_sub(uses.stamp) % STAMPS;
        if age > self.grace.load(Relaxed) || uses.stamp == 0 {
            self.stamp(entry, reads, table, capacity);
        } else if reads != uses.reads {
            Uses::store(entry, uses.stamp.into(), reads);
        }
    }

    #[inline(never)]
    fn stamp(&self, entry: Entry<'_>, reads: u8, table: &Table, capacity: &Capacity) {
        let (entries, mut now) = (capacity.entries(), self.now());
        let is_exact = entries <= EXACT_ENTRIES;
        let grace = if is_exact { 0 } else { GRACE_TICKS };
        if self.grace.load(Relaxed) != grace {
            self.grace.store(grace, Relaxed);
        }
        // Ticking by lot spares the threads a shared count of stamps.
        let lot = (u64::from(entry.hash()) | now << 32).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        let lot = (lot ^ lot >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93) >> 32;
        // A heavy newcomer counts as the share of the capacity that it takes.
        let alike = match Uses::of(entry).stamp {
            0 => (capacity.max() / u64::from(entry.weight().max(1))).min(entries),
            _ => entries,
        };
        let ticks = lot.saturating_mul(alike) < TICKS_PER_CACHE << 32;
        if ticks {
            now = self.tick.fetch_add(1, Relaxed) + 1;
            if (now as u16).is_multiple_of(STAMPS) {
                now = self.tick.fetch_add(1, Relaxed) + 1;
            }
        }
        Uses::store(entry, now, reads);
        if ticks && is_exact && era(now) != era(now - 1) {
            close_ranks(&OwnedGuard::new(table), now);
        }
    }
}

/// Gives a small cache's entries the latest stamps, in the order that they have.
#[cold]
fn close_ranks(guard: &Guard<'_>, now: u64) {
    if guard.depth() > EXACT_DEPTH {
        return;
    }
    let (mut ages, mut walk) = (Vec::new(), guard.walk(HashRange::ALL));
    while let Some(entry) = walk.next_entry() {
        ages.push(Uses::of(entry).age(now));
    }
    ages.sort_unstable();
    let mut walk = guard.walk(HashRange::ALL);
    while let Some(entry) = walk.next_entry() {
        let uses = Uses::of(entry);
        let rank = ages.partition_point(|&age| age < uses.age(now)) as u64;
        if rank < uses.age(now).into() && rank <= EXACT_ENTRIES {
            Uses::store(entry, now - rank, uses.reads);
        }
    }
}
