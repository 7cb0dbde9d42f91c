//! Blocks in GNUnet's SQLite database, with the engine in front.
//!
//! The database is the truth. Two things in memory spare most lookups a visit to it: `front` holds
//! blocks that were used lately, and `filter` knows which queries have no row. Blocks enter
//! `front` only under the database's lock and after a commit, and `filter` forgets a row only after
//! one, so neither is ever ahead of the file, nor behind a store that has returned.

mod bloom;
mod check;
mod directory;
mod error;
mod file;
mod options;
mod scan;
mod shared;
mod startup;
mod table;
mod trim;
mod wal;

use std::fmt;
use std::mem;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;
use std::time::Duration;

use self::error::Error;
pub use self::options::SqliteOptions;
use self::shared::Shared;
use self::startup::Background;
use self::table::{Change, Table};
use super::memory::purge_expired;
use super::{Store, StoreError};
use crate::namecache::{Block, Query, lock};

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
    shared: Arc<Shared>,
    next_group: Mutex<Group>,
    background: Option<Background>,
}

/// Blocks that will be committed together, by whichever of their callers gets the table first.
#[derive(Default)]
struct Group {
    blocks: Vec<Block>,
    outcome: Arc<OnceLock<Result<(), Error>>>,
}

impl SqliteStore {
    /// Opens or creates the database at `path`, with the default [`SqliteOptions`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        SqliteOptions::new().open(path)
    }

    fn start(
        path: &Path,
        options: SqliteOptions,
        take_over: impl FnOnce(&Arc<Shared>) -> Result<Option<Background>, Error>,
    ) -> Result<Self, StoreError> {
        let shared = Shared::open(path.to_owned(), options).map_err(|error| error.naming(path))?;
        let shared = Arc::new(shared);
        Ok(Self {
            background: take_over(&shared).map_err(|error| error.naming(path))?,
            shared,
            next_group: Mutex::default(),
        })
    }

    /// Waits for at most `timeout` until the file has been checked, indexed and trimmed, and says
    /// whether it has. Only after [`SqliteOptions::open_in_background`] is there anything to wait for.
    ///
    /// An error means that the check failed, and that every store fails.
    pub fn wait_until_ready(&self, timeout: Duration) -> Result<bool, StoreError> {
        let Some(background) = &self.background else {
            return Ok(true);
        };
        let outcome = background.wait(timeout).transpose();
        Ok(outcome
            .map_err(|error| error.naming(&self.shared.path))?
            .is_some())
    }

    /// Counts the rows in the file, with those that have expired and are not purged yet.
    pub fn block_count(&self) -> Result<u64, StoreError> {
        self.with_table(|table| table.file.number("SELECT count(*) FROM ns096blocks"))
    }

    fn with_table<T>(
        &self,
        work: impl FnOnce(&mut Table) -> Result<T, Error>,
    ) -> Result<T, StoreError> {
        let outcome = self.shared.with_table(work);
        outcome.map_err(|error| error.naming(&self.shared.path))
    }

    fn commit(&self, table: &mut Table, blocks: &[Block]) -> Result<(), Error> {
        let front = &self.shared.front;
        for change in table.store(blocks, front.now())? {
            match change {
                Change::Added(query, block) => self.remember(query, block),
                Change::Removed(query) => _ = front.invalidate(&query),
            }
        }
        purge_expired(front);
        Ok(())
    }

    /// If the engine refuses the block it drops the older one too, which is all that matters.
    fn remember(&self, query: Query, block: Block) {
        let deadline = block.deadline();
        (self.shared.front).insert_with_deadline(query, block, deadline);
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
        self.with_table(|table| {
            let found = table.lookup(query, self.shared.front.now())?;
            if let Some(block) = &found {
                self.remember(*query, block.clone());
            }
            Ok(found)
        })
    }

    fn cache_blocks(&self, mut blocks: Vec<Block>) -> Result<(), StoreError> {
        let outcome = {
            let mut group = lock(&self.next_group);
            group.blocks.append(&mut blocks);
            Arc::clone(&group.outcome)
        };
        let mut reached_table = false;
        let result = self.with_table(|table| {
            reached_table = true;
            // Groups are taken and committed under the table's lock, so one with no outcome is
            // still waiting.
            let commit_ours = || {
                let group = mem::take(&mut *lock(&self.next_group));
                self.commit(table, &group.blocks)
            };
            outcome.get_or_init(commit_ours).clone()
        });
        if !reached_table {
            // The lock is poisoned, so nobody will ever take them.
            lock(&self.next_group).blocks.clear();
        }
        result
    }

    fn lookup_without_waiting(&self, query: &Query) -> Poll<Option<Block>> {
        match self.shared.front.get(query) {
            None if self.shared.filter.may_contain(query) => Poll::Pending,
            answer => Poll::Ready(answer),
        }
    }
}

impl fmt::Debug for SqliteStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteStore")
            .field("path", &self.shared.path)
            .finish_non_exhaustive()
    }
}
