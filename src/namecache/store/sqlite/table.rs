//! The rows: which one wins, which have expired, and which make room.
//!
//! GNUnet's service leaves several rows under one query, and rows that hold no valid block. We
//! read past those, and leave a single row under each query that we write.

use std::mem;

use rusqlite::{OptionalExtension, Params, Row, params};

use super::directory::Directory;
use super::error::{Error, Result};
use super::file::DatabaseFile;
use crate::Timestamp;
use crate::namecache::{Block, Query, StoreErrorKind};

/// How many bytes of expired blocks one store deletes, so that none waits long for a purge.
const PURGE_BYTES: u64 = 1 << 20;
/// How many rows one commit purges or trims. Each may dirty pages of its own, which fill the log.
const DELETION_ROWS: usize = 64;
/// The most pages that one insert adds by splitting the table and its index up to their roots.
const SPLIT_PAGES: u64 = 12;
/// How many bytes of blocks are evicted between two measurements of the file.
const EVICTION_BYTES: u64 = 8 << 10;
/// A file of no more pages than this has nothing to gain from a reset.
const EMPTY_PAGES: u64 = 8;

/// What a commit did, in order.
pub(super) enum Change {
    Added(Query, Block),
    Removed(Query),
}

pub(super) struct Table {
    pub(super) file: DatabaseFile,
    pub(super) directory: Directory,
    /// Rowids only rise, even when the newest row is deleted, so a copy can follow them.
    pub(super) last_rowid: i64,
    /// Whether the file has been checked and trimmed. Until then only want of room starts a purge.
    pub(super) ready: bool,
    verify_signatures: bool,
    max_bytes: u64,
    /// At least this many pages can be filled before the file has to be measured again.
    spare_pages: u64,
    /// What the open transaction has done so far.
    changes: Vec<Change>,
    /// Why nothing is written any more.
    failure: Option<Error>,
}

/// A row that is about to be deleted.
struct Victim {
    rowid: i64,
    query: Option<Query>,
    length: u64,
}

impl Table {
    pub(super) fn new(
        file: DatabaseFile,
        directory: Directory,
        max_bytes: u64,
        verify_signatures: bool,
    ) -> Result<Self> {
        let last = "SELECT coalesce(max(rowid), 0) FROM ns096blocks";
        Ok(Self {
            last_rowid: file.connection.query_row(last, [], |row| row.get(0))?,
            file,
            directory,
            ready: false,
            verify_signatures,
            max_bytes,
            spare_pages: 0,
            changes: Vec::new(),
            failure: None,
        })
    }

    /// The next store evicts down to `bytes` in one commit, so never set much less than is in use.
    pub(super) fn set_max_bytes(&mut self, bytes: u64) {
        (self.max_bytes, self.spare_pages) = (bytes, 0);
    }

    pub(super) fn lookup(&self, query: &Query, now: Timestamp) -> Result<Option<Block>> {
        let found = self.best_block(query, column_time(now))?;
        Ok(found.filter(|block| block.deadline() > now))
    }

    /// Commits all of `blocks`, or none. Purges have commits of their own, which stand either way.
    pub(super) fn store(&mut self, blocks: &[Block], now: Timestamp) -> Result<Vec<Change>> {
        if self.ready {
            // Whatever makes this fail will show again below, if it matters.
            _ = self.purge(now);
        }
        loop {
            let outcome = self.transaction(|table| {
                let mut fresh = blocks.iter().filter(|block| block.deadline() > now);
                fresh.try_for_each(|block| table.put(block, now))
            });
            let Err(error) = &outcome else {
                return outcome;
            };
            let made_room = self.purge(now).unwrap_or(false)
                || error.kind == StoreErrorKind::Full && self.reset_if_all_expired(now)?;
            if !made_room {
                return outcome;
            }
        }
    }

