//! The plain public types that the engine and its users exchange.

#![forbid(unsafe_code)]

mod alarm;
mod config_error;
mod hasher;
mod options;
mod outcome;
mod quota;
pub(crate) mod short_duration;
mod stats;

pub use alarm::{Alarm, AlarmKind};
pub use config_error::ConfigError;
pub use hasher::{DefaultHashBuilder, DefaultHasher};
pub(crate) use options::Lifetime;
pub use options::{EntryOptions, EvictionPolicy, Op};
pub use outcome::{Outcome, Refusal, RemovalCause};
pub use quota::{Authority, NoAuthority, OverCeiling, Quota, Usage};
pub use stats::{MemoryUsage, Stats};
