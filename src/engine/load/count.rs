//! How many loads are under way. Their nodes need buckets, and a setting may bound them.

use crate::engine::context::Context;
use crate::raw::{Shape, SharedShape};
use crate::sync::{CHECKING, Gauge, Relaxed};
use crossbeam_utils::CachePadded;

/// Without a bound, a thread adds its loads to the count only when it is this far off.
const MAX_DELTA: i32 = if CHECKING { 1 } else { 64 };

/// `Relaxed`: the count publishes nothing.
pub(crate) struct LoadCount {
    max: Option<u64>,
    /// How far off a thread may be. With a bound, not at all.
    max_delta: i32,
    running: CachePadded<Gauge>,
    /// What pending nodes have room for: what the settings need, and what loaders have chosen.
    pub(crate) shape: SharedShape,
}

impl LoadCount {
    pub(crate) fn new(max: Option<u64>, shape: Shape) -> Self {
        Self {
            max,
            max_delta: max.map_or(MAX_DELTA, |_| 0),
            running: CachePadded::default(),
            shape: SharedShape::new(shape),
        }
    }

    /// The loads that hold a key.
    #[inline(always)]
    pub(crate) fn estimate(&self) -> u64 {
        (self.running.load(Relaxed) as i64).max(0) as u64
    }

    /// Counts a load that is about to take hold of a key, if that needs no shared write.
    #[inline(always)]
    pub(super) fn try_acquire(&self, cx: Context<'_>) -> bool {
        let delta = &cx.thread().loads_delta;
        let is_near = delta.get() + 1 < self.max_delta;
        if is_near {
            delta.set(delta.get() + 1);
        }
        is_near
    }

    /// The same in any case. Returns `None` at the bound, and else whether the estimate has risen.
    pub(super) fn acquire(&self, cx: Context<'_>) -> Option<bool> {
        if self.try_acquire(cx) {
            return Some(false);
        }
        let more = i64::from(cx.thread().loads_delta.take() + 1) as u64;
        let within_bound = |running: u64| {
            Some(running.wrapping_add(more)).filter(|_| self.max.is_none_or(|max| running < max))
        };
        let added = self.running.fetch_update(Relaxed, Relaxed, within_bound);
        added.is_ok().then_some(true)
    }

    #[inline(always)]
    pub(super) fn release(&self, cx: Context<'_>) {
        let delta = &cx.thread().loads_delta;
        delta.set(delta.get() - 1);
        if delta.get() + self.max_delta <= 0 {
            crate::hint::cold_path();
            (self.running).fetch_add(i64::from(delta.take()) as u64, Relaxed);
        }
    }
}
