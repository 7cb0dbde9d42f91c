//! One peer's connections.

use rpds::RedBlackTreeMapSync;

use super::{Link, LinkId};

/// Connections in the order they came. A clone shares its structure with the original, so that
/// a changed copy costs time and memory logarithmic in the group, even if one peer fills the table.
#[derive(Clone)]
pub(super) struct Group<L> {
    by_arrival: RedBlackTreeMapSync<u64, L>,
    arrivals: RedBlackTreeMapSync<LinkId, u64>,
}

impl<L: Link> Group<L> {
    pub(super) fn new() -> Self {
        Self {
            by_arrival: RedBlackTreeMapSync::new_sync(),
            arrivals: RedBlackTreeMapSync::new_sync(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.by_arrival.size()
    }

    pub(super) fn weight(&self) -> u32 {
        u32::try_from(self.len()).unwrap_or(u32::MAX)
    }

    /// Oldest first.
    pub(super) fn iter(&self) -> impl Iterator<Item = &L> {
        self.by_arrival.values()
    }

    pub(super) fn get(&self, id: LinkId) -> Option<&L> {
        self.by_arrival.get(self.arrivals.get(&id)?)
    }

    /// Adds a connection that is not in the group, as its newest.
    pub(super) fn push(&mut self, link: L) {
        let arrival = self.by_arrival.last().map_or(0, |(newest, _)| newest + 1);
        self.arrivals.insert_mut(link.id(), arrival);
        self.by_arrival.insert_mut(arrival, link);
    }

    /// Swaps in another handle to a member, which keeps its place.
    pub(super) fn replace(&mut self, link: L) {
        if let Some(&arrival) = self.arrivals.get(&link.id()) {
            self.by_arrival.insert_mut(arrival, link);
        }
    }

    pub(super) fn remove(&mut self, id: LinkId) -> Option<L> {
        let arrival = *self.arrivals.get(&id)?;
        let link = self.by_arrival.get(&arrival).cloned();
        self.arrivals.remove_mut(&id);
        self.by_arrival.remove_mut(&arrival);
        link
    }

    pub(super) fn pop_oldest(&mut self) -> Option<L> {
        let oldest = self.by_arrival.first()?.1.id();
        self.remove(oldest)
    }
}
