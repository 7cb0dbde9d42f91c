//! How much may wait to be freed: the allowance that follows the limit, and the last resort.

use super::context::Shared;
use crate::raw::{Backlog, Table};
use crate::sync::{AtomicBool, Relaxed};

/// Small plain data may wait up to this many bytes, however small the cache.
pub(crate) const PLAIN_DATA_BYTES: u64 = 1 << 20;

/// Each thread keeps its last few dozen timers and blocks, which must not trip a small bound.
const RECORDS_AT_REST: u64 = 1 << 14;

pub(crate) struct BacklogLimits {
    /// At either of these, inserts are refused. Only what the allowance does not cover gets there.
    pub(crate) max: Backlog,
    /// The allowance is this part of the capacity.
    divisor: u64,
    /// And at least this.
    least: u64,
    /// A copy of `is_full` that rarely changes, for every insert to read. `Relaxed`: it is a hint.
    looks_full: AtomicBool,
}

impl BacklogLimits {
    pub(crate) fn new(max: Backlog, divisor: u64, least: u64) -> Self {
        Self {
            max,
            divisor,
            least,
            looks_full: AtomicBool::new(false),
        }
    }

    /// Brings the allowance of `table` in line with the capacity, or else with what it holds.
    #[inline]
    pub(crate) fn update_allowance(&self, shared: &Shared, table: &Table) {
        // A cache can lose as much as the allowance before its threads look at that again.
        let of_contents = || shared.capacity.weight() / self.divisor.saturating_add(1);
        let share = (shared.capacity.bound()).map_or_else(of_contents, |max| max / self.divisor);
        // A quarter keeps what merely waits well under the alarm for the last resort.
        (table.allowance()).set(
            share.max(self.least).min(self.max.weight / 4),
            self.max.nodes / 4,
        );
    }

    /// What waits outside the allowance: what calls and views still use, and the small records.
    pub(crate) fn level(shared: &Shared, table: &Table) -> Backlog {
        let Backlog { nodes, weight } = table.unbounded_backlog();
        Backlog {
            nodes: nodes + shared.unfreed.get().saturating_sub(RECORDS_AT_REST),
            weight,
        }
    }

    #[inline(always)]
    pub(crate) fn looks_full(&self) -> bool {
        self.looks_full.load(Relaxed)
    }

    /// Whether the last resort is reached, and freeing what can be freed does not help.
    pub(crate) fn is_full(&self, shared: &Shared, table: &Table) -> bool {
        let is_reached = || {
            let level = Self::level(shared, table);
            level.nodes >= self.max.nodes || level.weight >= self.max.weight
        };
        let is_full = is_reached() && {
            shared.unfreed.collect();
            is_reached()
        };
        if self.looks_full() != is_full {
            shared.has_stayed_bare.set(false);
            self.looks_full.store(is_full, Relaxed);
        }
        is_full
    }
}
