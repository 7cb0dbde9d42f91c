//! Looking for damage in a file that has just been opened.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::{ErrorCode, OptionalExtension};

use super::error::{Error, Result};
use super::file::DatabaseFile;
use super::shared::Shared;

/// For how long the check of the pages, which cannot be done in steps, may keep a caller waiting.
const PAGE_CHECK_PRIORITY: Duration = Duration::from_secs(3);
/// How many index entries one step reads.
const STEP_ENTRIES: usize = 2048;
/// How many rowids share a checksum.
const RANGE: i64 = 256;

/// Has SQLite check that each page is well formed and has one owner.
///
/// On a large file it gives way to a caller. Every page of the table and of its index of expiries
/// is still read afterwards, so what then goes unchecked is the free pages, and the owners.
pub(super) fn check_pages(shared: &Arc<Shared>) -> Result<()> {
    let (started, weak) = (Instant::now(), Arc::downgrade(shared));
    let should_stop = move || {
        weak.upgrade().is_none_or(|shared| {
            shared.is_closing() || shared.has_waiter() && started.elapsed() > PAGE_CHECK_PRIORITY
        })
    };
    shared.step(|table, _| {
        let connection = &mut table.file.connection;
        connection.progress_handler(1000, Some(should_stop))?;
        let verdict =
            connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0));
        connection.progress_handler(0, None::<fn() -> bool>)?;
        match verdict {
            Ok(verdict) if verdict == "ok" => Ok(()),
            Ok(verdict) => Err(Error::damaged(format_args!("{verdict:?}"))),
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::OperationInterrupted) => {
                tracing::info!("cut short the check of the pages of {:?}", shared.path);
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    })
}

/// Checks that the index of expiries has an entry for each row. SQLite cannot delete a row that
/// has none.
///
/// Looking each one up would read the index at random. So the table and the index are each read
/// in their own order, into checksums that cancel out. Where they do not, a store may just have
/// deleted a row in between, and only there are the rows looked up.
#[derive(Default)]
pub(super) struct IndexCheck {
    /// By rowid, divided by `RANGE`.
    checksums: BTreeMap<i64, u64>,
    hasher: ahash::RandomState,
}

/// An expiry and a rowid, which is the order of the index.
type Entry = (i64, i64);

impl IndexCheck {
    /// Call it once for each row. `None` is an expiry that is not an integer.
    pub(super) fn add(&mut self, expiry: Option<i64>, rowid: i64) {
        let checksum = self.checksums.entry(rowid.div_euclid(RANGE)).or_default();
        *checksum ^= self.hasher.hash_one((expiry, rowid));
    }

    /// Compares the index with the rows that were added.
    pub(super) fn finish(mut self, shared: &Shared) -> Result<()> {
        let index = "SELECT count(*) FROM sqlite_schema WHERE name = 'ir_block_expiration'";
        // A missing index is no damage. It is built before the first write.
        if shared.step(|table, _| table.file.number(index))? == 0 {
            return Ok(());
        }
        let mut after = (i64::MIN, i64::MIN);
        loop {
            let entries = shared.step(|table, _| entries_after(&table.file, after))?;
            match entries.last() {
                Some(&last) if last > after => after = last,
                _ => break,
            }
            for (expiry, rowid) in entries {
                self.add(Some(expiry), rowid);
            }
        }
        let mut suspects = self
            .checksums
            .iter()
            .filter(|(_, checksum)| **checksum != 0);
        suspects.try_for_each(|(range, _)| {
            shared.step(|table, _| look_up_rows(&table.file, range * RANGE))
        })
    }
}

/// The next entries of the index, up to any that is not an integer.
fn entries_after(file: &DatabaseFile, (expiry, rowid): Entry) -> Result<Vec<Entry>> {
    // In two parts, or SQLite would read all the entries of one expiry again for each step.
    let sql = "SELECT expiration_time, rowid FROM ns096blocks INDEXED BY ir_block_expiration
               WHERE expiration_time = ?1 AND rowid > ?2
               UNION ALL
               SELECT expiration_time, rowid FROM ns096blocks INDEXED BY ir_block_expiration
               WHERE expiration_time > ?1";
    let mut statement = file.connection.prepare_cached(sql)?;
    let entries = statement.query_map([expiry, rowid], |row| {
        Ok(row.get(0).ok().zip(row.get(1).ok()))
    })?;
    let entries = entries
        .take(STEP_ENTRIES)
        .map_while(|entry| entry.transpose());
    Ok(entries.collect::<rusqlite::Result<_>>()?)
}

fn look_up_rows(file: &DatabaseFile, first_rowid: i64) -> Result<()> {
    let sql = "SELECT rowid FROM ns096blocks AS block_row WHERE rowid BETWEEN ? AND ?
               AND NOT EXISTS (SELECT 1 FROM ns096blocks AS entry INDEXED BY ir_block_expiration
                   WHERE entry.expiration_time IS block_row.expiration_time
                   AND entry.rowid = block_row.rowid)";
    let mut statement = file.connection.prepare_cached(sql)?;
    let range = [first_rowid, first_rowid + (RANGE - 1)];
    match statement
        .query_row(range, |row| row.get::<_, i64>(0))
        .optional()?
    {
        None => Ok(()),
        Some(rowid) => Err(Error::damaged(format_args!(
            "the expiry of row {rowid} does not match its index"
        ))),
    }
}
