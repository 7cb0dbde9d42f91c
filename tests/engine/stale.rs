//! Serving stale values, and refreshing ahead.

use crate::support::*;
use rainbarrel::{
    Cache, CacheBuilder, EntryOptions, ManualClock, Outcome, RemovalCause, Timestamp,
};

type Answers = Cache<u8, &'static str>;

/// Key 0 is fresh for 10 s and stale for 100 more, and `age` seconds have passed.
fn aged(age: u64, builder: CacheBuilder<u8, &'static str>) -> (Answers, ManualClock) {
    let clock = ManualClock::new();
    let cache = builder
        .time_to_live(secs(10))
        .serve_stale(secs(100))
        .clock(clock.clone())
        .build();
    cache.insert(0, "old");
    clock.advance(secs(age));
    (cache, clock)
}

/// The value, whether it is stale, and whether this caller is told to refresh it.
fn served(cache: &Answers) -> Option<(&'static str, bool, bool)> {
    let served = cache.get_or_stale(&0)?;
    Some((served.value, served.is_stale, served.refresh.is_some()))
}

#[test]
fn only_a_lookup_that_asks_gets_a_stale_value_and_only_within_the_window() {
    for (age, expected) in [
        (9, Some(("old", false, false))),
        (10, Some(("old", true, true))),
        (109, Some(("old", true, true))),
        (110, None),
    ] {
        let (cache, _) = aged(age, Cache::builder());
        assert_eq!(cache.get(&0).is_some(), age < 10);
        assert_eq!(served(&cache), expected);
        cache.run_pending_tasks();
        assert_eq!(cache.entry_count(), u64::from(age < 110));
    }
}

#[test]
fn exactly_one_of_many_callers_is_told_to_refresh() {
    let (cache, clock) = aged(0, Cache::builder());
    for _ in 0..30 {
        clock.advance(secs(10));
        let answers = on_threads(4, |_| cache.get_or_stale(&0).unwrap());
        let mut refreshes: Vec<_> = answers
            .into_iter()
            .filter_map(|answer| answer.refresh)
            .collect();
        assert_eq!(refreshes.len(), 1);
        assert!(refreshes.remove(0).complete("new").is_stored());
        assert_eq!(served(&cache), Some(("new", false, false)));
    }
}

#[test]
fn while_the_upstream_is_down_the_stale_value_is_served_and_one_caller_retries() {
    let (cache, clock) = aged(10, Cache::builder().refresh_retry_delay(secs(30)));
    for _ in 0..3 {
        cache.get_or_stale(&0).unwrap().refresh.unwrap().fail();
        clock.advance(secs(29));
        assert_eq!(served(&cache), Some(("old", true, false)));
        clock.advance(secs(1));
    }
    assert!(cache.try_get_with(0, || Err("down")).is_err());
    assert_eq!(served(&cache), Some(("old", true, true)));
    // Failures do not prolong the window.
    clock.advance(secs(10));
    assert_eq!(served(&cache), None);
}

#[test]
fn an_abandoned_refresh_passes_to_the_next_caller_at_once() {
    let (cache, _) = aged(10, Cache::builder().refresh_retry_delay(secs(30)));
    let refresh = cache.get_or_stale(&0).unwrap().refresh.unwrap();
    assert_eq!(
        (refresh.key(), served(&cache)),
        (&0, Some(("old", true, false)))
    );
    std::thread::spawn(move || drop(refresh)).join().unwrap();
    assert_eq!(served(&cache), Some(("old", true, true)));
}

#[test]
fn refresh_ahead_renews_an_entry_before_anyone_misses_it() {
    let left = Log::new();
    let (cache, clock) = aged(
        6,
        Cache::builder()
            .refresh_ahead(secs(3))
            .eviction_listener(left.listener()),
    );
    assert_eq!(served(&cache), Some(("old", false, false)));
    clock.advance(secs(1));
    let refresh = cache.get_or_stale(&0).unwrap().refresh.unwrap();
    assert_eq!((cache.get(&0), left.take()), (Some("old"), vec![]));
    assert_eq!(
        refresh.complete_with("new", EntryOptions::new().ttl(secs(50))),
        Outcome::Replaced
    );
    assert_eq!(cache.get_and_ttl(&0), Some(("new", Some(secs(50)))));
    assert_eq!(left.take(), [(0, RemovalCause::Replaced)]);
}

#[test]
fn a_refresh_is_stored_even_if_its_entry_has_been_reaped() {
    for reaped in [false, true] {
        let (cache, clock) = aged(109, Cache::builder());
        let refresh = cache.get_or_stale(&0).unwrap().refresh.unwrap();
        clock.advance(secs(2));
        if reaped {
            cache.run_pending_tasks();
        }
        assert_eq!(refresh.complete("new"), Outcome::Stored);
        assert_eq!((cache.get(&0), cache.entry_count()), (Some("new"), 1));
    }
}

#[test]
fn a_write_wins_over_a_refresh() {
    type Write = fn(&Answers);
    let writes: [(Write, _); 4] = [
        (|cache| _ = cache.insert(0, "written"), Some("written")),
        (|cache| _ = cache.get_with(0, || "loaded"), Some("loaded")),
        (|cache| _ = cache.invalidate(&0), None),
        (|cache| cache.retain(|_, _| false), None),
    ];
    for (write, expected) in writes {
        let (cache, _) = aged(10, Cache::builder());
        let refresh = cache.get_or_stale(&0).unwrap().refresh.unwrap();
        write(&cache);
        assert_eq!(refresh.complete("late"), Outcome::Unchanged);
        assert_eq!(served(&cache).map(|served| served.0), expected);
    }
}

#[test]
fn a_stale_entry_takes_room_and_outlasts_one_past_its_window() {
    let (cache, clock) = aged(50, Cache::builder().max_capacity(2));
    cache.insert(1, "younger");
    assert_eq!(cache.next_deadline(), Some(Timestamp::from_secs(110)));
    clock.advance(secs(60));
    cache.insert(2, "newest");
    assert!(cache.get_or_stale(&1).unwrap().is_stale);
    assert_eq!((cache.stats().expired, cache.stats().evicted), (1, 0));
}

#[test]
fn a_clock_that_steps_back_revives_nothing() {
    for (age, expected) in [(10, Some(("old", true, true))), (110, None)] {
        let (cache, clock) = aged(age, Cache::builder());
        assert_eq!(served(&cache), expected);
        clock.set(Timestamp::ZERO);
        assert_eq!((cache.get(&0), served(&cache)), (None, expected));
    }
}
