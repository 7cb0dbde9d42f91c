//! The eviction policy's few calls: on a read, on an insert, and for the next victim.

use super::hand::Hands;
use super::history::{Area, History};
use super::probation;
use super::sampling::Sampler;
use crate::engine::capacity::Capacity;
use crate::engine::context::Context;
use crate::engine::segments::Segments;
use crate::raw::{Entry, EpochCell, Guard, Position, Table, Unlinked};
use crate::sync::{Hint, Relaxed};
use crate::types::{EvictionPolicy, RemovalCause};

/// A cache with no more entries than this never evicts a newcomer for its own insert.
const ALWAYS_ADMITS_UP_TO: u64 = 32;

pub(crate) struct Policy {
    is_scan_resistant: bool,
    /// A read adds `step` to the entry's frequency, up to `top`. With a sampler, `step` is zero.
    step: u8,
    top: u8,
    hands: Hands,
    /// Empty until the cache first fills.
    history: EpochCell<History>,
    /// For the policies that compare entries.
    sampler: Option<Box<Sampler>>,
    /// Whether writes must call [`Self::on_link`].
    watches_links: Hint,
}

impl Policy {
    pub(crate) fn new(policy: EvictionPolicy, segments: Segments, table: &Table) -> Self {
        let (is_scan_resistant, step, top) = match policy {
            EvictionPolicy::ScanResistant => (true, 1, 3),
            EvictionPolicy::Clock => (false, 2, 2),
            EvictionPolicy::Lru | EvictionPolicy::SizeAware => (false, 0, u8::MAX),
        };
        let watches_links = Hint::default();
        watches_links.set(step == 0);
        Self {
            is_scan_resistant,
            step,
            top,
            hands: Hands::new(segments),
            history: EpochCell::new(table),
            sampler: (step == 0)
                .then(|| Box::new(Sampler::new(policy == EvictionPolicy::SizeAware))),
            watches_links,
        }
    }

    /// Notes a read. A hot entry is not written to.
    #[inline(always)]
    pub(crate) fn on_read(&self, entry: Entry<'_>, table: &Table, capacity: &Capacity) {
        if !self.try_on_read(entry) {
            self.touch(entry, 1, table, capacity);
        }
    }

    /// The same, or false if that would take a call.
    #[inline(always)]
    pub(crate) fn try_on_read(&self, entry: Entry<'_>) -> bool {
        let freq = entry.freq().load(Relaxed);
        if freq < self.top {
            crate::hint::cold_path();
            if self.step == 0 {
                return false;
            }
            entry.freq().store(freq + self.step, Relaxed);
        }
        true
    }

    #[inline(never)]
    fn touch(&self, entry: Entry<'_>, reads: u8, table: &Table, capacity: &Capacity) {
        if let Some(sampler) = &self.sampler {
            sampler.recency.touch(entry, reads, table, capacity);
        }
    }

    /// Notes a use that is weaker than a read.
    pub(crate) fn reprieve(&self, entry: Entry<'_>, table: &Table, capacity: &Capacity) {
        if self.sampler.is_some() {
            self.touch(entry, 0, table, capacity);
        } else if entry.freq().load(Relaxed) == 0 {
            entry.freq().store(1, Relaxed);
        }
    }

    /// How much `entry` deserves its room, from 0 to 7.
    #[cfg(feature = "serde")]
    pub(crate) fn heat(&self, entry: Entry<'_>) -> u8 {
        /// Each of these ages that an entry is under adds 1. The cache turns over in about 128 ticks.
        const AGES: [u16; 7] = [8, 16, 32, 64, 96, 128, 256];
        let Some(sampler) = &self.sampler else {
            let is_main = entry.queue().load(Relaxed) == super::history::MAIN;
            return entry.freq().load(Relaxed).min(3) * 2 + u8::from(is_main);
        };
        let uses = super::recency::Uses::of(entry);
        let age = uses.age(sampler.recency.now()) / u16::from(uses.reads.max(1));
        AGES.iter().filter(|&&bound| age < bound).count() as u8
    }

