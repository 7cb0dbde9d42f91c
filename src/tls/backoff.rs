//! Not dialling a peer that has just failed.

use std::sync::Arc;
use std::time::Duration;

use super::{Destination, Error};
use crate::{Cache, Clock, EntryOptions, EvictionPolicy, Op, Timestamp};

/// How long a failure still doubles the next delay, beyond the longest delay. It leaves time for
/// a slow dial to fail.
const FAILURE_MEMORY: Duration = Duration::from_secs(60);

/// The endpoints whose last dial failed.
pub(super) struct Backoff {
    failures: Cache<Destination, Failure>,
    first: Duration,
    longest: Duration,
}

#[derive(Clone)]
struct Failure {
    error: Arc<Error>,
    delay: Duration,
    retry_at: Timestamp,
}

impl Backoff {
    pub(super) fn new(
        first: Duration,
        longest: Duration,
        max_endpoints: u64,
        clock: impl Clock,
    ) -> Self {
        let failures = Cache::builder()
            .name("tls-failed-dials")
            .max_capacity(max_endpoints)
            .clock(clock)
            .eviction_policy(EvictionPolicy::Lru)
            .build();
        Self {
            failures,
            first,
            longest,
        }
    }

    pub(super) fn check(&self, endpoint: &Destination) -> Result<(), Error> {
        let Some(failure) = self.failures.get(endpoint) else {
            return Ok(());
        };
        match failure
            .retry_at
            .saturating_duration_since(self.failures.now())
        {
            Duration::ZERO => Ok(()),
            retry_in => Err(Error::BackingOff {
                retry_in,
                last: failure.error,
            }),
        }
    }

    pub(super) fn record(&self, endpoint: &Destination, error: &Error) {
        if self.first.is_zero() {
            return;
        }
        let now = self.failures.now();
        self.failures.compute(endpoint.clone(), |earlier| {
            let delay = match earlier.map(|entry| entry.value()) {
                // Dials that ran side by side count as one failure.
                Some(failure) if now < failure.retry_at => return Op::Keep,
                Some(failure) => failure.delay.saturating_mul(2).min(self.longest),
                None => self.first,
            };
            let retry_at = now + delay;
            let failure = Failure {
                error: Arc::new(error.clone()),
                delay,
                retry_at,
            };
            Op::PutWith(
                failure,
                EntryOptions::new().deadline(retry_at + self.longest + FAILURE_MEMORY),
            )
        });
    }

    pub(super) fn forget(&self, endpoint: &Destination) {
        self.failures.invalidate(endpoint);
    }
}

#[cfg(all(test, not(rainbarrel_loom)))]
mod tests {
    use super::*;
    use crate::ManualClock;
    use crate::tls::Endpoint;

    const SECOND: Duration = Duration::from_secs(1);

    fn endpoint(port: u16) -> Destination {
        let name = "example.test".try_into().unwrap();
        (&Endpoint::new(([127, 0, 0, 1], port).into(), name)).into()
    }

    fn delay_after_failure(backoff: &Backoff) -> Duration {
        backoff.record(&endpoint(1), &Error::ConnectTimeout);
        match backoff.check(&endpoint(1)) {
            Err(Error::BackingOff { retry_in, .. }) => retry_in,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn the_delay_doubles_up_to_the_longest_and_starts_over() {
        let clock = ManualClock::new();
        let backoff = Backoff::new(SECOND, 5 * SECOND, 10, clock.clone());
        for seconds in [1, 2, 4, 5, 5] {
            assert_eq!(delay_after_failure(&backoff), seconds * SECOND);
            assert_eq!(
                delay_after_failure(&backoff),
                seconds * SECOND,
                "a dial that ran alongside"
            );
            clock.advance(seconds * SECOND);
            assert!(backoff.check(&endpoint(1)).is_ok());
        }
        clock.advance(5 * SECOND + FAILURE_MEMORY);
        assert_eq!(delay_after_failure(&backoff), SECOND);
    }

    #[test]
    fn failures_are_bounded() {
        let backoff = Backoff::new(SECOND, SECOND, 10, ManualClock::new());
        (0..1000).for_each(|port| backoff.record(&endpoint(port), &Error::ConnectTimeout));
        assert_eq!(backoff.failures.entry_count(), 10);
    }
}
