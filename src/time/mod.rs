//! Clocks, and points in time on them.

#![forbid(unsafe_code)]

mod clock;
mod counter;
mod monotonic;
mod source;
mod timestamp;

pub use clock::{Clock, CoarseClock, ManualClock, SystemClock};
pub use monotonic::MonotonicClock;
pub(crate) use source::TimeSource;
pub use timestamp::Timestamp;
pub(crate) use timestamp::{NEVER, nanos};
