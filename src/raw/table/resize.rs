//! Growing and shrinking the table, a few buckets at a time, so that no call pauses for it.
//!
//! To grow, a thread adds a level, threads link its buckets, and then searches start from them.
//! Shrinking does the same backward. A thread that stops meanwhile holds up no growth: it leaves
//! unlinked only the buckets that it had claimed, and any thread can redo its share of shrinking.

use super::buckets::{Direction, Directory, Level};
use super::guard::Guard;
use super::link::{Link, MAX_DEPTH};
use super::position::Position;
use super::untyped::HashRange;
use crate::sync::{CHECKING, SeqCst};

/// How many buckets one step links or unlinks.
const STEP: u32 = if CHECKING { 1 } else { 64 };
/// The numbers of buckets between which a table is kept sparse.
const SPARSE_FROM: u64 = 1 << 9;
pub(super) const SPARSE_UP_TO: u64 = 1 << 15;
/// A table of this depth is not worth shrinking.
const SMALL_DEPTH: u32 = if CHECKING { 1 } else { 6 };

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

/// The numbers of entries at which `directory` calls for no step.
fn settled_sizes(directory: &Directory) -> std::ops::Range<u64> {
    let depth = directory.depth();
    if directory.levels.len() > depth as usize + 1 {
        return 0..0;
    }
    // A quarter of what fits the next smaller table, so that it does not grow again at once, and
    // most buckets are empty.
    let fewest = if depth > SMALL_DEPTH {
        entries_that_fit(depth - 1) / 4
    } else {
        0
    };
    fewest..entries_that_fit(depth).saturating_add(1)
}

/// What one step of resizing did.
pub(crate) enum Resized {
    /// The buckets of this depth now cover these hashes.
    Grew(u32, HashRange),
    /// The buckets of this depth no longer cover these hashes.
    Shrank(u32, HashRange),
    /// Only the directory has changed.
    Switched,
}

impl Resized {
    /// Whether a table of `entries` calls for a [`Self::step`].
    #[inline]
    pub(crate) fn is_wanted(guard: &Guard<'_>, entries: u64) -> bool {
        !guard.directory().settled_sizes.contains(&entries)
    }

    /// Does a [`Self::step`] if one is wanted, and returns whether it did.
    #[inline]
    pub(crate) fn step_if_wanted(guard: &Guard<'_>, entries: u64) -> bool {
        Self::is_wanted(guard, entries) && Self::step(guard, entries).is_some()
    }

    /// Does one small step toward a table that fits `entries`, if there is one to do.
    #[cold]
    pub(crate) fn step(guard: &Guard<'_>, entries: u64) -> Option<Self> {
        let directory = guard.directory();
        let depth = directory.depth();
        match (
            directory.levels.get(depth as usize + 1),
            directory.direction,
        ) {
            (Some(level), Direction::Growing) => Some(grow(guard, directory, level)),
            (Some(level), Direction::Shrinking) => Some(shrink(guard, directory, level)),
            (None, _) if entries >= directory.settled_sizes.end => {
                switch(guard, directory, directory.with_new_level());
                Some(Self::Switched)
            }
            (None, _)
                if entries < directory.settled_sizes.start && may_shrink(guard, directory) =>
            {
                switch(
                    guard,
                    directory,
                    directory.with_depth(depth - 1, Direction::Shrinking),
                );
                Some(Self::Switched)
            }
            (None, _) => None,
        }
    }
}

fn switch(guard: &Guard<'_>, old: &Directory, mut new: Directory) {
    new.settled_sizes = settled_sizes(&new);
    if let Some(old) = guard.table().buckets.replace(old, new) {
        // SAFETY: the CAS put it out of reach, and gave it to us.
        unsafe { guard.call().defer(old) };
    }
}

fn may_shrink(guard: &Guard<'_>, directory: &Directory) -> bool {
    let level = &directory.levels[directory.depth() as usize];
    // A link has one bit for its bucket's generation. So before a level goes, no call may be left
    // that knew the one before it. That also bounds the levels that a stopped thread holds back.
    let is_unambiguous =
        directory.direction == Direction::Shrinking || !guard.table().has_deferred_arrays();
    level.linked.load(SeqCst) as usize == level.cells.len() && is_unambiguous
}

/// The position of a level's bucket, and the hashes that those from `first` up to `end` halve.
fn geometry(depth: u32, first: u32, end: u32) -> (impl Fn(u32) -> u32, HashRange) {
    let at = move |half_steps: u32| u64::from(half_steps) << (32 - depth);
    let range = HashRange {
        start: at(2 * first),
        end: at(2 * end),
    };
    (move |index| at(2 * index + 1) as u32, range)
}

fn grow(guard: &Guard<'_>, directory: &Directory, level: &Level) -> Resized {
    let (depth, len) = (directory.depth() + 1, level.cells.len() as u32);
    let claim = |first: u32| (first < len).then(|| len.min(first + STEP));
    let (Ok(first) | Err(first)) = level.claimed.fetch_update(SeqCst, SeqCst, claim);
    let end = len.min(first + STEP);
    let (position, range) = geometry(depth, first, end);
    guard.prefetch_range(range);
    for index in first..end {
        let (position, bucket) = (position(index), &level.cells[index as usize]);
        // SAFETY: the claim gave this bucket to us.
        unsafe { Position::link_bucket(guard, position, bucket, directory.link_to(position)) };
    }
    level.linked.fetch_add(end - first, SeqCst);
    // Whoever claimed the last step may have stopped, so all who come later do this too.
    if end == len {
        switch(
            guard,
            directory,
            directory.with_depth(depth, Direction::Growing),
        );
    }
    Resized::Grew(depth, range)
}

fn shrink(guard: &Guard<'_>, directory: &Directory, level: &Level) -> Resized {
    let (depth, len) = (directory.depth() + 1, level.cells.len() as u32);
    let first = level.unlinked.load(SeqCst);
    let end = len.min(first + STEP);
    let (position, range) = geometry(depth, first, end);
    let generation = directory.generation(depth);
    for index in first..end {
        let (position, next) = (position(index), Link::mark(&level.cells[index as usize]));
        // A table that shrinks is sparse, so mostly the bucket before leads straight to this one.
        let (before, link) = (
            directory.of(position),
            Link::to_bucket(position, generation).ready(),
        );
        if next.is_none_or(|next| link.cas(before, link.redirected(next)).is_err()) {
            Position::unlink_marked(guard, position);
        }
    }
    _ = level.unlinked.compare_exchange(first, end, SeqCst, SeqCst);
    if end == len {
        // A search that has read a link to one of these buckets must not follow it any more.
        guard.table().reclaimer.begin_epoch();
        switch(guard, directory, directory.without_spare_level());
    }
    Resized::Shrank(depth, range)
}
