//! A map's slabs, and the spare nodes in them that no thread holds.

use super::node::{MAX_WORDS, Node};
use super::{OnceBox, Schema, Stack};
use crossbeam_epoch::{Atomic, Owned, pin};
use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ptr::NonNull;
// Checking builds use no slabs, so these need not be the shim's.
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

/// Keeps nodes of 32 or 64 bytes within one cache line each.
const SLAB_ALIGN: usize = 64;
/// Fewer returned nodes than this are not worth a trim.
const TRIM_NODES: usize = 256;

/// Unused pieces of node memory, each holding the address of the next. It owns them.
#[derive(Default)]
pub(super) struct Chain {
    first: Option<NonNull<u8>>,
    len: usize,
}

impl Chain {
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// # Safety
    /// `memory` is unused, fits a node, and stays allocated while it is in the chain.
    #[inline(always)]
    pub(super) unsafe fn push(&mut self, memory: NonNull<u8>) {
        // SAFETY: a node is large and aligned enough for a pointer.
        unsafe { memory.cast().write(self.first.replace(memory)) };
        self.len += 1;
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<NonNull<u8>> {
        let memory = self.first?;
        // SAFETY: `push` wrote the next one's address there.
        self.first = unsafe { memory.cast().read() };
        self.len -= 1;
        Some(memory)
    }
}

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
    chain: Chain,
    below: Atomic<Deposit>,
}

/// All that concerns nodes of one size. The counts are hints, so `Relaxed`.
#[derive(Default)]
struct Shelf {
    /// A stack. crossbeam's epochs keep an address from coming back while a thread looks at it.
    /// `AcqRel` swaps pass each chain's memory from one thread to the next.
    top: Atomic<Deposit>,
    slabs: Stack<Slab>,
    nodes: AtomicUsize,
    spare: AtomicUsize,
    returned_since_trim: AtomicUsize,
}

impl Shelf {
    fn push(&self, chain: Chain) {
        self.spare.fetch_add(chain.len, Relaxed);
        let (mut deposit, pin) = (
            Owned::new(Deposit {
                chain,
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

    fn pop(&self) -> Option<Chain> {
        let pin = &pin();
        loop {
            let top = self.top.load(Acquire, pin);
            // SAFETY: the pin keeps a deposit that was in the stack.
            let Deposit { chain, below } = unsafe { top.as_ref() }?;
            if self
                .top
                .compare_exchange(top, below.load(Relaxed, pin), AcqRel, Acquire, pin)
                .is_ok()
            {
                // The swap made the chain ours; a `Chain` frees nothing when the deposit goes.
                let chain = Chain { ..*chain };
                // SAFETY: the deposit has left the stack, through this swap alone.
                unsafe { pin.defer_destroy(top) };
                self.spare.fetch_sub(chain.len, Relaxed);
                return Some(chain);
            }
        }
    }
}

impl Drop for Shelf {
    fn drop(&mut self) {
        let mut top = std::mem::take(&mut self.top);
        // SAFETY: nothing is shared any more, and the stack owns its deposits.
        while let Some(deposit) = unsafe { top.try_into_owned() } {
            top = deposit.into_box().below;
        }
    }
}

pub(super) struct Depot<T: Schema> {
    shelves: [OnceBox<Shelf>; MAX_WORDS + 1],
    serves: PhantomData<fn() -> T>,
}

// SAFETY: the depot holds only raw memory, and passes each piece to one thread at a time.
unsafe impl<T: Schema> Send for Depot<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Schema> Sync for Depot<T> {}

impl<T: Schema> Depot<T> {
    pub(super) fn new() -> Self {
        Self {
            shelves: Default::default(),
            serves: PhantomData,
        }
    }

    fn shelf(&self, words: usize) -> &Shelf {
        self.shelves[words].get_or_init(Shelf::default)
    }

    pub(super) fn withdraw(&self, words: usize) -> Option<Chain> {
        let shelf = self.shelf(words);
        // Spares a cache that only grows from joining crossbeam's epochs.
        (shelf.spare.load(Relaxed) > 0).then(|| shelf.pop())?
    }

    /// # Safety
    /// The chain's nodes were cut by this depot, for this many `words`.
    pub(super) unsafe fn deposit(&self, chain: Chain, words: usize) {
        if chain.len > 0 {
            self.shelf(words)
                .returned_since_trim
                .fetch_add(chain.len, Relaxed);
            self.shelf(words).push(chain);
        }
    }

    /// `len` new nodes, at least one, which are valid while the depot lives or until deposited.
    pub(super) fn cut_slab(&self, words: usize, len: usize) -> Chain {
        let node = Node::<T>::layout(words).pad_to_align();
        let layout =
            Layout::from_size_align(node.size() * len.max(1), node.align().max(SLAB_ALIGN));
        let layout = layout.expect("a slab is small");
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) })
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        let mut chain = Chain::default();
        for offset in (0..layout.size()).step_by(node.size()).rev() {
            // SAFETY: each piece lies within the new slab, and is pushed once.
            unsafe { chain.push(start.add(offset)) };
        }
        self.shelf(words).slabs.push(Slab { start, layout });
        self.shelf(words).nodes.fetch_add(chain.len, Relaxed);
        chain
    }

    /// Trimming sorts the spare nodes, so enough must have come back to pay for that.
    pub(super) fn is_worth_trimming(&self, words: usize) -> bool {
        self.shelves[words].get().is_some_and(|shelf| {
            let (nodes, spare) = (shelf.nodes.load(Relaxed), shelf.spare.load(Relaxed));
            let in_use = nodes.saturating_sub(spare);
            spare >= nodes / 4
                && shelf.returned_since_trim.load(Relaxed) >= TRIM_NODES.max(in_use / 2)
        })
    }

    /// Frees each slab whose nodes are all in the depot. Other threads go on meanwhile, with new
    /// slabs if need be.
    pub(super) fn trim(&self, words: usize, chain_len: usize) {
        let (shelf, node_size) = (
            self.shelf(words),
            Node::<T>::layout(words).pad_to_align().size(),
        );
        shelf.returned_since_trim.store(0, Relaxed);
        let mut spares = Vec::new();
        while let Some(mut chain) = shelf.pop() {
            spares.extend(std::iter::from_fn(|| chain.pop()));
        }
        spares.sort_unstable();
        let mut slabs = shelf.slabs.take_all();
        slabs.sort_unstable_by_key(|slab| slab.start);

        let mut kept = Vec::new();
        let mut rest = &spares[..];
        for slab in slabs {
            let (start, size) = (slab.start.addr().get(), slab.layout.size());
            // Spares before this slab belong to one that another trimmer has in hand.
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
        for nodes in kept.chunks(chain_len).rev() {
            let mut chain = Chain::default();
            // SAFETY: these came out of the depot above, and their slabs were not freed.
            nodes
                .iter()
                .rev()
                .for_each(|&memory| unsafe { chain.push(memory) });
            shelf.push(chain);
        }
    }
}
