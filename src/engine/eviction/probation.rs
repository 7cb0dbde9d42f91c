//! Probation, the small queue of S3-FIFO. At its end, an entry that was read joins the CLOCK, and
//! one that was not is evicted.

use super::history::{Area, History, MAIN, ON_PROBATION};
use super::local::{Local, MAX_BATCH};
use crate::engine::context::Context;
use crate::raw::{Entry, Position, Unlinked};
use crate::sync::Relaxed;

/// One eviction looks at this many entries at most, before it turns to the hand.
const MAX_PROMOTIONS: usize = 1 << 10;
/// How many evictions ahead a victim's bucket, and then its node, are prefetched.
const BUCKET_LEAD: usize = 6;
const NODE_LEAD: usize = 3;

/// Sends a new key to probation, unless it was evicted lately.
#[inline(always)]
pub(super) fn admit(new: Entry<'_>, history: &History, local: &Local) {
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
fn promote(entry: Entry<'_>) {
    entry.queue().store(MAIN, Relaxed);
    entry.freq().store(0, Relaxed);
}

/// The position of the next entry in this thread's batch, which may have gone.
#[inline(always)]
fn next_to_leave<'g>(cx: Context<'g>, history: &History) -> Option<Position<'g>> {
    let leaving = &cx.thread().eviction.leaving;
    let hash = leaving.pop()?;
    let (far, near) = (leaving.ahead(BUCKET_LEAD), leaving.ahead(NODE_LEAD));
    cx.guard.prefetch_to_write(far, near);
    history.prefetch_ghost(near);
    Some(Position::locate(cx.guard, hash, |entry| {
        entry.queue().load(Relaxed) != MAIN
    }))
}

/// Takes the next unread entry of this thread's batch out of the table, if it is `suitable`.
#[inline(always)]
pub(super) fn unlink_from_batch<'g>(
    cx: Context<'g>,
    history: &History,
    suitable: impl Fn(Entry<'_>) -> bool,
) -> Option<Unlinked<'g>> {
    let local = &cx.thread().eviction;
    loop {
        let position = next_to_leave(cx, history)?;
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

/// Makes `entry`, which was not evicted after all, the next to leave again.
pub(super) fn put_back(cx: Context<'_>, entry: Entry<'_>) {
    let leaving = &cx.thread().eviction.leaving;
    if entry.queue().load(Relaxed) != MAIN && leaving.len() < MAX_BATCH {
        leaving.push(entry.hash());
    }
}

/// The next victim from probation, if that is at its target size or the caller uses `force`.
#[inline]
pub(super) fn next_victim<'g>(
    cx: Context<'g>,
    history: &History,
    force: bool,
    eligible: &impl Fn(Entry<'_>) -> bool,
) -> Option<Position<'g>> {
    for _ in 0..MAX_PROMOTIONS {
        if cx.thread().eviction.leaving.len() == 0 {
            refill(cx, history, force);
        }
        let position = next_to_leave(cx, history)?;
        match position.entry() {
            Some(entry) if entry.freq().load(Relaxed) == 0 && eligible(entry) => {
                return Some(position);
            }
            Some(entry) => promote(entry),
            None => {}
        }
    }
    None
}

#[inline(never)]
fn refill(cx: Context<'_>, history: &History, force: bool) {
    let (capacity, local) = (cx.capacity(), &cx.thread().eviction);
    let mut target = if force { 0 } else { history.target() };
    // The target is a share of the entries that can be evicted at all.
    let (kept, weight) = (
        capacity.pinned() + capacity.floor_weight(),
        capacity.weight(),
    );
    if kept > 0 {
        let evictable = u128::from(weight.saturating_sub(kept));
        target = (u128::from(target) * evictable / u128::from(weight.max(1))) as u64;
    }
    history.dequeue(target, local);
    for count in 1..=BUCKET_LEAD.min(local.leaving.len()) {
        cx.guard
            .prefetch_bucket_to_write(local.leaving.ahead(count));
    }
}
