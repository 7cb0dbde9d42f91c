//! What the scan-resistant policy remembers: the order of probation, and recent victims.

use super::local::{Local, MAX_BATCH};
use super::stripes::Stripes;
use crate::raw::{prefetch_to_write, zeroed_slice};
use crate::sync::{AtomicU16, AtomicU32, AtomicU64, CHECKING, Relaxed};
use crossbeam_utils::CachePadded;

/// An entry's queue byte: it is the CLOCK's, or on probation. Higher values count the hand's visits.
pub(super) const MAIN: u8 = 0;
pub(super) const ON_PROBATION: u8 = 1;
/// The hand has put it into a thread's batch of victims.
pub(super) const CHOSEN: u8 = 1 << 7;

/// A ghost is a tag of the victim's hash, the area it left, and that area's tick at the time.
const TICKS: u16 = if cfg!(rainbarrel_loom) { 2 } else { 1 << 7 };
const AREA_BIT: u16 = 1 << 7;
const TAG_SHIFT: u32 = 8;
const GHOSTS_PER_ENTRY: usize = 2;
/// Probation has a stripe for this many segments, if it also has this many entries for it.
const SEGMENTS_PER_STRIPE: usize = if CHECKING { 1 } else { 4 };
const ENTRIES_PER_STRIPE: usize = if CHECKING { 8 } else { 4096 };
/// An area ticks each time it has evicted this part of the cache.
const TICKS_PER_CACHE: u64 = 20;
/// A ghost that is fewer than this many ticks old shows that its area is too small.
const RECENT_TICKS: u16 = 2;
/// Probation's target size, in hundredths of the entries: at first, at least and at most.
const FIRST_SHARE: u64 = 5;
const LEAST_SHARE: u64 = 1;
const GREATEST_SHARE: u64 = 80;
/// The target moves in these parts of an entry.
const PARTS: i32 = 64;
/// A history for this many entries serves any fewer.
const TINY: u64 = 32;
/// An entry is light if it weighs under this part of the mean.
const LIGHT_PART: u64 = 4;
/// The hand's travel is noted in these parts of a lap.
const LAP: u16 = 64;

/// Where an entry was when it was evicted.
#[derive(Clone, Copy)]
pub(super) enum Area {
    Probation,
    Main,
}

impl Area {
    /// Where an entry in a batch of victims has come from, by its queue byte.
    #[inline(always)]
    pub(super) fn of(queue: u8) -> Self {
        if queue < CHOSEN {
            Self::Probation
        } else {
            Self::Main
        }
    }
}

pub(super) struct History {
    /// The number of entries that this was sized for.
    size: u64,
    /// How many hashes a thread moves at a time.
    batch: usize,
    /// How many evictions a thread counts before it adds them to the totals.
    departures_per_flush: usize,
    /// Entries that weigh less than this skip probation.
    light: AtomicU32,
    queue: Stripes,
    /// Direct-mapped.
    ghosts: Box<[AtomicU16]>,
    /// For each area, the low byte of a ghost that leaves it now.
    ghost_ages: [AtomicU16; 2],
    /// How far the hand has come, and had come at each tick of probation.
    hand: AtomicU16,
    hand_at_tick: [AtomicU16; TICKS as usize],
    busy: CachePadded<Busy>,
}

/// Written once for each flush.
#[derive(Default)]
struct Busy {
    /// How many entries probation should hold, in `PARTS`.
    target: AtomicU64,
    departures: [AtomicU64; 2],
}

/// Spares the cache line when nothing changes.
fn update(word: &AtomicU16, value: u16) -> bool {
    let changed = word.load(Relaxed) != value;
    if changed {
        word.store(value, Relaxed);
    }
    changed
}

fn target_for(size: u64, share: u64) -> u64 {
    (size * share / 100).max(1) * PARTS as u64
}

