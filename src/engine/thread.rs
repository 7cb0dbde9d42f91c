//! One writing thread's own state in one cache. Nothing here is borrowed while user code runs.

use super::alarms::queue::AlarmQueue;
use super::eviction::local::Local;
use std::cell::Cell;

#[derive(Default)]
pub(crate) struct ThreadState {
    pub(crate) eviction: Local,
    pub(crate) alarms: AlarmQueue,
    /// Counts this thread's writes, to spread reaping over them.
    pub(crate) writes: Cell<u32>,
    /// Numbers the entries that it charges to authorities.
    pub(crate) generation: Cell<u32>,
    /// Loads begun less loads ended, not yet added to the cache's count.
    pub(crate) loads_delta: Cell<i32>,
    /// Counts its evictions under fair shares, to spread the rarer work over them.
    pub(crate) fair_evictions: Cell<u32>,
    /// Its count of departures when it last helped to shrink the table.
    pub(crate) departures_at_resize: Cell<u64>,
}
