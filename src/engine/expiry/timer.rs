//! The unit of the expiry index.

use crate::raw::HashRange;
use crate::sync::AtomicBool;

/// A note that something in `range` may have to be reaped from `deadline` on.
pub(super) struct Timer {
    pub(super) deadline: i64,
    /// Makes the timer's key unique.
    pub(super) serial: i64,
    pub(super) range: HashRange,
    /// The depth of the chunks that it was made for.
    pub(super) depth: u32,
    /// Set before its range is scanned. It then no longer covers new entries.
    pub(super) is_started: AtomicBool,
}

impl Timer {
    /// Orders the timers of a segment.
    pub(super) fn key(&self) -> (i64, i64) {
        (self.deadline, self.serial)
    }
}
