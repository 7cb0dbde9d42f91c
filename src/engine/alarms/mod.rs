//! Raising and clearing alarms, once for each crossing.
//!
//! Whoever flips a latch queues the alarm on its own thread, and delivers it after its write.

pub(super) mod cache_wide;
pub(super) mod latch;
pub(super) mod log;
pub(super) mod queue;