    /// Commits `work`, or undoes it. It may run twice.
    pub(super) fn transaction(
        &mut self,
        mut work: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<Vec<Change>> {
        self.attempt(&mut work).or_else(|error| {
            // The log may have been unable to grow. A checkpoint lets it start again from the top.
            if self.failure.is_some()
                || !self.file.can_roll_back()
                || self.file.checkpoint().is_err()
            {
                return Err(error);
            }
            self.attempt(&mut work)
        })
    }

    fn attempt(&mut self, work: &mut impl FnMut(&mut Self) -> Result<()>) -> Result<Vec<Change>> {
        self.check_writable()?;
        let outcome = (self.file.prepare_for_writing())
            .and_then(|()| self.file.execute("BEGIN", []))
            .and_then(|()| work(self))
            .and_then(|()| self.file.commit());
        let changes = mem::take(&mut self.changes);
        if let Err(error) = outcome {
            self.file.roll_back();
            self.directory.roll_back();
            self.spare_pages = 0;
            self.note(&error);
            return Err(error);
        }
        self.directory.commit();
        Ok(changes)
    }

    fn put(&mut self, block: &Block, now: Timestamp) -> Result<()> {
        let query = block.query();
        let rival = self.best_block(&query, column_expiry(block.expiry_micros()))?;
        if rival.is_some_and(|rival| rival.expiry_micros() > block.expiry_micros()) {
            return Ok(());
        }
        for rowid in self.directory.candidates(&query).collect::<Vec<_>>() {
            let sql = "SELECT rowid, query, 0 FROM ns096blocks WHERE rowid = ? AND query = ?";
            let rows = self.select(sql, params![rowid, query.as_bytes()], 1, u64::MAX)?;
            self.delete(&rows)?;
        }
        self.append(query, block, now)
    }

    /// Adds a row, whatever stands under `query` already. Call it inside a transaction.
    pub(super) fn append(&mut self, query: Query, block: &Block, now: Timestamp) -> Result<()> {
        // Each page of a long row starts with a link of four bytes.
        let row_pages = (block.as_bytes().len() as u64).div_ceil(self.file.page_size - 4);
        self.reserve(row_pages + SPLIT_PAGES, now)?;
        self.file.execute(
            "INSERT INTO ns096blocks (rowid, query, block, expiration_time) VALUES (?, ?, ?, ?)",
            params![
                // Past the last possible one, SQLite picks any that is free.
                self.last_rowid.checked_add(1),
                query.as_bytes(),
                block.as_bytes(),
                column_expiry(block.expiry_micros()),
            ],
        )?;
        let rowid = self.file.connection.last_insert_rowid();
        self.last_rowid = self.last_rowid.max(rowid);
        self.directory.add(&query, rowid);
        self.changes.push(Change::Added(query, block.clone()));
        Ok(())
    }

    /// The valid block with the latest expiry, among the rows that expire at `earliest` or later.
    fn best_block(&self, query: &Query, mut earliest: i64) -> Result<Option<Block>> {
        let sql = "SELECT block FROM ns096blocks WHERE rowid = ? AND expiration_time >= ?";
        let mut best: Option<Block> = None;
        for rowid in self.directory.candidates(query) {
            let block = (self.file.connection.prepare_cached(sql)?)
                .query_row([rowid, earliest], |row| Ok(block_in(row, 0)))
                .optional()?;
            // The column is clamped, so only the blocks themselves can settle a tie.
            if let Some(block) = block.flatten()
                && best
                    .as_ref()
                    .is_none_or(|best| best.expiry_micros() <= block.expiry_micros())
                && block.query() == *query
                && (!self.verify_signatures || block.has_valid_signature())
            {
                earliest = column_expiry(block.expiry_micros());
                best = Some(block);
            }
        }
        Ok(best)
    }

    /// Deletes some expired rows, in small commits, and says whether there were any.
    fn purge(&mut self, now: Timestamp) -> Result<bool> {
        let (mut purged, mut rows) = (0, DELETION_ROWS);
        while purged < PURGE_BYTES {
            let victims = self.expired(now, rows, PURGE_BYTES);
            let victims = victims.inspect_err(|error| self.note(error))?;
            if victims.is_empty() {
                break;
            }
            match self.transaction(|table| table.delete(&victims)) {
                Ok(_) => purged += victims.iter().map(|row| row.length).sum::<u64>(),
                // On a full disk the log may be too small for so many.
                Err(_) if victims.len() > 1 => rows = victims.len() / 2,
                Err(error) => return Err(error),
            }
        }
        Ok(purged > 0)
    }

    /// The way out when the disk has no room even to delete, as when another service left a log
    /// that the file cannot grow to take in. Says whether it was taken.
    fn reset_if_all_expired(&mut self, now: Timestamp) -> Result<bool> {
        self.check_writable()?;
        let live = "SELECT rowid, query, 0 FROM ns096blocks WHERE expiration_time > ?";
        if !self.ready
            || self.file.page_count()? <= EMPTY_PAGES
            || !self.select(live, [column_time(now)], 1, 1)?.is_empty()
            || self.file.holds_other_objects()?
        {
            return Ok(false);
        }
        self.directory.clear();
        self.spare_pages = 0;
        self.file.reset().inspect_err(|error| self.fail(error))?;
        Ok(true)
    }

    /// Evicts until `pages` more fit under the limit, or nothing is left.
    fn reserve(&mut self, pages: u64, now: Timestamp) -> Result<()> {
        while self.spare_pages < pages {
            let max_pages = self.max_bytes / self.file.page_size;
            self.spare_pages = max_pages.saturating_sub(self.file.used_pages()?);
            if self.spare_pages < pages && !self.evict(now, EVICTION_BYTES)? {
                break;
            }
        }
        self.spare_pages = self.spare_pages.saturating_sub(pages);
        Ok(())
    }

    /// Deletes a few rows, of about `bytes` at most, and says whether there were any. Call it
    /// inside a transaction.
    ///
    /// Expired rows go first. The others go by age and not by expiry, or blocks that claim to last
    /// for ever would push out all the rest.
    pub(super) fn evict(&mut self, now: Timestamp, bytes: u64) -> Result<bool> {
        let mut victims = self.expired(now, DELETION_ROWS, bytes)?;
        if victims.is_empty() {
            let oldest = "SELECT rowid, query, length(block) FROM ns096blocks ORDER BY rowid";
            victims = self.select(oldest, [], DELETION_ROWS, bytes)?;
        }
        self.delete(&victims)?;
        Ok(!victims.is_empty())
    }

    fn expired(&self, now: Timestamp, rows: usize, bytes: u64) -> Result<Vec<Victim>> {
        let sql = "SELECT rowid, query, length(block) FROM ns096blocks WHERE expiration_time <= ?";
        self.select(sql, [column_time(now)], rows, bytes)
    }

    /// What `sql` selects, until there are `rows` of them or their blocks reach `bytes`.
    fn select(
        &self,
        sql: &str,
        params: impl Params,
        rows: usize,
        bytes: u64,
    ) -> Result<Vec<Victim>> {
        let (mut victims, mut total) = (Vec::new(), 0);
        let mut statement = self.file.connection.prepare_cached(sql)?;
        for row in statement.query_map(params, Victim::from_row)?.take(rows) {
            let row = row?;
            total += row.length;
            victims.push(row);
            if total >= bytes {
                break;
            }
        }
        Ok(victims)
    }

    fn delete(&mut self, victims: &[Victim]) -> Result<()> {
        for row in victims {
            let sql = "DELETE FROM ns096blocks WHERE rowid = ?";
            self.file.execute(sql, [row.rowid])?;
            // Otherwise the row would be selected again and again.
            if self.file.connection.changes() == 0 {
                return Err(Error::damaged(format_args!("row {} is lost", row.rowid)));
            }
            if let Some(query) = row.query {
                self.directory.remove(&query, row.rowid);
                self.changes.push(Change::Removed(query));
            }
        }
        Ok(())
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// If `error` shows damage, nothing is written from now on.
    pub(super) fn note(&mut self, error: &Error) {
        if error.kind == StoreErrorKind::Damaged {
            self.fail(error);
        }
    }

    /// Writes nothing from now on, not even on closing. The first cause stands.
    pub(super) fn fail(&mut self, cause: &Error) {
        _ = self.file.checkpoint_on_close(false);
        self.failure.get_or_insert_with(|| cause.clone());
    }
}

impl Victim {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            rowid: row.get(0)?,
            query: query_in(row, 1),
            length: row
                .get::<_, u32>(2)
                .unwrap_or(0)
                .max(Block::MIN_LEN as u32)
                .into(),
        })
    }
}

pub(super) fn query_in(row: &Row<'_>, column: usize) -> Option<Query> {
    row.get::<_, [u8; 64]>(column).ok().map(Query::from)
}

pub(super) fn block_in(row: &Row<'_>, column: usize) -> Option<Block> {
    Block::parse(row.get_ref(column).ok()?.as_blob().ok()?).ok()
}

/// SQLite's integers are signed, so GNUnet clamps the column.
fn column_expiry(micros: u64) -> i64 {
    i64::try_from(micros).unwrap_or(i64::MAX)
}

pub(super) fn column_time(now: Timestamp) -> i64 {
    i64::try_from(now.as_duration().as_micros()).unwrap_or(i64::MAX)
}
