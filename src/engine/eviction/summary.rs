//! Where the evictable entries are, in a table that has few of them among many pins, entries under
//! floors, weightless entries or loads. The hand then visits only those spans. Other tables have
//! no summary, and pay nothing for one.
//!
//! A write that links an evictable entry adds its span, and the hand takes out those that it finds
//! empty. The writes that make evictable entries scarce also build the bitmap, a piece each, so it
//! is ready before it is needed. It is built anew when most of it is out of date.

use super::bitmap::Bitmap;
use crate::engine::context::Context;
use crate::raw::{Entry, EpochCell, Guard, HashRange, OnceBox};
use crate::sync::{AtomicU64, CHECKING, Relaxed, SeqCst};
use std::sync::Arc;

/// A table of up to `2^9` buckets is quick to walk, whatever it holds.
const SMALL_DEPTH: u32 = if CHECKING { 6 } else { 9 };
/// A summary is begun when fewer than one in this many nodes can be evicted.
const SCARCE: u64 = 8;
/// It is dropped when twice as many can, and one in this many spans is in it.
const DENSE: u64 = 16;
/// It is built anew when it has this many spans for each evictable entry.
const OUTDATED: u64 = 32;
/// One piece of building looks at `2^7` buckets.
const PIECE_BITS: u32 = 7;

/// Whether the hand should find an entry. The builder also passes the share of the evictable
/// entries that is enough to keep, in parts of 2^32.
pub(crate) type IsListed<'f> = &'f dyn Fn(Entry<'_>, u64) -> bool;
pub(crate) const KEEP_ALL: u64 = 1 << 32;

#[derive(Default)]
struct State {
    /// `None` until the first has been built.
    current: Option<Arc<Bitmap>>,
    next: Option<Arc<Bitmap>>,
    /// The hashes up to here are in `next`. `SeqCst`, like the bits that it vouches for.
    built: AtomicU64,
    /// The hash at which the hand stands.
    hand: AtomicU64,
}

/// Allocated when it is first needed.
#[derive(Default)]
pub(super) struct Summary(OnceBox<EpochCell<State>>);

/// The summary as one search sees it.
#[derive(Clone, Copy)]
pub(super) struct Spans<'g> {
    bitmap: &'g Bitmap,
    hand: &'g AtomicU64,
}

impl Spans<'_> {
    /// Moves the hand past the next span with a listed entry, if that takes no more than is `left`
    /// of the way to go. A lap is 2^32 long.
    pub(super) fn next(
        self,
        guard: &Guard<'_>,
        left: &mut u64,
        is_listed: IsListed<'_>,
    ) -> Option<HashRange> {
        let mut position = self.hand.load(Relaxed);
        loop {
            let span = self.bitmap.next(position);
            let end = span.map_or(HashRange::ALL.end, |span| span.end);
            *left = left.checked_sub(end - position)?;
            position = end % HashRange::ALL.end;
            let Some(span) = span else { continue };
            let is_needed = || {
                let listed = |entry: Entry<'_>| is_listed(entry, KEEP_ALL).then_some(());
                guard.walk(span).find_map(listed).is_some()
            };
            if is_needed() {
                self.hand.store(position, Relaxed);
                return Some(span);
            }
            self.bitmap.remove(span, is_needed);
        }
    }
}

impl Summary {
    fn cell(&self, guard: &Guard<'_>) -> &EpochCell<State> {
        self.0.get_or_init(|| EpochCell::new(guard.table()))
    }

