//! Loading on a miss, with one loader for each key.
//!
//! A load of an absent key links a *pending* node, and completes that in place (`turn`, `running`).
//! Callers who wait for it bring a `flight` of their own, and leave it in a table of `waiters`.
//! A load over a stale value, or a refresh, attaches a `claim` to the key's entry instead. Either
//! way, any write to the key ends the load's hold in the same CAS, and its result is then not stored.

pub(crate) mod blocking;
pub(super) mod claim;
pub(crate) mod claimed;
pub(super) mod count;
mod flight;
pub(crate) mod future;
mod pending;
mod running;
pub(crate) mod stale;
mod turn;
pub(super) mod waiters;
