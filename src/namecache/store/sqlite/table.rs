//! The rows: which one wins, which have expired, and which make room.
//!
//! GNUnet's service leaves several rows under one query, and rows that hold no valid block. We
//! read past those, and leave a single row under each query that we write.

use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Params, Row, params};

use super::bloom::BloomFilter;
use super::directory::Directory;
use super::{SqliteOptions, file};
use crate::Timestamp;
use crate::namecache::{Block, Query, StoreError, StoreErrorKind};

/// How many bytes of expired blocks one commit deletes, so that no store waits long for a purge.
const PURGE_STEP: i64 = 1 << 20;
/// The most pages that one insert adds by splitting the table and its index up to their roots.
const SPLIT_PAGES: u64 = 12;
/// How many bytes of blocks are evicted between two measurements of the file.
const EVICTION_STEP: i64 = 8 << 10;

/// What a commit did, in order.
pub(super) enum Change {
    Added {
        query: Query,
        rowid: i64,
        block: Block,
    },
    Removed {
        query: Query,
        rowid: i64,
    },
}

pub(super) struct Table {
    connection: Connection,
    directory: Directory,
    filter: Arc<BloomFilter>,
    verify_signatures: bool,
    page_size: u64,
    max_pages: u64,
    /// At least this many pages can be filled before the file has to be measured again.
    spare_pages: u64,
    /// What the open transaction has done so far.
    changes: Vec<Change>,
    damage: Option<StoreError>,
}

/// A row that is about to be deleted.
struct Victim {
    rowid: i64,
    query: Option<Query>,
    length: i64,
}

impl Table {
    pub(super) fn open(
        path: &Path,
        options: &SqliteOptions,
        now: Timestamp,
    ) -> Result<Self, StoreError> {
        let limit = options.max_file_bytes;
        if limit < SqliteOptions::MIN_FILE_BYTES {
            return Err(file::other(format_args!(
                "a limit of {limit} bytes is under the minimum of 1 MiB"
            )));
        }
        let connection = file::open(path)?;
        let page_size = number(&connection, "PRAGMA page_size").map_err(file::explain)?;
        let mut table = Self {
            connection,
            directory: Directory::default(),
            filter: Arc::new(BloomFilter::for_file_of(limit)),
            verify_signatures: options.verify_signatures,
            page_size,
            max_pages: limit / page_size.max(1),
            spare_pages: 0,
            changes: Vec::new(),
            damage: None,
        };
        match table.tidy(now) {
            Err(error) if error.kind() == StoreErrorKind::Damaged => return Err(error),
            // On a full disk, what is there can still be served.
            Err(error) => tracing::warn!("cannot tidy {path:?}: {error}"),
            Ok(false) => {}
            Ok(true) => tracing::warn!("cut {path:?} down to its limit of {limit} bytes"),
        }
        // Only now, because compacting the file renumbers its rows.
        table.list_rows().map_err(|error| table.note(error))?;
        Ok(table)
    }

    pub(super) fn filter(&self) -> Arc<BloomFilter> {
        Arc::clone(&self.filter)
    }

    pub(super) fn row_count(&mut self) -> Result<u64, StoreError> {
        number(&self.connection, "SELECT count(*) FROM ns096blocks")
            .map_err(|error| self.note(error))
    }

    pub(super) fn lookup(
        &mut self,
        query: &Query,
        now: Timestamp,
    ) -> Result<Option<Block>, StoreError> {
        self.best_block(query, column_time(now))
            .map(|found| found.filter(|block| block.deadline() > now))
            .map_err(|error| self.note(error))
    }

    /// Commits all of `blocks`, or none.
    pub(super) fn store(
        &mut self,
        blocks: Vec<Block>,
        now: Timestamp,
    ) -> Result<Vec<Change>, StoreError> {
        self.transaction(|table| {
            table.purge(now)?;
            let mut fresh = blocks.into_iter().filter(|block| block.deadline() > now);
            fresh.try_for_each(|block| table.put(block, now))
        })
    }

