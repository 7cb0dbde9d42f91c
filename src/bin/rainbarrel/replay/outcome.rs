//! What one replay found. For a sampled trace, these are estimates for the whole log.

use std::time::Duration;

use super::settings::Settings;

pub(super) struct Outcome {
    pub(super) settings: Settings,
    pub(super) capacity: u64,
    pub(super) score: Score,
}

#[derive(Default)]
pub(super) struct Score {
    /// Reads.
    pub(super) requests: u64,
    pub(super) misses: Misses,
    pub(super) byte_hit_ratio: Option<f64>,
    /// The hit ratio of the stretch before each of the trace's marks.
    pub(super) timeline: Vec<f64>,
    /// For each of the trace's largest authorities, and then for all others together.
    pub(super) authorities: Vec<AuthorityScore>,
    /// The reads and writes that were really made, and how long they took.
    pub(super) operations: u64,
    pub(super) elapsed: Duration,
}

impl Score {
    pub(super) fn hits(&self) -> u64 {
        self.requests - self.misses.total()
    }

    pub(super) fn hit_ratio(&self) -> f64 {
        self.hits() as f64 / self.requests as f64
    }

    pub(super) fn ops_per_second(&self) -> f64 {
        self.operations as f64 / self.elapsed.max(Duration::from_nanos(1)).as_secs_f64()
    }
}

pub(super) struct AuthorityScore {
    pub(super) reads: u64,
    /// `None` if it made no reads.
    pub(super) hit_ratio: Option<f64>,
    /// Its part of what the cache held, over all marks.
    pub(super) cache_share: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    /// The log has not had the key before.
    First,
    /// The entry's TTL had run out, so no larger cache would have had it either.
    Expired,
    /// The log deleted the key, or never stored it.
    Absent,
    /// The entry was evicted or refused for want of room.
    Evicted,
}

impl Cause {
    pub(super) const ALL: [Cause; 4] =
        [Cause::First, Cause::Expired, Cause::Absent, Cause::Evicted];

    pub(super) fn name(self) -> &'static str {
        match self {
            Cause::First => "first",
            Cause::Expired => "expired",
            Cause::Absent => "absent",
            Cause::Evicted => "evicted",
        }
    }
}

/// Misses by cause.
#[derive(Clone, Copy, Default)]
pub(super) struct Misses([u64; Cause::ALL.len()]);

impl Misses {
    pub(super) fn add(&mut self, cause: Cause, count: u64) {
        self.0[cause as usize] += count;
    }

    pub(super) fn of(self, cause: Cause) -> u64 {
        self.0[cause as usize]
    }

    pub(super) fn total(self) -> u64 {
        self.0.iter().sum()
    }

    /// The misses of the whole log, from those of a sample at this rate.
    pub(super) fn scaled_up(self, rate: f64, requests: u64) -> Misses {
        let factor = (1.0 / rate).min(requests as f64 / self.total() as f64);
        Misses(self.0.map(|count| (count as f64 * factor) as u64))
    }
}
