//! Cutting a file down to its limit, while it is in use.
//!
//! SQLite's `VACUUM` is one long transaction that puts the whole file through the log. Instead the
//! newest rows are copied to a new file, which then takes the old one's name. Until that moment
//! stores go to the old file, so a crash at any point leaves one whole database under the name.

use std::fs::{self, File};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::directory::Directory;
use super::error::{Error, Result};
use super::file::DatabaseFile;
use super::shared::Shared;
use super::table::{Table, block_in, query_in};
use super::wal::with_suffix;
use crate::Timestamp;
use crate::namecache::{Block, Query};

/// One step ends at this many rows, or this many bytes.
const STEP_ROWS: usize = 256;
const STEP_BYTES: usize = 1 << 20;
/// The copy is flushed after this many bytes, so that no flush keeps a shutdown waiting for long.
const FLUSH_BYTES: usize = 16 << 20;
/// How often the copy catches up with new stores, before it does so with the lock held.
const CATCH_UP_ROUNDS: usize = 3;

fn copy_path(database: &Path) -> PathBuf {
    with_suffix(database, "-trimmed")
}

/// Removes the copy that a crash may have left.
pub(super) fn remove_copy(database: &Path) {
    let copy = copy_path(database);
    for suffix in ["-journal", "-wal", ""] {
        _ = fs::remove_file(with_suffix(&copy, suffix));
    }
}

/// Replaces the file with a copy of its live rows from `first_rowid` on, or the newest that fit.
pub(super) fn by_copying(shared: &Shared, first_rowid: i64) -> Result<()> {
    let mut copy = shared.step(|old, _| Replacement::create(shared, &old.file, first_rowid))?;
    for _ in 0..CATCH_UP_ROUNDS {
        let end = shared.step(|old, _| Ok(old.last_rowid))?;
        while copy.copied_up_to < end {
            let (rows, now) = shared.step(|old, now| Ok((copy.read(old, now)?, now)))?;
            copy.write(&rows, now)?;
        }
        copy.flush()?;
    }
    shared.step(|old, now| {
        while copy.copied_up_to < old.last_rowid {
            let rows = copy.read(old, now)?;
            copy.write(&rows, now)?;
        }
        copy.swap_with(old)
    })
}

/// The new table while it is filled, and the old one after the swap. Dropping it discards that.
///
/// A row that is deleted after it was copied stays in the copy. That does no harm: it had expired,
/// been evicted, or lost to a later row, which is copied too.
struct Replacement {
    table: Table,
    database: PathBuf,
    copied_up_to: i64,
    unflushed_bytes: usize,
}

impl Replacement {
    fn create(shared: &Shared, old: &DatabaseFile, first_rowid: i64) -> Result<Self> {
        if old.holds_other_objects()? {
            return Err(Error::other("it holds other tables too"));
        }
        let path = copy_path(&old.path);
        let table = create_like(&path, &old.handle).and_then(|()| {
            Table::new(
                DatabaseFile::temporary(&path)?,
                Directory::new(Arc::clone(&shared.filter)),
                shared.options.max_file_bytes,
                shared.options.verify_signatures,
            )
        });
        Ok(Self {
            table: table.inspect_err(|_| remove_copy(&old.path))?,
            database: old.path.clone(),
            copied_up_to: first_rowid.saturating_sub(1),
            unflushed_bytes: 0,
        })
    }

    /// The live blocks among the next few rows of `old`.
    fn read(&mut self, old: &Table, now: Timestamp) -> Result<Vec<(Query, Block)>> {
        let sql = "SELECT rowid, query, block FROM ns096blocks WHERE rowid > ? ORDER BY rowid";
        let mut statement = old.file.connection.prepare_cached(sql)?;
        let mut rows = statement.query([self.copied_up_to])?;
        let (mut live, mut count, mut bytes) = (Vec::new(), 0, 0);
        while count < STEP_ROWS && bytes < STEP_BYTES {
            let Some(row) = rows.next()? else {
                self.copied_up_to = old.last_rowid;
                break;
            };
            self.copied_up_to = row.get(0)?;
            count += 1;
            if let Some((query, block)) = query_in(row, 1).zip(block_in(row, 2)) {
                bytes += block.as_bytes().len();
                live.extend((block.deadline() > now).then_some((query, block)));
            }
        }
        self.unflushed_bytes += bytes;
        Ok(live)
    }

    fn write(&mut self, rows: &[(Query, Block)], now: Timestamp) -> Result<()> {
        self.table.transaction(|table| {
            (rows.iter()).try_for_each(|(query, block)| table.append(*query, block, now))
        })?;
        if self.unflushed_bytes >= FLUSH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.unflushed_bytes = 0;
        Ok(self.table.file.handle.sync_data()?)
    }

    fn swap_with(&mut self, old: &mut Table) -> Result<()> {
        let copy = &self.table.file;
        copy.connection.execute_batch("PRAGMA journal_mode = WAL")?;
        copy.handle.sync_all()?;
        // The log goes with the name, and its pages would ruin the new file.
        old.file.empty_log()?;
        fs::rename(&copy.path, &self.database)?;

        // From here on, whatever is written to the old file is lost.
        old.fail(&Error::other("it could not be opened again after trimming"));
        #[cfg(unix)]
        if let Some(folder) = self.database.parent() {
            // Some file systems cannot flush a folder. SQLite does not mind that either.
            _ = File::open(folder).and_then(|folder| folder.sync_all());
        }
        self.table.file.reopen(self.database.clone())?;
        mem::swap(&mut self.table, old);
        Ok(())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        remove_copy(&self.database);
        self.table.directory.roll_back();
        self.table.directory.clear();
    }
}

/// Creates an empty file with the owner and permissions of `model`.
fn create_like(path: &Path, model: &File) -> Result<()> {
    let (file, model) = (File::create_new(path)?, model.metadata()?);
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        fchown(&file, Some(model.uid()), Some(model.gid()))?;
    }
    Ok(file.set_permissions(model.permissions())?)
}

/// Deletes rows until the rest fit the limit. It is slow, but needs no free space.
///
/// GNUnet makes files that can give their free pages back. Others keep their size.
pub(super) fn in_place(shared: &Shared) -> Result<()> {
    let limit = shared.options.max_file_bytes;
    let mut done = false;
    while !done {
        shared.step(|table, now| {
            table.transaction(|table| {
                let pages = table.file.page_count()?;
                (table.file.connection).pragma(None, "incremental_vacuum", 64, |_| Ok(()))?;
                done = table.file.page_count()? == pages
                    && (table.file.used_pages()? * table.file.page_size <= limit
                        || !table.evict(now, STEP_BYTES as u64)?);
                Ok(())
            })?;
            // Stores make room for themselves, or they could outrun these steps.
            table.set_max_bytes(limit.max(table.file.used_pages()? * table.file.page_size));
            Ok(())
        })?;
    }
    Ok(())
}
