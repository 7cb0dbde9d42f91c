//! Loom has a stand-in for the slot, so it is tested on real threads.

use super::AtomicArc;
use crate::raw::util::collector::pin;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

#[test]
fn no_update_is_lost_and_each_value_is_dropped_once() {
    let (slot, alive) = (AtomicArc::<(u64, Arc<()>)>::default(), Arc::new(()));
    let increment = |current: Option<&Arc<(u64, Arc<()>)>>| {
        let count = current.map_or(0, |value| value.0);
        if fastrand::u8(..16) == 0 {
            thread::yield_now();
        }
        slot.replace(current, Some(&Arc::new((count + 1, Arc::clone(&alive)))))
    };
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..500).for_each(|_| while !slot.with(increment) {}));
        }
    });
    assert_eq!(slot.with(|value| value.unwrap().0), 2_000);
    drop(slot);
    // Other tests may hold the collector back for a while.
    let started = Instant::now();
    while Arc::strong_count(&alive) > 1 && started.elapsed() < Duration::from_secs(60) {
        pin().flush();
    }
    assert_eq!(Arc::strong_count(&alive), 1);
}
