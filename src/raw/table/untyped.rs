//! The table without the types of its keys and values: its buckets, and its reclamation.

use super::buckets::Buckets;
use super::link::{Link, Target};
use super::node::{Header, NodeType};
use crate::raw::reclaim::{Allowance, Backlog, ReclaimConfig, Reclaimer, ThreadData};

/// The hashes from `start` up to, but not including, `end` (at most 2^32).
#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct HashRange {
    pub(crate) start: u64,
    pub(crate) end: u64,
}

impl HashRange {
    pub(crate) const ALL: Self = Self::part(0, 0);

    /// Part `index` of the hashes, when they are cut into `2^depth` parts.
    pub(crate) const fn part(depth: u32, index: u64) -> Self {
        Self {
            start: index << (32 - depth),
            end: (index + 1) << (32 - depth),
        }
    }

    /// The indices of the parts at `depth` that this overlaps.
    pub(crate) fn parts(self, depth: u32) -> std::ops::Range<u64> {
        self.start >> (32 - depth)..self.end.div_ceil(1 << (32 - depth))
    }
}

pub(crate) struct Table {
    pub(super) buckets: Buckets,
    pub(super) reclaimer: Reclaimer,
}

impl Table {
    pub(super) fn new(
        config: ReclaimConfig,
        node_type: NodeType,
        new_thread_data: fn() -> ThreadData,
    ) -> Self {
        Self {
            buckets: Buckets::new(),
            reclaimer: Reclaimer::new(config, node_type, new_thread_data),
        }
    }

    /// The bound on what waits to be freed.
    #[inline]
    pub(crate) fn allowance(&self) -> &Allowance {
        &self.reclaimer.allowance
    }

    pub(crate) fn backlog(&self) -> Backlog {
        self.reclaimer.backlog()
    }

    /// The part of the backlog that is outside the allowance, since calls and views still use it.
    #[inline]
    pub(crate) fn unbounded_backlog(&self) -> Backlog {
        self.reclaimer.unbounded_backlog()
    }

    /// Whether arrays that have been replaced wait to be freed.
    pub(crate) fn has_deferred_arrays(&self) -> bool {
        self.reclaimer.deferred.len() > 0
    }

    /// The hits and the misses that readers have counted.
    pub(crate) fn hits_and_misses(&self) -> (u64, u64) {
        let threads = self.reclaimer.threads.all();
        threads.fold((0, 0), |(hits, misses), local| {
            (hits + local.hits.get(), misses + local.misses.get())
        })
    }

    /// The size of one node with this many extra words.
    pub(crate) fn node_bytes(&self, words: usize) -> u64 {
        self.reclaimer.node_type.layout.with_words(words).0.size() as u64
    }

    /// The size of all slabs, or `None` if nodes are allocated one by one.
    pub(crate) fn slab_bytes(&self) -> Option<u64> {
        self.reclaimer.depot.slab_bytes()
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // SAFETY: no other thread is left to replace it.
        let directory = unsafe { self.buckets.directory() };
        let mut link = directory.start(0).1;
        loop {
            link = match link.target() {
                Target::Bucket(position) if position > u64::from(u32::MAX) => break,
                // SAFETY: a level stays until none of its buckets is in the list.
                Target::Bucket(position) => Link::load(unsafe { directory.at(position as u32) }),
                Target::Node(node) => {
                    // SAFETY: every call has returned, so what is linked has not been retired.
                    let next = Link::load(unsafe { &Header::of(node).next });
                    // SAFETY: nobody else can reach the table, and the list holds a node once.
                    unsafe { self.reclaimer.destroy(node, false) };
                    next
                }
            };
        }
    }
}
