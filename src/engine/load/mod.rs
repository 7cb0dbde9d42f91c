//! Loading on a miss, with one loader for each key.
//!
//! A load of an absent key links a *pending* node, and completes that in place (`turn`, `running`).
//! Callers who wait for it bring a `flight` of their own, and leave it in a table of `waiters`.
//! A load over a stale value, or a refresh, attaches a `claim` to the key's entry instead. Either
//! way, any write to the key ends the load's hold in the same CAS, and its result is then not stored.
//! The entry API always makes claims (`acquire`), and its computes queue in `key_locks` first.

pub(crate) mod acquire;
pub(crate) mod blocking;
pub(super) mod claim;
pub(crate) mod claimed;
pub(super) mod count;
mod flight;
pub(crate) mod future;
pub(crate) mod key_locks;
pub(crate) mod park;
mod pending;
pub(super) mod purges;
pub(crate) mod retain;
mod running;
pub(crate) mod stale;
mod turn;
pub(super) mod waiters;
