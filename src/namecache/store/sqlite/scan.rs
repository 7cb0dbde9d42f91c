//! Reading every row of a file that has just been opened, to fill the directory.

use std::ops::RangeInclusive;

use super::check::IndexCheck;
use super::error::{Error, Result};
use super::shared::Shared;
use super::table::{Table, column_time, query_in};
use crate::Timestamp;

/// One step of the scan ends at this many rows, or this many bytes.
const STEP_ROWS: usize = 256;
const STEP_BYTES: u64 = 1 << 20;
/// The least that a row takes in the file beyond its block: its query, expiry and index entry.
const ROW_OVERHEAD: u64 = 80;

pub(super) struct Scan {
    /// The rowids that are still to be read.
    unread: Option<RangeInclusive<i64>>,
    bytes_to_list: u64,
    /// The lowest rowid in the directory.
    pub(super) lowest_listed: i64,
    /// It has been given every row.
    pub(super) index_check: IndexCheck,
}

impl Scan {
    /// Reads every row, and lists the newest live ones until they come to `max_bytes`.
    pub(super) fn run(shared: &Shared, max_bytes: u64) -> Result<Self> {
        let last_rowid = shared.step(|table, _| Ok(table.last_rowid))?;
        let mut scan = Self {
            unread: Some(i64::MIN..=last_rowid),
            bytes_to_list: max_bytes,
            lowest_listed: last_rowid,
            index_check: IndexCheck::default(),
        };
        while let Some(unread) = scan.unread.take() {
            shared.step(|table, now| scan.step(table, unread, now))?;
        }
        // A block that was served meanwhile may have lost to a row that was listed later.
        shared.front.invalidate_all();
        Ok(scan)
    }

    fn step(
        &mut self,
        table: &mut Table,
        mut unread: RangeInclusive<i64>,
        now: Timestamp,
    ) -> Result<()> {
        // Once nothing more is to be listed, the rest is read forwards, as disks prefer.
        let backwards = self.bytes_to_list > 0;
        let sql = format!(
            "SELECT rowid, query, length(block), expiration_time FROM ns096blocks
             WHERE rowid BETWEEN ? AND ? ORDER BY rowid {}",
            if backwards { "DESC" } else { "ASC" }
        );
        let mut statement = table.file.connection.prepare_cached(&sql)?;
        let mut rows = statement.query([*unread.start(), *unread.end()])?;
        let (mut count, mut bytes) = (0, 0);
        while let Some(row) = rows.next()? {
            let rowid: i64 = row.get(0)?;
            if !unread.contains(&rowid) {
                return Err(Error::damaged(format_args!("row {rowid} is out of order")));
            }
            let (first, last) = unread.into_inner();
            unread = if backwards {
                first..=rowid
            } else {
                rowid..=last
            };
            // This row is left to the next step.
            if count >= STEP_ROWS || bytes >= STEP_BYTES {
                self.unread = Some(unread);
                break;
            }
            let expiry: Option<i64> = row.get(3).ok();
            self.index_check.add(expiry, rowid);
            let size = u64::from(row.get::<_, u32>(2).unwrap_or(0)) + ROW_OVERHEAD;
            if self.bytes_to_list > 0
                && expiry.is_none_or(|expiry| expiry > column_time(now))
                && let Some(query) = query_in(row, 1)
            {
                table.directory.add(&query, rowid);
                self.lowest_listed = rowid;
                self.bytes_to_list = self.bytes_to_list.saturating_sub(size);
            }
            // This takes the row out of the range, even at the ends of `i64`.
            _ = if backwards {
                unread.next_back()
            } else {
                unread.next()
            };
            (count, bytes) = (count + 1, bytes + size);
        }
        table.directory.commit();
        Ok(())
    }
}
