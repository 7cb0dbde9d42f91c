//! The CLOCK: hands that go round the segments in hash order, lowering use counts.

use super::{MAIN, ON_PROBATION};
use crate::engine::{Authority, Entry, WriteTxn};
use crate::raw::HashRange;
use crate::sync::{CHECKING, Relaxed};

/// A thread claims `2^5` buckets from a hand at a time.
const SPAN_BITS: u32 = if CHECKING { 1 } else { 5 };
/// Enough laps to bring any count to zero.
const LAPS: u64 = 4;
/// An entry that is still on probation at this visit of the hand has lost its place there.
const PROBATION_VISITS: u8 = 8;
/// A sweep that has passed this many read entries settles for the least read of them.
const BRIEF_VISITS: usize = 1 << 10;
const THOROUGH_VISITS: usize = 1 << 14;
const BRIEF_SPANS: u64 = 64;

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    fn span_depth(&self) -> u32 {
        let depth = self.engine.map.depth().saturating_sub(SPAN_BITS);
        depth.max(self.engine.segments.depth())
    }

    fn spans_in_laps(&self) -> u64 {
        LAPS << self.span_depth()
    }

    /// Gives up soon where few entries may be evicted.
    #[inline]
    pub(super) fn sweep_briefly(
        &self,
        eligible: &impl Fn(Entry<'g, K, V, A>) -> bool,
    ) -> Option<Entry<'g, K, V, A>> {
        self.sweep(
            BRIEF_SPANS.min(self.spans_in_laps()),
            BRIEF_VISITS,
            eligible,
        )
    }

    /// Finds an eligible entry if there is one.
    #[inline]
    pub(super) fn sweep_thoroughly(
        &self,
        eligible: &impl Fn(Entry<'g, K, V, A>) -> bool,
    ) -> Option<Entry<'g, K, V, A>> {
        self.sweep(self.spans_in_laps(), THOROUGH_VISITS, eligible)
            .or_else(|| {
                // Other threads may have claimed the spans that had one.
                let mut all = self.guard.walk(HashRange::ALL);
                all.find(|&entry| eligible(entry))
            })
    }

    #[inline(never)]
    fn sweep(
        &self,
        spans: u64,
        mut visits: usize,
        eligible: &impl Fn(Entry<'g, K, V, A>) -> bool,
    ) -> Option<Entry<'g, K, V, A>> {
        let mut least_read: Option<(u8, Entry<'g, K, V, A>)> = None;
        let unswept = &self.guard.private().policy.span;
        for _ in 0..=spans {
            let mut span = unswept.get();
            if span.start >= span.end {
                span = self.claim_span();
            }
            for entry in self.guard.walk(span).filter(|&entry| eligible(entry)) {
                let area = entry.queue().load(Relaxed);
                if area != MAIN {
                    let lost = area >= ON_PROBATION + PROBATION_VISITS;
                    entry
                        .queue()
                        .store(if lost { MAIN } else { area + 1 }, Relaxed);
                    continue;
                }
                let uses = entry.freq().load(Relaxed);
                if least_read.is_none_or(|(least, _)| uses < least) {
                    least_read = Some((uses, entry));
                }
                visits -= 1;
                if uses == 0 || visits == 0 {
                    unswept.set(HashRange {
                        start: u64::from(entry.hash()) + 1,
                        ..span
                    });
                    return least_read.map(|(_, entry)| entry);
                }
                entry.freq().store(uses - 1, Relaxed);
            }
            unswept.set(HashRange {
                start: span.end,
                ..span
            });
        }
        least_read.map(|(_, entry)| entry)
    }

    /// Each thread takes the segments in turn, so that all hands move at one pace.
    fn claim_span(&self) -> HashRange {
        let (policy, segments) = (&self.engine.policy, self.engine.segments);
        let hands = policy
            .hands
            .get_or_init(|| (0..segments.count()).map(|_| Default::default()).collect());
        let turn = &self.guard.private().policy.segment;
        let segment = turn.replace((turn.get() + 1) % hands.len());
        let (whole, length) = (segments.range(segment), 1 << (32 - self.span_depth()));
        let travelled = hands[segment].fetch_add(length, Relaxed);
        if let (0, Some(history)) = (segment, policy.history.current()) {
            history.note_hand(travelled << segments.depth());
        }
        let start = whole.start + travelled % (whole.end - whole.start);
        let span = HashRange {
            start,
            end: (start + length).min(whole.end),
        };
        self.engine.map.prefetch_range(span);
        span
    }
}
