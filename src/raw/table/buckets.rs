//! Shortcuts into the list.
//!
//! A bucket is one link that is itself an element of the list, at a fixed position in hash space.
//! A table of depth `d` has a bucket at each multiple of `2^(32-d)`. Each depth adds a *level*: an
//! array with the buckets halfway between the earlier ones. So no entry ever moves.

use super::link::{Link, LinkCell, MAX_DEPTH};
use crate::raw::util::canary::{Canary, DropCanary};
use crate::raw::util::zeroed_slice;
use crate::sync::{Acquire, AtomicPtr, AtomicU32, Relaxed, SeqCst};
use std::sync::Arc;

/// Positions have at least this many trailing zeros.
const MIN_ZEROS: usize = 32 - MAX_DEPTH as usize;

const HALF_CELL: usize = size_of::<LinkCell>() / 2;

/// The buckets that one depth adds. The counts are `SeqCst`, like the links whose state they sum up.
pub(super) struct Level {
    pub(super) cells: Box<[LinkCell]>,
    /// How many buckets threads have undertaken to link, have linked, and have unlinked again.
    pub(super) claimed: AtomicU32,
    pub(super) linked: AtomicU32,
    pub(super) unlinked: AtomicU32,
}

/// What is being done to the level below the published depth, if there is one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Growing,
    Shrinking,
}

/// The levels at one time. It never changes: a table that is resized gets another.
#[derive(Clone)]
#[repr(C)]
pub(super) struct Directory {
    /// Keeps the bits of a hash that are its bucket's position.
    mask: u32,
    /// A bit for each depth, which flips whenever that depth gets a new level.
    generations: u32,
    #[cfg(rainbarrel_check)]
    pub(super) greatest_depth: u32,
    /// The numbers of entries that call for no resizing.
    pub(super) settled_sizes: std::ops::Range<u64>,
    /// The cells of `levels`, the deepest possible first. All but the first level's are given half a
    /// cell early, which saves [`Self::at`] a shift.
    cells: [*const LinkCell; MAX_DEPTH as usize + 1],
    pub(super) levels: Vec<Arc<Level>>,
    pub(super) direction: Direction,
    canary: DropCanary,
}

// SAFETY: the pointers lead into `levels`, which hold only atomics.
unsafe impl Send for Directory {}

impl Directory {
    /// With a level below the last, none of whose buckets is in the list.
    pub(super) fn with_new_level(&self) -> Self {
        let (mut new, depth) = (self.clone(), self.levels.len());
        let level = Arc::new(Level {
            cells: zeroed_slice(1 << depth.saturating_sub(1)),
            claimed: AtomicU32::new(0),
            linked: AtomicU32::new(0),
            unlinked: AtomicU32::new(0),
        });
        let early = usize::from(depth > 0) * HALF_CELL;
        new.cells[MAX_DEPTH as usize - depth] = level.cells.as_ptr().wrapping_byte_sub(early);
        new.levels.push(level);
        new.generations ^= 1 << depth;
        new.direction = Direction::Growing;
        #[cfg(rainbarrel_check)]
        {
            new.greatest_depth = new.greatest_depth.max(depth as u32);
        }
        new
    }

    /// With searches starting from the buckets of `depth`.
    pub(super) fn with_depth(&self, depth: u32, direction: Direction) -> Self {
        assert!((depth as usize) < self.levels.len());
        let mask = !(u32::MAX >> depth);
        Self {
            mask,
            direction,
            ..self.clone()
        }
    }

    /// Without the level below the published depth.
    pub(super) fn without_spare_level(&self) -> Self {
        let mut new = self.clone();
        new.levels.truncate(self.depth() as usize + 1);
        new.cells[..(MAX_DEPTH - self.depth()) as usize].fill(std::ptr::null());
        new
    }

    /// Searches start from `2^depth` buckets.
    #[inline]
    pub(super) fn depth(&self) -> u32 {
        self.mask.leading_ones()
    }

    /// What leads to the bucket at `position`.
    pub(super) fn link_to(&self, position: u32) -> Link {
        Link::to_bucket(position, self.generation(32 - position.trailing_zeros()))
    }

    pub(super) fn generation(&self, depth: u32) -> bool {
        self.generations >> depth & 1 == 1
    }

    /// # Safety
    /// The directory has the level of `position`.
    #[inline(always)]
    pub(super) unsafe fn at(&self, position: u32) -> &LinkCell {
        self.canary.0.touch();
        let zeros = position.trailing_zeros();
        // SAFETY: the caller's promise.
        let cells = unsafe { *self.cells.get_unchecked(zeros as usize - MIN_ZEROS) };
        // SAFETY: the level has a bucket for each odd multiple of `2^zeros`.
        unsafe { &*cells.wrapping_byte_add((u64::from(position) >> zeros) as usize * HALF_CELL) }
    }

    /// The bucket of `hash`, which may not be ready.
    #[inline(always)]
    pub(super) fn of(&self, hash: u32) -> &LinkCell {
        // SAFETY: the mask only covers depths that have levels.
        unsafe { self.at(hash & self.mask) }
    }

    /// The nearest ready bucket at or before `hash`, with its link. A bucket is not ready only
    /// while a thread is adding it, or once the table has begun to shrink.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start(&self, hash: u32) -> (&LinkCell, Link) {
        let mut position = hash & self.mask;
        loop {
            // SAFETY: as in `of`; clearing the lowest bit leads to a smaller depth.
            let bucket = unsafe { self.at(position) };
            let link = Link::load(bucket);
            if link.is_ready() {
                return (bucket, link);
            }
            crate::hint::cold_path();
            position &= position - 1;
        }
    }
}

/// The current directory. It is replaced with `SeqCst`, for the `Acquire` in `directory`, and before
/// any link leads to a new level.
pub(super) struct Buckets(AtomicPtr<Directory>);

impl Buckets {
    pub(super) fn new() -> Self {
        let empty = Directory {
            mask: 0,
            generations: 0,
            #[cfg(rainbarrel_check)]
            greatest_depth: 0,
            settled_sizes: 0..2,
            cells: [std::ptr::null(); MAX_DEPTH as usize + 1],
            levels: Vec::new(),
            direction: Direction::Growing,
            canary: DropCanary(Canary::new()),
        };
        let first = empty.with_new_level();
        // `Relaxed`: nothing is shared yet.
        first.of(0).store(Link::END.ready().raw(), Relaxed);
        Self(AtomicPtr::new(Box::into_raw(Box::new(first))))
    }

    /// # Safety
    /// The thread is in a call on this table throughout `'a`, which it entered at the current epoch.
    #[inline(always)]
    pub(super) unsafe fn directory<'a>(&self) -> &'a Directory {
        // SAFETY: a directory is freed after the calls that were running when it was replaced.
        unsafe { &*self.0.load(Acquire) }
    }

    /// If `old` is still current, puts `new` in its place and returns `old`, to be freed later.
    pub(super) fn replace(&self, old: &Directory, new: Directory) -> Option<*mut Directory> {
        let (old, new) = (
            std::ptr::from_ref(old).cast_mut(),
            Box::into_raw(Box::new(new)),
        );
        let replaced = self.0.compare_exchange(old, new, SeqCst, SeqCst).ok();
        if replaced.is_none() {
            // SAFETY: boxed just above, and never shared.
            drop(unsafe { Box::from_raw(new) });
        }
        replaced
    }
}

impl Drop for Buckets {
    fn drop(&mut self) {
        // SAFETY: boxed by `new` or `replace`. `Relaxed`: nothing is shared now.
        drop(unsafe { Box::from_raw(self.0.load(Relaxed)) });
    }
}
