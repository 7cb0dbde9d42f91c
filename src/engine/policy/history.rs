//! What the scan-resistant policy remembers: the order of probation, and recent victims.

use super::Local;
use crate::raw::{prefetch, zeroed_slice};
use crate::sync::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, CHECKING, Relaxed};
use crossbeam_utils::CachePadded;

/// A ghost is a tag of the victim's hash, the area it left, and that area's tick at the time.
const TICK_BITS: u32 = 6;
const TICK_MASK: u16 = (1 << TICK_BITS) - 1;
const AREA_BIT: u16 = 1 << TICK_BITS;
const TAG_SHIFT: u32 = TICK_BITS + 1;
/// An area ticks each time it has evicted this part of the cache.
const TICKS_PER_CACHE: u64 = 20;
/// A ghost that is at most this many ticks old shows that its area is too small.
const RECENT_TICKS: u16 = 2;

#[derive(Clone, Copy)]
pub(super) enum Area {
    Probation,
    Main,
}

pub(super) struct History {
    /// The number of entries that this was sized for.
    size: u64,
    /// How many hashes a thread moves at a time.
    batch: usize,
    /// Hashes, so that it keeps nothing alive. When it overflows, the oldest are lost.
    queue: Box<[AtomicU32]>,
    /// Direct-mapped, one slot for each entry.
    ghosts: Box<[AtomicU16]>,
    ticks: [AtomicU8; 2],
    busy: CachePadded<Busy>,
}

/// Written once for each batch.
#[derive(Default)]
struct Busy {
    head: AtomicU64,
    tail: AtomicU64,
    /// How many entries probation should hold.
    share: AtomicU64,
    departures: [AtomicU64; 2],
}

fn tag(hash: u32) -> u16 {
    // Zero is an empty slot.
    ((hash as u16) << TAG_SHIFT).max(1 << TAG_SHIFT)
}

impl History {
    pub(super) fn new(size: u64, segments: usize) -> Self {
        let largest_batch = if CHECKING { 2 } else { 64 };
        Self {
            size,
            batch: (size as usize / (128 * segments)).clamp(1, largest_batch),
            queue: zeroed_slice((size as usize).next_power_of_two()),
            ghosts: zeroed_slice(size as usize),
            ticks: Default::default(),
            busy: CachePadded::new(Busy {
                share: AtomicU64::new((size / 10).max(1)),
                ..Busy::default()
            }),
        }
    }

    #[inline]
    pub(super) fn fits(&self, entries: u64) -> bool {
        (self.size / 2..=self.size * 2).contains(&entries)
    }

    pub(super) fn share(&self) -> u64 {
        self.busy.share.load(Relaxed)
    }

    #[inline]
    fn ghost(&self, hash: u32) -> &AtomicU16 {
        &self.ghosts[((u64::from(hash) * self.ghosts.len() as u64) >> 32) as usize]
    }

    #[inline]
    pub(super) fn prefetch_ghost(&self, hash: u32) {
        prefetch(self.ghost(hash));
    }

    #[inline]
    fn tick(&self, area: Area) -> u16 {
        u16::from(self.ticks[area as usize].load(Relaxed)) & TICK_MASK
    }

    #[inline]
    pub(super) fn remember(&self, hash: u32, area: Area, local: &mut Local) {
        self.ghost(hash).store(
            tag(hash) | (area as u16 * AREA_BIT) | self.tick(area),
            Relaxed,
        );
        local.departures[area as usize] += 1;
        if local.departures[area as usize] as usize >= self.batch {
            self.post_departures(area, local);
        }
    }

    #[inline(never)]
    fn post_departures(&self, area: Area, local: &mut Local) {
        let count = u64::from(std::mem::take(&mut local.departures[area as usize]));
        let total = self.busy.departures[area as usize].fetch_add(count, Relaxed) + count;
        let tick = (total * TICKS_PER_CACHE / self.size.max(TICKS_PER_CACHE)) as u8;
        if self.ticks[area as usize].load(Relaxed) != tick {
            self.ticks[area as usize].store(tick, Relaxed);
        }
        if local.nudge != 0 {
            let moved = self
                .share()
                .saturating_add_signed(std::mem::take(&mut local.nudge).into());
            let (least, most) = ((self.size / 100).max(1), (self.size * 9 / 10).max(1));
            self.busy.share.store(moved.clamp(least, most), Relaxed);
        }
    }

    /// Whether `hash` was evicted lately. If only just, its area gets a larger share.
    #[inline]
    pub(super) fn remembers(&self, hash: u32, local: &mut Local) -> bool {
        let slot = self.ghost(hash);
        let ghost = slot.load(Relaxed);
        if ghost >> TAG_SHIFT != tag(hash) >> TAG_SHIFT {
            return false;
        }
        slot.store(0, Relaxed);
        let (area, toward) = if ghost & AREA_BIT == 0 {
            (Area::Probation, 1)
        } else {
            (Area::Main, -1)
        };
        if self.tick(area).wrapping_sub(ghost) & TICK_MASK < RECENT_TICKS {
            local.nudge = local.nudge.saturating_add(toward);
        }
        true
    }

    #[inline]
    fn slot(&self, index: u64) -> &AtomicU32 {
        &self.queue[index as usize & (self.queue.len() - 1)]
    }

    #[inline]
    pub(super) fn enqueue(&self, hash: u32, local: &mut Local) {
        local.arriving.push(hash);
        if local.arriving.len() >= self.batch {
            self.post_arrivals(local);
        }
    }

    #[inline(never)]
    fn post_arrivals(&self, local: &mut Local) {
        let first = self
            .busy
            .tail
            .fetch_add(local.arriving.len() as u64, Relaxed);
        for (index, hash) in (first..).zip(local.arriving.drain(..)) {
            self.slot(index).store(hash, Relaxed);
        }
    }

    /// Takes the oldest batch, if probation holds at least `share` entries. A slot that its
    /// writer has not yet filled holds an old hash, which does no harm.
    pub(super) fn dequeue(&self, share: u64, local: &mut Local) {
        if share <= self.batch as u64 && !local.arriving.is_empty() {
            self.post_arrivals(local);
        }
        let mut head = self.busy.head.load(Relaxed);
        loop {
            let tail = self.busy.tail.load(Relaxed);
            let first = head.max(tail.saturating_sub(self.queue.len() as u64));
            let length = tail.saturating_sub(first);
            if length == 0 || length + (local.arriving.len() as u64) < share {
                return;
            }
            let end = first + length.min(self.batch as u64);
            match self.busy.head.compare_exchange(head, end, Relaxed, Relaxed) {
                Ok(_) => {
                    return local.leaving.extend(
                        (first..end)
                            .rev()
                            .map(|index| self.slot(index).load(Relaxed)),
                    );
                }
                Err(changed) => head = changed,
            }
        }
    }
}
