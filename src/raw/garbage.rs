//! Retired nodes on their way to being freed, kept where any thread can take them.
//!
//! A thread retires nodes into its ring. A full ring is *sealed* into a numbered batch, which
//! waits in the thread's queue until the epoch lets it go.

use super::node::{Node, Pool};
use super::seats::Seat;
use super::{Guard, Map, Schema, prefetch, zeroed_slice};
use crate::sync::{AcqRel, Acquire, AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use crate::sync::{CHECKING, Relaxed, Release, Tally};
use crossbeam_utils::CachePadded;
use std::cell::Cell;
use std::collections::VecDeque;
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
    #[inline]
    pub(super) unsafe fn destroy(self, pool: &Pool) {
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
}

type Batches<T> = Box<VecDeque<Batch<T>>>;

/// Keeps `queue` in order of serial. The longer queue is not copied: while a reader holds
/// everything back, threads pass one long queue around.
fn merge<T: Schema>(queue: &mut Batches<T>, mut other: Batches<T>) {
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
    tail: AtomicUsize,
    /// Advanced by whoever takes the ring with `AcqRel`, for the `Acquire` in `retire`.
    head: AtomicUsize,
    /// Whoever swaps the queue out owns it; only the owner puts one back. `AcqRel` and `Release`.
    sealed: AtomicPtr<VecDeque<Batch<T>>>,
    retired_weight: Tally,
    /// The rest is the owner's alone.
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
            tail: AtomicUsize::new(0),
            head: AtomicUsize::new(0),
            sealed: AtomicPtr::default(),
            retired_weight: Tally::default(),
            weight_at_seal: Cell::new(0),
            spare: Cell::default(),
            due: Cell::new(false),
            freeing: Cell::new(false),
        }
    }

    #[inline]
    fn slot(&self, index: usize) -> &AtomicPtr<Node<T>> {
        // SAFETY: the length is a power of two, so the masked index is below it.
        unsafe { self.ring.get_unchecked(index & (self.ring.len() - 1)) }
    }

    fn unsealed(&self) -> usize {
        let head = self.head.load(Acquire);
        self.tail
            .load(Acquire)
            .wrapping_sub(head)
            .min(self.ring.len())
    }

    /// Copies the ring into the empty `nodes` and then claims what it copied.
    fn take_ring(&self, nodes: &mut Vec<Retired<T>>) {
        loop {
            let head = self.head.load(Acquire);
            let count = self
                .tail
                .load(Acquire)
                .wrapping_sub(head)
                .min(self.ring.len());
            if count == 0 {
                return;
            }
            // `Relaxed`: `tail` published the slots, and the swap shows that none was reused.
            nodes
                .extend((0..count).map(|i| Retired(self.slot(head.wrapping_add(i)).load(Relaxed))));
            if self
                .head
                .compare_exchange(head, head.wrapping_add(count), AcqRel, Relaxed)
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

    fn put_sealed(&self, queue: Batches<T>) {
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

    pub(super) fn make_due(&self) {
        self.due.set(true);
    }
}

/// How much is sealed and not yet freed. All `Relaxed`: these numbers publish nothing.
pub(super) struct Backlog {
    pub(super) limits: ReclaimLimits,
    /// A copy of `is_full` that rarely changes, for every insert to read.
    looks_full: AtomicBool,
    counts: CachePadded<Counts>,
}

#[derive(Default)]
struct Counts {
    entries: AtomicU64,
    weight: AtomicU64,
    freed_weight: AtomicU64,
}

impl Backlog {
    pub(super) fn new(limits: ReclaimLimits) -> Self {
        Self {
            limits,
            looks_full: AtomicBool::new(false),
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
            entries += seat.bin.unsealed() as u64;
            retired = retired.wrapping_add(seat.bin.retired_weight.get());
        }
        (entries, (retired.wrapping_sub(freed) as i64).max(0) as u64)
    }

    /// Moves the ring of `bin` to the end of `queue`.
    fn seal(&self, bin: &Bin<T>, mut nodes: Vec<Retired<T>>, queue: &mut Batches<T>) {
        bin.take_ring(&mut nodes);
        if nodes.is_empty() {
            return;
        }
        // SAFETY: only the holder of a batch frees its nodes.
        let weight = nodes.iter().map(|node| unsafe { node.weight() }).sum();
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
        });
    }

    /// Returns the queue of the calling thread's `seat`, with its ring sealed into it.
    fn seal_own(&self, seat: &Seat<T>) -> Batches<T> {
        let mut queue = seat.bin.take_sealed().unwrap_or_default();
        self.seal(&seat.bin, seat.bin.spare.take(), &mut queue);
        seat.bin.weight_at_seal.set(seat.bin.retired_weight.get());
        queue
    }

    /// # Safety
    /// `seat` is the calling thread's. The node is this map's, unlinked, and retired only here.
    #[inline]
    pub(super) unsafe fn retire(&self, seat: &Seat<T>, node: Retired<T>) {
        let bin = &seat.bin;
        let tail = bin.tail.load(Relaxed);
        let mut held = tail.wrapping_sub(bin.head.load(Acquire));
        if held == bin.ring.len() {
            self.make_room(seat);
            held = 0;
        }
        // SAFETY: nobody can free the node before it is in the ring.
        bin.retired_weight.add(unsafe { node.weight() });
        bin.slot(tail).store(node.0, Relaxed);
        bin.tail.store(tail.wrapping_add(1), Release);
        let weight = bin
            .retired_weight
            .get()
            .wrapping_sub(bin.weight_at_seal.get());
        if held + 1 == bin.ring.len() || weight >= self.backlog.limits.batch_weight {
            bin.due.set(true);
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
        batch.nodes.iter().for_each(|node| prefetch(node.0));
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
    #[inline]
    pub(super) unsafe fn retire(&self, node: Retired<T>) {
        // SAFETY: the caller's promise; a guard stays on the thread of its seat.
        unsafe { self.map.retire(self.seat, node) };
    }
}
