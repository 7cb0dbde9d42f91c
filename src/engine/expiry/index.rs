//! Where to look for expired entries.
//!
//! Hash space is cut into chunks of 10 to 20 entries. Every entry with a
//! deadline is covered by a timer for its chunk that falls due no later. So the index has about
//! one timer for each chunk, however often keys are overwritten, and a write changes it only
//! when it lowers its chunk's deadline. A timer stays until its scan has ended, so a reaper that
//! stops hides nothing.

#[cfg(rainbarrel_check)]
mod validate;

use super::timers::{Timer, Timers};
use crate::engine::segments::Segments;
use crate::raw::{AtomicArc, HashRange, OnceBox, zeroed_slice};
use crate::sync::{AtomicBool, AtomicI64, AtomicU32, CHECKING, Relaxed, SeqCst};
use crate::time::NEVER;
use crossbeam_utils::CachePadded;
use std::sync::Arc;

/// A chunk spans `2^5` buckets.
pub(super) const CHUNK_BITS: u32 = if CHECKING { 1 } else { 5 };

/// A time that is never later than the first deadline of what it stands for.
///
/// Raising it must not hide a deadline that is being added. So the raiser first leaves a negative
/// token, which reads as "due", and sets the new time only if nobody has disturbed the token.
struct Earliest(AtomicI64);

impl Default for Earliest {
    fn default() -> Self {
        Self(AtomicI64::new(NEVER))
    }
}

impl Earliest {
    #[inline]
    fn get(&self) -> i64 {
        self.0.load(SeqCst).max(0)
    }

    fn lower(&self, deadline: i64) {
        let lowered = |word: i64| {
            if word < 0 {
                Some(0)
            } else {
                (deadline < word).then_some(deadline)
            }
        };
        let _ = self.0.fetch_update(SeqCst, SeqCst, lowered);
    }

    fn recompute(&self, serial: i64, first_deadline: impl FnOnce() -> i64) {
        self.0.store(-serial, SeqCst);
        let _ = self
            .0
            .compare_exchange(-serial, first_deadline(), SeqCst, SeqCst);
    }
}

#[derive(Default)]
struct Segment {
    earliest: Earliest,
    timers: Timers,
}

struct Chunks {
    /// Each chunk's earliest timer.
    timers: Box<[AtomicArc<Timer>]>,
    /// If positive, a time by which a scan of the chunk that has not yet started is due. It spares
    /// most inserts the way to the timer. A timer's maker leaves a negative token first, and each
    /// scan clears the word first, so a time is only set for a timer that is still to be scanned.
    due: Box<[AtomicI64]>,
}

/// Allocated with the first deadline.
struct Tables {
    segments: Box<[CachePadded<Segment>]>,
    /// For each depth.
    chunks: [OnceBox<Chunks>; 30],
    /// `Relaxed`: the numbers only have to differ.
    serials: CachePadded<AtomicI64>,
}

impl Tables {
    fn next_serial(&self) -> i64 {
        self.serials.fetch_add(1, Relaxed) + 1
    }

    fn chunk(&self, depth: u32, range: HashRange) -> (&AtomicArc<Timer>, &AtomicI64) {
        let allocate = || Chunks {
            timers: zeroed_slice(1 << depth),
            due: zeroed_slice(1 << depth),
        };
        let (chunks, index) = (
            self.chunks[depth as usize].get_or_init(allocate),
            (range.start >> (32 - depth)) as usize,
        );
        (&chunks.timers[index], &chunks.due[index])
    }
}

pub(crate) struct Index {
    earliest: Earliest,
    /// There are `2^depth` chunks.
    depth: AtomicU32,
    segments: Segments,
    tables: OnceBox<Tables>,
}

impl Index {
    pub(in crate::engine) fn new(segments: Segments) -> Self {
        Self {
            earliest: Earliest::default(),
            depth: AtomicU32::new(0),
            segments,
            tables: OnceBox::default(),
        }
    }

