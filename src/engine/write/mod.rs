//! The calls that change one key.
//!
//! An insert makes a node (`attributes`), finds its position (`insert`), reserves what eviction
//! cannot undo, links the node and accounts for it (`commit`), and then makes room for it (`room`).
//! `fast` does the two most common inserts without a transaction.

pub(super) mod attributes;
pub(super) mod commit;
pub(crate) mod compute;
pub(crate) mod fast;
pub(crate) mod insert;
pub(crate) mod remove;
pub(super) mod room;
mod watch;
