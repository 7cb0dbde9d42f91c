//! Retiring nodes, and freeing those that the epoch lets go.

use crate::raw::reclaim::backlog::ReclaimLimits;
use crate::raw::reclaim::limbo::{Batch, Batches, Bin, merge};
use crate::raw::reclaim::local::Seat;
use crate::raw::reclaim::retired::Retired;
use crate::raw::table::node::Node;
use crate::raw::util::canary::Canary;
use crate::raw::{Guard, Map, MapTypes};
use crate::sync::{CHECKING, Relaxed};
use std::ptr;

/// How many batches wait for an idle thread before a barrier is spent on it.
const PATIENCE: usize = if CHECKING { 0 } else { 4 };
/// A longer queue is taken over by a thread that has none, since its owner may have stopped writing.
const LONG_QUEUE: usize = if CHECKING { 2 } else { 2 * PATIENCE };
/// How many batches a write frees beyond those that it has filled, which bounds its latency.
const EXTRA_BATCHES: usize = 2;
/// Ripe nodes with destructors are dropped this many at a time, as others are retired. What they
/// free then fits the allocator's per-thread cache, and serves the caller's next keys and values.
const DROPS_PER_WRITE: usize = if CHECKING { 1 } else { 4 };

impl<T: MapTypes> Seat<T> {
    #[inline]
    pub(in crate::raw) fn make_due(&self) {
        self.bin.due.set(true);
        self.has_chores.set(true);
    }

    /// For the seat's own thread.
    fn put_queue(&self, queue: Batches<T>) {
        self.has_long_queue.set(queue.len() > LONG_QUEUE);
        self.bin.put_sealed(queue);
    }

    /// For the seat's own thread, outside a guard.
    #[inline]
    pub(in crate::raw) fn drop_some_ripe(&self) {
        let bin = &self.bin;
        if Node::<T>::RUNS_DESTRUCTORS && bin.owes_drops.take() && !bin.freeing.replace(true) {
            if let Some(nodes) = bin.ripe.take_some::<DROPS_PER_WRITE>() {
                // SAFETY: no thread can reach a ripe node, and we took these.
                unsafe { Retired::destroy_together(&nodes, &self.pool) };
            }
            bin.freeing.set(false);
        }
    }

    /// For the seat's own thread. Returns whether `bin` had any.
    fn drop_all_ripe(&self, bin: &Bin<T>) -> bool {
        let mut nodes = Vec::new();
        bin.ripe.take_all(&mut nodes);
        let had_any = !nodes.is_empty();
        // SAFETY: as in `drop_some_ripe`.
        unsafe { Retired::destroy_all(&mut nodes, &self.pool) };
        had_any
    }
}

/// How hard a collection tries.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::raw) enum Effort {
    /// A bounded share of the work, as part of a write.
    Routine,
    /// Everything that can be freed, whichever thread retired it.
    Thorough,
}

impl<T: MapTypes> Map<T> {
    #[inline]
    pub(crate) fn backlog_looks_full(&self) -> bool {
        self.backlog.looks_full.load(Relaxed)
    }

    pub(crate) fn backlog_is_full(&self) -> bool {
        self.backlog.is_full()
    }

    pub(crate) fn reclaim_limits(&self) -> ReclaimLimits {
        self.backlog.limits
    }

    /// The number and weight of the nodes in sealed batches.
    pub(crate) fn sealed_backlog(&self) -> (u64, u64) {
        let counts = &self.backlog.counts;
        (counts.entries.load(Relaxed), counts.weight.load(Relaxed))
    }

    /// The number and weight of all nodes that are retired and not yet freed.
    pub(crate) fn backlog(&self) -> (u64, u64) {
        let freed = self.backlog.counts.freed_weight.load(Relaxed);
        let (mut entries, mut retired, mut ripe) = (self.sealed_backlog().0, 0u64, 0);
        for seat in self.seats.iter() {
            entries += seat.bin.unsealed.len() as u64;
            ripe += seat.bin.ripe.len() as u64;
            retired = retired.wrapping_add(seat.bin.retired_weight());
        }
        let weight = (retired.wrapping_sub(freed) as i64).max(0) as u64;
        (entries + ripe, weight + ripe)
    }

