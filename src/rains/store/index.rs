//! A secondary index: from a name, such as a zone, to the keys under which it has items.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::SeqCst;

use super::sync::AtomicBool;
use super::tree::{Row, Summary, Tree};
use super::{Footprint, unlimited};
use crate::rains::{Context, Name};
use crate::{Cache, Op};

/// The rest of a cache key, once the name is known.
pub(crate) trait IndexKey: Ord + Clone + Send + Sync + 'static {
    /// What lets a search skip subtrees of keys.
    type Summary: Summary;

    fn summary(&self) -> Self::Summary;
}

impl IndexKey for Context {
    type Summary = ();

    fn summary(&self) {}
}

/// Counts commute, so racing writers may adjust a row in any order.
#[derive(Clone)]
struct Counted<P> {
    index_key: P,
    count: u64,
}

impl<R: Summary> Summary for (u64, R) {
    fn merge(&mut self, other: &Self) {
        self.0 += other.0;
        self.1.merge(&other.1);
    }
}

impl<P: IndexKey> Row for Counted<P> {
    type Summary = (u64, P::Summary);

    fn order(&self, other: &Self) -> Ordering {
        self.index_key.cmp(&other.index_key)
    }

    fn summary(&self) -> Self::Summary {
        (self.count, self.index_key.summary())
    }
}

pub(crate) struct NameIndex<P: IndexKey> {
    names: Cache<Name, Tree<Counted<P>>>,
    /// Set before the first row is added, so that counting in an unused index costs no lookup.
    /// `SeqCst`: the store in `add` pairs with the load in `count`.
    is_used: AtomicBool,
}

impl<P: IndexKey> NameIndex<P> {
    pub(crate) fn new() -> Self {
        Self {
            names: unlimited().build(),
            is_used: AtomicBool::new(false),
        }
    }

    pub(crate) fn add(&self, name: &Name, index_key: P, items: u32) {
        if !self.is_used.load(SeqCst) {
            self.is_used.store(true, SeqCst);
        }
        self.adjust(name, index_key, i64::from(items));
    }

    pub(crate) fn subtract(&self, name: &Name, index_key: P, items: u32) {
        self.adjust(name, index_key, -i64::from(items));
    }

    fn adjust(&self, name: &Name, index_key: P, change: i64) {
        if change == 0 {
            return;
        }
        let none = Tree::default();
        self.names.compute(name.clone(), |entry| {
            let index_keys = entry.map_or(&none, |entry| entry.value());
            let held = index_keys.first(|row| row.index_key.cmp(&index_key), |_| true);
            let row = Counted {
                index_key: index_key.clone(),
                count: held
                    .map_or(0, |row| row.count)
                    .saturating_add_signed(change),
            };
            let index_keys = match row.count {
                0 => index_keys.without(&row),
                _ => index_keys.with(row),
            };
            if index_keys.is_empty() {
                Op::Remove
            } else {
                Op::Put(index_keys)
            }
        });
    }

    /// The keys of `name` in `span` whose summary passes `filter`, in order.
    pub(crate) fn index_keys(
        &self,
        name: &Name,
        span: impl Fn(&P) -> Ordering,
        filter: impl Fn(&P::Summary) -> bool,
    ) -> Vec<P> {
        let mut found = Vec::new();
        if let Some(index_keys) = self.names.view().peek(name) {
            index_keys.for_each(
                |row| span(&row.index_key),
                |(_, summary)| filter(summary),
                |row| found.push(row.index_key.clone()),
            );
        }
        found
    }

    /// How many items `name` has in `span`, with those being added or removed just now.
    pub(crate) fn count(&self, name: &Name, span: impl Fn(&P) -> Ordering) -> u64 {
        let mut total = 0;
        if self.is_used.load(SeqCst)
            && let Some(index_keys) = self.names.view().peek(name)
        {
            index_keys.summarise(|row| span(&row.index_key), |(count, _)| total += count);
        }
        total
    }

    pub(crate) fn footprint(&self) -> Footprint {
        Footprint::of(&self.names)
    }
}
