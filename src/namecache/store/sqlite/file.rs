//! The database file: opening it without harm, and the disk space that it needs.
//!
//! A commit goes to the write-ahead log, and a checkpoint later copies the log into the file. If
//! the file could not grow by then, the log could never be emptied, and nothing could be deleted,
//! since a deletion is a commit too. So the file is grown before each commit, and a checkpoint
//! needs no new space.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, Params};

use super::error::{Error, Result};
use super::wal;
use crate::namecache::StoreErrorKind;

/// How long a service that is just exiting gets to let go of the file.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
const SMALLEST_PAGE: u64 = 512;
/// SQLite never writes the page that holds this offset, which it uses for locks.
const LOCK_OFFSET: u64 = 1 << 30;
/// The log is copied into the file when it reaches this size.
const LOG_BYTES: u64 = 4000 << 10;
/// The log takes this much disk from the start, so that a purge fits when the disk has filled.
const LOG_RESERVE: u64 = 256 << 10;

/// GNUnet's own layout, less the index that `directory` replaces. The table's name carries the
/// format's version.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS ns096blocks
        (query BLOB NOT NULL, block BLOB NOT NULL, expiration_time INT8 NOT NULL);
    CREATE INDEX IF NOT EXISTS ir_block_expiration ON ns096blocks (expiration_time);";

pub(super) struct DatabaseFile {
    pub(super) connection: Connection,
    /// Closing any handle on a file gives up the process's locks on it. So this one is opened only
    /// once the lock is ours, and is dropped after `connection`.
    pub(super) handle: File,
    /// Absolute, and with no symbolic link.
    pub(super) path: PathBuf,
    pub(super) page_size: u64,
    /// The file is known to have this many pages on disk.
    allocated_pages: u64,
    state: State,
}

#[derive(PartialEq)]
enum State {
    /// Nothing has been written, so a file that turns out to be damaged is still as it was.
    Untouched,
    Logged,
    /// A new file that is thrown away after any error, and so needs no log.
    Temporary,
}

