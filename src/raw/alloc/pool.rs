//! One thread's spare node memory, in lists by number of extra words.
//!
//! Small nodes are cut from slabs, which packs a third more of them into the processor's caches
//! than the system allocator does, and a list too many goes to the map's [`Depot`]. Large nodes
//! are allocated one by one, and a list too many is freed.

use crate::raw::MapTypes;
use crate::raw::alloc::depot::{Depot, Magazine};
use crate::raw::table::node::{MAX_WORDS, Node};
use crate::raw::util::canary;
use crate::raw::util::memory::prefetch_to_write;
use crate::sync::CHECKING;
use std::alloc;
use std::cell::{Cell, UnsafeCell};
use std::ptr::NonNull;
use std::sync::Arc;

const MAX_SLAB_NODE: usize = 96;
const MAX_LIST_BYTES: usize = 16 << 10;
/// A thread's slabs double from this many nodes, so that a small cache stays small.
const FIRST_SLAB: usize = 4;
/// How many writes ahead a node's memory is prefetched.
const LEAD: usize = 4;

pub(in crate::raw) struct Pool<T: MapTypes> {
    /// Nodes are taken from this list and given to it.
    active: [UnsafeCell<Magazine>; MAX_WORDS + 1],
    /// A full list held back, so that a steady txn never goes further.
    reserve: [Cell<Magazine>; MAX_WORDS + 1],
    list_len: usize,
    slab_len: Cell<usize>,
    depot: Arc<Depot<T>>,
    /// Nodes made less nodes freed by this thread, for the validator.
    #[cfg(rainbarrel_check)]
    pub(in crate::raw) balance: crate::sync::LocalCounter,
}

impl<T: MapTypes> Pool<T> {
    /// Checking builds free each node by itself, so that sanitizers see it.
    const USES_SLABS: bool = !CHECKING && size_of::<Node<T>>() <= MAX_SLAB_NODE;

    pub(in crate::raw) fn new(depot: &Arc<Depot<T>>, list_len: usize) -> Self {
        Self {
            active: Default::default(),
            reserve: Default::default(),
            list_len: list_len.min(MAX_LIST_BYTES / size_of::<Node<T>>()).max(1),
            slab_len: Cell::new(FIRST_SLAB),
            depot: Arc::clone(depot),
            #[cfg(rainbarrel_check)]
            balance: Default::default(),
        }
    }

    /// Unused memory for a node with this many words.
    #[inline(always)]
    pub(in crate::raw) fn take(&self, words: usize) -> NonNull<u8> {
        #[cfg(rainbarrel_check)]
        self.balance.add(1);
        // SAFETY: only the owner uses a pool, and nothing else runs while this is borrowed.
        let spares = unsafe { &mut *self.active[words].get() };
        let Some(memory) = spares.pop() else {
            return self.take_from_elsewhere(words);
        };
        if let Some(later) = spares.get(spares.len().wrapping_sub(LEAD)) {
            prefetch_to_write(later.as_ptr());
        }
        memory
    }

    fn replace_active(&self, words: usize, spares: Magazine) -> Magazine {
        // SAFETY: as in `take`.
        unsafe { self.active[words].get().replace(spares) }
    }

    #[inline(never)]
    fn take_from_elsewhere(&self, words: usize) -> NonNull<u8> {
        let mut spares = self.reserve[words].take();
        if spares.is_empty() && Self::USES_SLABS {
            spares = self.depot.withdraw(words).unwrap_or_else(|| {
                let len = self.slab_len.get().min(self.list_len);
                self.slab_len.set(2 * len);
                self.depot.cut_slab(words, len)
            });
        }
        let spare = spares.pop();
        spares
            .iter()
            .rev()
            .take(LEAD)
            .for_each(|next| prefetch_to_write(next.as_ptr()));
        // The list that ran empty is kept for its capacity.
        self.reserve[words].set(self.replace_active(words, spares));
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
    pub(in crate::raw) unsafe fn give(&self, memory: NonNull<u8>, words: usize) {
        #[cfg(rainbarrel_check)]
        self.balance.add(u64::MAX);
        if CHECKING {
            // SAFETY: the caller's promise; without slabs it was allocated with this layout.
            return unsafe { canary::dealloc(memory.as_ptr(), Node::<T>::layout(words)) };
        }
        // SAFETY: as in `take`.
        let spares = unsafe { &mut *self.active[words].get() };
        if spares.len() == spares.capacity() {
            return self.give_to_full(memory, words);
        }
        spares.push(memory);
    }

    /// Never in a checking build, which sees to each node by itself.
    pub(in crate::raw) fn has_room_for(&self, count: usize, words: usize) -> bool {
        // SAFETY: as in `take`.
        let spares = unsafe { &*self.active[words].get() };
        !CHECKING && count <= spares.capacity() - spares.len()
    }

    /// # Safety
    /// As for [`Self::give`], and the iterator does not use the pool.
    pub(in crate::raw) unsafe fn give_all(
        &self,
        memory: impl Iterator<Item = NonNull<u8>>,
        words: usize,
    ) {
        // SAFETY: as in `take`.
        unsafe { &mut *self.active[words].get() }.extend(memory);
    }

    #[cold]
    #[inline(never)]
    fn give_to_full(&self, memory: NonNull<u8>, words: usize) {
        let mut spares = self.replace_active(words, Magazine::new());
        if spares.len() >= self.list_len {
            spares = self.reserve[words].replace(spares);
            if !spares.is_empty() {
                self.let_go(spares, words);
                spares = Magazine::with_capacity(self.list_len);
            }
        }
        spares.reserve_exact(
            spares
                .len()
                .max(FIRST_SLAB)
                .min(self.list_len - spares.len()),
        );
        spares.push(memory);
        self.replace_active(words, spares);
    }

    fn let_go(&self, spares: Magazine, words: usize) {
        if Self::USES_SLABS {
            // SAFETY: the list holds nodes of this map with these `words`.
            return unsafe { self.depot.deposit(spares, words) };
        }
        for memory in spares {
            // SAFETY: without slabs it was allocated with this layout.
            unsafe { alloc::dealloc(memory.as_ptr(), Node::<T>::layout(words)) };
        }
    }

    fn empty(&self, words: usize) {
        self.let_go(self.replace_active(words, Magazine::new()), words);
        self.let_go(self.reserve[words].take(), words);
    }

    /// Returns unused slabs to the allocator, if the map has shrunk enough to have some.
    pub(in crate::raw) fn trim(&self) {
        for words in (0..=MAX_WORDS).filter(|&words| self.depot.is_worth_trimming(words)) {
            self.empty(words);
            self.depot.trim(words, self.list_len);
        }
    }
}

impl<T: MapTypes> Drop for Pool<T> {
    fn drop(&mut self) {
        // Slabs go with the depot.
        if !Self::USES_SLABS {
            (0..=MAX_WORDS).for_each(|words| self.empty(words));
        }
    }
}
