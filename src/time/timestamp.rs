use std::ops::Add;
use std::time::{Duration, SystemTime};

/// The engine counts time in nanoseconds, and this many never pass.
pub(crate) const NEVER: i64 = i64::MAX;

#[inline]
pub(crate) fn nanos(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos()).unwrap_or(NEVER)
}

/// A point on a [`Clock`](crate::Clock): the time since its origin, to the nanosecond.
///
/// Arithmetic saturates. Anything from 292 years after the origin on is [`Timestamp::MAX`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub(crate) i64);

impl Timestamp {
    /// The clock's origin.
    pub const ZERO: Self = Self(0);
    /// As a deadline, never.
    pub const MAX: Self = Self(NEVER);

    /// Whole seconds since the origin: Unix time, on a [`SystemClock`](crate::SystemClock).
    pub fn from_secs(seconds: u64) -> Self {
        Self::from_duration(Duration::from_secs(seconds))
    }

    /// The point that lies `since_origin` after the origin.
    #[inline]
    pub fn from_duration(since_origin: Duration) -> Self {
        Self(nanos(since_origin))
    }

    /// The time since the origin.
    pub fn as_duration(self) -> Duration {
        self.saturating_duration_since(Self::ZERO)
    }

    /// The time since `earlier`, or zero if that is in fact later.
    pub fn saturating_duration_since(self, earlier: Self) -> Duration {
        Duration::from_nanos((self.0 - earlier.0).max(0) as u64)
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

/// The same point on a [`SystemClock`](crate::SystemClock). Times before 1970 become zero.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::from_duration(
            time.duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
        )
    }
}