impl DatabaseFile {
    /// Locks the file, and makes the checks that are quick however large it is.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let mut file = Self::lock(path)?;
        if file.number("SELECT count(*) FROM sqlite_schema")? == 0 {
            file.prepare_for_writing()?;
        }
        let known_columns = "SELECT count(*) FROM pragma_table_info('ns096blocks')
            WHERE name IN ('query', 'block', 'expiration_time')";
        if file.number(known_columns)? != 3 {
            let message = "it belongs to something else, as it lacks NAMECACHE's table ns096blocks";
            return Err(Error::new(StoreErrorKind::Damaged, message));
        }
        file.check_length()?;
        Ok(file)
    }

    /// Makes the empty file at `path` a database whose writes are fast, and not safe from a crash.
    pub(super) fn temporary(path: &Path) -> Result<Self> {
        let mut file = Self::lock(path)?;
        file.state = State::Temporary;
        let settings = "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF";
        file.connection.execute_batch(settings)?;
        file.connection.execute_batch(SCHEMA)?;
        Ok(file)
    }

    fn lock(path: &Path) -> Result<Self> {
        // SQLite gives names such as ":memory:" and "file:x" a meaning, but never an absolute one.
        let path = std::path::absolute(path)?;
        prepare_place(&path)?;
        let connection = connect(&path)?;
        let path = fs::canonicalize(path)?;
        let page_size: u32 = connection.query_row("PRAGMA page_size", [], |row| row.get(0))?;
        Ok(Self {
            connection,
            handle: File::options().read(true).write(true).open(&path)?,
            path,
            page_size: page_size.into(),
            allocated_pages: 0,
            state: State::Untouched,
        })
    }

    /// SQLite reads zeros past the end of the file, and may not notice that they are wrong.
    fn check_length(&self) -> Result<()> {
        let length = self.handle.metadata()?.len();
        let mut missing = length / self.page_size + 1..=self.page_count()?;
        if missing.is_empty() {
            return Ok(());
        }
        let logged = wal::pages(&self.path, self.page_size)?;
        let lock_page = LOCK_OFFSET / self.page_size + 1;
        match missing.find(|page| *page != lock_page && !logged.contains(page)) {
            None => Ok(()),
            Some(page) => Err(Error::damaged(format_args!(
                "it is cut short: its {length} bytes do not reach the end of page {page}"
            ))),
        }
    }

    /// Sets up the log, with the durability of GNUnet's service, and whatever the schema lacks.
    pub(super) fn prepare_for_writing(&mut self) -> Result<()> {
        if self.state != State::Untouched {
            return Ok(());
        }
        self.connection.execute_batch(&format!(
            "PRAGMA journal_mode = WAL;
             PRAGMA synchronous = NORMAL;
             PRAGMA wal_autocheckpoint = {};
             PRAGMA journal_size_limit = {};",
            LOG_BYTES / self.page_size,
            LOG_BYTES + LOG_RESERVE,
        ))?;
        self.connection.execute_batch(SCHEMA)?;
        self.checkpoint_on_close(true)?;
        self.state = State::Logged;
        // Zeros are no valid frame. If the disk is full already, there is nothing to reserve.
        let log = File::options().write(true).open(wal::path_for(&self.path));
        _ = log.and_then(|log| grow(&log, LOG_RESERVE));
        Ok(())
    }

    /// Commits the open transaction, unless the file cannot grow to hold it.
    pub(super) fn commit(&mut self) -> Result<()> {
        if self.state == State::Logged {
            let pages = self.page_count()?;
            if pages > self.allocated_pages {
                grow(&self.handle, pages * self.page_size)?;
            }
            self.allocated_pages = pages;
        }
        self.execute("COMMIT", [])
    }

    pub(super) fn roll_back(&mut self) {
        // After some errors SQLite has rolled back already. If this fails, so will the next BEGIN,
        // which brings us here again.
        if !self.connection.is_autocommit() {
            _ = self.execute("ROLLBACK", []);
        }
        // A checkpoint cuts off what was allocated for this transaction.
        self.allocated_pages = 0;
    }

    /// Copies the log into the file, so that the next commit can use the log's space again.
    pub(super) fn checkpoint(&self) -> Result<()> {
        Ok(self.connection.execute_batch("PRAGMA wal_checkpoint")?)
    }

    /// Copies the log into the file, and leaves it empty even after a power cut.
    pub(super) fn empty_log(&self) -> Result<()> {
        if self.number("PRAGMA wal_checkpoint(TRUNCATE)")? != 0 {
            return Err(Error::other("its log is busy"));
        }
        match File::options().write(true).open(wal::path_for(&self.path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            log => Ok(log?.sync_all()?),
        }
    }

    /// Whether a failed transaction leaves the file as it was.
    pub(super) fn can_roll_back(&self) -> bool {
        self.state != State::Temporary
    }

    /// Even a connection that only read would otherwise change the file when it closes.
    pub(super) fn checkpoint_on_close(&self, checkpoint: bool) -> Result<()> {
        set_checkpoint_on_close(&self.connection, checkpoint)
    }

    /// Empties the file and its log, which takes no free space. After an error it is unusable.
    pub(super) fn reset(&mut self) -> Result<()> {
        self.checkpoint_on_close(false)?;
        // This one step is the reset: SQLite deletes the log of an empty file when it opens it.
        self.handle.set_len(0)?;
        self.handle.sync_all()?;
        fs::remove_file(wal::path_for(&self.path))?;
        self.reopen(self.path.clone())?;
        self.prepare_for_writing()
    }

    /// Connects anew to the same file, which now has the name `path`. After an error it is unusable.
    pub(super) fn reopen(&mut self, path: PathBuf) -> Result<()> {
        // The old connection has to give up its lock first.
        self.connection = Connection::open_in_memory()?;
        self.connection = connect(&path)?;
        self.page_size = self.number("PRAGMA page_size")?;
        (self.path, self.allocated_pages, self.state) = (path, 0, State::Untouched);
        Ok(())
    }

    /// Whether someone has added a table, view or trigger, which a copy or a reset would lose.
    pub(super) fn holds_other_objects(&self) -> Result<bool> {
        let sql = "SELECT count(*) FROM sqlite_schema
            WHERE type != 'index' AND name != 'ns096blocks' AND name NOT LIKE 'sqlite%'";
        Ok(self.number(sql)? > 0)
    }

    pub(super) fn page_count(&self) -> Result<u64> {
        self.number("PRAGMA page_count")
    }

    pub(super) fn used_pages(&self) -> Result<u64> {
        let free = self.number("PRAGMA freelist_count")?;
        Ok(self.page_count()?.saturating_sub(free))
    }

    pub(super) fn number(&self, sql: &str) -> Result<u64> {
        let mut statement = self.connection.prepare_cached(sql)?;
        let number: i64 = statement.query_row([], |row| row.get(0))?;
        Ok(number.unsigned_abs())
    }

    pub(super) fn execute(&self, sql: &str, params: impl Params) -> Result<()> {
        self.connection.prepare_cached(sql)?.execute(params)?;
        Ok(())
    }
}

/// Opens a connection that holds the file's lock until it closes.
fn connect(path: &Path) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
        | OpenFlags::SQLITE_OPEN_CREATE
        | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    if connection.is_readonly(rusqlite::MAIN_DB)? {
        return Err(Error::other("no permission to write to it"));
    }
    set_checkpoint_on_close(&connection, false)?;
    connection.busy_timeout(LOCK_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(32);
    connection.execute_batch(
        "PRAGMA locking_mode = EXCLUSIVE;
         BEGIN EXCLUSIVE;
         ROLLBACK;
         PRAGMA cache_size = -8192;
         PRAGMA cell_size_check = ON;",
    )?;
    Ok(connection)
}

fn set_checkpoint_on_close(connection: &Connection, checkpoint: bool) -> Result<()> {
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, !checkpoint)?;
    Ok(())
}

fn prepare_place(path: &Path) -> Result<()> {
    match fs::metadata(path) {
        Ok(found) if !found.is_file() => Err(Error::other("it is not a regular file")),
        // SQLite would take a file of one byte for an empty one, and overwrite it.
        Ok(found) if (1..SMALLEST_PAGE).contains(&found.len()) => {
            Err(Error::damaged("it is too short to be a database"))
        }
        Ok(_) => Ok(()),
        Err(_) => path
            .parent()
            .map_or(Ok(()), fs::create_dir_all)
            .map_err(|error| Error::other(format_args!("cannot create its folder: {error}"))),
    }
}

/// Appends zeros up to `length`, or leaves the file as it was. `set_len` would take no disk space.
fn grow(mut file: &File, length: u64) -> io::Result<()> {
    let before = file.seek(SeekFrom::End(0))?;
    let mut zeros = io::repeat(0).take(length.saturating_sub(before));
    io::copy(&mut zeros, &mut file)
        .map(drop)
        .inspect_err(|_| _ = file.set_len(before))
}