    /// Moves the ring of `bin` to the end of `queue`.
    fn seal(&self, bin: &Bin<T>, mut nodes: Vec<Retired<T>>, queue: &mut Batches<T>) {
        bin.unsealed.take_all(&mut nodes);
        if nodes.is_empty() {
            return;
        }
        let weight = match self.backlog.weighted.load(Relaxed) {
            // SAFETY: only the holder of a batch frees its nodes.
            true => nodes.iter().map(|node| unsafe { node.weight() }).sum(),
            false => nodes.len() as u64,
        };
        self.backlog
            .counts
            .entries
            .fetch_add(nodes.len() as u64, Relaxed);
        self.backlog.counts.weight.fetch_add(weight, Relaxed);
        let serial = self.epochs.next_serial();
        queue.push_back(Batch {
            serial,
            weight,
            nodes,
            canary: Canary::new(),
        });
    }

    /// Returns the queue of the calling thread's `seat`, with its ring sealed into it.
    fn seal_own(&self, seat: &Seat<T>) -> Batches<T> {
        let mut queue = seat.bin.take_sealed().unwrap_or_default();
        self.seal(&seat.bin, seat.bin.spare.take(), &mut queue);
        seat.bin.newly_sealed.update(|batches| batches + 1);
        let ring = &seat.bin.unsealed;
        seat.bin.full_at.set(ring.pushed() + ring.capacity() as u64);
        seat.bin.weight_at_seal.set(seat.bin.retired_weight());
        queue
    }

    /// # Safety
    /// `seat` is the calling thread's. The node is this map's, unlinked, and retired only here.
    #[inline(always)]
    pub(in crate::raw) unsafe fn retire(&self, seat: &Seat<T>, node: Retired<T>) {
        let bin = &seat.bin;
        let pushed = bin.unsealed.pushed();
        if pushed == bin.full_at.get() {
            self.make_room(seat);
        }
        // SAFETY: nobody can free the node before it is in the ring.
        let weight = unsafe { node.weight() };
        if weight != 1 {
            self.count_weight(seat, weight);
        }
        // SAFETY: the caller owns the ring, which had room until `full_at`.
        unsafe { bin.unsealed.push(pushed, node) };
        if pushed + 1 == bin.full_at.get() {
            seat.make_due();
        }
        if Node::<T>::RUNS_DESTRUCTORS && pushed.is_multiple_of(DROPS_PER_WRITE as u64) {
            bin.owes_drops.set(true);
            seat.has_chores.set(true);
        }
    }

    #[inline(never)]
    fn count_weight(&self, seat: &Seat<T>, weight: u64) {
        if !self.backlog.weighted.load(Relaxed) {
            self.backlog.weighted.store(true, Relaxed);
        }
        seat.bin.extra_weight.add(weight.wrapping_sub(1));
        let unsealed = seat
            .bin
            .retired_weight()
            .wrapping_add(1)
            .wrapping_sub(seat.bin.weight_at_seal.get());
        if unsealed >= self.backlog.limits.batch_weight {
            seat.make_due();
        }
    }

    #[cold]
    fn make_room(&self, seat: &Seat<T>) {
        seat.put_queue(self.seal_own(seat));
    }