    fn transaction(
        &mut self,
        work: impl FnOnce(&mut Self) -> rusqlite::Result<()>,
    ) -> Result<Vec<Change>, StoreError> {
        if let Some(damage) = &self.damage {
            return Err(damage.clone());
        }
        let outcome = self
            .execute("BEGIN", [])
            .and_then(|()| work(self))
            .and_then(|()| self.execute("COMMIT", []));
        let changes = std::mem::take(&mut self.changes);
        if let Err(error) = outcome {
            self.roll_back(&changes);
            return Err(self.note(error));
        }
        // Lookups read `filter` without the lock, so it must not forget a row any sooner.
        for change in &changes {
            if let Change::Removed { query, .. } = change {
                self.filter.remove(query);
            }
        }
        Ok(changes)
    }

    fn roll_back(&mut self, changes: &[Change]) {
        // After some errors SQLite has rolled back already. If this fails, so will the next BEGIN,
        // which brings us here again.
        if !self.connection.is_autocommit() {
            _ = self.execute("ROLLBACK", []);
        }
        self.spare_pages = 0;
        for change in changes.iter().rev() {
            match change {
                Change::Added { query, rowid, .. } => {
                    self.directory.remove(query, *rowid);
                    self.filter.remove(query);
                }
                Change::Removed { query, rowid } => self.directory.add(query, *rowid),
            }
        }
    }

    fn put(&mut self, block: Block, now: Timestamp) -> rusqlite::Result<()> {
        let query = block.query();
        let expiry = column_expiry(block.expiry_micros());
        let rival = self.best_block(&query, expiry)?;
        if rival.is_some_and(|rival| rival.expiry_micros() > block.expiry_micros()) {
            return Ok(());
        }
        for rowid in self.directory.candidates(&query).collect::<Vec<_>>() {
            let sql = "SELECT rowid, query, 0 FROM ns096blocks WHERE rowid = ? AND query = ?";
            self.delete_selected(sql, params![rowid, query.as_bytes()], 0)?;
        }
        // Each page of a long row starts with a link of four bytes.
        let row_pages = (block.as_bytes().len() as u64).div_ceil(self.page_size - 4);
        self.reserve(row_pages + SPLIT_PAGES, now)?;
        self.execute(
            "INSERT INTO ns096blocks (query, block, expiration_time) VALUES (?, ?, ?)",
            params![query.as_bytes(), block.as_bytes(), expiry],
        )?;
        let rowid = self.connection.last_insert_rowid();
        self.directory.add(&query, rowid);
        self.filter.add(&query);
        self.changes.push(Change::Added {
            query,
            rowid,
            block,
        });
        Ok(())
    }

