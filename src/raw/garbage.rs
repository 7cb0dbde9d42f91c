//! Retired nodes on their way to being freed, kept where any thread can take them.
//!
//! A thread retires nodes into its ring. A full ring is *sealed* into a numbered batch, which
//! waits in the thread's queue until the epoch lets it go.

use super::node::Node;
use super::pool::Pool;
use super::seats::Seat;
use super::tripwire::Tripwire;
use super::{Guard, Map, Schema, zeroed_slice};
use crate::sync::{AcqRel, Acquire, AtomicBool, AtomicPtr, AtomicU64};
use crate::sync::{CHECKING, Gauge, Relaxed, Release, Tally};
use crossbeam_utils::CachePadded;
use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;
use std::ptr::{self, NonNull};

/// How many batches wait for an idle thread before a barrier is spent on it.
const PATIENCE: usize = if CHECKING { 0 } else { 4 };
/// How many batches one write frees at most, which bounds its latency.
const BATCHES_PER_WRITE: usize = 3;

#[derive(Clone, Copy)]
pub(crate) struct ReclaimLimits {
    /// A thread seals a batch at this many nodes, a power of two, or at this weight.
    pub(crate) batch: usize,
    pub(crate) batch_weight: u64,
    /// The backlog is full at this many nodes, or at this weight.
    pub(crate) entries: u64,
    pub(crate) weight: u64,
}

/// A node's address. The low bit says that another node has taken over its origin.
pub(super) struct Retired<T: Schema>(*mut Node<T>);

impl<T: Schema> Retired<T> {
    #[inline]
    pub(super) fn whole(node: NonNull<Node<T>>) -> Self {
        Self(node.as_ptr())
    }

    pub(super) fn shell(node: NonNull<Node<T>>) -> Self {
        Self(node.as_ptr().map_addr(|address| address | 1))
    }

    /// # Safety
    /// The node has not been freed.
    #[inline]
    unsafe fn weight(&self) -> u64 {
        if self.0.addr() & 1 == 1 {
            return 0;
        }
        // SAFETY: the caller's promise; the address is a node's.
        u64::from(unsafe { Node::weight(NonNull::new_unchecked(self.0)) })
    }

    /// # Safety
    /// No thread can reach the node any more.
    #[inline(always)]
    pub(super) unsafe fn destroy(self, pool: &Pool<T>) {
        // SAFETY: the address is a node's.
        let node = unsafe { NonNull::new_unchecked(self.0.map_addr(|address| address & !1)) };
        if self.0.addr() & 1 == 1 {
            // SAFETY: the caller's promise.
            unsafe { Node::destroy_shell(node, pool) };
        } else {
            // SAFETY: the caller's promise; the origin is only reached through this node.
            unsafe { Node::destroy(node, pool) };
        }
    }
}

struct Batch<T: Schema> {
    serial: u64,
    weight: u64,
    nodes: Vec<Retired<T>>,
    /// Stands for the whole queue, whose memory loom cannot watch as it changes hands.
    tripwire: Tripwire,
}

type Batches<T> = Box<VecDeque<Batch<T>>>;

/// Keeps `queue` in order of serial. The longer queue is not copied: while a reader holds
/// everything back, threads pass one long queue around.
fn merge<T: Schema>(queue: &mut Batches<T>, mut other: Batches<T>) {
    if let Some(newest) = other.back() {
        newest.tripwire.touch();
    }
    if other.len() > queue.len() {
        std::mem::swap(queue, &mut other);
    }
    let Some(first) = other.front().map(|batch| batch.serial) else {
        return;
    };
    let mut overlap =
        Vec::from(queue.split_off(queue.partition_point(|batch| batch.serial < first)));
    overlap.extend(*other);
    overlap.sort_by_key(|batch| batch.serial);
    queue.extend(overlap);
}

/// One thread's retired nodes.
pub(super) struct Bin<T: Schema> {
    ring: Box<[AtomicPtr<Node<T>>]>,
    /// Advanced by the owner with `Release`, for the `Acquire` in `take_ring`.
    tail: AtomicU64,
    /// Advanced by whoever takes the ring with `AcqRel`, before the owner reuses the slots.
    head: AtomicU64,
    /// Whoever swaps the queue out owns it; only the owner puts one back. `AcqRel` and `Release`.
    sealed: AtomicPtr<VecDeque<Batch<T>>>,
    /// What the nodes retired so far weigh beyond 1 each.
    extra_weight: Tally,
    /// The rest is the owner's alone. The ring is full at this `tail`, unless it was taken.
    full_at: Cell<u64>,
    weight_at_seal: Cell<u64>,
    spare: Cell<Vec<Retired<T>>>,
    due: Cell<bool>,
    freeing: Cell<bool>,
}

