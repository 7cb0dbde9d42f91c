//! Everything a cache does besides hashing: capacity, eviction, expiry, quotas, alarms and loads.
//!
//! `docs/design.md` shows how the parts fit together. Most of them see only the headers of entries,
//! and so are compiled once, whatever the types of keys and values.
//!
//! Unless a comment says otherwise, shared counters are `SeqCst`, like the table's links: of two
//! threads that each change one word and then read the other, at least one sees both changes.

#![forbid(unsafe_code)]

mod alarms;
mod backlog;
pub(crate) mod batch;
mod build;
mod capacity;
mod config;
mod context;
mod counters;
mod eviction;
mod expiry;
pub(crate) mod load;
pub(crate) mod maintenance;
mod parts;
pub(crate) mod quota;
pub(crate) mod read;
#[cfg(feature = "serde")]
pub(crate) mod saved;
mod segments;
mod spare;
pub(crate) mod stats;
mod thread;
mod txn;
mod typed;
#[cfg(rainbarrel_check)]
pub(crate) mod validate;
pub(crate) mod write;

pub(crate) use build::build;
pub(crate) use config::{BaseConfig, Config};
pub(crate) use expiry::hard_deadline;
pub(crate) use expiry::limits::Limits;
pub(crate) use load::claim::{Entries, Item};
pub(crate) use segments::spread;
pub(crate) use typed::Engine;
