//! What the caches get from the server besides their configuration.

use std::fmt;
use std::sync::Arc;

use super::event::Reporter;
use super::{Event, UnixTime};
use crate::{Clock, SystemClock, Timestamp};

/// The clock that the caches read, and the callback that hears their [`Event`]s.
#[derive(Clone)]
pub struct Environment {
    clock: SharedClock,
    reporter: Reporter,
}

impl Environment {
    /// The system's clock, and events to `tracing` alone.
    pub fn new() -> Self {
        Self {
            clock: SharedClock::System,
            reporter: Reporter::default(),
        }
    }

    /// Replaces the clock. Its origin is taken to be the Unix epoch.
    #[must_use]
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = SharedClock::Custom(Arc::new(clock));
        self
    }

    /// Calls `callback` with each event, on the thread that caused it.
    ///
    /// It may call back into the caches. If it panics, that is logged and the caches go on.
    #[must_use]
    pub fn on_event(mut self, callback: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        self.reporter = Reporter::new(callback);
        self
    }

    pub(super) fn shared_clock(&self) -> SharedClock {
        self.clock.clone()
    }

    pub(super) fn reporter(&self) -> Reporter {
        self.reporter.clone()
    }
}

impl Default for Environment {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Environment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Environment").finish_non_exhaustive()
    }
}

#[derive(Clone)]
pub(super) enum SharedClock {
    System,
    /// The start of the system's current second, which is cheaper to read.
    SystemSeconds,
    Custom(Arc<dyn Clock>),
}

impl SharedClock {
    /// A clock that agrees with this one on whole seconds.
    pub(super) fn for_seconds(&self) -> Self {
        match self {
            Self::System => Self::SystemSeconds,
            other => other.clone(),
        }
    }

    #[inline]
    pub(super) fn second(&self) -> UnixTime {
        match self {
            Self::System | Self::SystemSeconds => UnixTime::now(),
            Self::Custom(clock) => clock.now().into(),
        }
    }
}

impl Clock for SharedClock {
    fn now(&self) -> Timestamp {
        match self {
            Self::System => SystemClock::new().now(),
            Self::SystemSeconds => UnixTime::now().into(),
            Self::Custom(clock) => clock.now(),
        }
    }
}

impl From<Timestamp> for UnixTime {
    /// The second in which `time` lies.
    fn from(time: Timestamp) -> Self {
        Self(time.as_duration().as_secs())
    }
}

impl From<UnixTime> for Timestamp {
    /// Saturates at [`Timestamp::MAX`].
    fn from(time: UnixTime) -> Self {
        Self::from_secs(time.0)
    }
}