impl History {
    /// Probation keeps the share that it had in the `previous` history.
    pub(super) fn new(size: u64, segments: usize, previous: Option<&Self>) -> Self {
        let largest_batch = if CHECKING { 2 } else { MAX_BATCH };
        // A model's cache is tiny, and must still have entries left over in a batch.
        let smallest_batch = if cfg!(rainbarrel_loom) { 2 } else { 1 };
        let share = previous.map_or(FIRST_SHARE, |previous| {
            (previous.target() * 100 / previous.size.max(TINY)).clamp(FIRST_SHARE, GREATEST_SHARE)
        });
        let target = AtomicU64::new(target_for(size, share));
        let batch = (size as usize / (128 * segments)).clamp(smallest_batch, largest_batch);
        let stripes = (segments / SEGMENTS_PER_STRIPE).min(size as usize / ENTRIES_PER_STRIPE);
        let stripes = 1 << stripes.max(1).ilog2();
        Self {
            size,
            batch,
            departures_per_flush: batch * stripes,
            light: AtomicU32::new(0),
            queue: Stripes::new(
                stripes,
                (size * GREATEST_SHARE / 100) as usize + 4 * batch * stripes,
            ),
            ghosts: zeroed_slice(size as usize * GHOSTS_PER_ENTRY),
            ghost_ages: [AtomicU16::new(0), AtomicU16::new(AREA_BIT)],
            hand: AtomicU16::new(0),
            hand_at_tick: std::array::from_fn(|_| AtomicU16::new(0)),
            busy: CachePadded::new(Busy {
                target,
                ..Busy::default()
            }),
        }
    }

