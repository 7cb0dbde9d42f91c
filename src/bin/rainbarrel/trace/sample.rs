//! Numbers the keys, and chooses those of the sample.
//!
//! A key is in the sample if its hash is under a threshold, so the sample has all requests for
//! some of the keys. A cache that is smaller by the same share then behaves as the whole one does
//! (SHARDS: Waldspurger and others, FAST 2015).

use std::collections::HashMap;

use twox_hash::XxHash3_128;

use super::Problem;
use super::events::{new_numbers, renumber};

/// What an automatic sample may hold. The cache, and a replay's own records, grow with the keys.
const MAX_KEYS: usize = 900_000;
const MAX_EVENT_BYTES: usize = 160 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Sampling {
    /// As many keys as fit in a fixed amount of memory.
    Automatic,
    /// This share of the keys, above 0 and up to 1.
    Rate(f64),
}

pub(super) struct Keys {
    /// By a 128-bit hash, so that long keys take no more memory than short ones.
    numbers: HashMap<[u8; 16], u32, ahash::RandomState>,
    /// The highest `rank` in the sample.
    threshold: u64,
    is_automatic: bool,
}

fn rank(hash: &[u8; 16]) -> u64 {
    u128::from_le_bytes(*hash) as u64
}

impl Keys {
    pub(super) fn new(sampling: Option<Sampling>) -> Self {
        Keys {
            numbers: HashMap::default(),
            threshold: match sampling {
                Some(Sampling::Rate(rate)) => (rate * u64::MAX as f64) as u64,
                _ => u64::MAX,
            },
            is_automatic: matches!(sampling, Some(Sampling::Automatic)),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.numbers.len()
    }

    pub(super) fn rate(&self) -> f64 {
        self.threshold as f64 / u64::MAX as f64
    }

    /// The key's number, if it is in the sample.
    pub(super) fn number(&mut self, key: &[u8]) -> Result<Option<u32>, Problem> {
        let hash = XxHash3_128::oneshot(key).to_le_bytes();
        if rank(&hash) > self.threshold {
            return Ok(None);
        }
        let next = u32::try_from(self.len()).map_err(|_| Problem::TooLarge)?;
        self.numbers.try_reserve(1)?;
        Ok(Some(*self.numbers.entry(hash).or_insert(next)))
    }

    /// Whether an automatic sample with events of this size must shrink.
    pub(super) fn is_over_budget(&self, event_bytes: usize) -> bool {
        self.is_automatic && (self.len() > MAX_KEYS || event_bytes > MAX_EVENT_BYTES)
    }

    /// Whether a trace is so large that it would be better sampled.
    pub(super) fn is_far_over_budget(&self, event_bytes: usize) -> bool {
        self.len() > 2 * MAX_KEYS || event_bytes > 2 * MAX_EVENT_BYTES
    }

    /// Drops a quarter of the keys. Returns the new number for each old one, in the same order.
    pub(super) fn shrink(&mut self) -> Vec<Option<u32>> {
        self.threshold -= self.threshold / 4;
        let mut stays = vec![false; self.len()];
        for (hash, &number) in &self.numbers {
            stays[number as usize] = rank(hash) <= self.threshold;
        }
        let numbers = new_numbers(&stays);
        self.numbers.retain(|_, number| renumber(number, &numbers));
        numbers
    }
}
