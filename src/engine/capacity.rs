//! The exact limit, the counts that it applies to, and every comparison between them.
//!
//! An insert links its entry first and then makes room for it. A stopped insert therefore holds no
//! share that others need. One that finds nothing to evict counts its entry all the same. The
//! count then overshoots the limit, and every insert that sees that helps to bring it back.

pub(crate) use super::spare::Delta;
use super::spare::{Spare, Spares};
use crate::raw::Entry;
use crate::sync::{AtomicI64, AtomicU64, AtomicUsize, CHECKING, Gauge, Relaxed, SeqCst};
use crate::types::Refusal;
use crossbeam_utils::CachePadded;

/// Sizes are kept in these coarse parts of the limit, so that they seldom change.
const PARTS: u64 = 32;
/// Under a limit in bytes, eviction allows for this many more inserts like the one at hand.
const INSERTS_AHEAD: u64 = 6;
/// What that reserves fades over about this many measurements of the structures.
const RESERVE_FADES_IN: u64 = 1024;

/// Leaves room in an `i64` for the inserts under way.
pub(crate) const UNBOUNDED: u64 = 1 << 62;

/// All spare room together is at most this part of the limit.
const SPARE_DIVISOR: u64 = if CHECKING { 2 } else { 128 };

/// How much of the limits one entry takes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub(crate) weight: u64,
    pub(crate) pinned: u64,
}

impl Cost {
    #[inline(always)]
    pub(crate) fn new(weight: u32, pinned: bool) -> Self {
        let weight = u64::from(weight);
        Self {
            weight,
            pinned: if pinned { weight } else { 0 },
        }
    }

    #[inline(always)]
    pub(crate) fn of(entry: Entry<'_>) -> Self {
        Self::new(entry.weight(), entry.is_pinned())
    }

    /// What this has beyond `other`.
    #[inline(always)]
    pub(crate) fn beyond(self, other: Self) -> Self {
        Self {
            weight: self.weight.saturating_sub(other.weight),
            pinned: self.pinned.saturating_sub(other.pinned),
        }
    }
}

pub(crate) struct Capacity {
    max: AtomicU64,
    max_entry_weight: u64,
    /// How many calls are lowering `max`. They do the trimming, so that inserts stay quick.
    shrinking: AtomicUsize,
    /// Under a limit in bytes, what the cache's own structures take beyond their share of the
    /// entries' weights. Inserts leave that much free if they can. `Relaxed`: it is an estimate.
    uncharged: Gauge,
    /// The size of those structures, in `PARTS` of the limit. `Relaxed`, like the next.
    structure_parts: Gauge,
    /// Bytes that count as uncharged ahead of time. It fades unless heavy inserts renew it.
    reserve: Gauge,
    spares: Spares,
    /// The most that one slot may keep. `Relaxed`: it only has to follow the limit soon.
    most_spare: Gauge,
    /// Spare room must not hide that the weight has fallen to this.
    fullness_threshold: u64,
    /// They include spare room.
    counts: CachePadded<Counts>,
    reserved: CachePadded<Reserved>,
}

/// Either can dip below zero when an entry is removed before its insert has counted it.
#[derive(Default)]
struct Counts {
    weight: AtomicI64,
    entries: AtomicI64,
}

#[derive(Default)]
struct Reserved {
    pinned: AtomicU64,
    /// The unpinned weight that floors protect.
    floor_weight: AtomicI64,
    /// The entries that are pinned or weightless. `Relaxed`: it only steers the policy.
    unevictable: Gauge,
}

impl Capacity {
    pub(crate) fn new(max: u64, max_entry_weight: u32) -> Self {
        Self {
            uncharged: Gauge::default(),
            structure_parts: Gauge::default(),
            reserve: Gauge::default(),
            spares: Spares::new(0),
            most_spare: Gauge::default(),
            fullness_threshold: 0,
            max_entry_weight: max_entry_weight.into(),
            max: AtomicU64::new(max),
            shrinking: AtomicUsize::new(0),
            counts: CachePadded::default(),
            reserved: CachePadded::default(),
        }
    }

