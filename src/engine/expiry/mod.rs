//! Expiry: each entry's deadline, the index of timers over them, and reaping.

mod index;
pub(super) mod lifetimes;
pub(super) mod limits;
pub(super) mod reap;
mod timer;

pub(crate) use lifetimes::hard_deadline;
