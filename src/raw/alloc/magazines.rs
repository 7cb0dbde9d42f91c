//! One thread's unused nodes, a stack for each size class.
//!
//! They are listed apart from themselves, so that freeing a node does not touch it, and those that
//! are used next can be prefetched.

use super::depot::Depot;
use crate::raw::table::node::MAX_WORDS;
use crate::raw::util::prefetch_to_write;
use crate::sync::CHECKING;
use std::cell::UnsafeCell;
use std::ptr::NonNull;

/// How many writes ahead a node's memory is prefetched.
const LEAD: usize = 4;
const MAX_BYTES: usize = 32 << 10;

/// Not `Sync`. No borrow of a stack outlasts a method, and none of them runs user code.
pub(crate) struct Magazines {
    stacks: [UnsafeCell<Vec<NonNull<u8>>>; MAX_WORDS + 1],
    max_len: usize,
}

impl Magazines {
    /// Each stack keeps up to `max_len` nodes, or fewer if they are large.
    pub(crate) fn new(max_len: usize, node_size: usize) -> Self {
        Self {
            stacks: Default::default(),
            max_len: max_len.min(MAX_BYTES / node_size),
        }
    }

    /// An unused node with this many extra words.
    #[inline(always)]
    pub(crate) fn take(&self, depot: &Depot, words: usize) -> NonNull<u8> {
        // SAFETY: see the type.
        let stack = unsafe { &mut *self.stacks[words].get() };
        let Some(node) = stack.pop() else {
            return Self::refill_and_take(depot, words, stack);
        };
        if let Some(later) = stack.get(stack.len().wrapping_sub(LEAD)) {
            prefetch_to_write(later.as_ptr());
        }
        node
    }

    #[cold]
    #[inline(never)]
    fn refill_and_take(depot: &Depot, words: usize, stack: &mut Vec<NonNull<u8>>) -> NonNull<u8> {
        depot.refill(words, stack);
        stack.pop().expect("a refill gives at least one node")
    }

    /// # Safety
    /// `node` is unused, and came from `depot` with these `words`.
    #[inline(always)]
    pub(crate) unsafe fn give(&self, depot: &Depot, node: NonNull<u8>, words: usize) {
        // SAFETY: see the type.
        let stack = unsafe { &mut *self.stacks[words].get() };
        stack.push(node);
        if CHECKING || stack.len() > self.max_len {
            // SAFETY: the caller's promise, and that of those who gave the others.
            unsafe { self.spill(depot, words, stack) };
        }
    }

    /// [`Self::give`] for many nodes of one size class, if `confirm` agrees once they have been
    /// listed. Returns whether it did.
    ///
    /// # Safety
    /// The same if it agrees. Neither it nor the iterator uses the magazines.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) unsafe fn give_all_if(
        &self,
        depot: &Depot,
        nodes: impl ExactSizeIterator<Item = NonNull<u8>>,
        words: usize,
        confirm: impl FnOnce() -> bool,
    ) -> bool {
        // SAFETY: see the type.
        let stack = unsafe { &mut *self.stacks[words].get() };
        let len = stack.len();
        stack.reserve(nodes.len());
        let places = stack.spare_capacity_mut().iter_mut();
        let count = places
            .zip(nodes)
            .map(|(place, node)| place.write(node))
            .count();
        if !confirm() {
            return false;
        }
        // SAFETY: so many have just been written.
        unsafe { stack.set_len(len + count) };
        if stack.len() > self.max_len {
            // SAFETY: as in `give`.
            unsafe { self.spill(depot, words, stack) };
        }
        true
    }

    /// # Safety
    /// The nodes of `stack` came from `depot` with these `words`.
    #[cold]
    unsafe fn spill(&self, depot: &Depot, words: usize, stack: &mut Vec<NonNull<u8>>) {
        let kept = if CHECKING { 0 } else { self.max_len / 2 };
        // SAFETY: the caller's promise; they leave the stack next.
        unsafe { depot.take_back(words, &stack[kept..]) };
        stack.truncate(kept);
    }

    /// # Safety
    /// All its nodes came from `depot`.
    pub(crate) unsafe fn empty_into(&self, depot: &Depot) {
        for (words, stack) in self.stacks.iter().enumerate() {
            // SAFETY: see the type.
            let stack = unsafe { &mut *stack.get() };
            // SAFETY: the caller's promise; they leave the stack next.
            unsafe { depot.take_back(words, stack) };
            stack.clear();
        }
    }
}
