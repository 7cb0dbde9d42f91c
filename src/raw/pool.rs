//! One thread's spare node memory, in chains by number of extra words.
//!
//! Small nodes are cut from slabs, which packs a third more of them into the processor's caches
//! than the system allocator does, and a chain too many goes to the map's [`Depot`]. Large nodes
//! are allocated one by one, and a chain too many is freed.

use super::Schema;
use super::depot::{Chain, Depot};
use super::node::{MAX_WORDS, Node};
use super::tripwire;
use crate::sync::CHECKING;
use std::alloc;
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::Arc;

const MAX_SLAB_NODE: usize = 96;
const MAX_CHAIN_BYTES: usize = 16 << 10;
/// A thread's slabs double from this many nodes, so that a small cache stays small.
const FIRST_SLAB: usize = 4;

pub(super) struct Pool<T: Schema> {
    /// Nodes are taken from this chain and given to it.
    active: [Cell<Chain>; MAX_WORDS + 1],
    /// A full chain held back, so that a steady writer never goes further.
    reserve: [Cell<Chain>; MAX_WORDS + 1],
    chain_len: usize,
    slab_len: Cell<usize>,
    depot: Arc<Depot<T>>,
    /// Nodes made less nodes freed by this thread, for the validator.
    #[cfg(rainbarrel_check)]
    pub(super) balance: crate::sync::Tally,
}

impl<T: Schema> Pool<T> {
    /// Checking builds free each node by itself, so that sanitizers see it.
    const USES_SLABS: bool = !CHECKING && size_of::<Node<T>>() <= MAX_SLAB_NODE;

    pub(super) fn new(depot: &Arc<Depot<T>>, chain_len: usize) -> Self {
        Self {
            active: Default::default(),
            reserve: Default::default(),
            chain_len: chain_len.min(MAX_CHAIN_BYTES / size_of::<Node<T>>()).max(1),
            slab_len: Cell::new(FIRST_SLAB),
            depot: Arc::clone(depot),
            #[cfg(rainbarrel_check)]
            balance: Default::default(),
        }
    }

    /// Unused memory for a node with this many words.
    #[inline(always)]
    pub(super) fn take(&self, words: usize) -> NonNull<u8> {
        #[cfg(rainbarrel_check)]
        self.balance.add(1);
        let mut chain = self.active[words].take();
        let spare = chain.pop();
        self.active[words].set(chain);
        spare.unwrap_or_else(|| self.take_from_elsewhere(words))
    }

    #[inline(never)]
    fn take_from_elsewhere(&self, words: usize) -> NonNull<u8> {
        let mut chain = self.reserve[words].take();
        if chain.len() == 0 && Self::USES_SLABS {
            chain = self.depot.withdraw(words).unwrap_or_else(|| {
                let len = self.slab_len.get().min(self.chain_len);
                self.slab_len.set(2 * len);
                self.depot.cut_slab(words, len)
            });
        }
        let spare = chain.pop();
        self.active[words].set(chain);
        spare.unwrap_or_else(|| {
            let layout = Node::<T>::layout(words);
            // SAFETY: a node's size is never zero.
            NonNull::new(unsafe { alloc::alloc(layout) })
                .unwrap_or_else(|| alloc::handle_alloc_error(layout))
        })
    }

    /// # Safety
    /// `memory` is unused, and came from [`Self::take`] of a pool of this map with these `words`.
    #[inline(always)]
    pub(super) unsafe fn give(&self, memory: NonNull<u8>, words: usize) {
        #[cfg(rainbarrel_check)]
        self.balance.add(u64::MAX);
        if CHECKING {
            // SAFETY: the caller's promise; without slabs it was allocated with this layout.
            return unsafe { tripwire::dealloc(memory.as_ptr(), Node::<T>::layout(words)) };
        }
        let mut chain = self.active[words].take();
        if chain.len() >= self.chain_len {
            self.set_aside(std::mem::take(&mut chain), words);
        }
        // SAFETY: the caller's promise.
        unsafe { chain.push(memory) };
        self.active[words].set(chain);
    }

    #[cold]
    fn set_aside(&self, full: Chain, words: usize) {
        self.let_go(self.reserve[words].replace(full), words);
    }

    fn let_go(&self, mut chain: Chain, words: usize) {
        if Self::USES_SLABS {
            // SAFETY: the chain holds nodes of this map with these `words`.
            return unsafe { self.depot.deposit(chain, words) };
        }
        while let Some(memory) = chain.pop() {
            // SAFETY: without slabs it was allocated with this layout.
            unsafe { alloc::dealloc(memory.as_ptr(), Node::<T>::layout(words)) };
        }
    }

    fn empty(&self, words: usize) {
        self.let_go(self.active[words].take(), words);
        self.let_go(self.reserve[words].take(), words);
    }

    /// Returns unused slabs to the allocator, if the map has shrunk enough to have some.
    pub(super) fn trim(&self) {
        for words in (0..=MAX_WORDS).filter(|&words| self.depot.is_worth_trimming(words)) {
            self.empty(words);
            self.depot.trim(words, self.chain_len);
        }
    }
}

impl<T: Schema> Drop for Pool<T> {
    fn drop(&mut self) {
        // Slabs go with the depot.
        if !Self::USES_SLABS {
            (0..=MAX_WORDS).for_each(|words| self.empty(words));
        }
    }
}