    /// Lets threads keep spare room, in this many slots.
    pub(crate) fn keep_spare_room(&mut self, slots: usize, fullness_threshold: Option<u64>) {
        (self.spares, self.fullness_threshold) =
            (Spares::new(slots), fullness_threshold.unwrap_or(0));
        self.update_most_spare();
    }

    fn update_most_spare(&self) {
        let above_threshold = self
            .max()
            .saturating_sub(self.fullness_threshold.saturating_add(1));
        let total = (self.max() / SPARE_DIVISOR).min(above_threshold);
        let each = total.checked_div(self.spares.count() as u64).unwrap_or(0);
        self.most_spare.store(each.min(u32::MAX.into()), Relaxed);
    }

    /// The number of entries and their weight, exact while no write runs.
    pub(crate) fn exact_counts(&self) -> (u64, u64) {
        let Delta { entries, weight } = self.exact();
        (entries.max(0) as u64, weight.max(0) as u64)
    }

    fn exact(&self) -> Delta {
        let mut counts = Delta {
            entries: self.counts.entries.load(SeqCst),
            weight: self.counts.weight.load(SeqCst),
        };
        counts += self.spares.total();
        counts
    }

    /// The weight for the fullness alarm. It leaves out other threads' spare room only when low.
    #[inline]
    pub(crate) fn fullness(&self, thread: usize) -> u64 {
        match self.weight() {
            weight if weight <= self.most_spare.load(Relaxed) * self.spares.count() as u64 => {
                self.exact_counts().1
            }
            weight => weight.saturating_sub(self.spares.of(thread).room() as u64),
        }
    }

    /// Gives the spare room of `thread` back to all. Returns whether it had any.
    #[inline]
    pub(crate) fn release_spare(&self, thread: usize) -> bool {
        let Delta { entries, weight } = self.spares.of(thread).take();
        self.apply_delta(entries, weight);
        weight != 0
    }

    pub(crate) fn release_all_spare(&self) {
        (0..self.spares.count()).for_each(|slot| _ = self.release_spare(slot));
    }

    /// Notes how many bytes the cache's `structures` take, and how many the entries are `charged`.
    pub(crate) fn set_structures(&self, structures: u64, charged: u64) {
        let (max, reserve) = (self.max(), self.reserve.load(Relaxed).min(structures / 2));
        // The cache stays of use while its structures shrink.
        let uncharged = (structures + reserve).saturating_sub(charged);
        let parts = structures / (max / PARTS).max(1);
        for (gauge, value) in [
            (&self.uncharged, uncharged.min(max / 4 * 3)),
            (&self.structure_parts, parts.min(PARTS)),
            (&self.reserve, reserve - reserve.div_ceil(RESERVE_FADES_IN)),
        ] {
            if gauge.load(Relaxed) != value {
                gauge.store(value, Relaxed);
            }
        }
    }

    /// The limit that inserts aim for.
    #[inline(always)]
    fn target(&self) -> i64 {
        self.max() as i64 - self.uncharged.load(Relaxed) as i64
    }

    /// How much an insert of this `weight` should evict beyond it, for the uncharged bytes. Slabs
    /// go back only when empty, so light entries must leave faster than heavy ones arrive.
    #[inline(always)]
    pub(crate) fn extra_eviction(&self, weight: u32) -> i64 {
        match self.uncharged.load(Relaxed) {
            0 => 0,
            _ => (self.weight() as i64 - self.target()).clamp(0, 3 * i64::from(weight)),
        }
    }

