//! Which rows stand under which query. It takes the place of GNUnet's index `ir_query_hash`.
//!
//! Queries are hashes, so on disk each store would dirty an index page of its own, and a group
//! would save little. Without that index a group only appends. GNUnet's service creates any index
//! that is missing when it starts.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use super::bloom::BloomFilter;
use crate::namecache::Query;

/// The filter's hash of a row's query, and its rowid.
type Entry = (u64, i64);

/// Every entry is counted in the filter too, which lookups read without the database's lock.
pub(super) struct Directory {
    entries: BTreeSet<Entry>,
    filter: Arc<BloomFilter>,
    /// What the open transaction has done so far.
    added: Vec<Entry>,
    removed: Vec<Entry>,
}

impl Directory {
    pub(super) fn new(filter: Arc<BloomFilter>) -> Self {
        Self {
            entries: BTreeSet::new(),
            filter,
            added: Vec::new(),
            removed: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, query: &Query, rowid: i64) {
        let entry = (self.filter.hash(query), rowid);
        if self.entries.insert(entry) {
            self.filter.add(entry.0);
            self.added.push(entry);
        }
    }

    /// Does nothing for a row that was never added.
    pub(super) fn remove(&mut self, query: &Query, rowid: i64) {
        let entry = (self.filter.hash(query), rowid);
        if self.entries.remove(&entry) {
            self.removed.push(entry);
        }
    }

    /// Only now does the filter forget the removed rows, which a rollback would have brought back.
    pub(super) fn commit(&mut self) {
        self.added = Vec::new();
        for (hash, _) in mem::take(&mut self.removed) {
            self.filter.remove(hash);
        }
    }

    pub(super) fn roll_back(&mut self) {
        self.entries.extend(mem::take(&mut self.removed));
        for entry in mem::take(&mut self.added) {
            self.entries.remove(&entry);
            self.filter.remove(entry.0);
        }
    }

    /// Takes every entry out of the filter, which another directory may share.
    pub(super) fn clear(&mut self) {
        for (hash, _) in mem::take(&mut self.entries) {
            self.filter.remove(hash);
        }
    }

    /// The rows under `query`, oldest first, and very rarely another query's too.
    pub(super) fn candidates(&self, query: &Query) -> impl Iterator<Item = i64> {
        let hash = self.filter.hash(query);
        self.entries
            .range((hash, i64::MIN)..=(hash, i64::MAX))
            .map(|&(_, rowid)| rowid)
    }
}
