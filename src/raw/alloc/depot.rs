//! A map's slabs, and the spare nodes in them that no thread holds.

use crate::raw::table::node::{MAX_WORDS, Node};
use crate::raw::{MapTypes, OnceBox, Stack};
use crossbeam_epoch::{Atomic, Owned, pin};
use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
// Checking builds use no slabs, so these need not be the shim's.
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

/// Keeps nodes of 32 or 64 bytes within one cache line each.
const SLAB_ALIGN: usize = 64;
/// Fewer returned nodes than this are not worth a trim.
const TRIM_NODES: usize = 256;

/// Unused pieces of node memory. They are listed apart from themselves, so that freeing a node
/// does not touch it, and those that are used next can be prefetched.
pub(in crate::raw) type Magazine = Vec<NonNull<u8>>;

struct Slab {
    start: NonNull<u8>,
    layout: Layout,
}

impl Drop for Slab {
    fn drop(&mut self) {
        // SAFETY: allocated with this layout. A slab is dropped only when all its nodes are spare.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) };
    }
}

struct Deposit {
    /// Taken by the thread that pops the deposit.
    spares: ManuallyDrop<Magazine>,
    below: Atomic<Deposit>,
}

/// All that concerns nodes of one size. The counts are hints, so `Relaxed`.
#[derive(Default)]
struct Shelf {
    /// A stack. crossbeam's epochs keep an address from coming back while a thread looks at it.
    /// `AcqRel` swaps pass each list's memory from one thread to the next.
    top: Atomic<Deposit>,
    slabs: Stack<Slab>,
    nodes: AtomicUsize,
    spare: AtomicUsize,
    returned_since_trim: AtomicUsize,
}

impl Shelf {
    fn push(&self, spares: Magazine) {
        self.spare.fetch_add(spares.len(), Relaxed);
        let (mut deposit, pin) = (
            Owned::new(Deposit {
                spares: ManuallyDrop::new(spares),
                below: Atomic::null(),
            }),
            &pin(),
        );
        loop {
            let top = self.top.load(Acquire, pin);
            deposit.below.store(top, Relaxed);
            match self
                .top
                .compare_exchange(top, deposit, AcqRel, Acquire, pin)
            {
                Ok(_) => return,
                Err(failed) => deposit = failed.new,
            }
        }
    }

    fn pop(&self) -> Option<Magazine> {
        let pin = &pin();
        loop {
            let top = self.top.load(Acquire, pin);
            // SAFETY: the pin keeps a deposit that was in the stack.
            let Deposit { spares, below } = unsafe { top.as_ref() }?;
            if self
                .top
                .compare_exchange(top, below.load(Relaxed, pin), AcqRel, Acquire, pin)
                .is_ok()
            {
                // SAFETY: the swap made the list ours, and the deposit does not drop it.
                let spares = ManuallyDrop::into_inner(unsafe { std::ptr::read(spares) });
                // SAFETY: the deposit has left the stack, through this swap alone.
                unsafe { pin.defer_destroy(top) };
                self.spare.fetch_sub(spares.len(), Relaxed);
                return Some(spares);
            }
        }
    }
}

impl Drop for Shelf {
    fn drop(&mut self) {
        let mut top = std::mem::take(&mut self.top);
        // SAFETY: nothing is shared any more, and the stack owns its deposits.
        while let Some(deposit) = unsafe { top.try_into_owned() } {
            let Deposit { spares, below } = *deposit.into_box();
            drop(ManuallyDrop::into_inner(spares));
            top = below;
        }
    }
}

pub(in crate::raw) struct Depot<T: MapTypes> {
    shelves: [OnceBox<Shelf>; MAX_WORDS + 1],
    serves: PhantomData<fn() -> T>,
}

// SAFETY: the depot holds only raw memory, and passes each piece to one thread at a time.
unsafe impl<T: MapTypes> Send for Depot<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: MapTypes> Sync for Depot<T> {}

