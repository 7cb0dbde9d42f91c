//! Expiry: each entry's deadline, the index over them, and reaping.

mod index;
mod lifetimes;
mod reap;
mod timers;

pub(super) use index::Index;
pub(super) use lifetimes::Lifetimes;
pub(crate) use lifetimes::{Freshness, hard_deadline};
