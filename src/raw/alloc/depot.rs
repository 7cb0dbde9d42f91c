//! Where threads get nodes when their magazines run empty, and leave those they have too many of.

use super::slab::{Slab, SlabStack};
use crate::raw::table::node::{MAX_WORDS, NodeLayout};
use crate::raw::util::{OnceBox, canary};
use crate::sync::CHECKING;
use std::alloc;
use std::ptr::NonNull;
// Checking builds use no slabs, so these need not be the ones that a model sees.
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

const MAX_SLAB_NODE: usize = 96;
/// Slabs double from this many nodes, so that a small cache stays small.
const FIRST_SLAB: usize = 4;
/// A refill stops at this many nodes.
const REFILL: usize = 32;
/// Free nodes that take fewer bytes than this are not worth compacting.
const SPARSE_BYTES: isize = 64 << 10;

/// The slabs of nodes of one size. The counts are hints that may lag, so `Relaxed`.
#[derive(Default)]
struct SizeClass {
    /// The slabs with free nodes. A sweep moves them from the current stack to the other.
    stacks: [SlabStack; 2],
    current: AtomicBool,
    stacked_slabs: AtomicIsize,
    unused_slabs: AtomicIsize,
    free_nodes: AtomicIsize,
    bytes: AtomicIsize,
}

impl SizeClass {
    /// The stack that a sweep takes from, and the one that it fills.
    fn stacks(&self) -> (&SlabStack, &SlabStack) {
        let current = usize::from(self.current.load(Relaxed));
        (&self.stacks[current], &self.stacks[1 - current])
    }

    /// Looks at up to `budget` slabs, and frees those that are unused.
    fn sweep(&self, mut budget: usize) {
        if self.stacks().0.is_empty() {
            self.current.fetch_not(Relaxed);
        }
        let (unswept, swept) = self.stacks();
        unswept.pop_while(|slab| {
            match slab.free_if_unused() {
                Ok((nodes, bytes)) => {
                    self.stacked_slabs.fetch_sub(1, Relaxed);
                    self.unused_slabs.fetch_sub(1, Relaxed);
                    self.free_nodes.fetch_sub(nodes as isize, Relaxed);
                    self.bytes.fetch_sub(bytes as isize, Relaxed);
                }
                Err(slab) => swept.push(slab),
            }
            budget -= 1;
            budget > 0
        });
    }
}

pub(crate) struct Depot {
    layout: NodeLayout,
    classes: [OnceBox<SizeClass>; MAX_WORDS + 1],
}

impl Depot {
    pub(crate) fn new(layout: NodeLayout) -> Self {
        Self {
            layout,
            classes: Default::default(),
        }
    }

    /// Checking builds free each node by itself, so that sanitizers see it.
    fn uses_slabs(&self) -> bool {
        !CHECKING && self.layout.size() <= MAX_SLAB_NODE
    }

    fn classes(&self) -> impl Iterator<Item = (usize, &SizeClass)> {
        (self.classes.iter().enumerate()).filter_map(|(words, class)| Some((words, class.get()?)))
    }

    /// Appends to the empty `nodes` at least one unused node with this many extra words.
    pub(super) fn refill(&self, words: usize, nodes: &mut Vec<NonNull<u8>>) {
        let (piece, offset) = self.layout.with_words(words);
        if !self.uses_slabs() {
            // SAFETY: a node's size is never zero.
            let start = NonNull::new(unsafe { alloc::alloc(piece) })
                .unwrap_or_else(|| alloc::handle_alloc_error(piece));
            // SAFETY: the offset is within the allocation.
            return nodes.push(unsafe { start.add(offset) });
        }
        let class = self.classes[words].get_or_init(SizeClass::default);
        let mut take = |slab: Slab| {
            if slab.take_nodes(nodes) {
                class.unused_slabs.fetch_sub(1, Relaxed);
            }
            class.stacked_slabs.fetch_sub(1, Relaxed);
            nodes.len() < REFILL
        };
        let (unswept, swept) = class.stacks();
        (if swept.is_empty() { unswept } else { swept }).pop_while(&mut take);
        class.free_nodes.fetch_sub(nodes.len() as isize, Relaxed);
        if nodes.is_empty() {
            let so_far = class.bytes.load(Relaxed) as usize / piece.size();
            let bytes = Slab::allocate(piece, offset, so_far.max(FIRST_SLAB), nodes);
            class.bytes.fetch_add(bytes as isize, Relaxed);
        }
    }

    /// # Safety
    /// The nodes came from [`Self::refill`] with these `words`, and are not used again.
    pub(crate) unsafe fn take_back(&self, words: usize, nodes: &[NonNull<u8>]) {
        let Some(class) = self.classes[words].get() else {
            let (piece, offset) = self.layout.with_words(words);
            for node in nodes {
                // SAFETY: without slabs, this is where its allocation starts, and its layout.
                unsafe { canary::dealloc(node.as_ptr().sub(offset), piece) };
            }
            return;
        };
        class.free_nodes.fetch_add(nodes.len() as isize, Relaxed);
        for &node in nodes {
            // SAFETY: the caller's promise; a class exists only where nodes come from slabs.
            let returned = unsafe { Slab::return_node(node) };
            if returned.is_unused {
                class.unused_slabs.fetch_add(1, Relaxed);
            }
            if let Some(slab) = returned.to_stack {
                class.stacked_slabs.fetch_add(1, Relaxed);
                class.stacks().1.push(slab);
            }
        }
    }

    /// Whether the slabs are mostly empty. Nodes that threads keep recycling then hold whole slabs.
    pub(crate) fn is_sparse(&self) -> bool {
        self.classes().any(|(words, class)| {
            let size = self.layout.with_words(words).0.size() as isize;
            let free = class.free_nodes.load(Relaxed) * size;
            free > SPARSE_BYTES && free > class.bytes.load(Relaxed) / 4 * 3
        })
    }

    /// Frees some unused slabs, if there are enough to be worth looking for.
    pub(crate) fn sweep_some(&self) {
        const BUDGET: usize = 64;
        for (_, class) in self.classes() {
            if class.unused_slabs.load(Relaxed) > 2 + class.stacked_slabs.load(Relaxed) / 16 {
                class.sweep(BUDGET);
            }
        }
    }

    /// Frees every unused slab.
    pub(crate) fn sweep_all(&self) {
        for (_, class) in self.classes() {
            for _ in 0..class.stacks.len() {
                if class.unused_slabs.load(Relaxed) > 0 {
                    class.sweep(usize::MAX);
                }
            }
        }
    }

    /// The size of all slabs, or `None` if nodes are allocated one by one.
    pub(crate) fn slab_bytes(&self) -> Option<u64> {
        let bytes = self
            .classes()
            .map(|(_, class)| class.bytes.load(Relaxed).max(0) as u64);
        self.uses_slabs().then(|| bytes.sum())
    }
}

impl Drop for Depot {
    fn drop(&mut self) {
        self.sweep_all();
    }
}
