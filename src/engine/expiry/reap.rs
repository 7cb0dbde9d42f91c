//! Keeping the expiry index in step with the entries, and removing those that have expired.

use super::index::CHUNK_BITS;
use super::timers::Timer;
use crate::engine::{Authority, Engine, Entry, WriteTxn};
use crate::raw::{HashRange, catch_and_log};
use crate::sync::{Acquire, Release, SeqCst};
use crate::time::NEVER;
use crate::types::RemovalCause;
use std::sync::Arc;

/// Every so many writes scan one chunk, if one is due.
const WRITES_PER_SCAN: u32 = 2;
/// The same for writes that would have to read the clock to find out.
const WRITES_PER_CLOCK_READ: u32 = 8;

impl<K, V, A> Engine<K, V, A> {
    #[inline]
    fn reap_time(&self, entry: Entry<'_, K, V, A>) -> i64 {
        entry
            .deadline()
            .map_or(NEVER, |word| self.lifetimes.reap_time(word.load(SeqCst)))
    }

    /// Marks a linked entry as indexed if what covers its predecessor or its chunk covers it too.
    #[inline(always)]
    pub(crate) fn index_if_covered(
        &self,
        new: Entry<'_, K, V, A>,
        old: Option<Entry<'_, K, V, A>>,
    ) -> bool {
        let deadline = self.reap_time(new);
        // `Acquire` pairs with the `Release` stores here and in `index`, which follow the timer.
        let covered = old.is_some_and(|old| {
            old.indexed().load(Acquire) == 1 && (1..=deadline).contains(&self.reap_time(old))
        }) || self.expiry.is_known_to_cover(new.hash(), deadline);
        if covered {
            new.indexed().store(1, Release);
        }
        covered
    }
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    /// Covers a linked entry that has a deadline.
    #[inline]
    pub(crate) fn index(&self, new: Entry<'g, K, V, A>, old: Option<Entry<'g, K, V, A>>) {
        if !self.engine.index_if_covered(new, old) {
            self.cover(new.hash(), self.engine.reap_time(new));
            new.indexed().store(1, Release);
        }
    }

    #[inline(never)]
    fn cover(&self, hash: u32, deadline: i64) {
        let depth = self.engine.expiry.depth();
        let chunk = HashRange::part(depth, u64::from(hash) >> (32 - depth));
        self.cover_chunk(chunk, depth, deadline);
    }

    fn cover_chunk(&self, chunk: HashRange, depth: u32, deadline: i64) {
        let index = &self.engine.expiry;
        if deadline == NEVER {
            return;
        }
        // If the chunks were split meanwhile, the splitter may have missed this timer.
        if let Some(timer) = index.cover(chunk, depth, deadline)
            && index.depth() != depth
        {
            self.scan(&timer, None);
        }
    }

    /// Replaces the timers of `hashes` with finer ones, after the table has grown there.
    pub(crate) fn split_chunks(&self, table_depth: u32, hashes: HashRange) {
        let index = &self.engine.expiry;
        let Some(old_depth) = table_depth.checked_sub(CHUNK_BITS + 1) else {
            return;
        };
        index.deepen(old_depth + 1);
        // The chunks that end within `hashes`.
        for number in hashes.start >> (32 - old_depth)..hashes.end >> (32 - old_depth) {
            if let Some(timer) = index.timer_of(HashRange::part(old_depth, number), old_depth) {
                self.scan(&timer, None);
            }
        }
    }

    /// Reaps what has expired by `now` in the timer's range, and covers the rest anew.
    fn scan(&self, timer: &Arc<Timer>, now: Option<i64>) {
        let index = &self.engine.expiry;
        index.claim(timer);
        let depth = index.depth();
        for number in timer.range.start >> (32 - depth)..timer.range.end >> (32 - depth) {
            let chunk = HashRange::part(depth, number);
            self.engine.map.prefetch_range(chunk);
            let next = std::iter::repeat_with(|| self.scan_chunk(chunk, now))
                .flatten()
                .next();
            self.cover_chunk(chunk, depth, next.unwrap_or(NEVER));
        }
        // Others must find the room once they no longer find the timer.
        if self.balance.get() > 0 {
            self.settle();
        }
        index.close(timer);
    }

    /// Returns the first deadline that is left, or `None` if an entry was replaced under our
    /// eyes: its successor may rely on this scan.
    fn scan_chunk(&self, chunk: HashRange, now: Option<i64>) -> Option<i64> {
        let lifetimes = &self.engine.lifetimes;
        let mut first = NEVER;
        for entry in self
            .guard
            .walk(chunk)
            .filter(|entry| entry.deadline().is_some())
        {
            let is_due = |now: i64| {
                self.engine.reap_time(entry) <= now && !lifetimes.is_fresh(entry, || now, false)
            };
            if now.is_some_and(is_due) {
                self.discard(self.take_out(entry)?, RemovalCause::Expired);
            } else {
                first = first.min(self.engine.reap_time(entry));
                entry.is_linked().then_some(())?;
            }
        }
        Some(first)
    }

    /// Scans one chunk that is due at `now`. Returns false if there is none.
    pub(crate) fn reap_timer(&self, now: i64) -> bool {
        let start = self.guard.private().writes.get() / WRITES_PER_SCAN;
        let timer = self.engine.expiry.due_timer(now, start as usize);
        timer.inspect(|timer| self.scan(timer, Some(now))).is_some()
    }

    /// Reaps until some entry has gone. Returns false if nothing has expired, anywhere.
    #[inline]
    pub(crate) fn reap_some(&self) -> bool {
        let index = &self.engine.expiry;
        index.is_in_use()
            && (self.has_read_time() || self.try_to_read_time())
            && index.may_be_due(self.now())
            && self.reap_until_one_goes()
    }

    /// A panic in the clock must not keep a linked entry from being paid for.
    #[inline(never)]
    fn try_to_read_time(&self) -> bool {
        catch_and_log("the clock", || _ = self.now());
        self.has_read_time()
    }

    #[inline(never)]
    fn reap_until_one_goes(&self) -> bool {
        let expired = self.guard.shared().removals(RemovalCause::Expired);
        let (before, weight) = (expired.get(), self.engine.capacity.weight());
        while expired.get() == before && self.reap_timer(self.now()) {}
        // Another reaper may have got there first.
        expired.get() != before || self.engine.capacity.weight() < weight
    }

    /// Lets a cache that is not full shed its expired entries, at a small cost for each write.
    #[inline]
    pub(crate) fn reap_a_little(&self) {
        if self.engine.expiry.is_in_use() {
            let writes = &self.guard.private().writes;
            writes.set(writes.get().wrapping_add(1));
            let period = if self.has_read_time() {
                WRITES_PER_SCAN
            } else {
                WRITES_PER_CLOCK_READ
            };
            if writes.get() & (period - 1) == 0 && self.engine.expiry.may_be_due(self.now()) {
                self.reap_timer(self.now());
            }
        }
    }

    /// The first time at which an entry can be reaped. A timer can be early, because its entry
    /// has left or been read; this then renews it and returns `None`, to be called again.
    pub(crate) fn confirm_next_deadline(&self) -> Option<Option<i64>> {
        let Some(timer) = self.engine.expiry.first_timer() else {
            return Some(None);
        };
        if self
            .guard
            .walk(timer.range)
            .any(|entry| self.engine.reap_time(entry) <= timer.deadline)
        {
            return Some(Some(timer.deadline));
        }
        self.scan(&timer, None);
        None
    }
}
