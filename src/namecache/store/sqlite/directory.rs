//! Which rows stand under which query. It takes the place of GNUnet's index `ir_query_hash`.
//!
//! Queries are hashes, so on disk each store would dirty an index page of its own, and a group
//! would save little. Without that index a group only appends. GNUnet's service creates any index
//! that is missing when it starts.

use std::collections::BTreeSet;

use crate::namecache::Query;

#[derive(Default)]
pub(super) struct Directory {
    /// A keyed hash of the query, and a rowid.
    rows: BTreeSet<(u64, i64)>,
    hasher: ahash::RandomState,
}

impl Directory {
    pub(super) fn add(&mut self, query: &Query, rowid: i64) {
        self.rows.insert((self.hasher.hash_one(query), rowid));
    }

    pub(super) fn remove(&mut self, query: &Query, rowid: i64) {
        self.rows.remove(&(self.hasher.hash_one(query), rowid));
    }

    /// The rows under `query`, oldest first, and very rarely another query's too.
    pub(super) fn candidates(&self, query: &Query) -> impl Iterator<Item = i64> {
        let hash = self.hasher.hash_one(query);
        self.rows
            .range((hash, i64::MIN)..=(hash, i64::MAX))
            .map(|&(_, rowid)| rowid)
    }
}
