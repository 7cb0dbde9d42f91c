//! What a user's own tests do with a cache. `.ci/platforms.sh` runs these under valgrind, and looks
//! through their code for what Miri cannot run.

use rainbarrel::Cache;
use std::time::Duration;

#[test]
fn values_with_padding_are_stored_replaced_and_evicted() {
    let cache = Cache::builder()
        .max_capacity(100)
        .time_to_live(Duration::from_secs(3_600))
        .build();
    // All but one word of a `None` is padding.
    let value = |number: u32| number.is_multiple_of(3).then(|| number.to_string());
    for number in 0..3_000 {
        let key = (number % 500).to_string();
        cache.insert(key.clone(), value(number));
        assert_eq!(cache.get_with(key, || None), value(number));
    }
    cache.run_pending_tasks();
    assert_eq!(cache.entry_count(), 100);
}

#[cfg(feature = "rains")]
#[test]
fn unix_time_is_the_systems() {
    let system = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (before, now, after) = (system(), rainbarrel::rains::UnixTime::now(), system());
    assert!((before - 1..=after).contains(&now.0));
}
