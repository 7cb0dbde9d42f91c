//! Keeping the expiry index in step with the entries, and removing those that have expired.

use super::index::{CHUNK_BITS, Index};
use super::timer::Timer;
use crate::engine::context::Context;
use crate::engine::segments::Segments;
use crate::engine::txn::WriteTxn;
use crate::raw::{Entry, HashRange, Position, Resized};
use crate::sync::{Acquire, Release};
use crate::time::NEVER;
use crate::types::RemovalCause;
use std::sync::Arc;

/// Every so many writes scan one chunk, if one is due.
const WRITES_PER_SCAN: u32 = 2;
/// The same for writes that would have to read the clock to find out.
const WRITES_PER_CLOCK_READ: u32 = 8;

/// A write that looks for room scans at most this many chunks whose timers turn out to be early,
/// which is about a thousand entries.
const MAX_VAIN_SCANS: u64 = 1 << (11 - CHUNK_BITS);

/// The write that a scan reaps for, and the time by which entries must have expired.
type Reaping<'t, 'g> = Option<(&'t WriteTxn<'g>, i64)>;

pub(crate) struct Expiry {
    pub(crate) index: Index,
}

impl Expiry {
    pub(crate) fn new(segments: Segments) -> Self {
        Self {
            index: Index::new(segments),
        }
    }

