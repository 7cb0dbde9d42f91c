//! Checking a file that has just been opened, and listing its rows in the directory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::ErrorCode;

use super::error::{Error, Result};
use super::shared::Shared;
use super::table::{Table, column_time, query_in};
use crate::Timestamp;

/// For how long the check of the pages, which cannot be done in steps, may keep a caller waiting.
const PAGE_CHECK_PRIORITY: Duration = Duration::from_secs(3);
/// One step of the scan ends at this many rows, or this many bytes.
const STEP_ROWS: usize = 256;
const STEP_BYTES: u64 = 1 << 20;
/// The least that a row takes in the file beyond its block: its query, expiry and index entry.
const ROW_OVERHEAD: u64 = 80;

/// Has SQLite check that each page is well formed and has one owner.
///
/// On a large file it gives way to a caller. [`scan_rows`] still reads every page that holds a
/// row or its index entry, so what then goes unchecked is the list of free pages, and the owners.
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

/// Checks each row against the index of expiries, newest first, and lists the live ones in the
/// directory until they come to `max_bytes`. Returns the lowest rowid that it listed.
pub(super) fn scan_rows(shared: &Shared, max_bytes: u64) -> Result<i64> {
    let mut scan = shared.step(|table, _| Scan::new(table, max_bytes))?;
    while let Some(start) = scan.next_rowid {
        shared.step(|table, now| scan.step(table, start, now))?;
    }
    // A block that was served meanwhile may have lost to a row that was listed later.
    shared.front.invalidate_all();
    Ok(scan.lowest_listed)
}

struct Scan {
    sql: String,
    next_rowid: Option<i64>,
    lowest_listed: i64,
    bytes_to_list: u64,
}

impl Scan {
    fn new(table: &Table, max_bytes: u64) -> Result<Self> {
        let index = "SELECT count(*) FROM sqlite_schema WHERE name = 'ir_block_expiration'";
        // A missing index is no damage. It is built before the first write.
        let is_indexed = if table.file.number(index)? == 0 {
            "1"
        } else {
            "EXISTS (SELECT 1 FROM ns096blocks AS entry INDEXED BY ir_block_expiration
                     WHERE entry.expiration_time IS block_row.expiration_time
                       AND entry.rowid = block_row.rowid)"
        };
        Ok(Self {
            sql: format!(
                "SELECT rowid, query, length(block), expiration_time > ?, {is_indexed}
                 FROM ns096blocks AS block_row WHERE rowid <= ? ORDER BY rowid DESC"
            ),
            next_rowid: Some(table.last_rowid),
            lowest_listed: table.last_rowid,
            bytes_to_list: max_bytes,
        })
    }

    fn step(&mut self, table: &mut Table, start: i64, now: Timestamp) -> Result<()> {
        let mut statement = table.file.connection.prepare_cached(&self.sql)?;
        let mut rows = statement.query([column_time(now), start])?;
        let (mut count, mut bytes) = (0, 0);
        while count < STEP_ROWS && bytes < STEP_BYTES {
            let Some(row) = rows.next()? else {
                self.next_rowid = None;
                break;
            };
            let rowid: i64 = row.get(0)?;
            if self.next_rowid.is_none_or(|next| rowid > next) {
                return Err(Error::damaged(format_args!("row {rowid} is out of order")));
            }
            if !row.get::<_, bool>(4)? {
                return Err(Error::damaged(format_args!(
                    "the expiry of row {rowid} does not match its index"
                )));
            }
            let size = u64::from(row.get::<_, u32>(2).unwrap_or(0)) + ROW_OVERHEAD;
            if self.bytes_to_list > 0
                && row.get(3).unwrap_or(false)
                && let Some(query) = query_in(row, 1)
            {
                table.directory.add(&query, rowid);
                self.lowest_listed = rowid;
                self.bytes_to_list = self.bytes_to_list.saturating_sub(size);
            }
            self.next_rowid = rowid.checked_sub(1);
            (count, bytes) = (count + 1, bytes + size);
        }
        table.directory.commit();
        Ok(())
    }
}
