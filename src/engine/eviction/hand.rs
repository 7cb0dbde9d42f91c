//! The CLOCK: hands that go round the segments in hash order, lowering the entries' frequencies.

use super::history::{CHOSEN, History, MAIN, ON_PROBATION};
use super::summary::{IsListed, Spans, Summary};
use crate::engine::context::Context;
use crate::engine::segments::Segments;
use crate::raw::{Entry, HashRange, OnceBox, Position};
use crate::sync::{AtomicU64, CHECKING, Relaxed};
use crossbeam_utils::CachePadded;

/// A thread takes a span of `2^5` buckets from a hand at a time.
const SPAN_BITS: u32 = if CHECKING { 1 } else { 5 };
/// Enough laps to bring any frequency to zero.
const LAPS: u64 = 4;
const LAP: u64 = HashRange::ALL.end;
/// An entry that is still on probation at this visit of the hand has lost its place there.
const PROBATION_VISITS: u8 = 8;
/// A sweep that has passed this many entries settles for the least read of them.
const BRIEF_VISITS: usize = 1 << 10;
const THOROUGH_VISITS: usize = 1 << 12;
const BRIEF_SPANS: u64 = 64;
/// In a cache with smaller batches, the hand chooses one victim at a time.
const LEAST_BATCH: usize = 16;
/// A table of up to `2^12` buckets may be sampled whole.
const WHOLE_DEPTH: u32 = 12;

/// An entry that a walk has passed, by its hash and its address.
type Passed = (u32, usize);

/// What one search for a victim may take.
pub(crate) struct Wanted<'f, E> {
    pub(crate) is_eligible: E,
    /// What any search may take, and so must stay in the summary.
    pub(crate) is_listed: IsListed<'f>,
}

pub(super) struct Hands {
    segments: Segments,
    /// How far each segment's hand has come. Allocated with the first eviction.
    positions: OnceBox<Box<[CachePadded<AtomicU64>]>>,
    pub(super) summary: Summary,
}

/// The spans that one search goes through.
struct Route<'r> {
    hands: &'r Hands,
    history: Option<&'r History>,
    summary: Option<(Spans<'r>, IsListed<'r>)>,
    /// How far it may still go.
    left: u64,
}

impl Route<'_> {
    #[inline]
    fn next(&mut self, cx: Context<'_>) -> Option<HashRange> {
        if let Some((spans, is_listed)) = self.summary {
            return spans.next(cx.guard, &mut self.left, is_listed);
        }
        self.left = self.left.checked_sub(self.hands.span_length(cx))?;
        Some(self.hands.next_span(cx, self.history))
    }

    /// Notes a span that had nothing to evict.
    fn note_barren(&self, cx: Context<'_>) {
        if self.summary.is_none() {
            (cx.thread().eviction.barren_buckets).update(|count| count + (1 << SPAN_BITS));
        }
    }
}

/// The address may have been reused, so the entry must be found eligible again.
fn locate<'g>(
    cx: Context<'g>,
    (hash, address): Passed,
    is_eligible: &impl Fn(Entry<'_>) -> bool,
) -> Position<'g> {
    Position::locate(cx.guard, hash, |entry| {
        entry.address() == address && is_eligible(entry)
    })
}

/// Counts `visits` against an entry whose `queue` byte says that it is on probation.
#[inline]
fn visit_on_probation(entry: Entry<'_>, queue: u8, visits: u8) {
    let is_lost = queue >= ON_PROBATION + PROBATION_VISITS;
    (entry.queue()).store(if is_lost { MAIN } else { queue + visits }, Relaxed);
}

impl Hands {
    pub(super) fn new(segments: Segments) -> Self {
        Self {
            segments,
            positions: OnceBox::default(),
            summary: Summary::default(),
        }
    }

    pub(super) fn count(&self) -> usize {
        self.segments.count()
    }

    fn span_length(&self, cx: Context<'_>) -> u64 {
        let depth = cx.guard.depth().saturating_sub(SPAN_BITS);
        LAP >> depth.max(self.segments.depth())
    }

