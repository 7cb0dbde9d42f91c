//! The default clock.

use super::counter::Anchor;
use super::{Clock, NEVER, Timestamp, nanos};
use crate::raw::{kernel_uses_tsc, rdtsc};
use std::fmt;
use std::sync::LazyLock;
#[cfg(not(all(target_family = "wasm", target_os = "unknown")))]
use std::time::Instant;
#[cfg(all(target_family = "wasm", target_os = "unknown"))]
use web_time::Instant;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
static ANCHOR: Anchor = Anchor::new();

/// The default clock: the one behind [`Instant`], from an origin that a whole process shares.
///
/// Where Linux on x86-64 keeps time by the processor's time-stamp counter, most readings use that
/// directly. They stay within 20 µs of `Instant` and never drift from it, even if the counter jumps.
///
/// On Linux and macOS this clock stands still while the machine is suspended, so an entry has as
/// long to live afterwards as before. To count that time, use [`SystemClock`](crate::SystemClock).
#[derive(Clone)]
pub struct MonotonicClock {
    pub(super) uses_counter: bool,
}

impl MonotonicClock {
    /// The first call in a process sets the origin. No call waits for a calibration.
    pub fn new() -> Self {
        LazyLock::force(&ORIGIN);
        Self {
            uses_counter: kernel_uses_tsc(),
        }
    }
}

fn system_now() -> i64 {
    Timestamp::from(Instant::now()).0
}

/// At most a few milliseconds after [`counter_now`], unless the system must be asked.
#[inline(always)]
pub(super) fn counter_upper_bound() -> Option<i64> {
    ANCHOR.upper_bound(rdtsc())
}

#[inline(always)]
pub(super) fn counter_now() -> i64 {
    #[cold]
    fn renew() -> i64 {
        ANCHOR.renew(rdtsc, system_now)
    }
    ANCHOR.extrapolate(rdtsc()).unwrap_or_else(renew)
}

impl Default for MonotonicClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for MonotonicClock {
    #[inline]
    fn now(&self) -> Timestamp {
        Timestamp(match self.uses_counter {
            true => counter_now(),
            false => system_now(),
        })
    }
}

impl fmt::Debug for MonotonicClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MonotonicClock").field(&self.now()).finish()
    }
}

/// The same point on the default clock, [`MonotonicClock`]. Times before its origin become zero.
///
/// ```
/// use rainbarrel::{Cache, Timestamp};
/// use std::time::{Duration, Instant};
///
/// let cache = Cache::new(100);
/// let valid_until = Instant::now() + Duration::from_secs(60);
/// cache.insert_with_deadline("example.ch.", 7, valid_until.into());
/// assert_eq!(Timestamp::from(valid_until).to_instant(), Some(valid_until));
/// ```
impl From<Instant> for Timestamp {
    fn from(instant: Instant) -> Self {
        Self(nanos(instant.saturating_duration_since(*ORIGIN)))
    }
}

impl Timestamp {
    /// The `Instant` of a point on the default clock, [`MonotonicClock`], or `None` for one that
    /// never comes.
    pub fn to_instant(self) -> Option<Instant> {
        (self.0 != NEVER).then(|| ORIGIN.checked_add(self.as_duration()))?
    }
}
