//! How many loads are under way. Their nodes need buckets, and a setting may bound them.

use crate::engine::context::Context;
use crate::sync::{CHECKING, Gauge, Hint, Relaxed};
use crossbeam_utils::CachePadded;

/// Without a bound, a thread adds its loads to the count only when it is this far off.
const MAX_DELTA: i32 = if CHECKING { 1 } else { 64 };

/// `Relaxed`: the count publishes nothing.
pub(crate) struct LoadCount {
    max: Option<u64>,
    running: CachePadded<Gauge>,
    /// Set once a loader has chosen a lifetime, a weight, or either. Later pending nodes have room for it.
    pub(super) expects_deadline: Hint,
    pub(super) expects_weight: Hint,
    pub(super) expects_options: Hint,
}

impl LoadCount {
    pub(crate) fn new(max: Option<u64>) -> Self {
        Self {
            max,
            running: CachePadded::default(),
            expects_deadline: Hint::default(),
            expects_weight: Hint::default(),
            expects_options: Hint::default(),
        }
    }

    /// The loads that hold a key.
    #[inline(always)]
    pub(crate) fn estimate(&self) -> u64 {
        (self.running.load(Relaxed) as i64).max(0) as u64
    }

    /// Counts a load that is about to take hold of a key. Returns `None` at the bound, and else
    /// whether the estimate has risen.
    #[inline(always)]
    pub(super) fn acquire(&self, cx: Context<'_>) -> Option<bool> {
        match self.max {
            None => Some(self.add(cx, 1)),
            Some(max) => (self.running.fetch_update(Relaxed, Relaxed, |running| {
                (running < max).then_some(running + 1)
            }))
            .ok()
            .map(|_| true),
        }
    }

    #[inline(always)]
    pub(super) fn release(&self, cx: Context<'_>) {
        match self.max {
            None => _ = self.add(cx, -1),
            Some(_) => _ = self.running.fetch_sub(1, Relaxed),
        }
    }

    #[inline(always)]
    fn add(&self, cx: Context<'_>, change: i32) -> bool {
        let delta = &cx.thread().loads_delta;
        delta.set(delta.get() + change);
        let is_far_off = delta.get() * change >= MAX_DELTA;
        if is_far_off {
            crate::hint::cold_path();
            self.running
                .fetch_add(i64::from(delta.take()) as u64, Relaxed);
        }
        is_far_off
    }
}
