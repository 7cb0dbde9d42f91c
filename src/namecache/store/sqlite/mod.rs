//! Blocks in GNUnet's SQLite database, with the engine in front.
//!
//! The database is the truth. Two things in memory spare most lookups a visit to it: `front` holds
//! blocks that were used lately, and `filter` knows which queries have no row. Both change only
//! under the database's lock, and `front` only after a commit, so neither is ever ahead of the
//! file, nor behind a store that has returned.

mod bloom;
mod directory;
mod file;
mod table;

use std::fmt;
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::task::Poll;

use self::bloom::BloomFilter;
use self::table::{Change, Table};
use super::memory::{block_cache, purge_expired};
use super::{Store, StoreError, StoreErrorKind};
use crate::namecache::{Block, Query, lock};
use crate::{Cache, Clock, SystemClock};

/// Settings for opening a [`SqliteStore`].
#[derive(Clone)]
#[must_use]
pub struct SqliteOptions {
    max_file_bytes: u64,
    max_memory_bytes: u64,
    verify_signatures: bool,
    clock: Arc<dyn Clock>,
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
    /// A file that is larger when it is opened is cut down in the same way.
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
    /// A file that is damaged, or holds something else, gives an error and is left as it is.
    pub fn open(self, path: impl AsRef<Path>) -> Result<SqliteStore, StoreError> {
        let path = path.as_ref();
        let front = block_cache(self.max_memory_bytes, Arc::clone(&self.clock));
        let table = Table::open(path, &self, front.now()).map_err(|error| naming(path, &error))?;
        Ok(SqliteStore {
            path: path.to_owned(),
            front,
            filter: table.filter(),
            next_group: Mutex::default(),
            table: Mutex::new(table),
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

/// A [`Store`] in a file that GNUnet's own service can open too, though not at the same time.
///
/// A store that has returned `Ok` survives the death of the process. A power cut may lose the
/// latest ones, but leaves the file sound. Calls that arrive during a commit share the next one.
/// Once damage has been noticed, every store fails and the file is not written again.
///
/// ```
/// use rainbarrel::namecache::{Query, SqliteOptions, Store};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("sqlite.db");
/// let store = SqliteOptions::new().max_file_bytes(1 << 30).open(path)?;
/// assert_eq!(store.lookup_block(&Query::from([7; 64]))?, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct SqliteStore {
    path: PathBuf,
    front: Cache<Query, Block>,
    filter: Arc<BloomFilter>,
    next_group: Mutex<Group>,
    table: Mutex<Table>,
}

/// Blocks that will be committed together, by whichever of their callers gets the table first.
#[derive(Default)]
struct Group {
    blocks: Vec<Block>,
    outcome: Arc<OnceLock<Result<(), StoreError>>>,
}

impl SqliteStore {
    /// Opens or creates the database at `path`, with the default [`SqliteOptions`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        SqliteOptions::new().open(path)
    }

    /// Counts the rows in the file, with those that have expired and are not purged yet.
    pub fn block_count(&self) -> Result<u64, StoreError> {
        self.table()?
            .row_count()
            .map_err(|error| naming(&self.path, &error))
    }

    fn table(&self) -> Result<MutexGuard<'_, Table>, StoreError> {
        self.table.lock().map_err(|_| self.interrupted())
    }

    fn interrupted(&self) -> StoreError {
        let error = StoreError::new(StoreErrorKind::Other, "a panic interrupted an earlier call");
        naming(&self.path, &error)
    }

    fn commit(&self, table: &mut Table, blocks: Vec<Block>) -> Result<(), StoreError> {
        let changes = table.store(blocks, self.front.now());
        for change in changes.map_err(|error| naming(&self.path, &error))? {
            match change {
                Change::Added { query, block, .. } => self.remember(query, block),
                Change::Removed { query, .. } => _ = self.front.invalidate(&query),
            }
        }
        purge_expired(&self.front);
        Ok(())
    }

    /// If the engine refuses the block it drops the older one too, which is all that matters.
    fn remember(&self, query: Query, block: Block) {
        let deadline = block.deadline();
        self.front.insert_with_deadline(query, block, deadline);
    }
}

impl Store for SqliteStore {
    fn cache_block(&self, block: Block) -> Result<(), StoreError> {
        self.cache_blocks(vec![block])
    }

    fn lookup_block(&self, query: &Query) -> Result<Option<Block>, StoreError> {
        if let Poll::Ready(answer) = self.lookup_without_waiting(query) {
            return Ok(answer);
        }
        let mut table = self.table()?;
        let found = table.lookup(query, self.front.now());
        let found = found.map_err(|error| naming(&self.path, &error))?;
        if let Some(block) = &found {
            self.remember(*query, block.clone());
        }
        Ok(found)
    }

    fn cache_blocks(&self, mut blocks: Vec<Block>) -> Result<(), StoreError> {
        let outcome = {
            let mut group = lock(&self.next_group);
            group.blocks.append(&mut blocks);
            Arc::clone(&group.outcome)
        };
        let mut table = self
            .table()
            .inspect_err(|_| lock(&self.next_group).blocks.clear())?;
        // Groups are taken and settled under the table's lock, so an unsettled one is still waiting.
        let commit_ours = || {
            let group = mem::take(&mut *lock(&self.next_group));
            self.commit(&mut table, group.blocks)
        };
        outcome.get_or_init(commit_ours).clone()
    }

    fn lookup_without_waiting(&self, query: &Query) -> Poll<Option<Block>> {
        match self.front.get(query) {
            None if self.filter.may_contain(query) => Poll::Pending,
            answer => Poll::Ready(answer),
        }
    }
}

impl fmt::Debug for SqliteStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteStore")
            .field("path", &self.path)
            .finish_non_exhaustive()
    }
}

fn naming(path: &Path, error: &StoreError) -> StoreError {
    StoreError::new(error.kind(), format!("database {path:?}: {error}"))
}
