//! The memory of nodes: each thread's magazines, over a depot of slabs.
//!
//! This follows Bonwick's magazines and slabs. Small nodes are cut from slabs, which packs a third
//! more of them into the processor's caches than the system allocator does. Large nodes are
//! allocated one by one. Nodes with the same number of extra words form a size class.

mod depot;
mod magazines;
mod slab;

pub(super) use depot::Depot;
pub(super) use magazines::Magazines;
