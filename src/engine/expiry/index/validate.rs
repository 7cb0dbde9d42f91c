//! Checks the expiry index against the entries. Only in checking builds.

use super::{CHUNK_BITS, Index, Segment, Timer};
use crate::engine::context::Context;
use crate::raw::{Entry, Guard};
use crate::sync::SeqCst;
use crate::time::NEVER;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// Races can leave a few timers that no chunk refers to. They go when they fall due.
const STRAYS: usize = 32;

impl Index {
    pub(crate) fn validate(&self, cx: Context<'_>, entries: &[Entry<'_>]) {
        assert!(
            self.depth() + CHUNK_BITS >= cx.guard.depth(),
            "chunks have not been split as the table grew"
        );
        // The earliest timer of each depth and chunk.
        let (mut due, mut listed) = (HashMap::new(), HashSet::new());
        for segment in self.tables.get().iter().flat_map(|all| &all.segments) {
            for timer in self.validate_segment(segment) {
                let chunk = timer.range.start >> (32 - timer.depth);
                due.entry((timer.depth, chunk)).or_insert(timer.deadline);
                listed.insert(timer.serial);
            }
        }
        self.validate_chunks(cx.guard, &listed);
        for entry in entries {
            let reap_time = match entry.deadline().map(|word| word.load(SeqCst).abs()) {
                None => NEVER,
                // The entry is past serving, and has forgotten since when.
                Some(0) => NEVER - 1,
                Some(deadline) => deadline.saturating_add(cx.shared.lifetimes.stale_window(*entry)),
            };

            let covered_from = (0..29)
                .filter_map(|depth| due.get(&(depth, u64::from(entry.hash()) >> (32 - depth))))
                .fold(NEVER, |first, &deadline| first.min(deadline));
            assert!(
                covered_from <= reap_time,
                "an entry expires at {reap_time}, and its first timer is due at {covered_from}"
            );
        }
    }

    /// Returns the segment's timers, earliest first.
    fn validate_segment(&self, segment: &Segment) -> Vec<Arc<Timer>> {
        let timers = segment.timers.values();
        let first = timers.first().map_or(NEVER, |timer| timer.deadline);
        assert!(
            self.earliest.get() <= first && segment.earliest.get() <= first,
            "a timer is due before the time at which reapers would look"
        );
        assert!(
            timers.iter().all(|timer| !timer.is_started.load(SeqCst)),
            "a timer has outlived its scan"
        );
        timers
    }

    /// `listed` has the serials of the segments' timers.
    fn validate_chunks(&self, guard: &Guard<'_>, listed: &HashSet<i64>) {
        assert!(
            listed.len() <= (4 << self.depth()) + STRAYS,
            "{} timers for 2^{} chunks",
            listed.len(),
            self.depth()
        );
        let is_honoured =
            |timer: &Arc<Timer>| listed.contains(&timer.serial) || timer.is_started.load(SeqCst);
        for chunk in self
            .tables
            .get()
            .iter()
            .flat_map(|all| &all.chunks)
            .filter_map(|all| all.get(guard))
            .flat_map(|all| &all.timers)
        {
            assert!(
                chunk.with(|timer| timer.is_none_or(is_honoured)),
                "a chunk relies on a timer that reapers cannot find"
            );
        }
    }
}
