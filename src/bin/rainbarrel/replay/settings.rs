//! The settings of a cache that one run can compare.

use std::fmt;
use std::str::FromStr;

use clap::ValueEnum;
use rainbarrel::EvictionPolicy;

use super::amount::{self, Capacity};

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Settings {
    pub(super) policy: Policy,
    pub(super) quota: QuotaKind,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Policy {
    /// CLOCK behind a probation queue, which keeps keys that are used once from flushing the rest
    ScanResistant,
    /// Plain CLOCK, which is close to LRU
    Clock,
    /// The least recently used
    Lru,
    /// Keeps small and often-read entries in preference
    SizeAware,
}

impl From<Policy> for EvictionPolicy {
    fn from(policy: Policy) -> Self {
        match policy {
            Policy::ScanResistant => EvictionPolicy::ScanResistant,
            Policy::Clock => EvictionPolicy::Clock,
            Policy::Lru => EvictionPolicy::Lru,
            Policy::SizeAware => EvictionPolicy::SizeAware,
        }
    }
}

/// As `--policy` takes it.
impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// What keeps one authority from taking the cache.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum QuotaKind {
    None,
    /// The same for every authority. One that passes it evicts its own entries.
    Ceiling(Ceiling),
    /// In a full cache, those that hold the most give way first.
    FairShares,
}

impl QuotaKind {
    /// For JSON.
    pub(super) fn name(self) -> &'static str {
        match self {
            QuotaKind::None => "none",
            QuotaKind::Ceiling(_) => "ceiling",
            QuotaKind::FairShares => "fair-shares",
        }
    }

    /// The ceiling in a cache of this capacity, if there is one.
    pub(super) fn ceiling(self, capacity: u64) -> Option<u64> {
        match self {
            QuotaKind::Ceiling(Ceiling::Share(share)) => {
                Some(((share * capacity as f64).round() as u64).max(1))
            }
            QuotaKind::Ceiling(Ceiling::Fixed(ceiling)) => Some(ceiling.amount),
            _ => None,
        }
    }
}

impl fmt::Display for QuotaKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            QuotaKind::None => f.write_str("no quota"),
            QuotaKind::FairShares => f.write_str("fair shares"),
            QuotaKind::Ceiling(Ceiling::Share(share)) => {
                write!(f, "ceiling {}", amount::short_percent(share))
            }
            QuotaKind::Ceiling(Ceiling::Fixed(Capacity { amount, unit, .. })) => {
                write!(f, "ceiling {}", unit.show(amount))
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ceiling {
    /// Of the capacity.
    Share(f64),
    Fixed(Capacity),
}

impl FromStr for Ceiling {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(capacity) => Ok(Ceiling::Fixed(capacity)),
            Err(_) => amount::share(text).map(Ceiling::Share).map_err(|_| {
                "expected a share of the capacity, such as 10%, or an amount, such as 20k or 64MiB"
            }),
        }
    }
}
