//! How much may wait to be freed in one map, handed to its writing threads as credits.
//!
//! The credits never add up to more than the allowance, and a thread ends no call with more
//! retired than its credit covers. So the bound holds whichever threads stop.

use crate::sync::{Gauge, Relaxed, cores};
use crossbeam_utils::CachePadded;

/// The numbers publish nothing, so all accesses are `Relaxed`.
#[derive(Default)]
pub(crate) struct Allowance {
    weight: Gauge,
    /// A further bound, on the number of nodes.
    nodes: Gauge,
    writers: Gauge,
    granted: CachePadded<Gauge>,
}

impl Allowance {
    /// Threads adapt as they next free. `collect_all` makes them do so at once.
    #[inline]
    pub(crate) fn set(&self, weight: u64, nodes: u64) {
        for (word, value) in [(&self.weight, weight), (&self.nodes, nodes)] {
            if word.load(Relaxed) != value {
                word.store(value, Relaxed);
            }
        }
    }

    pub(super) fn add_writer(&self) {
        self.writers.fetch_add(1, Relaxed);
    }

    /// The credit that each thread should have. No more threads than cores run at once, and half
    /// is left for those that have just been descheduled.
    pub(super) fn share(&self) -> u64 {
        let running = self.writers.load(Relaxed).clamp(1, cores() as u64);
        self.weight.load(Relaxed) / (2 * running)
    }

    /// How many nodes go with a `credit`.
    pub(super) fn nodes_for(&self, credit: u64) -> u64 {
        let (weight, nodes) = (self.weight.load(Relaxed), self.nodes.load(Relaxed));
        match nodes >= weight {
            true => credit,
            false => (u128::from(nodes) * u128::from(credit) / u128::from(weight)) as u64,
        }
    }

    /// Takes up to `wanted` of what is left, and returns how much.
    pub(super) fn grant(&self, wanted: u64) -> u64 {
        let mut taken = 0;
        _ = self.granted.fetch_update(Relaxed, Relaxed, |granted| {
            taken = wanted.min(self.weight.load(Relaxed).saturating_sub(granted));
            (taken > 0).then_some(granted + taken)
        });
        taken
    }

    pub(super) fn take_back(&self, credit: u64) {
        if credit > 0 {
            self.granted.fetch_sub(credit, Relaxed);
        }
    }

    /// Whether any thread has credit, besides one that has `own`.
    pub(super) fn is_shared(&self, own: u64) -> bool {
        self.granted.load(Relaxed) > own
    }

    /// Whether it has been lowered under the credits that threads have.
    pub(super) fn is_overdrawn(&self) -> bool {
        self.granted.load(Relaxed) > self.weight.load(Relaxed)
    }
}