impl<T: Schema> Bin<T> {
    pub(super) fn new(batch: usize) -> Self {
        assert!(batch.is_power_of_two());
        Self {
            ring: zeroed_slice(batch),
            tail: AtomicU64::new(0),
            head: AtomicU64::new(0),
            sealed: AtomicPtr::default(),
            extra_weight: Tally::default(),
            full_at: Cell::new(batch as u64),
            weight_at_seal: Cell::new(0),
            spare: Cell::default(),
            due: Cell::new(false),
            freeing: Cell::new(false),
        }
    }

    #[inline]
    fn slot(&self, index: u64) -> &AtomicPtr<Node<T>> {
        // SAFETY: the length is a power of two, so the masked index is below it.
        unsafe {
            self.ring
                .get_unchecked(index as usize & (self.ring.len() - 1))
        }
    }

    /// Where the ring's nodes begin and end.
    fn unsealed(&self) -> Range<u64> {
        let head = self.head.load(Acquire);
        head..self.tail.load(Acquire).min(head + self.ring.len() as u64)
    }

    fn retired_weight(&self) -> u64 {
        self.tail
            .load(Relaxed)
            .wrapping_add(self.extra_weight.get())
    }

    /// Copies the ring into the empty `nodes` and then claims what it copied.
    fn take_ring(&self, nodes: &mut Vec<Retired<T>>) {
        loop {
            let Range { start, end } = self.unsealed();
            if start >= end {
                return;
            }
            // `Relaxed`: `tail` published the slots, and the swap shows that none was reused.
            let copy = |offset: usize| Retired(self.slot(start + offset as u64).load(Relaxed));
            nodes.extend((0..(end - start) as usize).map(copy));
            if self
                .head
                .compare_exchange(start, end, AcqRel, Acquire)
                .is_ok()
            {
                return;
            }
            nodes.clear();
        }
    }

    fn take_sealed(&self) -> Option<Batches<T>> {
        let queue = NonNull::new(self.sealed.swap(ptr::null_mut(), AcqRel))?;
        // SAFETY: boxed by `put_sealed`, and the swap gave it to us alone.
        Some(unsafe { Box::from_raw(queue.as_ptr()) })
    }

    fn put_sealed(&self, mut queue: Batches<T>) {
        if let Some(newest) = queue.back_mut() {
            newest.tripwire = Tripwire::new();
        }
        self.sealed.store(Box::into_raw(queue), Release);
    }

    pub(super) fn take_all(&self) -> impl Iterator<Item = Retired<T>> {
        let mut unsealed = Vec::new();
        self.take_ring(&mut unsealed);
        let batches = self.take_sealed().into_iter().flat_map(|queue| *queue);
        batches.flat_map(|batch| batch.nodes).chain(unsealed)
    }

    #[inline]
    pub(super) fn is_due(&self) -> bool {
        self.due.get()
    }
}

impl<T: Schema> Seat<T> {
    #[inline]
    pub(super) fn make_due(&self) {
        self.bin.due.set(true);
        self.has_chores.set(true);
    }
}

/// How much is sealed and not yet freed. All `Relaxed`: these numbers publish nothing.
pub(super) struct Backlog {
    pub(super) limits: ReclaimLimits,
    /// A copy of `is_full` that rarely changes, for every insert to read.
    looks_full: AtomicBool,
    /// Set before the first node that does not weigh 1 enters a ring.
    weighted: AtomicBool,
    counts: CachePadded<Counts>,
}

#[derive(Default)]
struct Counts {
    entries: Gauge,
    weight: Gauge,
    freed_weight: Gauge,
}

impl Backlog {
    pub(super) fn new(limits: ReclaimLimits) -> Self {
        Self {
            limits,
            looks_full: AtomicBool::new(false),
            weighted: AtomicBool::new(false),
            counts: CachePadded::default(),
        }
    }

    fn is_full(&self) -> bool {
        let full = self.counts.entries.load(Relaxed) >= self.limits.entries
            || self.counts.weight.load(Relaxed) >= self.limits.weight;
        if self.looks_full.load(Relaxed) != full {
            self.looks_full.store(full, Relaxed);
        }
        full
    }
}

/// How hard a collection tries.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// A bounded share of the work, as part of a write.
    Routine,
    /// Everything that can be freed, whichever thread retired it.
    Thorough,
}