    /// Gives a new entry about the [`Self::heat`] that another had. The hottest must come last.
    #[cfg(feature = "serde")]
    pub(crate) fn set_heat(&self, entry: Entry<'_>, heat: u8, table: &Table, capacity: &Capacity) {
        self.touch(entry, 0, table, capacity);
        (0..heat / 2).for_each(|_| self.on_read(entry, table, capacity));
    }

    /// Notes that an insert is about to replace `old`, whose hints its successor inherits.
    #[inline(always)]
    pub(crate) fn on_overwrite(&self, cx: Context<'_>, old: Entry<'_>) {
        if self.sampler.is_some() {
            self.touch(old, 0, cx.guard.table(), cx.capacity());
        }
    }

    /// If so, every entry must be linked in a transaction, which calls [`Self::on_link`].
    #[inline(always)]
    pub(crate) fn watches_links(&self) -> bool {
        self.watches_links.get()
    }

    /// Notes an entry before room is made for it. It `is_new` unless it takes the place of a fresh,
    /// evictable one.
    pub(crate) fn on_link(&self, cx: Context<'_>, new: Entry<'_>, is_new: bool) {
        if let Some(sampler) = self.sampler.as_ref().filter(|_| is_new) {
            self.touch(new, 0, cx.guard.table(), cx.capacity());
            sampler.on_new(cx, new);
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
        if let Some(sampler) = &self.sampler {
            Self::note_declining(cx, false);
            return sampler.next_victim(cx, &self.hands, true, eligible);
        }
        let history = self.history_for_full_cache(cx);
        let (victim, area) = self.search(cx, history, eligible)?;
        if let (Some(entry), Some(history)) = (victim.entry(), history) {
            history.remember(entry.hash(), area, &cx.thread().eviction);
        }
        Some(victim)
    }

    /// Whether `new` should itself go, in place of the `eligible` entries that it would push out.
    #[inline]
    pub(crate) fn rejects(
        &self,
        cx: Context<'_>,
        new: Entry<'_>,
        eligible: &impl Fn(Entry<'_>) -> bool,
    ) -> bool {
        new.weight() > 1
            && cx.capacity().entries() > ALWAYS_ADMITS_UP_TO
            && (self.sampler.as_ref())
                .is_some_and(|sampler| sampler.rejects(cx, &self.hands, new, eligible))
    }

    #[inline]
    fn search<'g>(
        &self,
        cx: Context<'g>,
        history: Option<&History>,
        eligible: &impl Fn(Entry<'_>) -> bool,
    ) -> Option<(Position<'g>, Area)> {
        let Some(history) = history else {
            return Some((self.hands.sweep_thoroughly(cx, None, eligible)?, Area::Main));
        };
        let from_probation = |force| {
            Some((
                probation::next_victim(cx, history, force, eligible)?,
                Area::Probation,
            ))
        };
        from_probation(false)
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
            })
    }

    /// What eviction would take next among the entries that are not `declined`, if any are. The
    /// caller may leave it in the cache.
    pub(crate) fn next_cold<'g>(
        &self,
        cx: Context<'g>,
        declined: Option<&dyn Fn(Entry<'_>) -> bool>,
    ) -> Option<Position<'g>> {
        let eligible =
            |entry: Entry<'_>| entry.is_evictable() && !declined.is_some_and(|is| is(entry));
        if let Some(sampler) = &self.sampler {
            Self::note_declining(cx, declined.is_some());
            return sampler.next_victim(cx, &self.hands, false, &eligible);
        }
        let history = self.history.get(cx.guard);
        let (victim, area) = self.search(cx, history, &eligible)?;
        if let (Some(entry), Area::Probation) = (victim.entry(), area) {
            probation::put_back(cx, entry);
        }
        Some(victim)
    }

    fn note_declining(cx: Context<'_>, declines: bool) {
        if cx.thread().eviction.has_declined.replace(declines) && !declines {
            Sampler::start_over(cx);
        }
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
