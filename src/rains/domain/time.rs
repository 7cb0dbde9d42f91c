//! Whole seconds, and windows of them.

/// Whole seconds since the Unix epoch. Every value is legal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixTime(pub u64);

impl UnixTime {
    /// A time that never comes.
    pub const MAX: Self = Self(u64::MAX);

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
