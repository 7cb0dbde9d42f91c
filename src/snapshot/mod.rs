//! What [`Cache::save_snapshot`](crate::Cache::save_snapshot) and
//! [`Cache::load_snapshot`](crate::Cache::load_snapshot) report.

#![forbid(unsafe_code)]

mod error;
pub(crate) mod file;

pub use error::{SnapshotError, SnapshotProblem};

/// What became of a snapshot's entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// Those that are now in the cache.
    pub stored: u64,
    /// Those that can no longer be served, not even as stale.
    pub expired: u64,
    /// Those for which the cache or a quota had no room, or whose key already had a value.
    pub skipped: u64,
}
