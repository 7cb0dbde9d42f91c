//! The end of probation: an entry that was read joins the CLOCK, and one that was not is evicted.

use super::history::History;
use super::{Local, MAIN};
use crate::engine::{Authority, Entry, Writer};
use crate::sync::Relaxed;

/// One eviction looks at this many entries at most, before it turns to the hand.
const MAX_PROMOTIONS: usize = 1 << 10;
/// How many evictions ahead a victim's bucket, and then its node, are prefetched.
const BUCKET_LEAD: usize = 6;
const NODE_LEAD: usize = 3;

impl<'g, K, V, A: Authority> Writer<'g, K, V, A> {
    /// The next victim from probation, if that is at its share or the caller is `desperate`.
    #[inline]
    pub(super) fn end_probation(
        &self,
        history: &History,
        local: &mut Local,
        desperate: bool,
        eligible: &impl Fn(Entry<'g, K, V, A>) -> bool,
    ) -> Option<Entry<'g, K, V, A>> {
        let map = &self.engine.map;
        for _ in 0..MAX_PROMOTIONS {
            if local.leaving.is_empty() {
                self.refill(history, local, desperate);
            }
            let hash = local.leaving.pop()?;
            let ahead = |lead: usize| {
                local
                    .leaving
                    .get(local.leaving.len().wrapping_sub(lead))
                    .copied()
            };
            if let Some(coming) = ahead(BUCKET_LEAD) {
                map.prefetch_bucket(coming);
                history.prefetch_ghost(coming);
            }
            if let Some(coming) = ahead(NODE_LEAD) {
                map.prefetch_node(coming);
            }
            let Some(entry) = self
                .guard
                .find(hash, |entry| entry.area().load(Relaxed) != MAIN)
            else {
                continue;
            };
            if entry.uses().load(Relaxed) == 0 && eligible(entry) {
                return Some(entry);
            }
            entry.area().store(MAIN, Relaxed);
            entry.uses().store(0, Relaxed);
        }
        None
    }

    #[inline(never)]
    fn refill(&self, history: &History, local: &mut Local, desperate: bool) {
        let capacity = &self.engine.capacity;
        let mut share = if desperate { 0 } else { history.share() };
        // The share is of the entries that can be evicted at all.
        let (kept, weight) = (capacity.pinned() + capacity.protected(), capacity.weight());
        if kept > 0 {
            share = (u128::from(share) * u128::from(weight.saturating_sub(kept))
                / u128::from(weight.max(1))) as u64;
        }
        history.dequeue(share, local);
        for &hash in local.leaving.iter().rev().take(BUCKET_LEAD) {
            self.engine.map.prefetch_bucket(hash);
        }
    }
}
