//! Checks of a map that no thread is using. Only in checking builds.

use crate::raw::table::link::{Link, Target};
use crate::raw::table::node::Node;
use crate::raw::{Entry, Guard, Map, MapTypes};

impl<T: MapTypes> Map<T> {
    /// Frees all that is retired, and panics unless the list then holds every node that is
    /// allocated, each in its place. Returns how many nodes are linked.
    pub(crate) fn validate(&self) -> u64 {
        assert!(
            self.seats.iter().all(|seat| !seat.presence.is_in_guard()),
            "a call is running, a view is open, or a guard was never left"
        );
        let outside = self.enter().leave();
        while outside.collect_all() {}
        assert_eq!(self.backlog(), (0, 0), "the backlog with nothing to free");
        assert_eq!(self.sealed_backlog(), (0, 0), "the sealed backlog");
        assert!(!self.backlog_looks_full(), "an empty backlog looks full");

        let guard = self.enter();
        let (mut linked, mut origins) = (0, 0);
        for entry in guard.validate_list() {
            linked += 1;
            origins += u64::from(validate_origin(entry));
            let found = guard.find(entry.hash(), |other| other == entry);
            assert!(found.is_some(), "a node is out of its bucket's reach");
        }
        let balances = self.seats.iter().map(|seat| seat.pool.balance.get());
        assert_eq!(
            balances.fold(0, u64::wrapping_add),
            linked + origins,
            "nodes allocated, against nodes in the list"
        );
        assert!(
            linked <= self.most_entries_so_far(),
            "the table has not grown for its {linked} entries"
        );
        linked
    }

    /// A generous bound, from the size to which the table has grown.
    pub(crate) fn most_entries_so_far(&self) -> u64 {
        (3 << self.depth()) + 32
    }
}

impl<T: MapTypes> Guard<'_, T> {
    /// Follows every link, and returns the nodes.
    fn validate_list(&self) -> Vec<Entry<'_, T>> {
        let (buckets, depth) = (&self.map.buckets, self.map.depth());
        let mut link = buckets.start(0).1;
        let (mut reached, mut published, mut entries) = (0, 1, Vec::new());
        loop {
            match link.target() {
                Target::Node(node) => {
                    let entry = Entry::new(self, node);
                    let hash = entry.hash();
                    assert!(u64::from(hash) >= reached, "a node is out of order");

                    (reached, link) = (hash.into(), Link::load(&entry.fields().next));
                    assert!(!link.is_marked(), "a removed node is still linked");
                    assert!(!link.is_ready(), "a node has a bucket's flag");
                    entries.push(entry);
                }
                Target::Bucket(position) if position == 1 << 32 => break,
                Target::Bucket(position) => {
                    assert!(position > reached, "a bucket is out of order");
                    // SAFETY: a link only leads to a bucket that is allocated.
                    link = Link::load(unsafe { buckets.at(position as u32) });
                    assert!(link.is_ready(), "a linked bucket is not ready");
                    assert!(!link.is_marked(), "a bucket is marked");
                    reached = position;
                    published += u64::from(position.trailing_zeros() >= 32 - depth);
                }
            }
        }
        assert_eq!(published, 1 << depth, "buckets in the list");
        entries
    }
}

/// Returns whether the entry's value lives in another node.
fn validate_origin<T: MapTypes>(entry: Entry<'_, T>) -> bool {
    // SAFETY: the guard keeps the node.
    let Some(node) = (unsafe { Node::origin(entry.node) }) else {
        return false;
    };
    let origin = Entry { node, ..entry };
    assert!(!origin.is_linked(), "two linked nodes share a value");
    // SAFETY: a node keeps its origin.
    let is_inline = unsafe { Node::origin(node) }.is_none() && !origin.is_placeholder();
    assert!(is_inline, "an origin does not hold its value");
    true
}
