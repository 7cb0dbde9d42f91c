//! The CLOCK: hands that go round the segments in hash order, lowering the entries' frequencies.

use super::history::{History, MAIN, ON_PROBATION};
use crate::engine::context::Context;
use crate::engine::segments::Segments;
use crate::raw::{Entry, HashRange, OnceBox, Position};
use crate::sync::{AtomicU64, CHECKING, Relaxed};
use crossbeam_utils::CachePadded;

/// A thread takes a span of `2^5` buckets from a hand at a time.
const SPAN_BITS: u32 = if CHECKING { 1 } else { 5 };
/// Enough laps to bring any frequency to zero.
const LAPS: u64 = 4;
/// An entry that is still on probation at this visit of the hand has lost its place there.
const PROBATION_VISITS: u8 = 8;
/// A sweep that has passed this many read entries settles for the least read of them.
const BRIEF_VISITS: usize = 1 << 10;
const THOROUGH_VISITS: usize = 1 << 14;
const BRIEF_SPANS: u64 = 64;

/// An entry that a walk has passed, by its hash and its address.
type Passed = (u32, usize);

pub(super) struct Hands {
    segments: Segments,
    /// How far each segment's hand has come. Allocated with the first eviction.
    positions: OnceBox<Box<[CachePadded<AtomicU64>]>>,
}

/// The address may have been reused, so the entry must be found eligible again.
fn locate<'g>(
    cx: Context<'g>,
    (hash, address): Passed,
    eligible: &impl Fn(Entry<'_>) -> bool,
) -> Position<'g> {
    Position::locate(cx.guard, hash, |entry| {
        entry.address() == address && eligible(entry)
    })
}

impl Hands {
    pub(super) fn new(segments: Segments) -> Self {
        Self {
            segments,
            positions: OnceBox::default(),
        }
    }

    pub(super) fn count(&self) -> usize {
        self.segments.count()
    }

    fn span_depth(&self, cx: Context<'_>) -> u32 {
        cx.guard
            .depth()
            .saturating_sub(SPAN_BITS)
            .max(self.segments.depth())
    }

    /// Gives up soon where few entries may be evicted.
    pub(super) fn sweep_briefly<'g>(
        &self,
        cx: Context<'g>,
        history: Option<&History>,
        eligible: &impl Fn(Entry<'_>) -> bool,
    ) -> Option<Position<'g>> {
        let spans = BRIEF_SPANS.min(LAPS << self.span_depth(cx));
        Some(locate(
            cx,
            self.sweep(cx, history, spans, BRIEF_VISITS, eligible)?,
            eligible,
        ))
    }

    /// Finds an eligible entry if there is one.
    pub(super) fn sweep_thoroughly<'g>(
        &self,
        cx: Context<'g>,
        history: Option<&History>,
        eligible: &impl Fn(Entry<'_>) -> bool,
    ) -> Option<Position<'g>> {
        // Other threads may have taken the spans that had one.
        let anywhere = || {
            (cx.guard.walk(HashRange::ALL))
                .find_map(|entry| eligible(entry).then(|| (entry.hash(), entry.address())))
        };
        let found = self.sweep(
            cx,
            history,
            LAPS << self.span_depth(cx),
            THOROUGH_VISITS,
            eligible,
        );
        Some(locate(cx, found.or_else(anywhere)?, eligible))
    }

    #[inline(never)]
    fn sweep(
        &self,
        cx: Context<'_>,
        history: Option<&History>,
        spans: u64,
        mut visits: usize,
        eligible: &impl Fn(Entry<'_>) -> bool,
    ) -> Option<Passed> {
        let mut least_read: Option<(u8, Passed)> = None;
        let unswept = &cx.thread().eviction.span;
        for _ in 0..=spans {
            let mut span = unswept.get();
            if span.start >= span.end {
                span = self.next_span(cx, history);
            }
            let mut walk = cx.guard.walk(span);
            while let Some(entry) = walk.next_entry() {
                if !eligible(entry) {
                    continue;
                }
                let queue = entry.queue().load(Relaxed);
                if queue != MAIN {
                    let is_lost = queue >= ON_PROBATION + PROBATION_VISITS;
                    entry
                        .queue()
                        .store(if is_lost { MAIN } else { queue + 1 }, Relaxed);
                    continue;
                }
                let freq = entry.freq().load(Relaxed);
                if least_read.is_none_or(|(least, _)| freq < least) {
                    least_read = Some((freq, (entry.hash(), entry.address())));
                }
                visits -= 1;
                if freq == 0 || visits == 0 {
                    unswept.set(HashRange {
                        start: u64::from(entry.hash()) + 1,
                        ..span
                    });
                    return least_read.map(|(_, passed)| passed);
                }
                entry.freq().store(freq - 1, Relaxed);
            }
            unswept.set(HashRange {
                start: span.end,
                ..span
            });
        }
        least_read.map(|(_, passed)| passed)
    }

    /// Shows `visit` the entries under the hands, until it has returned true for about `wanted` of
    /// them. Returns whether it was shown the whole cache.
    #[inline]
    pub(super) fn sample(
        &self,
        cx: Context<'_>,
        wanted: usize,
        mut visit: impl FnMut(Entry<'_>) -> bool,
    ) -> bool {
        let mut count_in = |range| {
            let (mut walk, mut count) = (cx.guard.walk(range), 0);
            while let Some(entry) = walk.next_entry() {
                count += usize::from(visit(entry));
            }
            count
        };
        let mut found = 0;
        if cx.capacity().entries() > wanted as u64 {
            for _ in 0..1u64 << self.span_depth(cx) {
                found += count_in(self.next_span(cx, None));
                if found >= wanted {
                    break;
                }
            }
        }
        // Other threads may have taken the spans that had any.
        if found == 0 {
            count_in(HashRange::ALL);
        }
        found == 0
    }

    /// Each thread takes the segments in turn, so that all hands move at one pace.
    fn next_span(&self, cx: Context<'_>, history: Option<&History>) -> HashRange {
        let positions = (self.positions)
            .get_or_init(|| (0..self.count()).map(|_| Default::default()).collect());
        let turn = &cx.thread().eviction.segment;
        let segment = turn.replace((turn.get() + 1) % positions.len());
        let (whole, length) = (
            self.segments.range(segment),
            1 << (32 - self.span_depth(cx)),
        );
        let travelled = positions[segment].fetch_add(length, Relaxed);
        if let (0, Some(history)) = (segment, history) {
            history.note_hand(travelled << self.segments.depth());
        }
        let start = whole.start + travelled % (whole.end - whole.start);
        let span = HashRange {
            start,
            end: (start + length).min(whole.end),
        };
        cx.guard.prefetch_range(span);
        span
    }
}
