//! A bounded queue of retired nodes that one thread fills and any thread may take from.

use crate::raw::reclaim::retired::Retired;
use crate::raw::table::node::Node;
use crate::raw::{MapTypes, zeroed_slice};
use crate::sync::{AcqRel, Acquire, AtomicPtr, AtomicU64, Relaxed, Release};
use std::ops::Range;

pub(in crate::raw) struct Ring<T: MapTypes> {
    slots: Box<[AtomicPtr<Node<T>>]>,
    /// The number of slots, less one.
    mask: usize,
    /// Advanced by the owner with `Release`, for the `Acquire` in `filled`.
    tail: AtomicU64,
    /// Advanced by takers with `AcqRel`, for the `Acquire` in `filled` before a slot is reused.
    head: AtomicU64,
}

impl<T: MapTypes> Ring<T> {
    pub(in crate::raw) fn new(capacity: usize) -> Self {
        assert!(capacity.is_power_of_two());
        Self {
            slots: zeroed_slice(capacity),
            mask: capacity - 1,
            tail: AtomicU64::new(0),
            head: AtomicU64::new(0),
        }
    }

    pub(in crate::raw) fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// How many nodes were ever pushed. `Relaxed`: exact for the owner, and a tally for others.
    #[inline(always)]
    pub(in crate::raw) fn pushed(&self) -> u64 {
        self.tail.load(Relaxed)
    }

    #[inline]
    fn filled(&self) -> Range<u64> {
        let head = self.head.load(Acquire);
        head..self
            .tail
            .load(Acquire)
            .clamp(head, head + self.capacity() as u64)
    }

    #[inline]
    pub(in crate::raw) fn len(&self) -> usize {
        let Range { start, end } = self.filled();
        (end - start) as usize
    }

    /// Finds the slot of an index, without reading the ring's fields again.
    #[inline(always)]
    fn slot_finder<'r>(&'r self) -> impl Fn(u64) -> &'r AtomicPtr<Node<T>> {
        let (slots, mask) = (&*self.slots, self.mask);
        // SAFETY: the mask is below the length.
        move |index| unsafe { slots.get_unchecked(index as usize & mask) }
    }

    /// # Safety
    /// The caller is the owner, and has seen that the ring has room.
    #[inline(always)]
    pub(in crate::raw) unsafe fn push(&self, pushed: u64, node: Retired<T>) {
        self.slot_finder()(pushed).store(node.into_raw(), Relaxed);
        self.tail.store(pushed + 1, Release);
    }

    /// Moves nodes from the end of `nodes` for as long as there is room.
    ///
    /// # Safety
    /// The caller is the owner.
    pub(in crate::raw) unsafe fn fill_from(&self, nodes: &mut Vec<Retired<T>>) {
        let (slot, Range { start, end }) = (self.slot_finder(), self.filled());
        let room = self.capacity() - (end - start) as usize;
        let moved = nodes.drain(nodes.len().saturating_sub(room)..);
        let tail = end + moved.len() as u64;
        for (index, node) in (end..).zip(moved) {
            slot(index).store(node.into_raw(), Relaxed);
        }
        self.tail.store(tail, Release);
    }

    /// Copies the ring into the empty `nodes` and then claims what it copied.
    pub(in crate::raw) fn take_all(&self, nodes: &mut Vec<Retired<T>>) {
        let slot = self.slot_finder();
        loop {
            let Range { start, end } = self.filled();
            // `Relaxed`: `tail` published the slots, and the claim shows that none was reused.
            let copy = |offset: usize| Retired::from_raw(slot(start + offset as u64).load(Relaxed));
            nodes.extend((0..(end - start) as usize).map(copy));
            if start == end || self.claim(start..end) {
                return;
            }
            nodes.clear();
        }
    }

    /// The same for the oldest `N`, if there are so many and no other thread takes them first.
    #[inline(always)]
    pub(in crate::raw) fn take_some<const N: usize>(&self) -> Option<[Retired<T>; N]> {
        let (slot, Range { start, end }) = (self.slot_finder(), self.filled());
        if end - start < N as u64 {
            return None;
        }
        let copy = |offset: usize| Retired::from_raw(slot(start + offset as u64).load(Relaxed));
        let nodes = std::array::from_fn(copy);
        self.claim(start..start + N as u64).then_some(nodes)
    }

    #[inline(always)]
    fn claim(&self, Range { start, end }: Range<u64>) -> bool {
        (self.head.compare_exchange(start, end, AcqRel, Acquire)).is_ok()
    }
}
