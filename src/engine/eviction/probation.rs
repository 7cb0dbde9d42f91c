//! Probation. At its end, an entry that was read joins the CLOCK, and one that was not is evicted.

use super::history::{Area, History};
use super::{Local, MAIN, ON_PROBATION};
use crate::engine::capacity::is_evictable;
use crate::engine::{Authority, Engine, Entry, Guard, Position, Unlinked, WriteTxn};
use crate::sync::Relaxed;
use crate::types::RemovalCause;

/// One eviction looks at this many entries at most, before it turns to the hand.
const MAX_PROMOTIONS: usize = 1 << 10;
/// How many evictions ahead a victim's bucket, and then its node, are prefetched.
const BUCKET_LEAD: usize = 6;
const NODE_LEAD: usize = 3;

/// Sends a new key to probation, unless its ghost vouches for it.
#[inline(always)]
pub(super) fn admit<K, V, A>(new: Entry<'_, K, V, A>, history: &History, local: &Local) {
    if history.is_ghost_hit(new.hash(), local) {
        // Coming back was a use.
        new.freq().store(1, Relaxed);
    } else {
        new.queue().store(ON_PROBATION, Relaxed);
        history.enqueue(new.hash(), local);
    }
}

/// Reads on probation count as one, or a flood that asks for each key several times in a row
/// would outlast the others in the CLOCK.
#[inline(always)]
fn promote<K, V, A>(entry: Entry<'_, K, V, A>) {
    entry.queue().store(MAIN, Relaxed);
    entry.freq().store(0, Relaxed);
}

impl<K, V, A> Engine<K, V, A> {
    /// The place of the next entry in this thread's batch, which may have gone.
    #[inline(always)]
    fn next_to_leave<'g>(
        &self,
        guard: &'g Guard<'_, K, V, A>,
        history: &History,
    ) -> Option<Position<'g, K, V, A>> {
        let leaving = &guard.private().policy.leaving;
        let hash = leaving.pop()?;
        let (far, near) = (leaving.ahead(BUCKET_LEAD), leaving.ahead(NODE_LEAD));
        self.map.prefetch_bucket_to_write(far);
        self.map.prefetch_node_to_write(near);
        history.prefetch_ghost(near);
        Some(guard.locate(hash, |entry| entry.queue().load(Relaxed) != MAIN))
    }

    /// Takes the next unread entry of this thread's batch out of the map, if it is `suitable`.
    #[inline(always)]
    fn take_from_batch<'g>(
        &self,
        guard: &'g Guard<'_, K, V, A>,
        history: &History,
        suitable: impl Fn(Entry<'g, K, V, A>) -> bool,
    ) -> Option<Unlinked<'g, K, V, A>> {
        let local = &guard.private().policy;
        loop {
            let position = self.next_to_leave(guard, history)?;
            let Some(victim) = position.entry() else {
                continue;
            };
            if victim.freq().load(Relaxed) != 0 {
                promote(victim);
            } else if !suitable(victim) {
                local.leaving.push(victim.hash());
                return None;
            } else if let Some(unlinked) = position.remove() {
                history.remember(victim.hash(), Area::Probation, local);
                return Some(unlinked);
            }
        }
    }

    /// Evicts a simple entry from this thread's batch and gives `new` its place, if there is one.
    #[inline(always)]
    pub(in crate::engine) fn trade_with_probation<'g>(
        &self,
        guard: &'g Guard<'_, K, V, A>,
        new: Entry<'g, K, V, A>,
    ) -> bool {
        let Some(history) = self.policy.history.current() else {
            return false;
        };
        history.prefetch_ghost(new.hash());
        let is_simple = |victim: Entry<'g, K, V, A>| victim.is_simple() && victim != new;
        let Some(unlinked) = self.take_from_batch(guard, history, is_simple) else {
            return false;
        };
        self.dispose(guard, unlinked, RemovalCause::Size);
        admit(new, history, &guard.private().policy);
        true
    }
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    /// The usual eviction, with no floors to respect: the next entry of this thread's batch.
    #[inline(always)]
    pub(in crate::engine) fn evict_from_batch(&self, sparing: Entry<'g, K, V, A>) -> bool {
        let Some(history) = self.engine.policy.history.current() else {
            return false;
        };
        let suitable = |victim: Entry<'g, K, V, A>| {
            is_evictable(victim) && !victim.has_attachment() && victim != sparing
        };
        let unlinked = self.engine.take_from_batch(self.guard, history, suitable);
        unlinked
            .map(|unlinked| self.discard(unlinked, RemovalCause::Size))
            .is_some()
    }

    /// The next victim from probation, if that is at its share or the caller is `desperate`.
    #[inline]
    pub(super) fn end_probation(
        &self,
        history: &History,
        desperate: bool,
        eligible: &impl Fn(Entry<'g, K, V, A>) -> bool,
    ) -> Option<Entry<'g, K, V, A>> {
        for _ in 0..MAX_PROMOTIONS {
            if self.guard.private().policy.leaving.len() == 0 {
                self.refill(history, desperate);
            }
            match self.engine.next_to_leave(self.guard, history)?.entry() {
                Some(entry) if entry.freq().load(Relaxed) == 0 && eligible(entry) => {
                    return Some(entry);
                }
                Some(entry) => promote(entry),
                None => {}
            }
        }
        None
    }

    #[inline(never)]
    fn refill(&self, history: &History, desperate: bool) {
        let (capacity, local) = (&self.engine.capacity, &self.guard.private().policy);
        let mut share = if desperate { 0 } else { history.share() };
        // The share is of the entries that can be evicted at all.
        let (kept, weight) = (capacity.pinned() + capacity.protected(), capacity.weight());
        if kept > 0 {
            let evictable = u128::from(weight.saturating_sub(kept));
            share = (u128::from(share) * evictable / u128::from(weight.max(1))) as u64;
        }
        history.dequeue(share, local);
        for count in 1..=BUCKET_LEAD.min(local.leaving.len()) {
            self.engine
                .map
                .prefetch_bucket_to_write(local.leaving.ahead(count));
        }
    }
}
