//! Where to look for expired entries.
//!
//! Hash space is cut into chunks of 10 to 20 entries. Every entry with a
//! deadline is covered by a timer for its chunk that falls due no later. So the index has about
//! one timer for each chunk, however often keys are overwritten, and a write changes it only
//! when it lowers its chunk's deadline. A timer stays until its scan has ended, so a reaper that
//! stops hides nothing.

#[cfg(rainbarrel_check)]
mod validate;

use super::timer::Timer;
use crate::engine::context::Context;
use crate::engine::segments::Segments;
use crate::raw::{AtomicArc, EpochCell, Guard, HashRange, OnceBox, SkipList, zeroed_slice};
use crate::sync::{AtomicBool, AtomicI64, AtomicU32, CHECKING, Relaxed, SeqCst};
use crate::time::NEVER;
use crossbeam_utils::CachePadded;
use std::sync::Arc;

/// A chunk spans `2^5` buckets.
pub(super) const CHUNK_BITS: u32 = if CHECKING { 1 } else { 5 };

/// More than a table can have, and a power of two.
const DEPTHS: usize = 32;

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
    timers: SkipList<(i64, i64), Arc<Timer>>,
}

struct Chunks {
    /// Each chunk's earliest timer.
    timers: Box<[AtomicArc<Timer>]>,
    /// If positive, a time by which a scan of the chunk that has not yet started is due. It spares
    /// most inserts the way to the timer. A timer's maker leaves a negative token first, and each
    /// scan clears the word first, so a time is only set for a timer that is still to be scanned.
    due: Box<[AtomicI64]>,
}

type Chunk<'c> = (&'c AtomicArc<Timer>, &'c AtomicI64);

impl Chunks {
    fn at(&self, depth: u32, range: HashRange) -> Chunk<'_> {
        let index = (range.start >> (32 - depth)) as usize;
        (&self.timers[index], &self.due[index])
    }
}

/// Allocated with the first deadline.
struct Tables {
    segments: Box<[CachePadded<Segment>]>,
    /// For each depth.
    chunks: [EpochCell<Chunks>; DEPTHS],
    /// `Relaxed`: the numbers only have to differ.
    serials: CachePadded<AtomicI64>,
}

impl Tables {
    fn next_serial(&self) -> i64 {
        self.serials.fetch_add(1, Relaxed) + 1
    }

