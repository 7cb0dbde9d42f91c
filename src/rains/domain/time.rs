//! Whole seconds, and windows of them.

use std::time::UNIX_EPOCH;

/// Whole seconds since the Unix epoch. Every value is legal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixTime(pub u64);

impl UnixTime {
    /// A time that never comes.
    pub const MAX: Self = Self(u64::MAX);

    /// The system's time.
    ///
    /// On Linux this mostly reads the kernel's coarse clock, which is several times cheaper than
    /// the exact one and lags it by a tick. Near the end of a second it reads the exact one.
    #[inline]
    pub fn now() -> Self {
        #[cfg(all(target_os = "linux", not(miri)))]
        {
            use rustix::time::{ClockId, clock_gettime};
            // A tick is 10 ms at most.
            let coarse = clock_gettime(ClockId::RealtimeCoarse);
            if coarse.tv_nsec < 960_000_000 {
                return Self(coarse.tv_sec.try_into().unwrap_or(0));
            }
        }
        Self(UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs()))
    }

    /// `seconds` later, or [`MAX`](Self::MAX).
    #[must_use]
    pub const fn plus_secs(self, seconds: u64) -> Self {
        Self(self.0.saturating_add(seconds))
    }
}

/// A half-open window: valid while `since <= now < until`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Validity {
    /// The first valid second.
    pub since: UnixTime,
    /// The first second that is no longer valid.
    pub until: UnixTime,
}

impl Validity {
    /// The window from `since` up to, but without, `until`.
    pub const fn new(since: UnixTime, until: UnixTime) -> Self {
        Self { since, until }
    }

    /// Whether the window holds no second at all.
    pub fn is_empty(self) -> bool {
        self.since >= self.until
    }

    /// Whether `now` lies in the window.
    pub fn contains(self, now: UnixTime) -> bool {
        self.since <= now && now < self.until
    }

    /// Whether the two windows share a second.
    pub fn overlaps(self, other: Self) -> bool {
        self.since.max(other.since) < self.until.min(other.until)
    }
}