    #[inline]
    fn state<'g>(&'g self, guard: &'g Guard<'_>) -> Option<&'g State> {
        self.0.get()?.get(guard)
    }

    #[inline]
    pub(super) fn spans<'g>(&'g self, guard: &'g Guard<'_>) -> Option<Spans<'g>> {
        let State { current, hand, .. } = self.state(guard)?;
        Some(Spans {
            bitmap: current.as_deref()?,
            hand,
        })
    }

    #[inline]
    pub(super) fn exists(&self, guard: &Guard<'_>) -> bool {
        self.state(guard).is_some()
    }

    /// Adds the span of an entry that has been linked.
    #[inline]
    pub(super) fn insert(&self, guard: &Guard<'_>, hash: u32) {
        let mut state = self.state(guard);
        while let Some(seen) = state {
            (seen.current.iter().chain(&seen.next)).for_each(|bitmap| bitmap.insert(hash));
            // A build that has begun meanwhile may have passed the span.
            state = self.state(guard).filter(|&now| !std::ptr::eq(now, seen));
        }
    }

    /// For when entries may have become evictable in place.
    pub(super) fn forget(&self, guard: &Guard<'_>) {
        while let Some(state) = self.state(guard) {
            self.cell(guard).replace(guard, Some(state), None);
        }
    }

    /// Does one step toward the summary that a table of `nodes` needs, and returns false if there is
    /// none to do. It `insists` on one if the hand has walked far in vain.
    pub(super) fn step(
        &self,
        cx: Context<'_>,
        nodes: u64,
        insists: bool,
        is_listed: IsListed<'_>,
    ) -> bool {
        let (guard, evictable) = (cx.guard, cx.capacity().evictable_entries());
        // Empty buckets are in the way too, in a table that has yet to shrink.
        let nodes = nodes.max((1 << guard.depth()) / 4);
        let (state, depth) = (
            self.state(guard),
            guard.depth().max(nodes.max(1).ilog2() + 1),
        );
        let (is_small, depth) = (depth <= SMALL_DEPTH, depth.min(32) - 1);
        let begin = |current: Option<&Arc<Bitmap>>| State {
            current: current.cloned(),
            next: Some(Arc::new(Bitmap::new(depth))),
            ..State::default()
        };
        let new = match state.map(|state| (state, &state.current, &state.next)) {
            None if is_small || !(insists || evictable * SCARCE < nodes) => return false,
            None => Some(begin(None)),
            Some(_) if is_small => None,
            Some((state, current, Some(next))) => {
                let spans = current.as_ref().map_or(nodes, |current| current.len());
                let enough = u128::from((evictable + 1) * OUTDATED / 2) << 32;
                let enough = (enough / u128::from(spans.max(1))).min(KEEP_ALL.into()) as u64;
                if state.build_piece(guard, next, &|entry| is_listed(entry, enough)) {
                    return true;
                }
                Some(State {
                    current: Some(Arc::clone(next)),
                    ..State::default()
                })
            }
            Some((_, current, None)) => match current {
                Some(bitmap)
                    if evictable * SCARCE > 2 * nodes
                        && bitmap.len() * DENSE > 1 << bitmap.depth() =>
                {
                    None
                }
                Some(bitmap)
                    if (depth..=depth + 1).contains(&bitmap.depth())
                        && bitmap.len() <= (evictable + 2) * OUTDATED =>
                {
                    return false;
                }
                _ => Some(begin(current.as_ref())),
            },
        };
        if self.cell(guard).is_congested(guard) {
            return false;
        }
        self.cell(guard).replace(guard, state, new);
        true
    }

    pub(super) fn bytes(&self, guard: &Guard<'_>) -> u64 {
        let bitmaps = (self.state(guard).into_iter())
            .flat_map(|state| state.current.iter().chain(&state.next));
        bitmaps.map(|bitmap| bitmap.bytes()).sum()
    }
}

impl State {
    /// Returns false once all is built. Any thread can redo the piece of one that has stopped.
    fn build_piece(
        &self,
        guard: &Guard<'_>,
        next: &Bitmap,
        is_listed: &dyn Fn(Entry<'_>) -> bool,
    ) -> bool {
        let (start, all) = (self.built.load(SeqCst), HashRange::ALL);
        let (mut position, mut left) = (start, all.end >> guard.depth().saturating_sub(PIECE_BITS));
        while left > 0 && position < all.end {
            let span = match &self.current {
                Some(current) => current.next(position),
                None => Some(all),
            };
            let Some(mut span) = span else {
                position = all.end;
                break;
            };
            span.start = span.start.max(position);
            span.end = span.end.min(span.start + left);
            let mut walk = guard.walk(span);
            while let Some(entry) = walk.next_entry() {
                if is_listed(entry) {
                    next.insert(entry.hash());
                }
            }
            // A span that is finer than the buckets takes as long as a bucket.
            let length = (span.end - span.start).max(all.end >> guard.depth());
            (position, left) = (span.end, left.saturating_sub(length));
        }
        _ = (self.built).compare_exchange(start, position, SeqCst, SeqCst);
        position < all.end
    }
}
