//! Choosing victims: a CLOCK hand for each segment, by default with probation in front of it.
//! The policies that compare entries take their samples from the same hands.
//!
//! All but the summary is a hint, so its atomics are `Relaxed`: a race can only lose a hint, and the
//! hand can take any entry that the hints have lost.

mod bitmap;
pub(super) mod hand;
mod heavy;
mod history;
pub(super) mod local;
pub(super) mod policy;
mod probation;
pub(super) mod recency;
mod sampling;
mod stripes;
pub(super) mod summary;
