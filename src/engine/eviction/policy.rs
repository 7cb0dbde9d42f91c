//! The eviction policy's few calls: on a read, on an insert, and for the next victim.

use super::hand::Hands;
use super::history::{Area, History};
use super::probation;
use crate::engine::context::Context;
use crate::engine::segments::Segments;
use crate::raw::{Entry, EpochCell, Guard, Position, Table, Unlinked};
use crate::sync::Relaxed;
use crate::types::{EvictionPolicy, RemovalCause};

pub(crate) struct Policy {
    is_scan_resistant: bool,
    /// A read adds `step` to the entry's frequency, up to `top`.
    step: u8,
    top: u8,
    hands: Hands,
    /// Empty until the cache first fills.
    history: EpochCell<History>,
}

impl Policy {
    pub(crate) fn new(policy: EvictionPolicy, segments: Segments, table: &Table) -> Self {
        let (is_scan_resistant, step, top) = match policy {
            EvictionPolicy::ScanResistant => (true, 1, 3),
            EvictionPolicy::Clock => (false, 2, 2),
        };
        Self {
            is_scan_resistant,
            step,
            top,
            hands: Hands::new(segments),
            history: EpochCell::new(table),
        }
    }

    /// Notes a read. A hot entry is not written to.
    #[inline(always)]
    pub(crate) fn on_read(&self, entry: Entry<'_>) {
        let freq = entry.freq().load(Relaxed);
        if freq < self.top {
            crate::hint::cold_path();
            entry
                .freq()
                .store((freq + self.step).min(self.top), Relaxed);
        }
    }

    /// Lets `entry` survive the hand's next pass.
    pub(crate) fn reprieve(&self, entry: Entry<'_>) {
        if entry.freq().load(Relaxed) == 0 {
            entry.freq().store(1, Relaxed);
        }
    }

    /// Starts loading what [`Self::on_insert`] will read.
    #[inline(always)]
    pub(crate) fn prefetch(&self, guard: &Guard<'_>, hash: u32) {
        if let Some(history) = self.history.get(guard) {
            history.prefetch_ghost(hash);
        }
    }

    /// Takes in the entry of a key that was absent.
    #[inline(always)]
    pub(crate) fn on_insert(&self, cx: Context<'_>, new: Entry<'_>) {
        if let Some(history) = self.history.get(cx.guard).filter(|_| new.is_evictable()) {
            probation::admit(new, history, &cx.thread().eviction);
        }
    }

    /// The usual eviction: takes the next victim out of the table, if this thread has one at hand
    /// and it is `suitable`.
    #[inline(always)]
    pub(crate) fn unlink_victim_at_hand<'g>(
        &self,
        cx: Context<'g>,
        suitable: impl Fn(Entry<'_>) -> bool,
    ) -> Option<Unlinked<'g>> {
        probation::unlink_from_batch(cx, self.history.get(cx.guard)?, suitable)
    }

    /// [`Self::unlink_victim_at_hand`] and [`Self::on_insert`] together, for an evictable entry
    /// whose victim needs no accounting. Returns whether there was one.
    #[inline(always)]
    pub(crate) fn trade(
        &self,
        cx: Context<'_>,
        new: Entry<'_>,
        suitable: impl Fn(Entry<'_>) -> bool,
    ) -> bool {
        let Some(history) = self.history.get(cx.guard) else {
            return false;
        };
        history.prefetch_ghost(new.hash());
        let Some(victim) = probation::unlink_from_batch(cx, history, suitable) else {
            return false;
        };
        cx.retire(victim, RemovalCause::Size);
        probation::admit(new, history, &cx.thread().eviction);
        true
    }

    /// Where the next `eligible` victim is, or was until another thread took it. `None` only if a
    /// walk over the whole cache found none.
    pub(crate) fn next_victim<'g>(
        &self,
        cx: Context<'g>,
        eligible: &impl Fn(Entry<'_>) -> bool,
    ) -> Option<Position<'g>> {
        let Some(history) = self.history_for_full_cache(cx) else {
            return self.hands.sweep_thoroughly(cx, None, eligible);
        };
        let from_probation = |force| {
            Some((
                probation::next_victim(cx, history, force, eligible)?,
                Area::Probation,
            ))
        };
        let (victim, area) = from_probation(false)
            .or_else(|| {
                Some((
                    self.hands.sweep_briefly(cx, Some(history), eligible)?,
                    Area::Main,
                ))
            })
            .or_else(|| from_probation(true))
            .or_else(|| {
                Some((
                    self.hands.sweep_thoroughly(cx, Some(history), eligible)?,
                    Area::Probation,
                ))
            })?;
        if let Some(entry) = victim.entry() {
            history.remember(entry.hash(), area, &cx.thread().eviction);
        }
        Some(victim)
    }

    /// The hand's next choice among the evictable entries that are not `declined`.
    pub(crate) fn next_cold<'g>(
        &self,
        cx: Context<'g>,
        declined: &dyn Fn(Entry<'_>) -> bool,
    ) -> Option<Position<'g>> {
        let eligible = |entry: Entry<'_>| entry.is_evictable() && !declined(entry);
        self.hands
            .sweep_thoroughly(cx, self.history.get(cx.guard), &eligible)
    }

    /// A new history is begun if the number of entries has doubled or halved.
    fn history_for_full_cache<'g>(&'g self, cx: Context<'g>) -> Option<&'g History> {
        let (size, history) = (cx.capacity().entries().max(1), self.history.get(cx.guard));
        if !self.is_scan_resistant
            || history
                .is_some_and(|history| history.fits(size) || self.history.is_congested(cx.guard))
        {
            return history;
        }
        self.history.replace(
            cx.guard,
            history,
            Some(History::new(size, self.hands.count())),
        )
    }

    /// Frees a history that is far too large for what the cache now holds.
    pub(crate) fn on_shrink(&self, cx: Context<'_>) {
        let is_oversized =
            |history: &&History| history.size() / 8 > cx.capacity().entries().max(1 << 7);
        if let Some(history) = self.history.get(cx.guard).filter(is_oversized) {
            self.history.replace(cx.guard, Some(history), None);
        }
    }

    pub(crate) fn bytes(&self, guard: &Guard<'_>) -> u64 {
        self.history.get(guard).map_or(0, History::bytes)
    }
}
