//! The map: its buckets, their growth, and its end.

use crate::raw::alloc::pool::Pool;
use crate::raw::reclaim::backlog::{Backlog, ReclaimLimits};
use crate::raw::reclaim::epoch::Epochs;
use crate::raw::reclaim::local::Seats;
use crate::raw::table::buckets::Buckets;
use crate::raw::table::link::{Link, MAX_DEPTH, Target};
use crate::raw::table::node::Node;
use crate::raw::{Guard, MapTypes};
use crate::sync::{AcqRel, Acquire, AtomicU64, CHECKING, Relaxed};
use crossbeam_utils::CachePadded;
use std::marker::PhantomData;

/// How many buckets one step of growth adds.
const GROWTH_STEP: u64 = if CHECKING { 1 } else { 64 };

/// The numbers of buckets between which a table is kept sparse.
const SPARSE_FROM: u64 = 1 << 9;
const SPARSE_UP_TO: u64 = 1 << 15;

/// The hashes from `start` up to, but not including, `end` (at most 2^32).
#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct HashRange {
    pub(crate) start: u64,
    pub(crate) end: u64,
}

impl HashRange {
    pub(crate) const ALL: Self = Self::part(0, 0);

    /// Part `index` of the hashes, when they are cut into `2^depth` parts.
    pub(crate) const fn part(depth: u32, index: u64) -> Self {
        Self {
            start: index << (32 - depth),
            end: (index + 1) << (32 - depth),
        }
    }
}

/// A lock-free hash map. A hash's high bits choose its bucket.
pub(crate) struct Map<T: MapTypes> {
    pub(in crate::raw) buckets: Buckets,
    /// With more entries than this, inserts call [`Guard::grow`]. A hint, so `Relaxed`.
    grow_above: AtomicU64,
    /// The depth being built, over the number of its buckets that threads have claimed.
    growth: CachePadded<AtomicU64>,
    pub(in crate::raw) seats: Seats<T>,
    pub(in crate::raw) epochs: Epochs,
    pub(in crate::raw) backlog: Backlog,
    owns: PhantomData<(T::Key, T::Value, T::Attachment)>,
}

// SAFETY: keys, values and attachments are read and dropped by any thread. A seat's private
// parts are used by one thread at a time, and pass to another only with the thread id.
unsafe impl<T: MapTypes> Send for Map<T>
where
    T::Key: Send + Sync,
    T::Value: Send + Sync,
    T::Attachment: Send + Sync,
    T::Private: Send,
{
}

// SAFETY: as for `Send`.
unsafe impl<T: MapTypes> Sync for Map<T>
where
    T::Key: Send + Sync,
    T::Value: Send + Sync,
    T::Attachment: Send + Sync,
    T::Private: Send,
{
}

impl<T: MapTypes> Map<T> {
    pub(crate) fn new(limits: ReclaimLimits) -> Self {
        Self {
            buckets: Buckets::new(),
            grow_above: AtomicU64::new(entries_that_fit(0)),
            growth: CachePadded::new(AtomicU64::new(0)),
            seats: Seats::new(),
            epochs: Epochs::new(),
            backlog: Backlog::new(limits),
            owns: PhantomData,
        }
    }

    /// There are `2^depth` buckets.
    #[inline]
    pub(crate) fn depth(&self) -> u32 {
        self.buckets.depth()
    }

    /// Whether the table has outgrown the processor's nearer caches, so that prefetching pays.
    #[inline]
    pub(crate) fn is_large(&self) -> bool {
        CHECKING || 1 << self.depth() > SPARSE_UP_TO
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket_to_write(&self, hash: u32) {
        crate::raw::prefetch_to_write(self.buckets.of(hash));
    }

    #[inline(always)]
    pub(crate) fn prefetch_node_to_write(&self, hash: u32) {
        // `Relaxed`: the word is only used as a hint, whatever it holds.
        crate::raw::prefetch_to_write(self.buckets.of(hash).load(Relaxed));
    }

    /// Starts loading the first node of every bucket of `range`.
    pub(crate) fn prefetch_range(&self, range: HashRange) {
        let stride = 1 << (32 - self.depth());
        let mut position = range.start;
        while position < range.end {
            // `Relaxed`: as above.
            crate::raw::prefetch(self.buckets.of(position as u32).load(Relaxed));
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

    /// # Safety
    /// As for [`Buckets::publish`].
    unsafe fn publish(&self, depth: u32) {
        // SAFETY: the caller's promise.
        unsafe { self.buckets.publish(depth) };
        self.grow_above.fetch_max(entries_that_fit(depth), Relaxed);
    }
}

/// A small table is kept sparse, so that most searches touch one node. In a large one, room in the
/// processor's caches is worth more than that.
fn entries_that_fit(depth: u32) -> u64 {
    let buckets = 1 << depth;
    match buckets {
        _ if depth == MAX_DEPTH => u64::MAX,
        SPARSE_FROM..=SPARSE_UP_TO => buckets / 3,
        ..SPARSE_FROM => (buckets * 2 / 3 + 1).min(SPARSE_FROM / 3),
        _ => buckets * 2 / 3,
    }
}

impl<T: MapTypes> Guard<'_, T> {
    /// Does one small step toward a table that fits `entries`. Returns the depth being built and
    /// the hashes for which this step built it.
    #[cold]
    pub(crate) fn grow(&self, entries: u64) -> Option<(u32, HashRange)> {
        let map = self.map;
        let added_by = |depth: u32| (1u64 << depth) / 2;
        // `AcqRel` on this word passes on the allocation of each depth to those who build it.
        let mut seen = map.growth.load(Acquire);
        let (depth, first, end) = loop {
            let (mut depth, mut first) = ((seen >> 32) as u32, seen & u64::from(u32::MAX));
            if first == added_by(depth) {
                // Whoever claimed the last step may have stopped before publishing.
                // SAFETY: the word only names depths that are allocated.
                unsafe { map.publish(depth) };
                if entries <= entries_that_fit(depth) {
                    return None;
                }
                (depth, first) = (depth + 1, 0);
                map.buckets.allocate(depth);
            }
            let end = (first + GROWTH_STEP).min(added_by(depth));
            match map
                .growth
                .compare_exchange(seen, u64::from(depth) << 32 | end, AcqRel, Acquire)
            {
                Ok(_) => break (depth, first, end),
                Err(now) => seen = now,
            }
        };
        let position = |half_steps: u64| half_steps << (32 - depth);
        let range = HashRange {
            start: position(2 * first),
            end: position(2 * end),
        };
        map.prefetch_range(range);
        for index in first..end {
            // SAFETY: the depth is allocated, and the swap above gave these buckets to us.
            unsafe { self.link_bucket(position(2 * index + 1) as u32) };
        }
        if end == added_by(depth) {
            // SAFETY: as above.
            unsafe { map.publish(depth) };
        }
        Some((depth, range))
    }
}

impl<T: MapTypes> Drop for Map<T> {
    fn drop(&mut self) {
        let (pool, buckets) = (Pool::new(&self.seats.depot, usize::MAX), &self.buckets);
        let mut link = buckets.start(0).1;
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
