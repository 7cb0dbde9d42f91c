//! Small lock-free containers, and the processor's hints and clock. None knows of the table.

mod address;
mod atomic_arc;
pub(super) mod canary;
mod collector;
mod once_box;
mod pages;
mod prefetch;
mod queue;
mod scope;
mod skiplist;
mod stack;
mod takeable;
mod tsc;
mod zeroed;

pub(crate) use address::hash_address;
pub(crate) use atomic_arc::AtomicArc;
pub(crate) use collector::Unfreed;
pub(crate) use once_box::OnceBox;
pub(super) use pages::Pages;
pub(super) use prefetch::prefetch_owned;
pub(crate) use prefetch::{prefetch, prefetch_to_write};
pub(crate) use queue::{OpenQueue, Queue};
pub(crate) use scope::Scope;
pub(crate) use skiplist::SkipList;
pub(crate) use stack::Stack;
pub use takeable::Takeable;
pub(crate) use tsc::{kernel_uses_tsc, rdtsc};
pub(crate) use zeroed::zeroed_slice;
