//! The eviction policy's few calls: on a read, on an insert, and for the next victim.

use super::hand::{Hands, Wanted};
use super::heavy::HeavyEntries;
use super::history::{Area, History};
use super::probation;
use super::sampling::Sampler;
use super::summary::IsListed;
use crate::engine::capacity::Capacity;
use crate::engine::context::Context;
use crate::engine::segments::Segments;
use crate::raw::{Entry, EpochCell, Guard, OnceBox, Position, Table, Unlinked};
use crate::sync::{Hint, Relaxed};
use crate::types::{EvictionPolicy, RemovalCause};
use crossbeam_utils::CachePadded;
use std::sync::atomic::AtomicU32;

/// An entry that weighs less is never the victim of its own insert.
const LEAST_REJECTED_WEIGHT: u32 = 64;
/// Misses are sampled by the bits of their hashes from here up. Those below are a ghost's tag.
const MISS_SHIFT: u32 = 8;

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
    /// Whether that is so for good, and not only while there is a summary.
    always_watches: Hint,
    /// A lookup that misses a hash with none of these bits leaves it in `missed`, for a writer to
    /// look up among the ghosts. A reader cannot, since it does not keep the history from being freed.
    miss_mask: AtomicU32,
    missed: OnceBox<CachePadded<AtomicU32>>,
    heavy: OnceBox<HeavyEntries>,
}

impl Policy {
    pub(crate) fn new(policy: EvictionPolicy, segments: Segments, table: &Table) -> Self {
        let (is_scan_resistant, step, top) = match policy {
            EvictionPolicy::ScanResistant => (true, 1, 3),
            EvictionPolicy::Clock => (false, 2, 2),
            EvictionPolicy::Lru | EvictionPolicy::SizeAware => (false, 0, u8::MAX),
        };
        let [watches_links, always_watches] = [(); 2].map(|()| Hint::default());
        watches_links.set(step == 0);
        always_watches.set(step == 0);
        Self {
            is_scan_resistant,
            step,
            top,
            hands: Hands::new(segments),
            history: EpochCell::new(table),
            sampler: (step == 0)
                .then(|| Box::new(Sampler::new(policy == EvictionPolicy::SizeAware))),
            watches_links,
            always_watches,
            miss_mask: AtomicU32::new(u32::MAX),
            missed: OnceBox::default(),
            heavy: OnceBox::default(),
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

    /// Notes a lookup that found nothing. It may be for an entry that was evicted too soon, and that
    /// nobody inserts again.
    #[inline(always)]
    pub(crate) fn on_miss(&self, hash: u32) {
        if hash & self.miss_mask.load(Relaxed) == 0 {
            crate::hint::cold_path();
            if let Some(missed) = self.missed.get().filter(|it| it.load(Relaxed) != hash) {
                missed.store(hash, Relaxed);
            }
        }
    }

    /// For an insert that evicts before it links its entry, and will take the ghost of `hash` itself.
    pub(crate) fn forget_miss(&self, hash: u32) {
        if let Some(missed) = self.missed.get().filter(|it| it.load(Relaxed) == hash) {
            missed.store(0, Relaxed);
        }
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

    /// If so from the start, every entry must be linked in a transaction. If only later, an entry that
    /// is linked without one must replace one of its own weight, or be given to [`Self::trade`].
    #[inline(always)]
    pub(crate) fn watches_links(&self) -> bool {
        self.watches_links.get()
    }

    pub(crate) fn watch_links(&self) {
        self.always_watches.set(true);
        self.watches_links.set(true);
    }

    /// Notes an entry before room is made for it. It `is_new` unless it takes the place of a fresh,
    /// evictable one.
    pub(crate) fn on_link(&self, cx: Context<'_>, new: Entry<'_>, is_new: bool) {
        if new.is_evictable() {
            self.hands.summary.insert(cx.guard, new.hash());
        }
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
            match history.is_light(new.weight()) {
                // Keeping it long costs next to nothing.
                true => new.freq().store(self.top, Relaxed),
                false => probation::admit(cx, new, history, &self.hands),
            }
        }
    }

    /// The usual eviction: takes the next victim out of the table, if this thread has one at hand
    /// and it is `suitable`. The room is for an entry of this `hash`.
    #[inline(always)]
    pub(crate) fn unlink_victim_at_hand<'g>(
        &self,
        cx: Context<'g>,
        hash: u32,
        suitable: impl Fn(Entry<'_>) -> bool,
    ) -> Option<Unlinked<'g>> {
        let history = self.history.get(cx.guard)?;
        history.prefetch_ghost(hash);
        probation::unlink_from_batch(cx, history, suitable)
    }

    /// [`Self::unlink_victim_at_hand`] and [`Self::on_insert`] together, for an evictable entry
    /// whose victim needs no accounting. Returns whether there was one.
    #[cfg_attr(not(debug_assertions), inline(always))]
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
        probation::admit(cx, new, history, &self.hands);
        true
    }