impl<T: Schema> Map<T> {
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
        let (mut entries, mut retired) = (self.sealed_backlog().0, 0u64);
        for seat in self.seats.iter() {
            entries += seat.bin.unsealed().count() as u64;
            retired = retired.wrapping_add(seat.bin.retired_weight());
        }
        (entries, (retired.wrapping_sub(freed) as i64).max(0) as u64)
    }

    /// Moves the ring of `bin` to the end of `queue`.
    fn seal(&self, bin: &Bin<T>, mut nodes: Vec<Retired<T>>, queue: &mut Batches<T>) {
        bin.take_ring(&mut nodes);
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
            tripwire: Tripwire::new(),
        });
    }

    /// Returns the queue of the calling thread's `seat`, with its ring sealed into it.
    fn seal_own(&self, seat: &Seat<T>) -> Batches<T> {
        let mut queue = seat.bin.take_sealed().unwrap_or_default();
        self.seal(&seat.bin, seat.bin.spare.take(), &mut queue);
        seat.bin
            .full_at
            .set(seat.bin.tail.load(Relaxed) + seat.bin.ring.len() as u64);
        seat.bin.weight_at_seal.set(seat.bin.retired_weight());
        queue
    }

    /// # Safety
    /// `seat` is the calling thread's. The node is this map's, unlinked, and retired only here.
    #[inline(always)]
    pub(super) unsafe fn retire(&self, seat: &Seat<T>, node: Retired<T>) {
        let bin = &seat.bin;
        // `Relaxed`: the owner reads its own word.
        let tail = bin.tail.load(Relaxed);
        if tail == bin.full_at.get() {
            self.make_room(seat);
        }
        // SAFETY: nobody can free the node before it is in the ring.
        let weight = unsafe { node.weight() };
        if weight != 1 {
            self.count_weight(seat, weight);
        }
        bin.slot(tail).store(node.0, Relaxed);
        bin.tail.store(tail + 1, Release);
        if tail + 1 == bin.full_at.get() {
            seat.make_due();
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
        seat.bin.put_sealed(self.seal_own(seat));
    }

    /// Frees what can be freed, for the calling thread's `seat`. Returns whether anything was.
    #[inline(never)]
    pub(super) fn collect(&self, seat: &Seat<T>, effort: Effort) -> bool {
        // A `Drop` that calls back in must not start freeing again, or the stack would grow.
        if seat.bin.freeing.replace(true) {
            return false;
        }
        seat.bin.due.set(false);
        let mut queue = self.seal_own(seat);
        for other in self.seats.iter().filter(|&other| !ptr::eq(other, seat)) {
            if effort == Effort::Thorough || other.presence.is_asleep() {
                // `Relaxed`: only spares the swap.
                if !other.bin.sealed.load(Relaxed).is_null() {
                    other
                        .bin
                        .take_sealed()
                        .into_iter()
                        .for_each(|theirs| merge(&mut queue, theirs));
                }
                self.seal(&other.bin, Vec::new(), &mut queue);
            }
        }
        let ripe = self.take_ripe(seat, &mut queue, effort);
        // No user code runs while the queue is out of the others' reach.
        seat.bin.put_sealed(queue);
        let freed_any = !ripe.is_empty();
        for batch in ripe {
            // SAFETY: the horizon has passed the batch, and we hold it alone.
            unsafe { self.free(seat, batch) };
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
        let Some(oldest) = queue.front().map(|batch| batch.serial) else {
            return Vec::new();
        };
        self.epochs.advance(oldest);
        let mut horizon = self.epochs.horizon(readers);
        if effort == Effort::Routine {
            if horizon < oldest && queue.len() > PATIENCE {
                self.epochs.put_to_sleep(oldest, readers());
                horizon = self.epochs.horizon(readers);
            }
            let ripe = queue
                .iter()
                .take(BATCHES_PER_WRITE)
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
    unsafe fn free(&self, seat: &Seat<T>, mut batch: Batch<T>) {
        let counts = &self.backlog.counts;
        counts.entries.fetch_sub(batch.nodes.len() as u64, Relaxed);
        counts.weight.fetch_sub(batch.weight, Relaxed);
        counts.freed_weight.fetch_add(batch.weight, Relaxed);

        for node in batch.nodes.drain(..) {
            // SAFETY: the caller's promise.
            unsafe { node.destroy(&seat.pool) };
        }
        seat.bin.spare.set(batch.nodes);
    }
}

impl<T: Schema> Guard<'_, T> {
    /// # Safety
    /// The node is this map's, unlinked, and retired only here.
    #[inline(always)]
    pub(super) unsafe fn retire(&self, node: Retired<T>) {
        // SAFETY: the caller's promise; a guard stays on the thread of its seat.
        unsafe { self.map.retire(self.seat, node) };
    }
}
