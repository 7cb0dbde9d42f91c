//! A block of nodes of one size, with a list of those that are free.
//!
//! Slabs are aligned to their largest size, so a node's address leads to its slab. Any thread may
//! return a node. The one that returns the first puts the slab on a [`SlabStack`], and whoever
//! takes it off again may take its free nodes, or free it if they all are.

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
// Checking builds use no slabs, so these need not be the ones that a model sees.
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU32};

const ALIGN: usize = 8 << 10;
/// Leaves room for the allocator's own header, so that aligned slabs follow each other closely.
const MAX_BYTES: usize = ALIGN - 16;
/// One node in the high half of [`SlabHeader::free`].
const ONE_NODE: u32 = 1 << 16;

struct SlabHeader {
    /// The number of free nodes, over the offset of the first. Each holds the offset of the next.
    /// `AcqRel` changes pass the nodes' memory from one thread to another.
    free: AtomicU32,
    nodes: u16,
    bytes: u16,
    /// For the thread that has the slab, or the whole stack, in hand.
    below: *mut SlabHeader,
}

/// A slab that has free nodes and is on no stack. It must be used up by one of its methods.
#[must_use]
pub(super) struct Slab(NonNull<SlabHeader>);

/// What returning a node did to its slab.
pub(super) struct Returned {
    /// The slab, if this was its first free node.
    pub(super) to_stack: Option<Slab>,
    pub(super) is_unused: bool,
}

fn layout(bytes: usize) -> Layout {
    Layout::from_size_align(bytes, ALIGN).expect("a slab is small")
}

impl Slab {
    /// Allocates a slab of up to `most` pieces, and appends to `nodes` the address `offset` bytes
    /// into each. Returns its size.
    pub(super) fn allocate(
        piece: Layout,
        offset: usize,
        most: usize,
        nodes: &mut Vec<NonNull<u8>>,
    ) -> usize {
        // Keeps pieces of 32 or 64 bytes within one cache line each.
        let align = piece.align().max(1 << piece.size().trailing_zeros().min(6));
        let first = size_of::<SlabHeader>().next_multiple_of(align);
        let room = (MAX_BYTES - first) / piece.size();
        // A full slab leaves no gap before the next. glibc skips 8 KiB where one is too small to use.
        let (count, bytes) = match most < room {
            true => (most, first + most * piece.size()),
            false => (room, MAX_BYTES),
        };
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout(bytes)) })
            .unwrap_or_else(|| alloc::handle_alloc_error(layout(bytes)));
        let header = SlabHeader {
            free: AtomicU32::new(0),
            nodes: count as u16,
            bytes: bytes as u16,
            below: ptr::null_mut(),
        };
        // SAFETY: the header fits before the first piece.
        unsafe { start.cast().write(header) };
        let offsets = (0..count)
            .rev()
            .map(|index| first + index * piece.size() + offset);
        // SAFETY: each piece lies within the new slab.
        nodes.extend(offsets.map(|offset| unsafe { start.add(offset) }));
        bytes
    }

    /// # Safety
    /// `node` came from a slab, is unused, and is returned once.
    pub(super) unsafe fn return_node(node: NonNull<u8>) -> Returned {
        let offset = node.addr().get() % ALIGN;
        // SAFETY: a slab starts at the aligned address before each of its nodes.
        let header = unsafe { node.sub(offset) }.cast::<SlabHeader>();
        // SAFETY: the slab is not freed until the CAS below has returned this node.
        let (free, nodes) = unsafe { (&(*header.as_ptr()).free, (*header.as_ptr()).nodes) };
        let mut seen = free.load(Relaxed);
        loop {
            // SAFETY: the node is ours until then.
            unsafe { node.cast().write(seen as u16) };
            let new = (seen / ONE_NODE + 1) * ONE_NODE + offset as u32;
            match free.compare_exchange_weak(seen, new, AcqRel, Relaxed) {
                Ok(_) => break,
                Err(changed) => seen = changed,
            }
        }
        Returned {
            to_stack: (seen == 0).then_some(Self(header)),
            is_unused: seen / ONE_NODE + 1 == u32::from(nodes),
        }
    }

    fn free_list(&self) -> (&AtomicU32, u32) {
        let header = self.0.as_ptr();
        // SAFETY: only the holder of this handle frees the slab.
        unsafe { (&(*header).free, (*header).nodes.into()) }
    }

    /// Moves the free nodes to `nodes`. Returns whether those were all that the slab has.
    pub(super) fn take_nodes(self, nodes: &mut Vec<NonNull<u8>>) -> bool {
        let (free, total) = self.free_list();
        let taken = free.swap(0, AcqRel);
        let mut offset = taken as u16;
        for _ in 0..taken / ONE_NODE {
            // SAFETY: the offset is that of a free node, which keeps the slab allocated.
            let node = unsafe { self.0.cast::<u8>().add(offset.into()) };
            // SAFETY: `return_node` wrote this, and the swap made the node ours.
            offset = unsafe { node.cast().read() };
            nodes.push(node);
        }
        taken / ONE_NODE == total
    }

    /// Frees the slab if none of its nodes is in use, and returns its numbers of nodes and bytes.
    pub(super) fn free_if_unused(self) -> Result<(usize, usize), Self> {
        let (free, total) = self.free_list();
        if free.load(Acquire) / ONE_NODE != total {
            return Err(self);
        }
        // SAFETY: the slab is still allocated.
        let bytes = usize::from(unsafe { (*self.0.as_ptr()).bytes });
        // SAFETY: all its nodes are back, so nobody else can reach it. This is its layout.
        unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout(bytes)) };
        Ok((total as usize, bytes))
    }
}

/// A stack that is only ever taken whole, which rules out ABA. Every change is `AcqRel`, and
/// passes the slabs' `below` words on to the next holder.
#[derive(Default)]
pub(super) struct SlabStack(AtomicPtr<SlabHeader>);

impl SlabStack {
    pub(super) fn push(&self, slab: Slab) {
        _ = self.0.fetch_update(AcqRel, Relaxed, |top| {
            // SAFETY: the slab is ours until the CAS succeeds.
            unsafe { (*slab.0.as_ptr()).below = top };
            Some(slab.0.as_ptr())
        });
    }

    /// Passes slabs to `visit` while it returns true. Other threads find the stack empty meanwhile.
    pub(super) fn pop_while(&self, mut visit: impl FnMut(Slab) -> bool) {
        if self.is_empty() {
            return;
        }
        let mut rest = self.0.swap(ptr::null_mut(), AcqRel);
        while let Some(slab) = NonNull::new(rest) {
            // SAFETY: the swap made these slabs ours.
            rest = unsafe { (*slab.as_ptr()).below };
            if !visit(Slab(slab)) {
                break;
            }
        }
        if rest.is_null() {
            return;
        }
        // What was pushed meanwhile is short, so that is what is pushed again.
        let mut pushed = self.0.swap(rest, AcqRel);
        while let Some(slab) = NonNull::new(pushed) {
            // SAFETY: as above.
            pushed = unsafe { (*slab.as_ptr()).below };
            self.push(Slab(slab));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.load(Relaxed).is_null()
    }
}