    /// A way of this `length`, by the summary if there is one and `is_listed` is given.
    #[inline]
    fn route<'r>(
        &'r self,
        cx: Context<'r>,
        history: Option<&'r History>,
        is_listed: Option<IsListed<'r>>,
        length: u64,
    ) -> Route<'r> {
        Route {
            hands: self,
            history,
            summary: self.summary.spans(cx.guard).zip(is_listed),
            left: length,
        }
    }

    /// Gives up soon where few entries may be evicted.
    pub(super) fn sweep_briefly<'g>(
        &self,
        cx: Context<'g>,
        history: Option<&History>,
        wanted: &Wanted<'_, impl Fn(Entry<'_>) -> bool>,
    ) -> Option<Position<'g>> {
        let mut route = self.route(cx, history, Some(wanted.is_listed), LAPS * LAP);
        if route.summary.is_none() {
            route.left = route.left.min(BRIEF_SPANS * self.span_length(cx));
        }
        let found = sweep(cx, route, BRIEF_VISITS, false, &wanted.is_eligible)?;
        Some(locate(cx, found, &wanted.is_eligible))
    }

    /// Finds an eligible entry if there is one.
    pub(super) fn sweep_thoroughly<'g>(
        &self,
        cx: Context<'g>,
        history: Option<&History>,
        wanted: &Wanted<'_, impl Fn(Entry<'_>) -> bool>,
    ) -> Option<Position<'g>> {
        let is_eligible = &wanted.is_eligible;
        let along = |is_listed, laps| {
            let route = self.route(cx, history, is_listed, laps * LAP);
            sweep(cx, route, THOROUGH_VISITS, true, is_eligible)
        };
        // The summary leaves out what floors protect, which some callers may take.
        let unlisted = || self.summary.spans(cx.guard).and_then(|_| along(None, 1));
        // Other threads may have taken the spans that had one.
        let anywhere = || {
            (cx.guard.walk(HashRange::ALL))
                .find_map(|entry| is_eligible(entry).then(|| (entry.hash(), entry.address())))
        };
        let found = along(Some(wanted.is_listed), LAPS).or_else(unlisted);
        Some(locate(cx, found.or_else(anywhere)?, is_eligible))
    }

    /// Moves the hand past `steps` entries, though nothing needs their room, and shows `unread` those
    /// that it could take. Otherwise a cache whose victims all come from probation would keep the rest
    /// for good.
    pub(super) fn age(
        &self,
        cx: Context<'_>,
        history: &History,
        steps: usize,
        unread: impl FnMut(Entry<'_>),
    ) {
        // These laps are far longer than any stay on probation.
        let is_evictable = |entry: Entry<'_>| entry.is_evictable();
        self.pass(cx, history, (steps, PROBATION_VISITS), is_evictable, unread);
    }

    /// Goes on from a victim, and makes the unread entries that follow the thread's next batch. That
    /// spares each of them a search of its own.
    #[inline(never)]
    pub(super) fn fill_batch(
        &self,
        cx: Context<'_>,
        history: &History,
        is_eligible: &impl Fn(Entry<'_>) -> bool,
    ) {
        let leaving = &cx.thread().eviction.leaving;
        if history.batch() >= LEAST_BATCH && leaving.len() == 0 {
            self.pass(cx, history, (history.batch(), 1), is_eligible, |entry| {
                entry.queue().store(CHOSEN, Relaxed);
                leaving.push(entry.hash());
            });
        }
    }

    /// Moves the hand past `steps` entries. One that is on probation counts as so many `visits`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pass(
        &self,
        cx: Context<'_>,
        history: &History,
        (mut steps, visits): (usize, u8),
        is_eligible: impl Fn(Entry<'_>) -> bool,
        mut unread: impl FnMut(Entry<'_>),
    ) {
        let is_listed = |entry: Entry<'_>, _| entry.is_evictable();
        let mut route = self.route(cx, Some(history), Some(&is_listed), LAP);
        let mut spans = std::iter::from_fn(|| route.next(cx)).take(2 * steps);
        go_round(cx, &mut spans, |entry| {
            match (entry.queue().load(Relaxed), entry.freq().load(Relaxed)) {
                _ if !is_eligible(entry) => {}
                (MAIN, 0) => unread(entry),
                (MAIN, freq) => entry.freq().store(freq - 1, Relaxed),
                (queue, _) => visit_on_probation(entry, queue, visits),
            }
            steps -= 1;
            steps == 0
        });
    }

    /// Shows `visit` the entries under the hands, until it has returned true for about `count` of
    /// them. Returns whether it was shown all that may be evicted.
    #[inline]
    pub(super) fn sample(
        &self,
        cx: Context<'_>,
        count: usize,
        is_listed: IsListed<'_>,
        mut visit: impl FnMut(Entry<'_>) -> bool,
    ) -> bool {
        let mut count_in = |range| {
            let (mut walk, mut count) = (cx.guard.walk(range), 0);
            while let Some(entry) = walk.next_entry() {
                count += usize::from(visit(entry));
            }
            count
        };
        let has_summary = self.summary.spans(cx.guard).is_some();
        let is_small = cx.capacity().entries() <= count as u64 && cx.guard.depth() <= WHOLE_DEPTH;
        let routes = [(has_summary, Some(is_listed)), (!is_small, None)];
        for (_, is_listed) in routes.into_iter().filter(|route| route.0) {
            let (mut route, mut found) = (self.route(cx, None, is_listed, LAP), 0);
            while found < count
                && let Some(span) = route.next(cx)
            {
                match count_in(span) {
                    0 => route.note_barren(cx),
                    more => found += more,
                }
            }
            if found > 0 {
                return found < count && is_listed.is_some();
            }
        }
        // In a large cache, other threads may have taken the spans that had any.
        count_in(HashRange::ALL);
        true
    }

    /// Each thread takes the segments in turn, so that all hands move at one pace.
    fn next_span(&self, cx: Context<'_>, history: Option<&History>) -> HashRange {
        let positions = (self.positions)
            .get_or_init(|| (0..self.count()).map(|_| Default::default()).collect());
        let turn = &cx.thread().eviction.segment;
        let segment = turn.replace((turn.get() + 1) % positions.len());
        let (whole, length) = (self.segments.range(segment), self.span_length(cx));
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

/// Shows `stops_at` the entries in what is left of the thread's span, and then in `spans`, until it
/// returns true.
#[cfg_attr(not(debug_assertions), inline(always))]
fn go_round(
    cx: Context<'_>,
    spans: &mut impl Iterator<Item = HashRange>,
    mut stops_at: impl FnMut(Entry<'_>) -> bool,
) {
    let unswept = &cx.thread().eviction.span;
    let mut rest = Some(unswept.take()).filter(|span| span.start < span.end);
    while let Some(span) = rest.take().or_else(|| spans.next()) {
        let mut walk = cx.guard.walk(span);
        while let Some(entry) = walk.next_entry() {
            if stops_at(entry) {
                let start = u64::from(entry.hash()) + 1;
                return unswept.set(HashRange { start, ..span });
            }
        }
    }
}

/// The first unread entry on the `route`, or the least read of so many `visits`. One that is on
/// probation comes last, and only if the caller `takes_any`.
#[inline(never)]
fn sweep(
    cx: Context<'_>,
    mut route: Route<'_>,
    mut visits: usize,
    takes_any: bool,
    is_eligible: &impl Fn(Entry<'_>) -> bool,
) -> Option<Passed> {
    let (mut least_read, is_barren) = (None::<(u8, Passed)>, std::cell::Cell::new(false));
    let mut spans = std::iter::from_fn(|| {
        if is_barren.replace(true) {
            route.note_barren(cx);
        }
        route.next(cx)
    });
    go_round(cx, &mut spans, |entry| {
        if !is_eligible(entry) {
            return false;
        }
        is_barren.set(false);
        let freq = match entry.queue().load(Relaxed) {
            MAIN => entry.freq().load(Relaxed),
            queue => {
                visit_on_probation(entry, queue, 1);
                u8::MAX
            }
        };
        if least_read.is_none_or(|(least, _)| freq < least) {
            least_read = Some((freq, (entry.hash(), entry.address())));
        }
        if freq != 0 && freq != u8::MAX {
            entry.freq().store(freq - 1, Relaxed);
        }
        visits -= 1;
        freq == 0 || visits == 0
    });
    let (freq, passed) = least_read?;
    (takes_any || freq != u8::MAX).then_some(passed)
}
