//! The cache's clock. Our own clocks are told apart, so that reading them is inlined.

use super::monotonic::{counter_now, try_counter_now};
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

    /// The time, if reading it takes no call.
    /// Only for asking whether a deadline is still ahead, which needs no clamp.
    #[inline(always)]
    pub(crate) fn now_inline(&self) -> Option<i64> {
        match self {
            Self::Counter => try_counter_now(),
            Self::Shared(clock) => Some(clock.now().0),
            Self::Custom(_) => None,
        }
    }
}
