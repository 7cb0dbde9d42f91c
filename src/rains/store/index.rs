//! A second way to a cache's groups: from a name, such as a zone, to the places that hold items.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::SeqCst;

use super::sync::AtomicBool;
use super::tree::{Row, Summary, Tree};
use super::{Footprint, unlimited};
use crate::rains::{Context, Name};
use crate::{Cache, Op};

/// With the name, says where to look.
pub(crate) trait Place: Ord + Clone + Send + Sync + 'static {
    /// What lets a search skip places.
    type Reach: Summary;

    fn reach(&self) -> Self::Reach;
}

impl Place for Context {
    type Reach = ();

    fn reach(&self) {}
}

/// Counts commute, so racing writers may adjust a place in any order.
#[derive(Clone)]
struct Counted<P> {
    place: P,
    count: u64,
}

impl<R: Summary> Summary for (u64, R) {
    fn merge(&mut self, other: &Self) {
        self.0 += other.0;
        self.1.merge(&other.1);
    }
}

impl<P: Place> Row for Counted<P> {
    type Summary = (u64, P::Reach);

    fn order(&self, other: &Self) -> Ordering {
        self.place.cmp(&other.place)
    }

    fn summary(&self) -> Self::Summary {
        (self.count, self.place.reach())
    }
}

pub(crate) struct NameIndex<P: Place> {
    names: Cache<Name, Tree<Counted<P>>>,
    /// Set before the first row is added, so that counting in an unused index costs no lookup.
    /// `SeqCst`: the store in `add` pairs with the load in `count`.
    is_used: AtomicBool,
}

impl<P: Place> NameIndex<P> {
    pub(crate) fn new() -> Self {
        Self {
            names: unlimited().build(),
            is_used: AtomicBool::new(false),
        }
    }

    pub(crate) fn add(&self, name: &Name, place: P, items: u32) {
        if !self.is_used.load(SeqCst) {
            self.is_used.store(true, SeqCst);
        }
        self.adjust(name, place, i64::from(items));
    }

    pub(crate) fn subtract(&self, name: &Name, place: P, items: u32) {
        self.adjust(name, place, -i64::from(items));
    }

    fn adjust(&self, name: &Name, place: P, change: i64) {
        if change == 0 {
            return;
        }
        let none = Tree::default();
        self.names.compute(name.clone(), |entry| {
            let places = entry.map_or(&none, |entry| entry.value());
            let held = places.first(|row| row.place.cmp(&place), |_| true);
            let row = Counted {
                place: place.clone(),
                count: held
                    .map_or(0, |row| row.count)
                    .saturating_add_signed(change),
            };
            let places = match row.count {
                0 => places.without(&row),
                _ => places.with(row),
            };
            if places.is_empty() {
                Op::Remove
            } else {
                Op::Put(places)
            }
        });
    }

    /// The places of `name` in `span` whose reach passes `filter`, in order.
    pub(crate) fn places(
        &self,
        name: &Name,
        span: impl Fn(&P) -> Ordering,
        filter: impl Fn(&P::Reach) -> bool,
    ) -> Vec<P> {
        let mut found = Vec::new();
        if let Some(places) = self.names.view().peek(name) {
            places.for_each(
                |row| span(&row.place),
                |(_, reach)| filter(reach),
                |row| found.push(row.place.clone()),
            );
        }
        found
    }

    /// How many items `name` has in `span`, with those being added or removed just now.
    pub(crate) fn count(&self, name: &Name, span: impl Fn(&P) -> Ordering) -> u64 {
        let mut total = 0;
        if self.is_used.load(SeqCst)
            && let Some(places) = self.names.view().peek(name)
        {
            places.summarise(|row| span(&row.place), |(count, _)| total += count);
        }
        total
    }

    pub(crate) fn footprint(&self) -> Footprint {
        Footprint::of(&self.names)
    }
}
