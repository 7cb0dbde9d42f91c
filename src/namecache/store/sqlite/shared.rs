//! What a store's callers share with the thread that checks and trims its file.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, TryLockError};

use super::SqliteOptions;
use super::bloom::BloomFilter;
use super::directory::Directory;
use super::error::{Error, Result};
use super::file::DatabaseFile;
use super::table::Table;
use crate::namecache::store::memory::block_cache;
use crate::namecache::{Block, Query, lock};
use crate::{Cache, Timestamp};

pub(super) struct Shared {
    /// As the user gave it, for messages.
    pub(super) path: PathBuf,
    pub(super) options: SqliteOptions,
    pub(super) front: Cache<Query, Block>,
    pub(super) filter: Arc<BloomFilter>,
    table: Mutex<Table>,
    /// Held while waiting for `table`. `Mutex` is not fair, and without this a thread that works
    /// in steps would take `table` again before any waiter had woken.
    turnstile: Mutex<()>,
    /// `Relaxed`, as it publishes no other data.
    closing: AtomicBool,
}

impl Shared {
    pub(super) fn open(path: PathBuf, options: SqliteOptions) -> Result<Self> {
        let limit = options.max_file_bytes;
        if limit < SqliteOptions::MIN_FILE_BYTES {
            return Err(Error::other(format_args!(
                "a limit of {limit} bytes is under the minimum of 1 MiB"
            )));
        }
        let file = DatabaseFile::open(&path)?;
        let filter = Arc::new(BloomFilter::for_file_of(limit));
        let directory = Directory::new(Arc::clone(&filter));
        // A file over the limit has room to grow until it is trimmed, so that no store has to trim it.
        let size = file.page_count()? * file.page_size;
        let max_bytes = if size > limit { size + limit } else { limit };
        let table = Table::new(file, directory, max_bytes, options.verify_signatures)?;
        Ok(Self {
            path,
            front: block_cache(options.max_memory_bytes, Arc::clone(&options.clock)),
            options,
            filter,
            table: Mutex::new(table),
            turnstile: Mutex::default(),
            closing: AtomicBool::new(false),
        })
    }

    pub(super) fn with_table<T>(&self, work: impl FnOnce(&mut Table) -> Result<T>) -> Result<T> {
        let turnstile = lock(&self.turnstile);
        let mut table = self.table.lock().map_err(|_| Error::after_panic())?;
        drop(turnstile);
        work(&mut table).inspect_err(|error| table.note(error))
    }

    /// One short step of a long job, which is given the time. It fails if the job should stop.
    pub(super) fn step<T>(
        &self,
        work: impl FnOnce(&mut Table, Timestamp) -> Result<T>,
    ) -> Result<T> {
        let now = self.front.now();
        if self.is_closing() {
            return Err(Error::other("it is being closed"));
        }
        self.with_table(|table| table.check_writable().and_then(|()| work(table, now)))
    }

    pub(super) fn has_waiter(&self) -> bool {
        matches!(self.turnstile.try_lock(), Err(TryLockError::WouldBlock))
    }

    pub(super) fn close(&self) {
        self.closing.store(true, Relaxed);
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }
}