impl<T: MapTypes> Depot<T> {
    pub(in crate::raw) fn new() -> Self {
        Self {
            shelves: Default::default(),
            serves: PhantomData,
        }
    }

    fn shelf(&self, words: usize) -> &Shelf {
        self.shelves[words].get_or_init(Shelf::default)
    }

    pub(in crate::raw) fn withdraw(&self, words: usize) -> Option<Magazine> {
        let shelf = self.shelf(words);
        // Magazine a cache that only grows from joining crossbeam's epochs.
        (shelf.spare.load(Relaxed) > 0).then(|| shelf.pop())?
    }

    /// # Safety
    /// The nodes were cut by this depot, for this many `words`.
    pub(in crate::raw) unsafe fn deposit(&self, spares: Magazine, words: usize) {
        if !spares.is_empty() {
            self.shelf(words)
                .returned_since_trim
                .fetch_add(spares.len(), Relaxed);
            self.shelf(words).push(spares);
        }
    }

    /// `len` new nodes, at least one, which are valid while the depot lives or until deposited.
    pub(in crate::raw) fn cut_slab(&self, words: usize, len: usize) -> Magazine {
        let node = Node::<T>::layout(words).pad_to_align();
        let layout =
            Layout::from_size_align(node.size() * len.max(1), node.align().max(SLAB_ALIGN));
        let layout = layout.expect("a slab is small");
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) })
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        let offsets = (0..layout.size()).step_by(node.size()).rev();
        // SAFETY: each piece lies within the new slab.
        let spares: Magazine = offsets.map(|offset| unsafe { start.add(offset) }).collect();
        self.shelf(words).slabs.push(Slab { start, layout });
        self.shelf(words).nodes.fetch_add(spares.len(), Relaxed);
        spares
    }

    /// Trimming sorts the spare nodes, so enough must have come back to pay for that.
    pub(in crate::raw) fn is_worth_trimming(&self, words: usize) -> bool {
        self.shelves[words].get().is_some_and(|shelf| {
            let (nodes, spare) = (shelf.nodes.load(Relaxed), shelf.spare.load(Relaxed));
            let in_use = nodes.saturating_sub(spare);
            spare >= nodes / 4
                && shelf.returned_since_trim.load(Relaxed) >= TRIM_NODES.max(in_use / 2)
        })
    }

    /// Frees each slab whose nodes are all in the depot. Other threads go on meanwhile, with new
    /// slabs if need be.
    pub(in crate::raw) fn trim(&self, words: usize, list_len: usize) {
        let (shelf, node_size) = (
            self.shelf(words),
            Node::<T>::layout(words).pad_to_align().size(),
        );
        shelf.returned_since_trim.store(0, Relaxed);
        let mut spares = Vec::new();
        spares.extend(std::iter::from_fn(|| shelf.pop()).flatten());
        spares.sort_unstable();
        let mut slabs = shelf.slabs.take_all();
        slabs.sort_unstable_by_key(|slab| slab.start);

        let mut kept = Vec::new();
        let mut rest = &spares[..];
        for slab in slabs {
            let (start, size) = (slab.start.addr().get(), slab.layout.size());
            // Magazine before this slab belong to one that another trimmer has in hand.
            let (before, from_start) =
                rest.split_at(rest.partition_point(|spare| spare.addr().get() < start));
            let (within, after) = from_start
                .split_at(from_start.partition_point(|spare| spare.addr().get() < start + size));
            kept.extend_from_slice(before);
            rest = after;
            if within.len() == size / node_size {
                shelf.nodes.fetch_sub(within.len(), Relaxed);
                drop(slab);
            } else {
                kept.extend_from_slice(within);
                shelf.slabs.push(slab);
            }
        }
        kept.extend_from_slice(rest);
        for nodes in kept.chunks(list_len).rev() {
            shelf.push(nodes.iter().rev().copied().collect());
        }
    }
}
