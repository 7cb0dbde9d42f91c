//! The builder's settings, their defaults, and which of them make sense.

use super::Error;
use std::time::Duration;

/// The longest time that any setting or time to live may have.
pub(super) const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// The server counts time in these.
pub(super) const MILLISECOND: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(super) struct Settings {
    pub(super) prefix: String,
    pub(super) time_to_live: Duration,
    pub(super) not_found_time_to_live: Option<Duration>,
    pub(super) max_staleness: Duration,
    pub(super) stale_window: Duration,
    pub(super) timeout: Duration,
    pub(super) lease_time: Duration,
    pub(super) max_load_time: Duration,
    pub(super) max_key_size: usize,
    pub(super) max_value_size: usize,
    pub(super) max_pending_deletes: usize,
    pub(super) value_version: u32,
    pub(super) replicas: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            prefix: String::new(),
            time_to_live: Duration::from_secs(300),
            not_found_time_to_live: None,
            max_staleness: Duration::from_secs(1),
            stale_window: Duration::ZERO,
            timeout: Duration::from_secs(2),
            lease_time: Duration::from_secs(3),
            max_load_time: Duration::from_secs(60),
            max_key_size: 1 << 10,
            max_value_size: 1 << 20,
            max_pending_deletes: 1 << 16,
            value_version: 0,
            replicas: 0,
        }
    }
}

impl Settings {
    pub(super) fn validate(&self) -> Result<(), Error> {
        // A third of a shorter time is below the resolution of tokio's timers.
        let shortest_period = 10 * MILLISECOND;
        for (name, value, least) in [
            ("time_to_live", self.time_to_live, MILLISECOND),
            ("max_staleness", self.max_staleness, shortest_period),
            ("serve_stale", self.stale_window, Duration::ZERO),
            ("timeout", self.timeout, shortest_period),
            ("lease_time", self.lease_time, shortest_period),
            ("max_load_time", self.max_load_time, Duration::ZERO),
        ] {
            if !(least..=YEAR).contains(&value) {
                return Err(Error::config(format_args!(
                    "{name} must be between {least:?} and a year, and is {value:?}"
                )));
            }
        }
        // The server's default limit on one argument, less room for a prefix or header.
        let most = 500 << 20;
        for (name, value) in [
            ("max_key_size", self.max_key_size),
            ("max_value_size", self.max_value_size),
            ("max_pending_deletes", self.max_pending_deletes),
        ] {
            if !(1..=most).contains(&value) {
                return Err(Error::config(format_args!(
                    "{name} must be between 1 and {most}, and is {value}"
                )));
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn check_key(&self, key: &str) -> Result<(), Error> {
        let (size, limit) = (key.len(), self.max_key_size);
        if size > limit {
            return Err(Error::KeyTooLong { size, limit });
        }
        Ok(())
    }

    /// How long a loader's answer lives, if the loader does not say.
    pub(super) fn lifetime_of<V>(&self, answer: &Option<V>) -> Duration {
        match answer {
            Some(_) => self.time_to_live,
            None => self
                .not_found_time_to_live
                .unwrap_or(self.time_to_live.min(Duration::from_secs(30))),
        }
    }

    pub(super) fn heartbeat_interval(&self) -> Duration {
        (self.max_staleness / 3).min(self.timeout)
    }
}
