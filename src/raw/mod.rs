//! The private core, and the only place with `unsafe`. Its interface is safe.
//!
//! | Folder | Job |
//! |---|---|
//! | `table` | A hash table that is one linked list in hash order, and the handles to its nodes |
//! | `reclaim` | Deciding when a node that has left the table can be dropped and freed |
//! | `alloc` | The memory of nodes |
//! | `util` | Small containers that the others and the engine share |
//!
//! The rules that all of the core relies on:
//!
//! 1. A node's key, hash and layout flags never change once it is in the table. Nor does its value,
//!    which a pending node gets later.
//! 2. A node leaves the table when its `next` word is marked. That word never changes again, and
//!    the thread that marked it owns the node. A pending node stays its maker's.
//! 3. The owner makes sure that the node is unlinked, and only then retires it, once.
//! 4. Any other thread touches a node only while one of its hazard pointers names it. It sets the
//!    pointer, and then checks that the epoch has not changed since its search began.
//! 5. Every load and compare-and-swap (CAS) of a link is `SeqCst`. The CAS releases the node that
//!    it links, to the loads that acquire it. The total order lets the engine reason "either I see
//!    your entry or you see my counter". On x86-64 and AArch64 it costs nothing more.

#![allow(unsafe_code)]

mod alloc;
mod reclaim;
mod table;
mod util;

pub(crate) use reclaim::{Backlog, ReclaimConfig, thread_token};
pub(crate) use table::{
    Attributes, DirectReader, Entry, EpochCell, Found, Guard, HashRange, Held, HeldRef, Item,
    Lender, Map, MapTypes, OwnedGuard, OwnedNode, Owner, Pending, Position, Protected, Put, Reader,
    Resized, Search, Shape, SharedShape, Table, TypedGuard, Unlinked, pending_hashes,
    remove_all_pending,
};
pub use util::Takeable;
pub(crate) use util::{
    AtomicArc, OnceBox, OpenQueue, Queue, Scope, SkipList, Stack, Unfreed, hash_address,
    kernel_uses_tsc, prefetch, prefetch_to_write, rdtsc, zeroed_slice,
};

/// Runs user code whose panic must not interrupt the cache's own work.
#[inline(always)]
pub(crate) fn run_user_code(what: &'static str, user_code: impl FnOnce()) {
    #[cold]
    fn after_panic(what: &str, payload: Box<dyn std::any::Any + Send>) {
        let log = || tracing::error!(target: "rainbarrel", "{what} panicked; the cache carries on");
        crate::unwind::log_and_drop(log, payload);
    }
    if let Err(payload) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(user_code)) {
        after_panic(what, payload);
    }
}
