//! Probation, the small queue of S3-FIFO. At its end, an entry that was read joins the CLOCK, and
//! one that was not is evicted.

use super::hand::Hands;
use super::history::{Area, History, MAIN, ON_PROBATION};
use super::local::{HashBuffer, MAX_BATCH};
use crate::engine::context::Context;
use crate::raw::{Entry, Position, Unlinked};
use crate::sync::Relaxed;

/// One eviction looks at this many entries at most, before it turns to the hand.
const MAX_PROMOTIONS: usize = 1 << 10;
/// How many evictions ahead a victim's bucket, and then its node, are prefetched.
const BUCKET_LEAD: usize = 6;
const NODE_LEAD: usize = 3;

/// The hand takes a step for every so many evictions from probation, and so many steps at a time.
const EVICTIONS_PER_STEP: usize = 50;
const STEPS: usize = 8;

/// Sends a new key to probation, unless it was evicted lately.
#[inline(always)]
pub(super) fn admit(cx: Context<'_>, new: Entry<'_>, history: &History, hands: &Hands) {
    if history.has_ghost(new.hash()) && readmit(cx, new, history, hands) {
        return;
    }
    new.queue().store(ON_PROBATION, Relaxed);
    if history.enqueue(new.hash(), &cx.thread().eviction) {
        push_batch(cx, history, hands);
    }
}

/// Returns whether `new`, which has a ghost, skips probation.
#[inline(never)]
fn readmit(cx: Context<'_>, new: Entry<'_>, history: &History, hands: &Hands) -> bool {
    let has_earned_it = history.take_ghost(new.hash(), 1, &cx.thread().eviction);
    if has_earned_it {
        // Coming back was a use.
        new.freq().store(1, Relaxed);
        hands.summary.insert(cx.guard, new.hash());
    }
    has_earned_it
}

/// Entries that took the fast path join the summary here, so that the path need not look for one.
#[inline(never)]
fn push_batch(cx: Context<'_>, history: &History, hands: &Hands) {
    let local = &cx.thread().eviction;
    if hands.summary.exists(cx.guard) {
        (local.arriving.iter()).for_each(|hash| hands.summary.insert(cx.guard, hash));
    }
    history.push_batch(local);
}

/// Reads on probation count as one, or a flood that asks for each key several times in a row
/// would outlast the others in the CLOCK.
#[inline(always)]
pub(super) fn promote(entry: Entry<'_>) {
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
#[cfg_attr(not(debug_assertions), inline(always))]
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
            history.remember(victim.hash(), Area::of(victim.queue().load(Relaxed)), local);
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
    (history, hands): (&History, &Hands),
    force: bool,
    eligible: &impl Fn(Entry<'_>) -> bool,
) -> Option<Position<'g>> {
    for _ in 0..MAX_PROMOTIONS {
        if cx.thread().eviction.leaving.len() == 0 {
            refill(cx, history, hands, force);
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
fn refill(cx: Context<'_>, history: &History, hands: &Hands, force: bool) {
    let local = &cx.thread().eviction;
    if local.unaged.get() >= EVICTIONS_PER_STEP * STEPS {
        local
            .unaged
            .update(|unaged| unaged - EVICTIONS_PER_STEP * STEPS);
        demote_unread(cx, history, hands);
    }
    if local.leaving.len() == 0 {
        history.dequeue(if force { 0 } else { history.target() }, local);
    }
    for count in 1..=BUCKET_LEAD.min(local.leaving.len()) {
        cx.guard
            .prefetch_bucket_to_write(local.leaving.ahead(count));
    }
}

/// Takes the hand's steps, and makes what it finds unread the thread's next batch.
#[inline(never)]
fn demote_unread(cx: Context<'_>, history: &History, hands: &Hands) {
    let (local, unread) = (&cx.thread().eviction, HashBuffer::default());
    hands.age(cx, history, STEPS, |entry| {
        entry.queue().store(ON_PROBATION, Relaxed);
        unread.push(entry.hash());
    });
    // Their room would go to probation. If that may have no more, its oldest take their places.
    if unread.len() > 0 && history.is_probation_full() {
        history.dequeue_oldest(unread.len(), local);
        while let Some(position) = next_to_leave(cx, history) {
            position.entry().into_iter().for_each(promote);
        }
    }
    unread.iter().for_each(|hash| local.leaving.push(hash));
}
