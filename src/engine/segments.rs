//! The shards of a cache: equal ranges of hashes, each with a CLOCK hand and a list of tickets.

use crate::raw::HashRange;

#[derive(Clone, Copy)]
pub(super) struct Segments {
    depth: u32,
}

impl Segments {
    pub(super) fn at_least(count: usize) -> Self {
        Self {
            depth: count.next_power_of_two().ilog2(),
        }
    }

    /// How many of a hash's high bits choose its segment.
    pub(super) fn depth(self) -> u32 {
        self.depth
    }

    pub(super) fn count(self) -> usize {
        1 << self.depth
    }

    /// The segment in which `range` begins.
    pub(super) fn of(self, range: HashRange) -> usize {
        (range.start >> (32 - self.depth)) as usize
    }

    pub(super) fn range(self, segment: usize) -> HashRange {
        HashRange::part(self.depth, segment as u64)
    }
}
