//! The cache's clock. Our own clocks are told apart, so that reading them is inlined.

use super::monotonic::{counter_now, counter_upper_bound};
use super::{Clock, CoarseClock, ManualClock, MonotonicClock, NEVER};
use std::any::Any;

pub(crate) enum TimeSource {
    /// A [`MonotonicClock`] that uses the processor's counter.
    Counter,
    Shared(ManualClock),
    Custom(Box<dyn Clock>),
}

impl TimeSource {
    pub(crate) fn new(clock: impl Clock) -> Self {
        let any: &dyn Any = &clock;
        let coarse = any.downcast_ref().map(|CoarseClock(shared)| shared);
        if let Some(shared) = coarse.or(any.downcast_ref()) {
            return Self::Shared(shared.clone());
        }
        match any.downcast_ref() {
            Some(MonotonicClock { uses_counter: true }) => Self::Counter,
            _ => Self::Custom(Box::new(clock)),
        }
    }

    /// Below [`NEVER`], so that even a clock at its end expires nothing that should last for ever.
    #[inline(always)]
    pub(crate) fn now(&self) -> i64 {
        match self {
            Self::Counter => counter_now(),
            Self::Shared(clock) => clock.now().0.min(NEVER - 1),
            Self::Custom(clock) => clock.now().0.min(NEVER - 1),
        }
    }

    /// The time or one a little later, if finding that takes no call. A deadline after it is sure
    /// to be ahead.
    #[inline(always)]
    pub(crate) fn upper_bound(&self) -> Option<i64> {
        match self {
            Self::Counter => counter_upper_bound(),
            Self::Shared(clock) => Some(clock.now().0),
            Self::Custom(_) => None,
        }
    }
}
