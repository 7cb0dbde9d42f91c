//! The shards of a cache: equal ranges of hashes, each with a CLOCK hand and a skiplist of timers.

use crate::raw::HashRange;

#[derive(Clone, Copy)]
pub(crate) struct Segments {
    depth: u32,
}

impl Segments {
    pub(crate) fn at_least(count: usize) -> Self {
        Self {
            depth: count.next_power_of_two().ilog2(),
        }
    }

    /// How many of a hash's high bits choose its segment.
    pub(crate) fn depth(self) -> u32 {
        self.depth
    }

    pub(crate) fn count(self) -> usize {
        1 << self.depth
    }

    /// The segment in which `range` begins.
    pub(crate) fn of(self, range: HashRange) -> usize {
        (range.start >> (32 - self.depth)) as usize
    }

    pub(crate) fn range(self, segment: usize) -> HashRange {
        HashRange::part(self.depth, segment as u64)
    }
}

/// The 32 bits of a hash that the table uses. The multiplication spreads weak hashes, such as an
/// integer itself, over the high bits.
#[inline]
pub(crate) fn spread(hash: u64) -> u32 {
    (hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32
}
