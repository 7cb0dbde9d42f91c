//! Lock-freedom: one thread is stopped in the middle of a call, and another must finish a fixed
//! amount of work on the same keys. Then the first goes on, and everything must add up.
//!
//! Stopping at each atomic access needs `--cfg rainbarrel_check`.

#![cfg(not(rainbarrel_loom))]

mod calls;
mod stop;
mod subject;
#[cfg(rainbarrel_check)]
mod worst_case;

use calls::Call;
use stop::{Point, stop_at_each};

macro_rules! stopped_inside {
    ($($test:ident: $point:ident),*) => {$(
        #[test]
        fn $test() {
            let stops: usize = calls::ALL.iter().map(|call| stop_at_each(Point::$point, call)).sum();
            assert!(stops > 0, "no call got there");
        }
    )*};
}

stopped_inside!(
    inside_hash: Hash, inside_eq: Eq, inside_clone: Clone, inside_drop: Drop,
    inside_the_weigher: Weigher, inside_the_listener: Listener
);

macro_rules! stopped_at_each_step {
    ($($test:ident: $call:ident),*) => {$(
        #[cfg(rainbarrel_check)]
        #[test]
        fn $test() {
            assert!(stop_at_each(Point::Step, &calls::$call) > 0, "the hook never ran");
        }
    )*};
}

stopped_at_each_step!(
    at_each_step_of_a_lookup: LOOKUP, at_each_step_of_an_insert: INSERT,
    at_each_step_of_a_replacement: REPLACE, at_each_step_of_a_removal: REMOVE,
    at_each_step_of_pinning: PIN, at_each_step_of_eviction: EVICT,
    at_each_step_of_a_plain_replacement: REPLACE_PLAINLY, at_each_step_of_a_trade: TRADE,
    at_each_step_of_shrinking: SHRINK, at_each_step_of_growth: GROW,
    at_each_step_of_reaping: REAP, at_each_step_of_self_eviction: EVICT_OWN,
    at_each_step_of_eviction_above_a_floor: EVICT_ABOVE_FLOOR,
    at_each_step_of_closing_an_account: CLOSE_ACCOUNT, at_each_step_of_a_load: LOAD,
    at_each_step_of_freeing: FREE, at_each_step_of_a_trade_at_a_ceiling: TRADE_OWN,
    at_each_step_of_a_batch_of_trades: TRADE_BATCH, at_each_step_of_a_trade_for_room: TRADE_FOR_ROOM,
    at_each_step_of_shrinking_the_table: SHRINK_TABLE
);