    pub(super) fn batch(&self) -> usize {
        self.batch
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn bytes(&self) -> u64 {
        (size_of::<Self>() + size_of_val(&*self.ghosts) + self.queue.bytes()) as u64
    }

    #[inline]
    pub(super) fn fits(&self, entries: u64) -> bool {
        (self.size / 2..=self.size * 2).contains(&entries) || self.size.max(entries) <= TINY
    }

    #[inline]
    pub(super) fn target(&self) -> u64 {
        self.busy.target.load(Relaxed) / PARTS as u64
    }

    /// Whether probation has all the entries that it may have.
    pub(super) fn is_probation_full(&self) -> bool {
        self.queue.len() >= self.size * GREATEST_SHARE / 100
    }

    #[inline(always)]
    pub(super) fn is_light(&self, weight: u32) -> bool {
        weight < self.light.load(Relaxed)
    }

    /// Follows the mean weight, though not every small change of it.
    #[inline]
    pub(super) fn note_mean_weight(&self, mean: u64) {
        let light = (mean / LIGHT_PART) as u32;
        if self.light.load(Relaxed).abs_diff(light) > light / 8 {
            self.light.store(light, Relaxed);
        }
    }

    /// One in `2^bits` lookups that miss is enough to steer by.
    pub(super) fn miss_sampling_bits(&self) -> u32 {
        (self.size / 64).clamp(1, 256).ilog2()
    }

    #[inline]
    fn ghost_index(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.ghosts.len() as u64) >> 32) as usize
    }

    #[inline]
    pub(super) fn prefetch_ghost(&self, hash: u32) {
        prefetch_to_write(self.ghosts.as_ptr().wrapping_add(self.ghost_index(hash)));
    }

    /// `position` is that of one hand, which gains 2^32 in a lap.
    pub(super) fn note_hand(&self, position: u64) {
        update(&self.hand, (position / ((1 << 32) / u64::from(LAP))) as u16);
    }

    #[inline(always)]
    pub(super) fn remember(&self, hash: u32, area: Area, local: &Local) {
        let ghost = (hash as u16) << TAG_SHIFT | self.ghost_ages[area as usize].load(Relaxed);
        self.ghosts[self.ghost_index(hash)].store(ghost, Relaxed);
        let departures = &local.departures[area as usize];
        departures.update(|count| count + 1);
        if departures.get() >= self.departures_per_flush {
            self.flush_departures(area, local);
        }
    }

    #[inline(never)]
    fn flush_departures(&self, area: Area, local: &Local) {
        let count = local.departures[area as usize].take() as u64;
        let total = self.busy.departures[area as usize].fetch_add(count, Relaxed) + count;
        let tick = (total * TICKS_PER_CACHE / self.size.max(TICKS_PER_CACHE)) as u16 % TICKS;
        let ticked = update(
            &self.ghost_ages[area as usize],
            (area as u16 * AREA_BIT) | tick,
        );
        if let (Area::Probation, true) = (area, ticked) {
            self.hand_at_tick[usize::from(tick)].store(self.hand.load(Relaxed), Relaxed);
        }
        if let Area::Probation = area {
            local.unaged.update(|unaged| unaged + count as usize);
        }
        if local.target_delta.get() != 0 {
            let target = self.busy.target.load(Relaxed);
            let moved = target.saturating_add_signed(local.target_delta.take().into());
            let [least, most] = [LEAST_SHARE, GREATEST_SHARE].map(|it| target_for(self.size, it));
            self.busy.target.store(moved.clamp(least, most), Relaxed);
        }
    }

    /// Whether `hash` may have been evicted lately.
    #[inline(always)]
    pub(super) fn has_ghost(&self, hash: u32) -> bool {
        (self.ghosts[self.ghost_index(hash)].load(Relaxed) >> TAG_SHIFT) as u8 == hash as u8
    }

    /// Takes the ghost of `hash`, whose return stands for this `many`. That shows that its area needs
    /// a larger share, and the more so the sooner it has come.
    ///
    /// Returns whether it has earned a place in the CLOCK. One that left probation has only if it
    /// would have lasted there: otherwise a loop that is larger than the cache would push out entries
    /// that are sure to be read.
    pub(super) fn take_ghost(&self, hash: u32, many: i32, local: &Local) -> bool {
        let slot = &self.ghosts[self.ghost_index(hash)];
        let ghost = slot.load(Relaxed);
        slot.store(0, Relaxed);
        if ghost == 0 {
            return false;
        }
        let (area, step) = match ghost & AREA_BIT {
            0 => (Area::Probation, PARTS),
            _ => (Area::Main, -PARTS * 3 / 2),
        };
        let now = self.ghost_ages[area as usize].load(Relaxed);
        let age = now.wrapping_sub(ghost) % TICKS;
        let step = match age < RECENT_TICKS {
            true => step,
            false => step * i32::from(RECENT_TICKS) / (2 * i32::from(age)),
        };
        (local.target_delta).update(|delta| delta.saturating_add(step * many));
        let hand_then = self.hand_at_tick[usize::from(ghost % TICKS)].load(Relaxed);
        age < RECENT_TICKS
            || matches!(area, Area::Main)
            || self.hand.load(Relaxed).wrapping_sub(hand_then) <= LAP * 3 / 4
    }

    /// Returns whether the thread's arrivals now make a batch, which it must [`Self::push_batch`].
    #[inline(always)]
    pub(super) fn enqueue(&self, hash: u32, local: &Local) -> bool {
        local.arriving.push(hash);
        local.arriving.len() >= self.batch
    }

    #[inline]
    pub(super) fn push_batch(&self, local: &Local) {
        self.queue.push_batch(local);
    }

    /// Takes the oldest `count` entries.
    pub(super) fn dequeue_oldest(&self, count: usize, local: &Local) {
        self.queue.pop_batch(count, 0, local);
    }

    /// Takes the oldest batch, if probation holds at least `target` entries.
    pub(super) fn dequeue(&self, target: u64, local: &Local) {
        if target <= self.batch as u64 && local.arriving.len() > 0 {
            self.queue.push_batch(local);
        }
        let queued = target.saturating_sub(local.arriving.len() as u64);
        self.queue.pop_batch(self.batch, queued, local);
    }
}
