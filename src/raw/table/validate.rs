//! Checks of a table that no thread is using. Only in checking builds.

use super::entry::Entry;
use super::guard::{Guard, OwnedGuard};
use super::item::shared_value;
use super::link::{Link, Target};
use super::node::flag;
use super::untyped::Table;
use crate::raw::reclaim::Backlog;

impl Table {
    /// Frees all that is retired, and panics unless the list then holds every node that is
    /// allocated, each in its place. Each of the `running_loads` may own one more. Returns how many
    /// nodes are linked.
    pub(crate) fn validate(&self, running_loads: u64) -> u64 {
        assert!(
            (self.reclaimer.threads.all()).all(|local| !local.is_in_call() && !local.lends()),
            "a call is running, a view is open, or a guard was never left"
        );
        let mut guard = OwnedGuard::new(self);
        guard.collect_all();
        assert_eq!(
            self.backlog(),
            Backlog::default(),
            "the backlog with nothing to free"
        );
        assert!(
            !self.has_deferred_arrays(),
            "an old array has not been freed"
        );

        let (mut linked, mut value_nodes) = (0, 0);
        for entry in validate_list(&guard) {
            linked += 1;
            value_nodes += u64::from(validate_sharing(entry));
            let found = guard.find(entry.hash(), |other| other == entry);
            assert!(
                found.is_some() || Link::load(&entry.header().next).is_pending(),
                "a node is out of its bucket's reach"
            );
        }
        let live = self
            .reclaimer
            .writers()
            .map(|writer| writer.live_nodes.get());
        let (live, listed) = (live.fold(0, u64::wrapping_add), linked + value_nodes);
        assert!(
            (listed..=listed + running_loads).contains(&live),
            "{live} nodes are allocated, and {listed} in the list"
        );
        assert!(
            linked <= (3 << guard.depth()) + 32,
            "the table has not grown for its {linked} entries"
        );
        linked
    }
}

/// Follows every link, and returns the nodes.
fn validate_list<'g>(guard: &'g Guard<'_>) -> Vec<Entry<'g>> {
    let (directory, depth) = (guard.directory(), guard.depth());
    let mut link = directory.start(0).1;
    let (mut reached, mut published, mut entries) = (0, 1, Vec::new());
    loop {
        match link.target() {
            Target::Node(node) => {
                // SAFETY: no other thread is using the table.
                let entry = unsafe { Entry::new(node) };
                assert!(u64::from(entry.hash()) >= reached, "a node is out of order");
                (reached, link) = (entry.hash().into(), Link::load(&entry.header().next));
                assert!(!link.is_marked(), "a removed node is still linked");
                entries.push(entry);
            }
            Target::Bucket(position) if position == 1 << 32 => break,
            Target::Bucket(position) => {
                assert!(position > reached, "a bucket is out of order");
                assert!(
                    32 - position.trailing_zeros() < directory.levels.len() as u32,
                    "a bucket has no level"
                );
                assert!(
                    link.bare() == directory.link_to(position as u32),
                    "a link is of an old generation"
                );
                // SAFETY: just checked.
                link = Link::load(unsafe { directory.at(position as u32) });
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

/// Returns whether the entry's value lives in another node.
fn validate_sharing(entry: Entry<'_>) -> bool {
    // SAFETY: no other thread is using the table, and a node keeps the one whose value it shares.
    let holder = unsafe { shared_value(entry).map(|shared| Entry::new(shared.node)) };
    holder.is_some_and(|holder| {
        assert!(!holder.is_linked(), "two linked nodes share a value");
        assert!(
            !holder.has(flag::SHARED_VALUE | flag::PLACEHOLDER),
            "a shared value is not inline"
        );
        true
    })
}