    /// Frees what can be freed, for the calling thread's `seat`. Returns whether anything was.
    #[inline(never)]
    pub(in crate::raw) fn collect(&self, seat: &Seat<T>, effort: Effort) -> bool {
        // A `Drop` that calls back in must not start freeing again, or the stack would grow.
        if seat.bin.freeing.replace(true) {
            return false;
        }
        seat.bin.due.set(false);
        let mut queue = self.seal_own(seat);
        let is_abandoned =
            |other: &&Seat<T>| effort == Effort::Thorough || other.presence.is_asleep();
        for other in self.seats.iter().filter(|&other| !ptr::eq(other, seat)) {
            let abandoned = is_abandoned(&other);
            // `Relaxed`: only spares the swap.
            if (abandoned || (queue.len() <= LONG_QUEUE && other.has_long_queue.get()))
                && !other.bin.sealed.load(Relaxed).is_null()
                && let Some(theirs) = other.bin.take_sealed()
            {
                merge(&mut queue, theirs);
            }
            if abandoned {
                self.seal(&other.bin, Vec::new(), &mut queue);
            }
        }
        let ripe = self.take_ripe(seat, &mut queue, effort);
        // No user code runs while the queue is out of the others' reach.
        seat.put_queue(queue);
        let mut freed_any = !ripe.is_empty();
        for batch in ripe {
            // SAFETY: the horizon has passed the batch, and we hold it alone.
            unsafe { self.free(seat, batch, effort) };
        }
        if Node::<T>::RUNS_DESTRUCTORS {
            for other in self.seats.iter().filter(is_abandoned) {
                freed_any |= seat.drop_all_ripe(&other.bin);
            }
        }
        self.backlog.is_full();
        seat.bin.freeing.set(false);
        freed_any
    }

    fn take_ripe(&self, seat: &Seat<T>, queue: &mut Batches<T>, effort: Effort) -> Vec<Batch<T>> {
        let outside_guards = seat.presence.depth() == 0;
        let readers = || {
            let seats = self
                .seats
                .iter()
                .filter(|&other| !(outside_guards && ptr::eq(other, seat)));
            seats.map(|other| &other.presence)
        };
        let share = seat.bin.newly_sealed.take() + EXTRA_BATCHES;
        let Some(oldest) = queue.front().map(|batch| batch.serial) else {
            return Vec::new();
        };
        // The epoch keeps up with a growing queue, so a thread that moves on lets go of most of it.
        let recent = queue.len().saturating_sub(LONG_QUEUE);
        self.epochs.advance(queue[recent].serial);
        let mut horizon = self.epochs.horizon(readers);
        if effort == Effort::Routine {
            if horizon < oldest && queue.len() > PATIENCE {
                self.epochs.put_to_sleep(oldest, readers());
                horizon = self.epochs.horizon(readers);
            }
            let ripe = queue
                .iter()
                .take(share)
                .take_while(|batch| batch.serial <= horizon);
            let count = ripe.count();
            return queue.drain(..count).collect();
        }
        // An open guard may hold back the newest batch and not the older ones.
        let newest = self.epochs.newest_serial();
        self.epochs.advance(newest);
        self.epochs
            .put_to_sleep(newest, readers().filter(|reader| !reader.is_in_guard()));
        horizon = self.epochs.horizon(readers);
        let ripe = queue.partition_point(|batch| batch.serial <= horizon);
        queue.drain(..ripe).collect()
    }

    /// # Safety
    /// `seat` is the calling thread's, and no thread can reach the nodes any more.
    unsafe fn free(&self, seat: &Seat<T>, mut batch: Batch<T>, effort: Effort) {
        let counts = &self.backlog.counts;
        counts.entries.fetch_sub(batch.nodes.len() as u64, Relaxed);
        counts.weight.fetch_sub(batch.weight, Relaxed);
        counts.freed_weight.fetch_add(batch.weight, Relaxed);

        // Heavy values should not linger.
        if Node::<T>::RUNS_DESTRUCTORS
            && effort == Effort::Routine
            && batch.weight == batch.nodes.len() as u64
        {
            // SAFETY: the caller's promise.
            unsafe { seat.bin.ripe.fill_from(&mut batch.nodes) };
        }
        // SAFETY: the caller's promise.
        unsafe { Retired::destroy_all(&mut batch.nodes, &seat.pool) };
        seat.bin.spare.set(batch.nodes);
    }
}

impl<T: MapTypes> Guard<'_, T> {
    /// # Safety
    /// The node is this map's, unlinked, and retired only here.
    #[inline(always)]
    pub(in crate::raw) unsafe fn retire(&self, node: Retired<T>) {
        // SAFETY: the caller's promise; a guard stays on the thread of its seat.
        unsafe { self.map.retire(self.seat, node) };
    }
}
