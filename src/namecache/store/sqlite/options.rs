//! The settings of a SQLite store.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::SqliteStore;
use super::startup::{self, Background};
use crate::namecache::StoreError;
use crate::{Clock, SystemClock};

/// Settings for opening a [`SqliteStore`].
#[derive(Clone)]
#[must_use]
pub struct SqliteOptions {
    pub(super) max_file_bytes: u64,
    pub(super) max_memory_bytes: u64,
    pub(super) verify_signatures: bool,
    pub(super) clock: Arc<dyn Clock>,
}

impl SqliteOptions {
    /// The smallest limit that a file can have: 1 MiB.
    pub const MIN_FILE_BYTES: u64 = 1 << 20;

    /// A file of at most 256 MiB, with 64 MiB of blocks in memory.
    pub fn new() -> Self {
        Self {
            max_file_bytes: 256 << 20,
            max_memory_bytes: 64 << 20,
            verify_signatures: false,
            clock: Arc::new(SystemClock::new()),
        }
    }

    /// Limits the database file. Expired blocks make room first, then those stored longest ago.
    /// A file that is larger when it is opened is cut down in the same way, by copying what stays
    /// to a file beside it.
    ///
    /// While the store is open, SQLite's write-ahead log takes about 4 MiB more, and an index of
    /// the file takes about 32 bytes of memory for each block.
    pub fn max_file_bytes(mut self, bytes: u64) -> Self {
        self.max_file_bytes = bytes;
        self
    }

    /// Limits the blocks that are also kept in memory.
    pub fn max_memory_bytes(mut self, bytes: u64) -> Self {
        self.max_memory_bytes = bytes;
        self
    }

    /// Ignores rows whose signature is bad, as an earlier service may have left them.
    /// [`Service::verify_signatures`](crate::namecache::Service::verify_signatures) checks new blocks.
    pub fn verify_signatures(mut self, verify: bool) -> Self {
        self.verify_signatures = verify;
        self
    }

    /// Uses a clock of the caller's, whose origin stands for 1970.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Arc::new(clock);
        self
    }

    /// Opens and checks the database at `path`, or creates it and its folder.
    ///
    /// A file that is damaged, or holds something else, gives an error and is left as it is. This
    /// reads the whole file. To serve sooner, see [`open_in_background`](Self::open_in_background).
    pub fn open(self, path: impl AsRef<Path>) -> Result<SqliteStore, StoreError> {
        SqliteStore::start(path.as_ref(), self, |shared| {
            startup::run(shared).map(|()| None)
        })
    }

    /// Like [`open`](Self::open), but a thread checks, indexes and trims the file while the store
    /// is in use. Only a file that is cut short, or is no NAMECACHE database, is refused at once.
    ///
    /// Until [`SqliteStore::wait_until_ready`] says so, a lookup may miss a block in the file, or
    /// find one that a later expiry in the file has beaten. Stores are as durable as ever; the first
    /// may wait for three seconds. If damage is found, it is logged and every later store
    /// fails. Dropping the store stops the thread.
    ///
    /// ```
    /// use std::time::Duration;
    /// use rainbarrel::namecache::SqliteOptions;
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("sqlite.db");
    /// let store = SqliteOptions::new().open_in_background(path)?;
    /// if !store.wait_until_ready(Duration::from_secs(2))? {
    ///     println!("lookups may miss for a while");
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open_in_background(self, path: impl AsRef<Path>) -> Result<SqliteStore, StoreError> {
        SqliteStore::start(path.as_ref(), self, |shared| {
            Background::start(shared).map(Some)
        })
    }
}

impl Default for SqliteOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SqliteOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteOptions")
            .field("max_file_bytes", &self.max_file_bytes)
            .field("max_memory_bytes", &self.max_memory_bytes)
            .field("verify_signatures", &self.verify_signatures)
            .finish_non_exhaustive()
    }
}
