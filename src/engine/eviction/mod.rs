//! Choosing victims: a CLOCK hand for each segment, and by default probation in front of it.
//!
//! Everything here is a hint, so all atomics are `Relaxed`: a race can only lose a hint, and the
//! hand can take any entry that the hints have lost.

mod hand;
mod history;
mod local;
mod probation;
mod stripes;

pub(super) use local::Local;

use super::capacity::{Victims, is_evictable};
use super::{Authority, Entry, WriteTxn};
use crate::raw::{OnceBox, Versions};
use crate::sync::{AtomicU64, Relaxed};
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
    /// None until the cache first fills. Each size class keeps its own.
    history: Versions<History>,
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
            history: Versions::default(),
        }
    }

    /// Notes a read. A hot entry is not written to.
    #[inline]
    pub(crate) fn touch<K, V, A>(&self, entry: Entry<'_, K, V, A>) {
        let uses = entry.freq().load(Relaxed);
        if uses < self.top {
            std::hint::cold_path();
            entry
                .freq()
                .store((uses + self.step).min(self.top), Relaxed);
        }
    }

    /// The history for a full cache of `entries`. A new one is begun if the number of entries
    /// has doubled or halved; the old one is kept for when it fits again.
    #[inline]
    fn history_for(&self, entries: u64, segments: usize) -> Option<&History> {
        if !self.scan_resistant {
            return None;
        }
        let size = entries.max(1);
        let begin = || {
            self.history
                .switch_to(size.ilog2() as usize, || History::new(size, segments))
        };
        Some(
            self.history
                .current()
                .filter(|history| history.fits(size))
                .unwrap_or_else(begin),
        )
    }

    #[inline]
    pub(super) fn prefetch_ghost(&self, hash: u32) {
        if let Some(history) = self.history.current() {
            history.prefetch_ghost(hash);
        }
    }
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    #[inline]
    pub(super) fn admit_to_policy(&self, new: Entry<'g, K, V, A>) {
        if let Some(history) = self.engine.policy.history.current()
            && is_evictable(new)
        {
            probation::admit(new, history, &self.guard.private().policy);
        }
    }

    /// `None` only if a walk over the whole cache found nothing that may be evicted.
    #[inline]
    pub(super) fn choose_victim(
        &self,
        victims: &Victims<'g, K, V, A>,
    ) -> Option<Entry<'g, K, V, A>> {
        let engine = self.engine;

        let eligible = |entry| self.may_evict(entry, victims);
        let Some(history) = engine
            .policy
            .history_for(engine.capacity.entries(), engine.segments.count())
        else {
            return self.sweep_thoroughly(&eligible);
        };
        let mut area = Area::Probation;
        let victim = self.end_probation(history, false, &eligible).or_else(|| {
            let from_main = self.sweep_briefly(&eligible);
            if from_main.is_some() {
                area = Area::Main;
            }
            from_main
                .or_else(|| self.end_probation(history, true, &eligible))
                .or_else(|| self.sweep_thoroughly(&eligible))
        })?;
        history.remember(victim.hash(), area, &self.guard.private().policy);
        Some(victim)
    }

    /// The hand's next choice among the evictable entries that are not in `declined`.
    pub(crate) fn next_cold(
        &self,
        declined: impl Fn(Entry<'g, K, V, A>) -> bool,
    ) -> Option<Entry<'g, K, V, A>> {
        self.sweep_thoroughly(&|entry| is_evictable(entry) && !declined(entry))
    }
}