    /// Whether any entry may have a deadline. If not, nobody needs to read the clock.
    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.earliest.get() != NEVER
    }

    #[inline]
    pub(crate) fn may_be_due(&self, now: i64) -> bool {
        self.earliest.get() <= now
    }

    #[inline]
    pub(super) fn depth(&self) -> u32 {
        self.depth.load(SeqCst)
    }

    pub(super) fn deepen(&self, depth: u32) {
        if self.depth() < depth {
            self.depth.fetch_max(depth, SeqCst);
        }
    }

    /// A quick test of what [`Self::cover`] makes sure of, for the chunk of `hash`.
    #[inline]
    pub(super) fn is_known_to_cover(&self, hash: u32, deadline: i64) -> bool {
        let depth = self.depth();
        let chunks = self
            .tables
            .get()
            .and_then(|tables| tables.chunks[depth as usize].get());
        chunks.is_some_and(|chunks| {
            (1..=deadline)
                .contains(&chunks.due[(u64::from(hash) >> (32 - depth)) as usize].load(SeqCst))
        })
    }

    /// Must come before a timer's scan. New entries then no longer count on it.
    pub(super) fn claim(&self, timer: &Timer) {
        timer.claimed.store(true, SeqCst);
        if let Some(tables) = self.tables.get() {
            tables.chunk(timer.depth, timer.range).1.store(0, SeqCst);
        }
    }

    /// Makes sure that a scan of `range`, a chunk at `depth`, will start after this call and is
    /// due by `deadline`. Returns the timer if it had to make one.
    pub(super) fn cover(&self, range: HashRange, depth: u32, deadline: i64) -> Option<Arc<Timer>> {
        let tables = self.tables.get_or_init(|| Tables {
            segments: (0..self.segments.count())
                .map(|_| CachePadded::default())
                .collect(),
            chunks: Default::default(),
            serials: CachePadded::default(),
        });
        let segment = &tables.segments[self.segments.of(range)];
        let (chunk, due) = tables.chunk(depth, range);
        let mut made: Option<Arc<Timer>> = None;
        let mut attempt = |current: Option<&Arc<Timer>>| {
            if current
                .is_some_and(|timer| timer.deadline <= deadline && !timer.claimed.load(SeqCst))
            {
                made.take()
                    .iter()
                    .for_each(|unneeded| segment.timers.remove(unneeded));
                return true;
            }
            let timer = made.get_or_insert_with(|| {
                let (serial, claimed) = (tables.next_serial(), AtomicBool::new(false));
                let timer = Arc::new(Timer {
                    deadline,
                    serial,
                    range,
                    depth,
                    claimed,
                });
                due.store(-serial, SeqCst);
                segment.timers.insert(&timer);
                segment.earliest.lower(deadline);
                self.earliest.lower(deadline);
                let _ = due.compare_exchange(-serial, deadline, SeqCst, SeqCst);
                timer
            });
            if !chunk.replace(current, Some(timer)) {
                return false;
            }
            // The old timer's entries are ours now, unless our scan has already started.
            if let Some(superseded) = current.filter(|old| old.deadline > deadline)
                && !timer.claimed.load(SeqCst)
            {
                segment.timers.remove(superseded);
            }
            true
        };
        while !chunk.with(&mut attempt) {}
        made
    }

    /// The timer that a chunk of an earlier depth has left.
    pub(super) fn timer_of(&self, range: HashRange, depth: u32) -> Option<Arc<Timer>> {
        let tables = self.tables.get()?;
        tables.chunks[depth as usize].get()?;
        tables.chunk(depth, range).0.with(|timer| timer.cloned())
    }

    /// Drops a timer whose scan has ended.
    pub(super) fn close(&self, timer: &Arc<Timer>) {
        if let Some(tables) = self.tables.get() {
            let segment = &tables.segments[self.segments.of(timer.range)];
            segment.timers.remove(timer);
            tables
                .chunk(timer.depth, timer.range)
                .0
                .replace(Some(timer), None);
        }
    }

    /// A timer that is due, looked for from segment `start` on so that reapers spread out.
    pub(super) fn due_timer(&self, now: i64, start: usize) -> Option<Arc<Timer>> {
        let tables = self.tables.get().filter(|_| self.may_be_due(now))?;
        let (before, after) = tables.segments.split_at(start % tables.segments.len());
        for segment in after
            .iter()
            .chain(before)
            .filter(|segment| segment.earliest.get() <= now)
        {
            if let Some(timer) = segment.timers.first().filter(|timer| timer.deadline <= now) {
                return Some(timer);
            }
            let first_deadline = || segment.timers.first().map_or(NEVER, |timer| timer.deadline);
            segment
                .earliest
                .recompute(tables.next_serial(), first_deadline);
        }
        let first_deadline = || {
            tables
                .segments
                .iter()
                .map(|segment| segment.earliest.get())
                .fold(NEVER, i64::min)
        };
        self.earliest
            .recompute(tables.next_serial(), first_deadline);
        None
    }

    pub(super) fn first_timer(&self) -> Option<Arc<Timer>> {
        let firsts = self
            .tables
            .get()?
            .segments
            .iter()
            .filter_map(|segment| segment.timers.first());
        firsts.min_by_key(|timer| timer.deadline)
    }
}
