//! Errors inside the store, before they are given the file's name.

use std::fmt::Display;
use std::io;
use std::path::Path;

use rusqlite::ErrorCode;

use crate::namecache::{StoreError, StoreErrorKind};

pub(super) type Result<T> = std::result::Result<T, Error>;

/// A type of its own, so that converting from rusqlite's errors is no part of the public API.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Error {
    pub(super) kind: StoreErrorKind,
    message: String,
}

impl Error {
    pub(super) fn new(kind: StoreErrorKind, message: impl Display) -> Self {
        let message = message.to_string();
        Self { kind, message }
    }

    pub(super) fn damaged(cause: impl Display) -> Self {
        let advice = "move it and any -wal file away to start with an empty cache";
        let message = format_args!("it is damaged ({cause}); {advice}");
        Self::new(StoreErrorKind::Damaged, message)
    }

    pub(super) fn other(cause: impl Display) -> Self {
        Self::new(StoreErrorKind::Other, cause)
    }

    pub(super) fn after_panic() -> Self {
        Self::other("a panic interrupted an earlier call")
    }

    fn full() -> Self {
        Self::new(StoreErrorKind::Full, "the disk is full")
    }

    pub(super) fn naming(&self, path: &Path) -> StoreError {
        StoreError::new(self.kind, format!("database {path:?}: {self}"))
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::damaged(error),
            Some(ErrorCode::DiskFull) => Self::full(),
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::new(
                StoreErrorKind::InUse,
                "it is in use; is another service running?",
            ),
            _ => Self::other(error),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull => Self::full(),
            QuotaExceeded | FileTooLarge => Self::new(StoreErrorKind::Full, error),
            _ => Self::other(error),
        }
    }
}