    /// Notes an insert that must evict. A heavy one leaves much of the structures uncharged at
    /// once, and more like it may come before that is counted, so room is kept for those bytes.
    #[inline(always)]
    pub(crate) fn reserve_for(&self, weight: u32) {
        let parts = self.structure_parts.load(Relaxed);
        if parts != 0 {
            let bytes = INSERTS_AHEAD * u64::from(weight) * parts / PARTS;
            if bytes > self.reserve.load(Relaxed).max(self.max() / PARTS) {
                self.reserve.store(bytes.min(self.max() / 4), Relaxed);
            }
        }
    }

    /// The room that `thread` can use. `None` if the cache is over its limit.
    #[inline(always)]
    pub(crate) fn vacancy(&self, thread: usize) -> Option<Vacancy<'_>> {
        let free = self.target() - self.counts.weight.load(SeqCst);
        let spare = self.spares.of(thread);
        (free >= 0).then_some(Vacancy { free, spare })
    }

    /// Counts `delta`, which fits the `vacancy`, and leaves in it what it could not count.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn fill(&self, vacancy: Vacancy<'_>, delta: &mut Delta) -> Filled {
        let most = self.most_spare.load(Relaxed) as u32;
        if vacancy.free == 0 && vacancy.spare.absorb(*delta, most) {
            *delta = Delta::default();
            return Filled::Spare;
        }
        *delta = self.fill_shared(vacancy.free, vacancy.spare, *delta);
        match *delta == Delta::default() && !self.is_exceeded() {
            true => Filled::Shared,
            false => Filled::Partly,
        }
    }

    #[inline(never)]
    fn fill_shared(&self, free: i64, spare: Spare<'_>, mut delta: Delta) -> Delta {
        let most = self.most_spare.load(Relaxed);
        // The last of the free room becomes spare, so that the shared count comes to rest.
        let leftover = free + spare.room() - delta.weight;
        if delta.entries <= 0
            && most > 0
            && leftover <= most as i64
            && free > 0
            && self.take_room(free)
        {
            delta.weight -= free;
            if spare.absorb(delta, most as u32) {
                return Delta::default();
            }
        }
        delta += spare.take();
        if delta.weight > 0 && !self.take_room(delta.weight) {
            return delta;
        }
        self.apply_delta(delta.entries, delta.weight.min(0));
        Delta::default()
    }

    #[inline]
    pub(crate) fn max(&self) -> u64 {
        self.max.load(SeqCst)
    }

    #[inline]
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
    pub(crate) fn pinned(&self) -> u64 {
        self.reserved.pinned.load(SeqCst)
    }

    #[inline]
    pub(crate) fn floor_weight(&self) -> u64 {
        self.reserved.floor_weight.load(SeqCst).max(0) as u64
    }

    #[inline]
    pub(crate) fn add_unevictable(&self, change: i64) {
        if change != 0 {
            self.reserved.unevictable.fetch_add(change as u64, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn has_unevictable(&self) -> bool {
        self.reserved.unevictable.load(Relaxed) != 0
    }

    /// The entries that are neither pinned nor weightless.
    #[inline]
    fn unpinned_entries(&self) -> u64 {
        let unevictable = (self.reserved.unevictable.load(Relaxed) as i64).max(0);
        self.entries().saturating_sub(unevictable as u64)
    }

    /// The mean weight of those.
    #[inline]
    pub(crate) fn mean_weight(&self) -> u64 {
        self.weight().saturating_sub(self.pinned()) / self.unpinned_entries().max(1)
    }

    /// About how many of those are not under a floor.
    #[inline]
    pub(crate) fn evictable_entries(&self) -> u64 {
        let (entries, floor_weight) = (self.unpinned_entries(), self.floor_weight());
        if floor_weight == 0 {
            return entries;
        }
        let unpinned = self.weight().saturating_sub(self.pinned());
        let free = u128::from(unpinned.saturating_sub(floor_weight));
        (u128::from(entries) * free / u128::from(unpinned.max(1))) as u64
    }

    /// Whether `amount` more would be over the limit.
    pub(crate) fn lacks_room_for(&self, amount: i64) -> bool {
        self.weight() as i64 + amount > self.target()
    }

    pub(crate) fn is_nearly_full(&self) -> bool {
        self.lacks_room_for(self.max() as i64 / 8)
    }

    #[inline]
    pub(crate) fn fits_beside_pins(&self, weight: u64) -> bool {
        self.pinned() + weight <= self.max()
    }

    /// Whether an entry of this `weight` is sure to pass [`Self::check`], and so fits a `u32`.
    #[inline]
    pub(crate) fn admits(&self, weight: u64) -> bool {
        self.fits_beside_pins(weight) && weight <= self.max_entry_weight
    }

    #[inline]
    pub(crate) fn is_exactly_full(&self) -> bool {
        self.counts.weight.load(SeqCst) as u64 == self.max()
    }

    #[inline]
    pub(crate) fn is_exceeded(&self) -> bool {
        self.weight() > self.max()
    }

    /// The same, once all spare room has been given back.
    pub(crate) fn is_exceeded_without_spare(&self) -> bool {
        self.is_exceeded() && {
            self.release_all_spare();
            self.is_exceeded()
        }
    }

    /// Entries go first, so that whoever takes freed room finds the old entry uncounted.
    #[inline]
    pub(crate) fn apply_delta(&self, entries: i64, weight: i64) {
        if entries != 0 {
            self.counts.entries.fetch_add(entries, SeqCst);
        }
        if weight != 0 {
            self.counts.weight.fetch_add(weight, SeqCst);
        }
    }

    /// Takes `amount` of the free room, all or nothing, so that an insert writes the count once.
    #[inline]
    pub(crate) fn take_room(&self, amount: i64) -> bool {
        let mut weight = self.counts.weight.load(SeqCst);
        while weight + amount <= self.target() {
            match (self.counts.weight).compare_exchange(weight, weight + amount, SeqCst, SeqCst) {
                Ok(_) => return true,
                Err(changed) => weight = changed,
            }
        }
        false
    }

    /// Takes up to `amount` of the weight beyond the limit off the count, and returns how much.
    pub(crate) fn take_excess(&self, amount: i64) -> i64 {
        let mut taken = 0;
        let _ = self.counts.weight.fetch_update(SeqCst, SeqCst, |weight| {
            taken = (weight - self.max() as i64).clamp(0, amount);
            (taken > 0).then_some(weight - taken)
        });
        taken
    }

    #[inline]
    pub(crate) fn reserve_pins(&self, weight: u64) -> bool {
        let within_limit = |pinned: u64| Some(pinned + weight).filter(|&total| total <= self.max());
        weight == 0
            || self
                .reserved
                .pinned
                .fetch_update(SeqCst, SeqCst, within_limit)
                .is_ok()
    }

    #[inline]
    pub(crate) fn release_pins(&self, weight: u64) {
        if weight != 0 {
            self.reserved.pinned.fetch_sub(weight, SeqCst);
        }
    }

    /// Entries, weight, pinned weight and floor weight, for the validator.
    #[cfg(rainbarrel_check)]
    pub(crate) fn unclamped(&self) -> [i64; 4] {
        assert_eq!(self.shrinking.load(SeqCst), 0, "calls that are shrinking");
        [
            self.exact().entries,
            self.exact().weight,
            self.pinned() as i64,
            self.reserved.floor_weight.load(SeqCst),
        ]
    }

    pub(crate) fn add_floor_weight(&self, change: i64) {
        self.reserved.floor_weight.fetch_add(change, SeqCst);
    }

    /// Whether an entry of cost `new` can never fit in place of one of cost `old`, as things stand.
    /// It `amends` the old one if it shares its value.
    pub(crate) fn check(&self, new: Cost, old: Cost, amends: bool) -> Result<(), Refusal> {
        if new.weight > self.max().min(self.max_entry_weight) {
            return Err(Refusal::TooHeavy);
        }
        let more = new.beyond(old);
        // Pins can exceed a capacity that was lowered. Those may still be renewed or given up.
        let adds_nothing = more.weight == 0
            && more.pinned == 0
            && (new.pinned == new.weight || (amends && old.pinned > 0));
        match self.fits_beside_floors(new, old, 0) || adds_nothing {
            true => Ok(()),
            false => Err(Refusal::FullOfPins),
        }
    }

    /// Whether `new` fits in place of `old`, beside the other pins and a `floor_weight`.
    pub(crate) fn fits_beside_floors(&self, new: Cost, old: Cost, floor_weight: u64) -> bool {
        self.pinned().saturating_sub(old.pinned) + floor_weight + new.weight <= self.max()
    }

    /// How much of the limit pins and floors cover.
    pub(crate) fn coverage(&self) -> Coverage {
        let (covered, max) = (self.pinned() + self.floor_weight(), self.max());
        match max.checked_sub(covered) {
            None => Coverage::Beyond,
            Some(rest) if rest <= max / 64 => Coverage::NearlyAll,
            Some(_) => Coverage::Part,
        }
    }

    /// Whether a call is lowering the limit, and so will evict for every overshoot.
    pub(crate) fn is_shrinking(&self) -> bool {
        self.shrinking.load(SeqCst) != 0
    }

    /// Whether the cache holds nothing but pins, which are over a limit that was lowered.
    pub(crate) fn is_overfull_of_pins(&self) -> bool {
        !self.fits_beside_pins(0) && self.weight() <= self.pinned()
    }

    /// Why a linked entry cannot stay, when the limit is exceeded and nothing else can go. `None`
    /// means that a running removal is about to count the missing room.
    pub(crate) fn reason_for_overshoot(
        &self,
        new: Entry<'_>,
        respects_floors: bool,
    ) -> Option<Refusal> {
        let weight = u64::from(new.weight());
        if weight > self.max() {
            Some(Refusal::TooHeavy)
        } else if new.is_evictable() && !self.fits_beside_pins(weight) {
            Some(Refusal::FullOfPins)
        } else {
            (respects_floors && self.floor_weight() > 0 && !self.is_shrinking())
                .then_some(Refusal::FullOfFloors)
        }
    }

    /// Whether pins have fallen from `earlier`, and leave over `hysteresis` free (a tenth by default).
    pub(crate) fn pins_have_eased(&self, earlier: u64, hysteresis: Option<u64>) -> bool {
        let (pinned, max) = (self.pinned(), self.max());
        let has_fallen = pinned < earlier || pinned < max / 2;
        pinned == 0 || (has_fallen && max.saturating_sub(pinned) > hysteresis.unwrap_or(max / 10))
    }

    /// Sets the limit. The caller evicts down to it while it keeps the result, and once more after.
    pub(crate) fn set_max(&self, max: u64) -> Shrinking<'_> {
        self.shrinking.fetch_add(1, SeqCst);
        self.max.store(max.min(UNBOUNDED), SeqCst);
        self.update_most_spare();
        self.reserve.store(0, Relaxed);
        self.set_structures(0, 0);
        Shrinking(self)
    }
}

/// The room that one write may use without evicting.
#[derive(Clone, Copy)]
pub(crate) struct Vacancy<'c> {
    free: i64,
    spare: Spare<'c>,
}

impl Vacancy<'_> {
    #[inline(always)]
    pub(crate) fn weight(self) -> i64 {
        self.free + self.spare.room()
    }
}

/// Where [`Capacity::fill`] has counted a delta.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Filled {
    Spare,
    Shared,
    /// Another thread has taken the room, or lowered the limit.
    Partly,
}

/// See [`Capacity::coverage`].
pub(crate) enum Coverage {
    Part,
    NearlyAll,
    Beyond,
}

/// Counts a call as shrinking the cache, also through a panic of the clock.
pub(crate) struct Shrinking<'c>(&'c Capacity);

impl Drop for Shrinking<'_> {
    fn drop(&mut self) {
        self.0.shrinking.fetch_sub(1, SeqCst);
    }
}
