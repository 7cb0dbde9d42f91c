//! One thread's retired nodes, kept where any thread can take them.
//!
//! A thread retires nodes into its ring. A full ring is *sealed* into a numbered batch, which
//! waits in the thread's queue until the epoch lets it go.

use super::node::Node;
use super::pool::Pool;
use super::tripwire::Tripwire;
use super::{Schema, zeroed_slice};
use crate::sync::{AcqRel, Acquire, AtomicPtr, AtomicU64, Relaxed, Release, Tally};
use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;
use std::ptr::{self, NonNull};

/// A node's address. The low bit says that another node has taken over its origin.
pub(super) struct Retired<T: Schema>(pub(super) *mut Node<T>);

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
    pub(super) unsafe fn weight(&self) -> u64 {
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

pub(super) struct Batch<T: Schema> {
    pub(super) serial: u64,
    pub(super) weight: u64,
    pub(super) nodes: Vec<Retired<T>>,
    /// Stands for the whole queue, whose memory loom cannot watch as it changes hands.
    pub(super) tripwire: Tripwire,
}

pub(super) type Batches<T> = Box<VecDeque<Batch<T>>>;

/// Keeps `queue` in order of serial. The longer queue is not copied: while a reader holds
/// everything back, threads pass one long queue around.
pub(super) fn merge<T: Schema>(queue: &mut Batches<T>, mut other: Batches<T>) {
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
    pub(super) ring: Box<[AtomicPtr<Node<T>>]>,
    /// Advanced by the owner with `Release`, for the `Acquire` in `take_ring`.
    pub(super) tail: AtomicU64,
    /// Advanced by whoever takes the ring with `AcqRel`, before the owner reuses the slots.
    head: AtomicU64,
    /// Whoever swaps the queue out owns it; only the owner puts one back. `AcqRel` and `Release`.
    pub(super) sealed: AtomicPtr<VecDeque<Batch<T>>>,
    /// What the nodes retired so far weigh beyond 1 each.
    pub(super) extra_weight: Tally,
    /// The rest is the owner's alone. The ring is full at this `tail`, unless it was taken.
    pub(super) full_at: Cell<u64>,
    pub(super) weight_at_seal: Cell<u64>,
    pub(super) spare: Cell<Vec<Retired<T>>>,
    pub(super) due: Cell<bool>,
    pub(super) freeing: Cell<bool>,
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
    pub(super) fn slot(&self, index: u64) -> &AtomicPtr<Node<T>> {
        // SAFETY: the length is a power of two, so the masked index is below it.
        unsafe {
            self.ring
                .get_unchecked(index as usize & (self.ring.len() - 1))
        }
    }

    /// Where the ring's nodes begin and end.
    pub(super) fn unsealed(&self) -> Range<u64> {
        let head = self.head.load(Acquire);
        head..self.tail.load(Acquire).min(head + self.ring.len() as u64)
    }

    pub(super) fn retired_weight(&self) -> u64 {
        self.tail
            .load(Relaxed)
            .wrapping_add(self.extra_weight.get())
    }

    /// Copies the ring into the empty `nodes` and then claims what it copied.
    pub(super) fn take_ring(&self, nodes: &mut Vec<Retired<T>>) {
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

    pub(super) fn take_sealed(&self) -> Option<Batches<T>> {
        let queue = NonNull::new(self.sealed.swap(ptr::null_mut(), AcqRel))?;
        // SAFETY: boxed by `put_sealed`, and the swap gave it to us alone.
        Some(unsafe { Box::from_raw(queue.as_ptr()) })
    }

    pub(super) fn put_sealed(&self, mut queue: Batches<T>) {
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