    /// Where the next `wanted` victim is, or was until another thread took it. `None` only if a
    /// walk over the whole cache found none.
    pub(crate) fn next_victim<'g>(
        &self,
        cx: Context<'g>,
        wanted: &Wanted<'_, impl Fn(Entry<'_>) -> bool>,
    ) -> Option<Position<'g>> {
        if let Some(sampler) = &self.sampler {
            Self::note_declining(cx, false);
            return sampler.next_victim(cx, &self.hands, true, wanted);
        }
        let (history, local) = (self.history_for_full_cache(cx), &cx.thread().eviction);
        if let Some(history) = history
            && let Some(slot) = self.missed.get()
            && let missed @ 1.. = slot.load(Relaxed)
        {
            slot.store(0, Relaxed);
            // An insert of the key, such as this one, takes the ghost itself.
            if history.has_ghost(missed) && cx.guard.find(missed, |_| true).is_none() {
                history.take_ghost(missed, 1 << history.miss_sampling_bits(), local);
            }
        }
        let (victim, area) = self.search(cx, history, wanted)?;
        if let (Some(entry), Some(history)) = (victim.entry(), history) {
            let area = match area {
                Area::Probation => Area::of(entry.queue().load(Relaxed)),
                Area::Main => {
                    self.hands.fill_batch(cx, history, &wanted.is_eligible);
                    Area::Main
                }
            };
            history.remember(entry.hash(), area, local);
        }
        Some(victim)
    }

    /// Takes back a victim that has not been evicted.
    pub(crate) fn spare(&self, entry: Entry<'_>) {
        if self.is_scan_resistant {
            probation::promote(entry);
        }
    }

    /// Whether [`Self::rejects`] may be true, under a policy that does not compare entries.
    #[inline]
    pub(crate) fn may_reject(&self, cx: Context<'_>, new: Entry<'_>) -> bool {
        // One that has taken over the reads of an older value is no newcomer.
        self.may_reject_weight(cx, new.weight()) && new.freq().load(Relaxed) == 0
    }

    /// The same for a newcomer.
    #[inline]
    pub(crate) fn may_reject_weight(&self, cx: Context<'_>, weight: u32) -> bool {
        weight >= LEAST_REJECTED_WEIGHT
            && self.is_scan_resistant
            && HeavyEntries::is_heavy(cx, weight)
    }

    /// Whether `new` should itself go, in place of the `wanted` entries that it would push out.
    #[inline]
    pub(crate) fn rejects(
        &self,
        cx: Context<'_>,
        new: Entry<'_>,
        wanted: &Wanted<'_, impl Fn(Entry<'_>) -> bool>,
    ) -> bool {
        match &self.sampler {
            Some(sampler) => {
                new.weight() >= LEAST_REJECTED_WEIGHT
                    && sampler.rejects(cx, &self.hands, new, wanted)
            }
            None => {
                self.may_reject(cx, new)
                    && (self.heavy.get_or_init(HeavyEntries::default)).rejects(cx, new)
            }
        }
    }

    #[inline]
    fn search<'g>(
        &self,
        cx: Context<'g>,
        history: Option<&History>,
        wanted: &Wanted<'_, impl Fn(Entry<'_>) -> bool>,
    ) -> Option<(Position<'g>, Area)> {
        let hands = &self.hands;
        let from_probation = |force| {
            let victim = probation::next_victim(cx, (history?, hands), force, &wanted.is_eligible);
            Some((victim?, Area::Probation))
        };
        from_probation(false)
            .or_else(|| Some((hands.sweep_briefly(cx, Some(history?), wanted)?, Area::Main)))
            .or_else(|| from_probation(true))
            .or_else(|| {
                Some((
                    hands.sweep_thoroughly(cx, history, wanted)?,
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
        let wanted = Wanted {
            is_eligible: |entry: Entry<'_>| {
                entry.is_evictable() && !declined.is_some_and(|is| is(entry))
            },
            is_listed: &|entry, _| entry.is_evictable(),
        };
        let victim = match &self.sampler {
            Some(sampler) => {
                Self::note_declining(cx, declined.is_some());
                sampler.next_victim(cx, &self.hands, false, &wanted)
            }
            None => (self.search(cx, self.history.get(cx.guard), &wanted)).map(|(victim, _)| {
                (victim.entry().into_iter()).for_each(|entry| probation::put_back(cx, entry));
                victim
            }),
        };
        // What one caller declines is no reason for a summary.
        cx.thread().eviction.barren_buckets.set(0);
        victim
    }

    fn note_declining(cx: Context<'_>, declines: bool) {
        if cx.thread().eviction.has_declined.replace(declines) && !declines {
            Sampler::start_over(cx);
        }
    }

    /// A new history is begun if the number of evictable entries has doubled or halved.
    fn history_for_full_cache<'g>(&'g self, cx: Context<'g>) -> Option<&'g History> {
        if !self.is_scan_resistant {
            return None;
        }
        let (size, mut history) = (
            cx.capacity().evictable_entries().max(1),
            self.history.get(cx.guard),
        );
        if !history.is_some_and(|history| history.fits(size) || self.history.is_congested(cx.guard))
        {
            let new = History::new(size, self.hands.count(), history);
            let mask = ((1 << new.miss_sampling_bits()) - 1) << MISS_SHIFT;
            self.missed.get_or_init(CachePadded::default);
            self.miss_mask.store(mask, Relaxed);
            history = self.history.replace(cx.guard, history, Some(new));
        }
        history.inspect(|history| history.note_mean_weight(cx.capacity().mean_weight()))
    }

    /// Frees a history that is far too large for what the cache now holds.
    pub(crate) fn on_shrink(&self, cx: Context<'_>) {
        let is_oversized =
            |history: &&History| history.size() / 4 > cx.capacity().entries().max(1 << 7);
        if let Some(history) = self.history.get(cx.guard).filter(is_oversized) {
            self.history.replace(cx.guard, Some(history), None);
        }
    }

    /// Whether the hand goes by a summary.
    #[inline]
    pub(crate) fn has_summary(&self, guard: &Guard<'_>) -> bool {
        self.hands.summary.exists(guard)
    }

    /// Does up to `steps` toward the summary that a table of `nodes` needs, and returns whether it
    /// did them all. It `insists` on one if the hand has walked far in vain.
    pub(crate) fn update_summary(
        &self,
        cx: Context<'_>,
        (nodes, steps): (u64, u64),
        insists: bool,
        is_listed: IsListed<'_>,
    ) -> bool {
        (0..steps).all(|_| {
            let has_stepped = self.hands.summary.step(cx, nodes, insists, is_listed);
            // Whoever changes the flag looks again, so the last word is right.
            let is_needed = || self.always_watches.get() || self.has_summary(cx.guard);
            while is_needed() != self.watches_links() {
                self.watches_links.set(is_needed());
            }
            has_stepped
        })
    }

    /// For when entries may have become evictable in place.
    pub(crate) fn forget_summary(&self, guard: &Guard<'_>) {
        self.hands.summary.forget(guard);
    }

    pub(crate) fn bytes(&self, guard: &Guard<'_>) -> u64 {
        self.history.get(guard).map_or(0, History::bytes) + self.hands.summary.bytes(guard)
    }
}
