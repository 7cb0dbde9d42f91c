//! The engine as its users see it: through the public API alone.

#![forbid(unsafe_code)]

mod alarms;
mod authorities;
mod capacity;
mod compute;
mod compute_once;
mod entry;
mod expiry;
mod fair_shares;
mod hit_ratio;
mod hostile;
mod layout;
mod loading;
mod logging;
mod lru;
mod map;
mod memory;
#[cfg(any(feature = "metrics", feature = "metrics-024"))]
mod metrics;
mod pins;
mod policy;
mod prompt_drop;
mod purging;
mod quotas;
mod reclamation;
mod reentry;
mod refreshing;
mod removals;
mod settings;
#[cfg(feature = "serde")]
mod snapshots;
mod stale;
mod support;
mod tasks;
mod threads;
mod trades;
mod upkeep;
mod weights;