    /// Makes sure that a timer covers `new`, which has just been linked in place of `old`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn on_link(&self, cx: Context<'_>, new: Entry<'_>, old: Option<Entry<'_>>) {
        let lifetimes = &cx.shared.lifetimes;
        if new.deadline().is_none() {
            return;
        }
        let deadline = lifetimes.reap_time(new);
        // `Acquire` pairs with the `Release` below, which follows the timer.
        let is_covered_by = |old: Entry<'_>| {
            old.indexed().load(Acquire) == 1 && (1..=deadline).contains(&lifetimes.reap_time(old))
        };
        if !old.is_some_and(is_covered_by)
            && !self.index.is_known_to_cover(cx.guard, new.hash(), deadline)
        {
            self.schedule_hash(cx, new.hash(), deadline);
        }
        new.indexed().store(1, Release);
    }

    #[inline(never)]
    fn schedule_hash(&self, cx: Context<'_>, hash: u32, deadline: i64) {
        cx.shared.has_stayed_bare.set(false);
        let depth = self.index.depth();
        self.schedule(
            cx,
            HashRange::part(depth, u64::from(hash) >> (32 - depth)),
            depth,
            deadline,
        );
    }

    fn schedule(&self, cx: Context<'_>, chunk: HashRange, depth: u32, deadline: i64) {
        // If the chunks were split or merged meanwhile, whoever did that may have missed this timer.
        if deadline != NEVER
            && let Some(timer) = self.index.schedule(cx, chunk, depth, deadline)
            && self.index.depth() != depth
        {
            self.scan(cx, &timer, None);
        }
    }

    /// Replaces timers with finer or coarser ones, where the table has just been resized.
    pub(crate) fn on_resize(&self, cx: Context<'_>, resized: &Resized) {
        let (old_depth, hashes) = match *resized {
            Resized::Grew(depth, hashes) if depth > CHUNK_BITS => {
                self.index.deepen(depth - CHUNK_BITS);
                (depth - CHUNK_BITS - 1, hashes)
            }
            Resized::Shrank(depth, hashes) if depth > CHUNK_BITS => {
                self.index.coarsen(depth - CHUNK_BITS - 1);
                // The table may have grown again since this thread's step.
                self.index
                    .deepen(cx.guard.depth().saturating_sub(CHUNK_BITS));
                (depth - CHUNK_BITS, hashes)
            }
            Resized::Grew(..) | Resized::Shrank(..) | Resized::Switched => return,
        };
        // The chunks that end within `hashes`.
        for number in hashes.start >> (32 - old_depth)..hashes.end >> (32 - old_depth) {
            if let Some(timer) =
                self.index
                    .timer_of(cx.guard, HashRange::part(old_depth, number), old_depth)
            {
                self.scan(cx, &timer, None);
            }
        }
        if hashes.end == HashRange::ALL.end {
            self.index.drop_finer_chunks(cx.guard);
        }
    }

    /// Reaps what has expired in the timer's range, if it is `reaping`, and covers the rest anew.
    fn scan(&self, cx: Context<'_>, timer: &Arc<Timer>, reaping: Reaping<'_, '_>) {
        self.index.begin_scan(cx.guard, timer);
        let depth = self.index.depth();
        for chunk in timer
            .range
            .parts(depth)
            .map(|number| HashRange::part(depth, number))
        {
            cx.guard.prefetch_range(chunk);
            let next = std::iter::repeat_with(|| scan_chunk(cx, chunk, reaping))
                .flatten()
                .next();
            self.schedule(cx, chunk, depth, next.unwrap_or(NEVER));
        }
        // Others must find the room once they no longer find the timer.
        if let Some((txn, _)) = reaping.filter(|(txn, _)| txn.weight_delta() < 0) {
            txn.flush();
        }
        self.index.close(cx, timer);
    }

    /// Scans one chunk that is due at `now`. Returns false if there is none.
    pub(crate) fn reap_chunk(&self, txn: &WriteTxn<'_>, now: i64) -> bool {
        let start = txn.cx.thread().writes.get() / WRITES_PER_SCAN;
        let timer = self.index.due_timer(now, start as usize);
        timer
            .inspect(|timer| self.scan(txn.cx, timer, Some((txn, now))))
            .is_some()
    }

    /// Reaps until some entry has gone. Returns false if nothing has expired, or if so many entries
    /// have outlived their timers that the search is given up.
    #[inline]
    pub(crate) fn reap_some(&self, txn: &WriteTxn<'_>) -> bool {
        self.may_be_due(txn) && self.reap_until_one_goes(txn, MAX_VAIN_SCANS)
    }

    /// The same, but returns false only if nothing has expired, anywhere.
    pub(crate) fn reap_thoroughly(&self, txn: &WriteTxn<'_>) -> bool {
        self.may_be_due(txn) && self.reap_until_one_goes(txn, u64::MAX)
    }

    #[inline]
    fn may_be_due(&self, txn: &WriteTxn<'_>) -> bool {
        // A panic in the clock must not keep a linked entry from getting its room.
        self.index.is_in_use() && txn.try_now().is_some_and(|now| self.index.may_be_due(now))
    }

    /// [`Self::reap_some`], for a caller that then looks at the shared counts.
    #[inline]
    pub(crate) fn reap_some_and_flush(&self, txn: &WriteTxn<'_>) -> bool {
        let has_reaped = self.reap_some(txn);
        if has_reaped {
            txn.flush();
        }
        has_reaped
    }

    #[inline(never)]
    fn reap_until_one_goes(&self, txn: &WriteTxn<'_>, mut scans: u64) -> bool {
        let (expired, capacity) = (&txn.cx.counters().expired, txn.cx.capacity());
        let (before, weight) = (expired.get(), capacity.weight());
        while expired.get() == before && scans > 0 && self.reap_chunk(txn, txn.now()) {
            scans -= 1;
        }
        // Another reaper may have got there first.
        expired.get() != before || capacity.weight() < weight
    }

    /// Lets a cache that is not full shed its expired entries, at a small cost for each write.
    #[inline]
    pub(crate) fn reap_a_little(&self, txn: &WriteTxn<'_>) {
        if self.index.is_in_use() {
            let writes = &txn.cx.thread().writes;
            writes.set(writes.get().wrapping_add(1));
            let period = if txn.has_read_time() {
                WRITES_PER_SCAN
            } else {
                WRITES_PER_CLOCK_READ
            };
            if writes.get() & (period - 1) == 0 && self.index.may_be_due(txn.now()) {
                self.reap_chunk(txn, txn.now());
            }
        }
    }

    /// The first time at which an entry can be reaped. A timer can be early, because its entry
    /// has left or been read; this then renews it and returns `None`, to be called again.
    pub(crate) fn confirm_next_deadline(&self, cx: Context<'_>) -> Option<Option<i64>> {
        let Some(timer) = self.index.first_timer() else {
            return Some(None);
        };
        let is_due = |entry: Entry<'_>| {
            (cx.shared.lifetimes.reap_time(entry) <= timer.deadline).then_some(())
        };
        if cx.guard.walk(timer.range).find_map(is_due).is_some() {
            return Some(Some(timer.deadline));
        }
        self.scan(cx, &timer, None);
        None
    }
}

/// Returns the first deadline that is left, or `None` if an entry was replaced during the scan: its
/// successor may rely on the timer that is being scanned.
fn scan_chunk(cx: Context<'_>, chunk: HashRange, reaping: Reaping<'_, '_>) -> Option<i64> {
    let (lifetimes, mut walk, mut first) = (&cx.shared.lifetimes, cx.guard.walk(chunk), NEVER);
    while let Some(entry) = walk.next_entry() {
        if entry.deadline().is_none() {
            continue;
        }
        let is_due = |now: i64| {
            lifetimes.reap_time(entry) <= now && !lifetimes.is_fresh(entry, || now, false)
        };
        if let Some((txn, _)) = reaping.filter(|&(_, now)| is_due(now)) {
            txn.discard(
                txn.unlink(&Position::of(txn.cx.guard, entry))?,
                RemovalCause::Expired,
            );
        } else {
            first = first.min(lifetimes.reap_time(entry));
            entry.is_linked().then_some(())?;
        }
    }
    Some(first)
}
