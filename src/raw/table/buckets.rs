//! Shortcuts into the list.
//!
//! A bucket is one link word that is itself an element of the list, at a fixed position in hash
//! space. A table of depth `d` has a bucket at each multiple of `2^(32-d)`. Growing adds an
//! array with the buckets halfway between the old ones, so nothing ever moves.

use crate::raw::table::link::{Link, LinkCell, MAX_DEPTH};
use crate::raw::util::memory::{free_array, install_array};
use crate::sync::{Acquire, AtomicPtr, AtomicU32, Relaxed, Release};

/// Positions have at least this many trailing zeros.
const MIN_ZEROS: usize = 32 - MAX_DEPTH as usize;

pub(in crate::raw) struct Buckets {
    /// Keeps the bits of a hash that are its bucket's position. Raised with `Release` after the
    /// depth is allocated, for the `Acquire` in `mask`.
    mask: AtomicU32,
    /// One for each depth, the deepest first.
    levels: [AtomicPtr<LinkCell>; MAX_DEPTH as usize + 1],
}

fn level_len(zeros: usize) -> usize {
    1 << 31usize.saturating_sub(zeros)
}

impl Buckets {
    pub(in crate::raw) fn new() -> Self {
        let buckets = Self {
            mask: AtomicU32::new(0),
            levels: std::array::from_fn(|_| AtomicPtr::default()),
        };
        buckets.allocate(0);
        // `Relaxed`: nothing is shared yet.
        buckets.of(0).store(Link::END.ready().raw(), Relaxed);
        buckets
    }

    /// Allocates the buckets that `depth` adds. None of them is ready.
    pub(in crate::raw) fn allocate(&self, depth: u32) {
        assert!(depth <= MAX_DEPTH);
        let zeros = 32 - depth as usize;
        install_array(&self.levels[zeros - MIN_ZEROS], level_len(zeros));
    }

    /// Lets searches start from the buckets of `depth`.
    ///
    /// # Safety
    /// That depth and all below it have been allocated, and this thread has seen that.
    pub(in crate::raw) unsafe fn publish(&self, depth: u32) {
        self.mask.fetch_or(!(u32::MAX >> depth), Release);
    }

    #[inline(always)]
    fn mask(&self) -> u32 {
        self.mask.load(Acquire)
    }

    #[inline]
    pub(in crate::raw) fn depth(&self) -> u32 {
        self.mask().leading_ones()
    }

    /// # Safety
    /// The depth that adds `position` has been allocated, and this thread has seen that.
    #[inline(always)]
    pub(in crate::raw) unsafe fn at(&self, position: u32) -> &LinkCell {
        let zeros = position.trailing_zeros();
        // SAFETY: an allocated depth has a level. `Acquire` pairs with `install_array`.
        let level = unsafe { self.levels.get_unchecked(zeros as usize - MIN_ZEROS) }.load(Acquire);
        // SAFETY: the level exists, and has a bucket for each odd multiple of `2^zeros`.
        unsafe { &*level.add((u64::from(position) >> zeros >> 1) as usize) }
    }

    /// The bucket of `hash`, which may not be ready.
    #[inline(always)]
    pub(in crate::raw) fn of(&self, hash: u32) -> &LinkCell {
        // SAFETY: the mask only covers depths that are allocated.
        unsafe { self.at(hash & self.mask()) }
    }

    /// The nearest ready bucket at or before `hash`, with its link. A bucket is not ready only
    /// while the thread that is adding it has not finished.
    #[inline(always)]
    pub(in crate::raw) fn start(&self, hash: u32) -> (&LinkCell, Link) {
        let mut position = hash & self.mask();
        loop {
            // SAFETY: as in `of`; clearing the lowest bit leads to a smaller depth.
            let bucket = unsafe { self.at(position) };
            let link = Link::load(bucket);
            if link.is_ready() {
                return (bucket, link);
            }
            std::hint::cold_path();
            position &= position - 1;
        }
    }
}

impl Drop for Buckets {
    fn drop(&mut self) {
        for (zeros, level) in (MIN_ZEROS..).zip(&self.levels) {
            // SAFETY: installed by `allocate` with this length. `Relaxed`: nothing is shared now.
            unsafe { free_array(level.load(Relaxed), level_len(zeros)) };
        }
    }
}
