//! The private core, and the only place with `unsafe`. Its interface is safe.
//!
//! A [`Map`] is one linked list in hash order, with shortcuts into it (`buckets`). The rules that
//! all of this module relies on:
//!
//! 1. A node's key, value, hash and shape never change once it is linked.
//! 2. A node leaves the map when its `next` word is marked. That word never changes again, and
//!    the thread that marked it owns the node.
//! 3. The owner makes sure that the node is unlinked, and only then retires it, once.
//! 4. Nodes are reached only under a [`Guard`]. A retired node is freed after every guard that
//!    could have reached it has ended (`epoch`).
//! 5. Every load and compare-and-swap of a link is `SeqCst`. The swap releases the node that it
//!    links, to the loads that acquire it. The total order lets the engine reason "either I see
//!    your entry or you see my counter". On x86-64 and AArch64 it costs nothing more.

#![allow(unsafe_code)]

mod alloc;
mod reclaim;
mod table;
mod util;

pub(crate) use reclaim::backlog::ReclaimLimits;
pub(crate) use reclaim::guard::{Guard, Outside};
pub(crate) use reclaim::thread_id::thread_token;
pub(crate) use table::entry::{Entry, OwnedNode, Unlinked};
pub(crate) use table::list::{Position, Put};
pub(crate) use table::map::{HashRange, Map};
pub(crate) use table::node::Attributes;
pub(crate) use util::atomic_arc::AtomicArc;
pub(crate) use util::memory::{OnceBox, Versions, prefetch, prefetch_to_write, zeroed_slice};
pub(crate) use util::queue::Queue;
pub(crate) use util::stack::Stack;
pub use util::takeable::Takeable;
pub(crate) use util::tsc::rdtsc;

/// The types that one [`Map`] is made of.
pub(crate) trait MapTypes: Sized {
    type Key;
    type Value;
    /// What a node may carry besides its value.
    type Attachment;
    /// Why a node was removed, for [`Unlinked::announce`].
    type Cause: Copy + Send;
    /// Per-thread state that every thread may read.
    type Shared: Default + Send + Sync;
    /// Per-thread state that only its thread touches.
    type Private: Default;
}

/// Runs user code whose panic must not interrupt the cache's own work.
pub(crate) fn catch_and_log(what: &'static str, user_code: impl FnOnce()) {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    if let Err(payload) = catch_unwind(AssertUnwindSafe(user_code)) {
        // The subscriber and the payload's `Drop` are user code too.
        let report = AssertUnwindSafe(move || {
            tracing::error!(target: "rainbarrel", "{what} panicked; the cache carries on");
            drop(payload);
        });
        if let Err(second) = catch_unwind(report) {
            std::mem::forget(second);
        }
    }
}
