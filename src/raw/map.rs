//! The map: its segments, their growth, and its end.

use super::backlog::{Backlog, ReclaimLimits};
use super::buckets::Buckets;
use super::epoch::Epochs;
use super::link::{Link, LinkCell, MAX_DEPTH, Target};
use super::node::Node;
use super::pool::Pool;
use super::seats::Seats;
use super::{Guard, Schema};
use crate::sync::{AcqRel, Acquire, AtomicU32, AtomicU64, CHECKING, Relaxed, Release};
use crossbeam_utils::CachePadded;
use std::marker::PhantomData;

/// How many buckets one step of growth adds, over all segments.
const GROWTH_STEP: u64 = if CHECKING { 1 } else { 64 };

/// The numbers of buckets between which a table is kept sparse.
const SPARSE_FROM: u64 = 1 << 9;
const SPARSE_UP_TO: u64 = 1 << 15;

/// The hashes of one segment from `start` up to, but not including, `end` (at most 2^32).
#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct HashRange {
    pub(crate) segment: usize,
    pub(crate) start: u64,
    pub(crate) end: u64,
}

impl HashRange {
    /// Part `index` of a segment that is cut into `2^depth` parts.
    pub(crate) fn part(segment: usize, depth: u32, index: u64) -> Self {
        Self {
            segment,
            start: index << (32 - depth),
            end: (index + 1) << (32 - depth),
        }
    }
}

/// A lock-free hash map. A hash's low bits choose the segment, and its high bits the bucket.
pub(crate) struct Map<T: Schema> {
    /// A power of two of them, all of one depth.
    segments: Box<[Buckets]>,
    /// Their number, less one.
    segment_mask: u32,
    /// Keeps the bits of a hash that are its bucket's position. Raised with `Release` after the
    /// depth is allocated, for the `Acquire` in `mask`.
    mask: AtomicU32,
    /// With more entries than this, inserts call [`Guard::grow`]. A hint, so `Relaxed`.
    grow_above: AtomicU64,
    /// The depth being built, over the number of its buckets that threads have claimed.
    growth: CachePadded<AtomicU64>,
    pub(super) seats: Seats<T>,
    pub(super) epochs: Epochs,
    pub(super) backlog: Backlog,
    owns: PhantomData<(T::Key, T::Value, T::Attachment)>,
}

// SAFETY: keys, values and attachments are read and dropped by any thread. A seat's private
// parts are used by one thread at a time, and pass to another only with the thread id.
unsafe impl<T: Schema> Send for Map<T>
where
    T::Key: Send + Sync,
    T::Value: Send + Sync,
    T::Attachment: Send + Sync,
    T::Private: Send,
{
}

// SAFETY: as for `Send`.
unsafe impl<T: Schema> Sync for Map<T>
where
    T::Key: Send + Sync,
    T::Value: Send + Sync,
    T::Attachment: Send + Sync,
    T::Private: Send,
{
}

impl<T: Schema> Map<T> {
    pub(crate) fn new(segments: usize, limits: ReclaimLimits) -> Self {
        assert!(segments.is_power_of_two());
        Self {
            segments: (0..segments).map(|_| Buckets::new()).collect(),
            segment_mask: u32::try_from(segments - 1).expect("segments are few"),
            mask: AtomicU32::new(0),
            grow_above: AtomicU64::new(entries_that_fit(segments, 0)),
            growth: CachePadded::new(AtomicU64::new(0)),
            seats: Seats::new(),
            epochs: Epochs::new(),
            backlog: Backlog::new(limits),
            owns: PhantomData,
        }
    }

    #[inline]
    pub(crate) fn segment_count(&self) -> usize {
        self.segments.len()
    }

    #[inline]
    pub(crate) fn segment_of(&self, hash: u32) -> usize {
        (hash & self.segment_mask) as usize
    }

    #[inline]
    pub(super) fn buckets_for(&self, hash: u32) -> &Buckets {
        // SAFETY: the mask is below the length.
        unsafe { self.segments.get_unchecked(self.segment_of(hash)) }
    }

    pub(super) fn buckets_of(&self, segment: usize) -> &Buckets {
        &self.segments[segment]
    }

    #[inline]
    fn mask(&self) -> u32 {
        self.mask.load(Acquire)
    }

    /// Each segment has `2^depth` buckets.
    #[inline]
    pub(crate) fn depth(&self) -> u32 {
        self.mask().leading_ones()
    }

    /// Whether the table has outgrown the processor's nearer caches, so that prefetching pays.
    #[inline]
    pub(crate) fn is_large(&self) -> bool {
        CHECKING || (self.segments.len() as u64) << self.depth() > SPARSE_UP_TO
    }

