//! One peer's connections.

use rpds::RedBlackTreeMapSync;

use super::{ConnectionHandle, ConnectionId};

/// Connections in the order they came. A clone shares its structure with the original, so that
/// a changed copy costs time and memory logarithmic in the group, even if one peer fills the table.
#[derive(Clone)]
pub(super) struct Group<H> {
    by_arrival: RedBlackTreeMapSync<u64, H>,
    arrivals: RedBlackTreeMapSync<ConnectionId, u64>,
}

impl<H: ConnectionHandle> Group<H> {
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
    pub(super) fn iter(&self) -> impl Iterator<Item = &H> {
        self.by_arrival.values()
    }

    pub(super) fn get(&self, id: ConnectionId) -> Option<&H> {
        self.by_arrival.get(self.arrivals.get(&id)?)
    }

    /// Adds a connection that is not in the group, as its newest.
    pub(super) fn push(&mut self, handle: H) {
        let arrival = self.by_arrival.last().map_or(0, |(newest, _)| newest + 1);
        self.arrivals.insert_mut(handle.id(), arrival);
        self.by_arrival.insert_mut(arrival, handle);
    }

    /// Swaps in another handle to a member, which keeps its place.
    pub(super) fn replace(&mut self, handle: H) {
        if let Some(&arrival) = self.arrivals.get(&handle.id()) {
            self.by_arrival.insert_mut(arrival, handle);
        }
    }

    pub(super) fn remove(&mut self, id: ConnectionId) -> Option<H> {
        let arrival = *self.arrivals.get(&id)?;
        let handle = self.by_arrival.get(&arrival).cloned();
        self.arrivals.remove_mut(&id);
        self.by_arrival.remove_mut(&arrival);
        handle
    }

    pub(super) fn pop_oldest(&mut self) -> Option<H> {
        let oldest = self.by_arrival.first()?.1.id();
        self.remove(oldest)
    }
}
