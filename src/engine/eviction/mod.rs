//! Choosing victims: a CLOCK hand for each segment, and by default probation in front of it.
//!
//! Everything here is a hint, so all atomics are `Relaxed`: a race can only lose a hint, and the
//! hand can take any entry that the hints have lost.

mod hand;
mod history;
pub(super) mod local;
pub(super) mod policy;
mod probation;
mod stripes;