    /// Where a search for `hash` begins.
    #[inline]
    pub(super) fn start<'m>(&self, buckets: &'m Buckets, hash: u32) -> (&'m LinkCell, Link) {
        // SAFETY: the mask only covers depths that are allocated in all of this map's segments.
        unsafe { buckets.start(hash & self.mask()) }
    }

    #[inline]
    pub(super) fn bucket<'m>(&self, buckets: &'m Buckets, hash: u32) -> &'m LinkCell {
        // SAFETY: as in `start`.
        unsafe { buckets.at(hash & self.mask()) }
    }

    #[inline]
    pub(crate) fn prefetch_bucket(&self, hash: u32) {
        super::prefetch(self.bucket(self.buckets_for(hash), hash));
    }

    /// Starts loading the first node of a bucket, which should itself have been prefetched.
    #[inline]
    pub(crate) fn prefetch_node(&self, hash: u32) {
        // `Relaxed`: the word is only used as a hint, whatever it holds.
        super::prefetch(self.bucket(self.buckets_for(hash), hash).load(Relaxed));
    }

    /// Does both for every bucket of `range`.
    pub(crate) fn prefetch_range(&self, range: HashRange) {
        let (buckets, stride) = (self.buckets_of(range.segment), u64::from(!self.mask()) + 1);
        let mut position = range.start;
        while position < range.end {
            super::prefetch(self.bucket(buckets, position as u32).load(Relaxed));
            position += stride;
        }
    }

    #[inline]
    pub(crate) fn wants_to_grow(&self, entries: u64) -> bool {
        entries > self.grow_above.load(Relaxed)
    }

    /// The state that each thread which has used the map shares.
    pub(crate) fn shared_states(&self) -> impl Iterator<Item = &T::Shared> {
        self.seats.iter().map(|seat| &seat.shared)
    }

    fn publish(&self, depth: u32) {
        self.mask.fetch_or(!(u32::MAX >> depth), Release);
        let fit = entries_that_fit(self.segments.len(), depth);
        self.grow_above.fetch_max(fit, Relaxed);
    }
}

/// A small table is kept sparse, so that most searches touch one node. In a large one, room in the
/// processor's caches is worth more than that.
fn entries_that_fit(segments: usize, depth: u32) -> u64 {
    let buckets = (segments as u64) << depth;
    match buckets {
        _ if depth == MAX_DEPTH => u64::MAX,
        SPARSE_FROM..=SPARSE_UP_TO => buckets / 3,
        ..SPARSE_FROM => (buckets * 2 / 3 + 1).min(SPARSE_FROM / 3),
        _ => buckets * 2 / 3,
    }
}

impl<T: Schema> Guard<'_, T> {
    /// Does one small step toward a table that fits `entries`. Returns the depth being built and
    /// the hashes, in every segment, for which this step built it.
    #[cold]
    pub(crate) fn grow(&self, entries: u64) -> Option<(u32, std::ops::Range<u64>)> {
        let map = self.map;
        let step = (GROWTH_STEP / map.segments.len() as u64).max(1);
        let added_by = |depth: u32| (1u64 << depth) / 2;
        // `AcqRel` on this word passes on the allocation of each depth to those who build it.
        let mut seen = map.growth.load(Acquire);
        let (depth, first, end) = loop {
            let (mut depth, mut first) = ((seen >> 32) as u32, seen & u64::from(u32::MAX));
            if first == added_by(depth) {
                // Whoever claimed the last step may have stopped before publishing.
                map.publish(depth);
                if entries <= entries_that_fit(map.segments.len(), depth) {
                    return None;
                }
                (depth, first) = (depth + 1, 0);
                map.segments
                    .iter()
                    .for_each(|buckets| buckets.allocate(depth));
            }
            let end = (first + step).min(added_by(depth));
            match map
                .growth
                .compare_exchange(seen, u64::from(depth) << 32 | end, AcqRel, Acquire)
            {
                Ok(_) => break (depth, first, end),
                Err(now) => seen = now,
            }
        };
        let position = |half_steps: u64| half_steps << (32 - depth);
        let range = position(2 * first)..position(2 * end);
        for (segment, buckets) in map.segments.iter().enumerate() {
            let (start, end) = (range.start, range.end);
            map.prefetch_range(HashRange {
                segment,
                start,
                end,
            });
            for index in first..first + (end - start) / position(2) {
                // SAFETY: the depth is allocated, and the swap above gave these buckets to us.
                unsafe { self.link_bucket(buckets, position(2 * index + 1) as u32) };
            }
        }
        if end == added_by(depth) {
            map.publish(depth);
        }
        Some((depth, range))
    }
}

impl<T: Schema> Drop for Map<T> {
    fn drop(&mut self) {
        let pool = Pool::new(&self.seats.depot, usize::MAX);
        for buckets in &self.segments {
            let mut link = self.start(buckets, 0).1;
            loop {
                link = match link.target::<Node<T>>() {
                    Target::Bucket(position) if position > u64::from(u32::MAX) => break,
                    // SAFETY: a link only leads to a bucket that is allocated.
                    Target::Bucket(position) => Link::load(unsafe { buckets.at(position as u32) }),
                    Target::Node(node) => {
                        // SAFETY: every call has returned, so what is linked has not been retired.
                        let next = Link::load(unsafe { &node.as_ref().next });
                        // SAFETY: nobody else can reach the map, and the list holds a node once.
                        unsafe { Node::destroy(node, &pool) };
                        next
                    }
                };
            }
        }
    }
}
