//! The exact limit.
//!
//! An insert links its entry first and then pays for it: from free room, else by reaping, else by
//! evicting. A stopped insert therefore holds no share that others need. One that finds nothing
//! to evict posts its debt, which puts the shared count over the limit, and every insert that
//! sees that helps to trim it.

use super::{Authority, Engine, Entry, WriteTxn};
use crate::sync::{AtomicI64, AtomicU64, AtomicUsize, SeqCst};
use crate::types::{Refusal, RemovalCause};
use crossbeam_utils::CachePadded;

/// Leaves room in an `i64` for the inserts under way.
pub(super) const UNBOUNDED: u64 = 1 << 62;
/// How many entries a long job removes under one guard.
pub(super) const REMOVALS_PER_GUARD: usize = 256;

pub(crate) struct Capacity {
    max: AtomicU64,
    /// How many calls are lowering `max`. They do the trimming, so that inserts stay quick.
    shrinking: AtomicUsize,
    counts: CachePadded<Counts>,
    reserved: CachePadded<Reserved>,
}

/// Either can dip below zero when an entry is removed before its insert has posted it.
#[derive(Default)]
struct Counts {
    weight: AtomicI64,
    entries: AtomicI64,
}

#[derive(Default)]
struct Reserved {
    pinned: AtomicU64,
    /// The unpinned weight that floors protect.
    protected: AtomicI64,
}

impl Capacity {
    pub(super) fn new(max: u64) -> Self {
        Self {
            max: AtomicU64::new(max),
            shrinking: AtomicUsize::new(0),
            counts: CachePadded::default(),
            reserved: CachePadded::default(),
        }
    }

    #[inline]
    pub(crate) fn max(&self) -> u64 {
        self.max.load(SeqCst)
    }

    pub(crate) fn bound(&self) -> Option<u64> {
        Some(self.max()).filter(|&max| max < UNBOUNDED)
    }

    #[inline]
    pub(crate) fn entries(&self) -> u64 {
        self.counts.entries.load(SeqCst).max(0) as u64
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.counts.weight.load(SeqCst).max(0) as u64
    }

    #[inline]
    pub(super) fn pinned(&self) -> u64 {
        self.reserved.pinned.load(SeqCst)
    }

    #[inline]
    pub(super) fn protected(&self) -> u64 {
        self.reserved.protected.load(SeqCst).max(0) as u64
    }

    #[inline]
    pub(super) fn admits_without_reserving(&self, weight: u32) -> bool {
        self.pinned() + u64::from(weight) <= self.max()
    }

    #[inline]
    pub(super) fn is_exactly_full(&self) -> bool {
        self.counts.weight.load(SeqCst) as u64 == self.max()
    }

    #[inline]
    fn is_exceeded(&self) -> bool {
        self.weight() > self.max()
    }

    /// Entries go first, so that whoever takes freed room finds the old entry uncounted.
    #[inline]
    pub(super) fn post(&self, entries: i64, weight: i64) {
        if entries != 0 {
            self.counts.entries.fetch_add(entries, SeqCst);
        }
        if weight != 0 {
            self.counts.weight.fetch_add(weight, SeqCst);
        }
    }

    /// Takes `amount` of the free room, all or nothing, so that an insert writes the count once.
    #[inline]
    fn take_room(&self, amount: i64) -> bool {
        let mut weight = self.counts.weight.load(SeqCst);
        while weight + amount <= self.max() as i64 {
            match (self.counts.weight).compare_exchange(weight, weight + amount, SeqCst, SeqCst) {
                Ok(_) => return true,
                Err(changed) => weight = changed,
            }
        }
        false
    }

    /// Takes up to `amount` of the weight beyond the limit off the count, and returns how much.
    fn take_excess(&self, amount: i64) -> i64 {
        let mut taken = 0;
        let _ = self.counts.weight.fetch_update(SeqCst, SeqCst, |weight| {
            taken = (weight - self.max() as i64).clamp(0, amount);
            (taken > 0).then_some(weight - taken)
        });
        taken
    }

    #[inline]
    pub(super) fn reserve_pins(&self, weight: u64) -> bool {
        let within_limit = |pinned: u64| Some(pinned + weight).filter(|&total| total <= self.max());
        weight == 0
            || self
                .reserved
                .pinned
                .fetch_update(SeqCst, SeqCst, within_limit)
                .is_ok()
    }

    #[inline]
    pub(super) fn release_pins(&self, weight: u64) {
        if weight != 0 {
            self.reserved.pinned.fetch_sub(weight, SeqCst);
        }
    }

    /// Entries, weight, pinned weight and protected weight, for the validator.
    #[cfg(rainbarrel_check)]
    pub(super) fn unclamped(&self) -> [i64; 4] {
        assert_eq!(self.shrinking.load(SeqCst), 0, "calls that are shrinking");
        [
            self.counts.entries.load(SeqCst),
            self.counts.weight.load(SeqCst),
            self.pinned() as i64,
            self.reserved.protected.load(SeqCst),
        ]
    }

    pub(super) fn protect(&self, change: i64) {
        self.reserved.protected.fetch_add(change, SeqCst);
    }
}

