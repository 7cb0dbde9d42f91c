//! What the entry API returns.

use crate::types::Outcome;

/// A key with its value, and how the call came by it. `K` is the key as the caller gave it: a
/// reference, after [`entry_by_ref`](crate::Cache::entry_by_ref).
#[derive(Clone, Debug)]
pub struct Entry<K, V> {
    key: K,
    value: V,
    source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Source {
    /// The cache, or another caller's load.
    Found,
    Stale,
    Made(Outcome),
}

impl<K, V> Entry<K, V> {
    pub(super) fn new(key: K, value: V, source: Source) -> Self {
        Self { key, value, source }
    }

    /// The key.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// The value.
    pub fn value(&self) -> &V {
        &self.value
    }

    /// The value, with no further clone.
    pub fn into_value(self) -> V {
        self.value
    }

    /// Whether this call made the value, rather than found it or waited for another's. The name is
    /// moka's, and says nothing about expiry: for that, see [`is_stale`](Self::is_stale).
    pub fn is_fresh(&self) -> bool {
        self.outcome().is_some()
    }

    /// Whether this call's value took the place of one that had not expired.
    pub fn is_old_value_replaced(&self) -> bool {
        self.outcome() == Some(Outcome::Replaced)
    }

    /// Whether the value's deadline has passed. Only
    /// [`or_refresh_with`](crate::EntrySelector::or_refresh_with) returns such values.
    pub fn is_stale(&self) -> bool {
        self.source == Source::Stale
    }

    /// What became of the value, if this call made it: it may have been refused, or overtaken by a
    /// write, which gives [`Outcome::Unchanged`].
    pub fn outcome(&self) -> Option<Outcome> {
        match self.source {
            Source::Made(outcome) => Some(outcome),
            Source::Found | Source::Stale => None,
        }
    }
}

/// The result of [`and_compute_with`](crate::EntrySelector::and_compute_with).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Computed<V> {
    /// What was done.
    pub outcome: Outcome,
    /// The value that the closure put, or else the one that it was shown.
    pub value: Option<V>,
}