    /// The valid block with the latest expiry, among the rows that expire at `earliest` or later.
    fn best_block(&self, query: &Query, mut earliest: i64) -> rusqlite::Result<Option<Block>> {
        let mut best: Option<Block> = None;
        for rowid in self.directory.candidates(query) {
            let block = self
                .connection
                .prepare_cached(
                    "SELECT block FROM ns096blocks WHERE rowid = ? AND expiration_time >= ?",
                )?
                .query_row([rowid, earliest], |row| Ok(block_in(row)))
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

    /// Deletes a batch of expired rows, and says whether there were any.
    fn purge(&mut self, now: Timestamp) -> rusqlite::Result<bool> {
        let sql = "SELECT rowid, query, length(block) FROM ns096blocks WHERE expiration_time <= ?";
        self.delete_selected(sql, [column_time(now)], PURGE_STEP)
    }

    /// Evicts until `pages` more fit under the limit, or nothing is left.
    fn reserve(&mut self, pages: u64, now: Timestamp) -> rusqlite::Result<()> {
        while self.spare_pages < pages {
            let used = number(&self.connection, "PRAGMA page_count")?
                .saturating_sub(number(&self.connection, "PRAGMA freelist_count")?);
            self.spare_pages = self.max_pages.saturating_sub(used);
            if self.spare_pages < pages && !self.purge(now)? && !self.evict_oldest()? {
                break;
            }
        }
        self.spare_pages = self.spare_pages.saturating_sub(pages);
        Ok(())
    }

    /// By age and not by expiry, or blocks that claim to last for ever would push out all others.
    fn evict_oldest(&mut self) -> rusqlite::Result<bool> {
        let sql = "SELECT rowid, query, length(block) FROM ns096blocks ORDER BY rowid";
        self.delete_selected(sql, [], EVICTION_STEP)
    }

    /// Deletes the rows that `sql` selects until their blocks reach `bytes`. Says whether it found any.
    fn delete_selected(
        &mut self,
        sql: &str,
        params: impl Params,
        mut bytes: i64,
    ) -> rusqlite::Result<bool> {
        let mut victims = Vec::new();
        for row in self
            .connection
            .prepare_cached(sql)?
            .query_map(params, Victim::from_row)?
        {
            let row = row?;
            bytes -= row.length.max(Block::MIN_LEN as i64);
            victims.push(row);
            if bytes <= 0 {
                break;
            }
        }
        for row in &victims {
            self.execute("DELETE FROM ns096blocks WHERE rowid = ?", [row.rowid])?;
            if let Some(query) = row.query {
                self.directory.remove(&query, row.rowid);
                self.changes.push(Change::Removed {
                    query,
                    rowid: row.rowid,
                });
            }
        }
        Ok(!victims.is_empty())
    }

    fn list_rows(&mut self) -> rusqlite::Result<()> {
        let mut statement = self
            .connection
            .prepare("SELECT rowid, query FROM ns096blocks")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            if let Some(query) = query_in(row) {
                self.directory.add(&query, row.get(0)?);
                self.filter.add(&query);
            }
        }
        Ok(())
    }

    /// Takes over a file as GNUnet's service left it. Says whether it was over the limit.
    fn tidy(&mut self, now: Timestamp) -> Result<bool, StoreError> {
        self.transaction(|table| table.execute("DROP INDEX IF EXISTS ir_query_hash", []))?;
        let pages =
            number(&self.connection, "PRAGMA page_count").map_err(|error| self.note(error))?;
        if pages <= self.max_pages {
            return Ok(false);
        }
        self.transaction(|table| table.reserve(SPLIT_PAGES, now))?;
        self.spare_pages = 0;
        let compact = "VACUUM; PRAGMA wal_checkpoint(TRUNCATE)";
        self.connection
            .execute_batch(compact)
            .map_err(|error| self.note(error))?;
        Ok(true)
    }

    fn execute(&self, sql: &str, params: impl Params) -> rusqlite::Result<()> {
        self.connection
            .prepare_cached(sql)?
            .execute(params)
            .map(drop)
    }

    /// Explains `error`. If it shows damage, nothing is written from now on.
    fn note(&mut self, error: rusqlite::Error) -> StoreError {
        let error = file::explain(error);
        if error.kind() == StoreErrorKind::Damaged {
            _ = file::write_log_back_on_close(&self.connection, false);
            self.damage = Some(error.clone());
        }
        error
    }
}

impl Victim {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            rowid: row.get(0)?,
            query: query_in(row),
            length: row.get(2).unwrap_or(0),
        })
    }
}

/// For rows that were selected as `rowid, query`.
fn query_in(row: &Row<'_>) -> Option<Query> {
    row.get::<_, [u8; 64]>(1).ok().map(Query::from)
}

fn block_in(row: &Row<'_>) -> Option<Block> {
    Block::parse(row.get_ref(0).ok()?.as_blob().ok()?).ok()
}

fn number(connection: &Connection, sql: &str) -> rusqlite::Result<u64> {
    connection
        .prepare_cached(sql)?
        .query_row([], |row| row.get(0))
        .map(i64::unsigned_abs)
}

/// SQLite's integers are signed, so GNUnet clamps the column.
fn column_expiry(micros: u64) -> i64 {
    i64::try_from(micros).unwrap_or(i64::MAX)
}

fn column_time(now: Timestamp) -> i64 {
    i64::try_from(now.as_duration().as_micros()).unwrap_or(i64::MAX)
}
