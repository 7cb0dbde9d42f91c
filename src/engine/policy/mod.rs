//! Choosing victims: a CLOCK hand for each segment, and by default probation in front of it.
//!
//! Everything here is a hint, so all atomics are `Relaxed`: a race can only lose a hint, and the
//! hand can take any entry that the hints have lost.

mod hand;
mod history;
mod probation;

use super::capacity::{Victims, is_evictable};
use super::{Authority, Entry, Writer};
use crate::raw::{HashRange, OnceBox};
use crate::sync::{AtomicU8, AtomicU64, Relaxed};
use crate::types::EvictionPolicy;
use crossbeam_utils::CachePadded;
use history::{Area, History};

/// An entry's area byte. Above this, it is in probation, and counts the hand's visits.
const MAIN: u8 = 0;
const ON_PROBATION: u8 = 1;

pub(crate) struct Policy {
    scan_resistant: bool,
    /// A read adds `step` to the entry's uses, up to `top`.
    step: u8,
    top: u8,
    /// Each segment's position, allocated with the first eviction.
    hands: OnceBox<Box<[CachePadded<AtomicU64>]>>,
    /// The history in use: one more than the logarithm of its size, or 0 before the cache fills.
    class: AtomicU8,
    histories: OnceBox<[OnceBox<History>; 64]>,
}

/// One thread's batches, which keep it off the shared words.
#[derive(Default)]
pub(super) struct Local {
    /// What is left of the stretch that this thread has claimed from a hand.
    span: HashRange,
    /// Hashes on their way into probation, and out of it (the next one last).
    arriving: Vec<u32>,
    leaving: Vec<u32>,
    /// Not yet added to the history: evictions from each area, and moves of probation's share.
    departures: [u32; 2],
    nudge: i32,
}

impl Policy {
    pub(super) fn new(policy: EvictionPolicy) -> Self {
        let scan_resistant = policy == EvictionPolicy::ScanResistant;
        let (step, top) = if scan_resistant { (1, 3) } else { (2, 2) };
        Self {
            scan_resistant,
            step,
            top,
            hands: OnceBox::default(),
            class: AtomicU8::new(0),
            histories: OnceBox::default(),
        }
    }

    /// Notes a read. A hot entry is not written to.
    #[inline]
    pub(crate) fn touch<K, V, A>(&self, entry: Entry<'_, K, V, A>) {
        let uses = entry.uses().load(Relaxed);
        if uses < self.top {
            entry
                .uses()
                .store((uses + self.step).min(self.top), Relaxed);
        }
    }

    #[inline]
    fn history(&self) -> Option<&History> {
        self.histories.get()?[usize::from(self.class.load(Relaxed)) % 64].get()
    }

    /// The history for a full cache of `entries`. A new one is begun if the number of entries
    /// has doubled or halved; the old one is kept for when it fits again.
    #[inline]
    fn history_for(&self, entries: u64, segments: usize) -> Option<&History> {
        if !self.scan_resistant {
            return None;
        }
        let fitting = self.history().filter(|history| history.fits(entries));
        Some(fitting.unwrap_or_else(|| self.begin_history(entries.max(1), segments)))
    }

    #[cold]
    fn begin_history(&self, entries: u64, segments: usize) -> &History {
        let class = entries.ilog2() as u8 + 1;
        let histories = self
            .histories
            .get_or_init(|| std::array::from_fn(|_| OnceBox::default()));
        let history = histories[usize::from(class)].get_or_init(|| History::new(entries, segments));
        self.class.store(class, Relaxed);
        history
    }

    #[inline]
    pub(super) fn prefetch_ghost(&self, hash: u32) {
        if let Some(history) = self.history() {
            history.prefetch_ghost(hash);
        }
    }
}

impl<'g, K, V, A: Authority> Writer<'g, K, V, A> {
    /// Sends a new key to probation, unless it was evicted a short while ago.
    #[inline]
    pub(super) fn admit_to_policy(&self, new: Entry<'g, K, V, A>) {
        let Some(history) = self.engine.policy.history() else {
            return;
        };
        let local = &mut *self.guard.private().policy.borrow_mut();
        if is_evictable(new) && !history.remembers(new.hash(), local) {
            new.area().store(ON_PROBATION, Relaxed);
            history.enqueue(new.hash(), local);
        }
    }

    /// `None` only if a walk over the whole cache found nothing that may be evicted.
    #[inline]
    pub(super) fn choose_victim(
        &self,
        victims: &Victims<'g, K, V, A>,
    ) -> Option<Entry<'g, K, V, A>> {
        let engine = self.engine;
        let local = &mut *self.guard.private().policy.borrow_mut();
        let eligible = |entry| self.may_evict(entry, victims);
        let Some(history) = engine
            .policy
            .history_for(engine.capacity.entries(), engine.map.segment_count())
        else {
            return self.sweep_thoroughly(local, &eligible);
        };
        let mut area = Area::Probation;
        let victim = self
            .end_probation(history, local, false, &eligible)
            .or_else(|| {
                let from_main = self.sweep_briefly(local, &eligible);
                if from_main.is_some() {
                    area = Area::Main;
                }
                from_main
                    .or_else(|| self.end_probation(history, local, true, &eligible))
                    .or_else(|| self.sweep_thoroughly(local, &eligible))
            })?;
        history.remember(victim.hash(), area, local);
        Some(victim)
    }

    /// The hand's next choice among the evictable entries that are not in `declined`.
    pub(crate) fn next_cold(
        &self,
        declined: impl Fn(Entry<'g, K, V, A>) -> bool,
    ) -> Option<Entry<'g, K, V, A>> {
        let local = &mut *self.guard.private().policy.borrow_mut();
        self.sweep_thoroughly(local, &|entry| is_evictable(entry) && !declined(entry))
    }
}