    fn chunks_at<'g>(&'g self, guard: &'g Guard<'_>, depth: u32) -> &'g Chunks {
        let cell = &self.chunks[depth as usize];
        let allocate = || Chunks {
            timers: zeroed_slice(1 << depth),
            due: zeroed_slice(1 << depth),
        };
        let attempts = std::iter::repeat_with(|| {
            cell.get(guard)
                .or_else(|| cell.replace(guard, None, Some(allocate())))
        });
        attempts.flatten().next().expect("the attempts have no end")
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
    pub(crate) fn new(segments: Segments) -> Self {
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
        // No time is negative, so a token compares like zero.
        self.earliest.0.load(SeqCst) <= now
    }

    #[inline]
    pub(super) fn depth(&self) -> u32 {
        self.depth.load(SeqCst)
    }

    /// Makes chunks no finer than `depth`. Timers that were made for finer ones stay valid.
    pub(super) fn coarsen(&self, depth: u32) {
        if self.depth() > depth {
            self.depth.fetch_min(depth, SeqCst);
        }
    }

    /// Frees the arrays of the chunks that are finer than those in use.
    pub(super) fn drop_finer_chunks(&self, guard: &Guard<'_>) {
        for cell in (self.tables.get().iter())
            .flat_map(|tables| &tables.chunks[self.depth() as usize + 1..])
        {
            if let Some(chunks) = cell.get(guard) {
                cell.replace(guard, Some(chunks), None);
            }
        }
    }

    /// An estimate of its memory.
    pub(crate) fn bytes(&self, guard: &Guard<'_>) -> u64 {
        /// A timer with its count, and its node in a skiplist.
        const TIMER: usize = size_of::<Timer>() + 16 + 64;
        let Some(tables) = self.tables.get() else {
            return 0;
        };
        let timers: usize = tables
            .segments
            .iter()
            .map(|segment| segment.timers.len())
            .sum();
        let chunks = tables.chunks.iter().filter_map(|cell| cell.get(guard));
        let arrays: usize = chunks
            .map(|chunks| size_of_val(&*chunks.timers) + size_of_val(&*chunks.due))
            .sum();
        (size_of::<Tables>() + size_of_val(&*tables.segments) + arrays + timers * TIMER) as u64
    }

    pub(super) fn deepen(&self, depth: u32) {
        if self.depth() < depth {
            self.depth.fetch_max(depth, SeqCst);
        }
    }

    /// A quick test of what [`Self::schedule`] makes sure of, for the chunk of `hash`.
    #[inline]
    pub(super) fn is_known_to_cover(&self, guard: &Guard<'_>, hash: u32, deadline: i64) -> bool {
        let due = || {
            let cell = &self.tables.get()?.chunks[self.depth() as usize % DEPTHS];
            let due = &cell.get(guard)?.due;
            // There is one chunk for each value of the hash's first bits.
            due.get(((u64::from(hash) * due.len() as u64) >> 32) as usize)
        };
        // Words that are not positive come out greater than any deadline.
        due().is_some_and(|due| (due.load(SeqCst) as u64).wrapping_sub(1) < deadline as u64)
    }

    /// Must come before a timer's scan. New entries then no longer count on it.
    pub(super) fn begin_scan(&self, guard: &Guard<'_>, timer: &Timer) {
        timer.is_started.store(true, SeqCst);
        if let Some((_, due)) = self.chunk(guard, timer.depth, timer.range) {
            due.store(0, SeqCst);
        }
    }

    /// Makes sure that a scan of `range`, a chunk at `depth`, will start after this call and is
    /// due by `deadline`. Returns the timer if it had to make one.
    pub(super) fn schedule(
        &self,
        cx: Context<'_>,
        range: HashRange,
        depth: u32,
        deadline: i64,
    ) -> Option<Arc<Timer>> {
        let tables = self.tables.get_or_init(|| Tables {
            segments: (0..self.segments.count())
                .map(|_| CachePadded::default())
                .collect(),
            chunks: std::array::from_fn(|_| EpochCell::new(cx.guard.table())),
            serials: CachePadded::default(),
        });
        let segment = &tables.segments[self.segments.of(range)];
        let (chunk, due) = tables.chunks_at(cx.guard, depth).at(depth, range);
        let remove = |timer: &Timer| segment.timers.remove(&timer.key(), &cx.shared.unfreed);
        let mut made: Option<Arc<Timer>> = None;
        let mut attempt = |current: Option<&Arc<Timer>>| {
            if current
                .is_some_and(|timer| timer.deadline <= deadline && !timer.is_started.load(SeqCst))
            {
                made.take().iter().for_each(|unneeded| remove(unneeded));
                return true;
            }
            let timer = made.get_or_insert_with(|| {
                let (serial, is_started) = (tables.next_serial(), AtomicBool::new(false));
                let timer = Arc::new(Timer {
                    deadline,
                    serial,
                    range,
                    depth,
                    is_started,
                });
                due.store(-serial, SeqCst);
                segment.timers.insert(timer.key(), Arc::clone(&timer));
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
                && !timer.is_started.load(SeqCst)
            {
                remove(superseded);
            }
            true
        };
        while !chunk.with(&mut attempt) {}
        made
    }

    /// The timer of a chunk, which may be of a depth that is no longer in use.
    pub(super) fn timer_of(
        &self,
        guard: &Guard<'_>,
        range: HashRange,
        depth: u32,
    ) -> Option<Arc<Timer>> {
        self.chunk(guard, depth, range)?
            .0
            .with(|timer| timer.cloned())
    }

    fn chunk<'g>(
        &'g self,
        guard: &'g Guard<'_>,
        depth: u32,
        range: HashRange,
    ) -> Option<Chunk<'g>> {
        Some(
            self.tables.get()?.chunks[depth as usize]
                .get(guard)?
                .at(depth, range),
        )
    }

    /// Drops a timer whose scan has ended.
    pub(super) fn close(&self, cx: Context<'_>, timer: &Arc<Timer>) {
        if let Some(tables) = self.tables.get() {
            let segment = &tables.segments[self.segments.of(timer.range)];
            segment.timers.remove(&timer.key(), &cx.shared.unfreed);
        }
        if let Some((chunk, _)) = self.chunk(cx.guard, timer.depth, timer.range) {
            chunk.replace(Some(timer), None);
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
