//! Clocks, and points in time on them.

#![forbid(unsafe_code)]

mod clock;
mod source;
mod timestamp;

pub use clock::{Clock, CoarseClock, ManualClock, MonotonicClock, SystemClock};
pub(crate) use source::TimeSource;
pub use timestamp::Timestamp;
pub(crate) use timestamp::{NEVER, nanos};