/// Which entries an eviction may take.
pub(super) struct Victims<'g, K, V, A> {
    /// The entry that is being paid for.
    pub(super) sparing: Option<Entry<'g, K, V, A>>,
    pub(super) respect_floors: bool,
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    /// Makes room for `new`, which is linked. Returns a refusal if `new` itself had to go.
    #[inline]
    pub(super) fn pay_for(&self, new: Entry<'g, K, V, A>) -> Option<Refusal> {
        let capacity = &self.engine.capacity;
        while self.balance.get() < 0 {
            if capacity.take_room(-self.balance.get()) {
                self.balance.set(0);
            } else if !self.reap_some() && !self.evict_for(new) {
                break;
            }
        }
        self.settle();
        if capacity.is_exceeded() {
            self.trim_for(new)
        } else {
            None
        }
    }

    #[inline(always)]
    fn evict_for(&self, new: Entry<'g, K, V, A>) -> bool {
        let respect_floors = self.floors_in_use();
        (!respect_floors && self.evict_from_batch(new))
            || self.search_and_evict(new, respect_floors)
    }

    #[inline(never)]
    fn search_and_evict(&self, new: Entry<'g, K, V, A>, respect_floors: bool) -> bool {
        if respect_floors && self.evict_own_if_cornered(new) {
            return true;
        }
        let victims = Victims {
            sparing: Some(new),
            respect_floors,
        };
        while let Some(victim) = self.choose_victim(&victims) {
            if self.evict(victim, respect_floors) {
                return true;
            }
        }
        false
    }

    /// Returns false if the victim has gone, or come under a floor, since it was chosen.
    #[inline]
    fn evict(&self, victim: Entry<'g, K, V, A>, respect_floors: bool) -> bool {
        if respect_floors {
            return self.evict_above_floor(victim);
        }
        self.take_out(victim)
            .map(|unlinked| self.discard(unlinked, RemovalCause::Size))
            .is_some()
    }

    #[inline]
    pub(super) fn may_evict(
        &self,
        entry: Entry<'g, K, V, A>,
        victims: &Victims<'g, K, V, A>,
    ) -> bool {
        is_evictable(entry)
            && victims.sparing != Some(entry)
            && !(victims.respect_floors && self.is_under_floor(entry))
    }

    /// Evicts one entry if the cache is over its limit. Returns whether to try again.
    fn trim_once(&self, victims: &Victims<'g, K, V, A>) -> bool {
        let capacity = &self.engine.capacity;
        if !capacity.is_exceeded() {
            return false;
        }
        if !self.reap_some() {
            let Some(victim) = self.choose_victim(victims) else {
                return false;
            };
            // Taking the excess onto the tab first keeps two threads from both evicting for it.
            let excess = capacity.take_excess(victim.weight().into());
            self.balance.update(|balance| balance - excess);
            if excess != 0 {
                self.evict(victim, victims.respect_floors);
            }
        }
        self.settle();
        true
    }

    #[cold]
    fn trim_for(&self, new: Entry<'g, K, V, A>) -> Option<Refusal> {
        let capacity = &self.engine.capacity;
        let mut victims = Victims {
            sparing: Some(new),
            respect_floors: self.floors_in_use(),
        };
        let pins_and = |weight: u64| capacity.pinned() + weight > capacity.max();
        let weight = u64::from(new.weight());
        let is_unpinned = is_evictable(new);
        if capacity.shrinking.load(SeqCst) == 0
            && !(pins_and(0) && capacity.weight() <= capacity.pinned())
        {
            while self.trim_once(&victims) {}
        }
        if !capacity.is_exceeded() {
            return None;
        }
        // Nothing else can go. Unless pins or floors are the reason, a running removal is about
        // to post the missing room.
        let refusal = if weight > capacity.max() {
            Refusal::TooHeavy
        } else if is_unpinned && pins_and(weight) {
            Refusal::FullOfPins
        } else if victims.respect_floors
            && capacity.protected() > 0
            && capacity.shrinking.load(SeqCst) == 0
        {
            Refusal::FullOfFloors
        } else {
            return None;
        };
        if weight > 0 && self.remove(new, RemovalCause::Size).is_some() && !capacity.is_exceeded() {
            return Some(refusal);
        }
        // The limit comes before the floors.
        victims.respect_floors = false;
        while capacity.shrinking.load(SeqCst) == 0 && self.trim_once(&victims) {}
        Some(refusal).filter(|_| !new.is_linked())
    }
}

#[inline]
pub(super) fn is_evictable<K, V, A>(entry: Entry<'_, K, V, A>) -> bool {
    !entry.is_pinned() && !entry.is_placeholder() && entry.weight() != 0
}

/// Counts a call as shrinking the cache, also through a panic of the clock.
struct Shrinking<'c>(&'c Capacity);

impl Drop for Shrinking<'_> {
    fn drop(&mut self) {
        self.0.shrinking.fetch_sub(1, SeqCst);
    }
}

impl<K, V, A: Authority> Engine<K, V, A> {
    pub(crate) fn set_capacity(&self, max: u64) {
        self.capacity.shrinking.fetch_add(1, SeqCst);
        let shrinking = Shrinking(&self.capacity);
        self.capacity.max.store(max.min(UNBOUNDED), SeqCst);
        self.trim();
        drop(shrinking);
        // Inserts left their debts to us meanwhile.
        self.trim();
    }

    fn trim(&self) {
        for respect_floors in [true, false] {
            let trim_a_batch = |txn: &WriteTxn<'_, K, V, A>| {
                let respect_floors = respect_floors && txn.floors_in_use();
                let victims = Victims {
                    sparing: None,
                    respect_floors,
                };
                (0..REMOVALS_PER_GUARD).all(|_| txn.trim_once(&victims))
            };
            while self.write(trim_a_batch) {}
        }
    }
}
