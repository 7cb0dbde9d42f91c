//! One writing thread's own state in one cache. Nothing here is borrowed while user code runs.

use super::alarms::queue::AlarmQueue;
use super::eviction::local::Local;
use super::segments::spread;
use crate::raw::thread_token;
use std::cell::Cell;

#[derive(Default)]
pub(crate) struct ThreadState {
    pub(crate) eviction: Local,
    pub(crate) alarms: AlarmQueue,
    /// Counts this thread's writes, to spread reaping over them.
    pub(crate) writes: Cell<u32>,
    pub(crate) generations: Generations,
    /// The hash of the account whose entry it last evicted for room on the fast path.
    pub(crate) last_victim_account: Cell<u32>,
    /// Loads begun less loads ended, not yet added to the cache's count.
    pub(crate) loads_delta: Cell<i32>,
    /// Counts its evictions under fair shares, to spread the rarer work over them.
    pub(crate) fair_evictions: Cell<u32>,
    /// Its count of departures when it last helped to shrink the table.
    pub(crate) departures_at_resize: Cell<u64>,
}

/// Numbers the entries that one thread charges to authorities.
pub(crate) struct Generations(Cell<u32>);

impl Default for Generations {
    fn default() -> Self {
        Self(Cell::new(spread(thread_token().unwrap_or(0)) | 1))
    }
}

impl Generations {
    /// Odd, and unlikely to have been given to the same key before.
    #[inline(always)]
    pub(crate) fn next(&self) -> u32 {
        self.0.replace(self.0.get().wrapping_add(2))
    }
}
