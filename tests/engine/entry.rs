//! The entry API, guards, and lookups by an equivalent key.

use crate::support::*;
use crate::tasks::*;
use rainbarrel::{
    Cache, EntryOptions, Equivalent, GuardResult, LoadGuard, ManualClock, Op, Outcome, OverCeiling,
    Quota, QuotaCache, Refusal, RemovalCause,
};
use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

#[track_caller]
fn guard(cache: &Cache<u8, u32>, key: u8) -> LoadGuard<u8, u32> {
    match cache.get_value_or_guard(&key, Some(Duration::ZERO)) {
        GuardResult::Guard(guard) => guard,
        other => panic!("{other:?}"),
    }
}

#[test]
fn an_entry_says_whether_this_call_made_its_value() {
    let cache = Cache::<String, u32>::new(10);
    let made = cache.entry("a".into()).or_insert(1);
    assert_eq!(
        (made.key().as_str(), made.outcome()),
        ("a", Some(Outcome::Stored))
    );
    assert!(made.is_fresh() && !made.is_old_value_replaced());
    for found in [
        cache.entry_by_ref("a").or_insert(2),
        cache.entry_by_ref("a").or_default(),
        cache.entry_by_ref("a").or_insert_with(|| unreachable!()),
        cache
            .entry_by_ref("a")
            .or_insert_with_if(|| unreachable!(), |&old| old != 1),
    ] {
        assert_eq!((found.is_fresh(), found.into_value()), (false, 1));
    }
    assert!(
        cache
            .entry_by_ref("b")
            .or_optionally_insert_with(|| None)
            .is_none()
    );
    assert_eq!(
        *cache
            .entry_by_ref("b")
            .or_try_insert_with(|| Err("down"))
            .unwrap_err(),
        "down"
    );
    assert!(cache.entry_by_ref("b").or_insert_with(|| 3).is_fresh());
    assert!(
        cache
            .entry_by_ref("b")
            .or_insert_with_if(|| 4, |_| true)
            .is_old_value_replaced()
    );
    assert_eq!(sorted(&cache), [("a".into(), 1), ("b".into(), 4)]);
    let stats = cache.stats();
    assert_eq!(
        (stats.loads, stats.load_failures, stats.loads_in_flight),
        (2, 2, 0)
    );
}

#[test]
fn a_loaders_options_come_before_the_selectors() {
    let cache = Cache::builder().clock(ManualClock::new()).build();
    let entry = cache.entry(0).options(pinned().ttl(secs(5)));
    let loaded =
        entry.or_try_insert_with_options(|| Ok::<_, ()>((1, EntryOptions::new().ttl(secs(9)))));
    assert!(loaded.unwrap().is_fresh());
    assert_eq!(cache.get_and_ttl(&0), Some((1, Some(secs(9)))));
    assert!(cache.view().entry(&0).unwrap().is_pinned());
}

#[test]
fn a_value_that_is_refused_is_still_returned() {
    let cache = Cache::builder()
        .max_capacity(5)
        .weigher(|_, weight| *weight)
        .build();
    for entry in [
        cache.entry(0).or_insert(6),
        cache.entry(0).or_insert_with(|| 6),
    ] {
        assert_eq!(entry.outcome(), Some(Outcome::Refused(Refusal::TooHeavy)));
        assert_eq!(entry.into_value(), 6);
    }
    assert_eq!((cache.entry_count(), cache.stats().loads_in_flight), (0, 0));
}

#[test]
fn an_expired_entry_is_reported_once_and_loaded_again() {
    let (clock, left) = (ManualClock::new(), Log::new());
    let builder = Cache::builder().time_to_live(secs(1)).clock(clock.clone());
    let cache = builder.eviction_listener(left.listener()).build();
    cache.insert(0, 1);
    clock.advance(secs(1));
    assert_eq!(
        cache.entry(0).or_insert_with(|| 2).outcome(),
        Some(Outcome::Stored)
    );
    assert_eq!(
        (left.take(), cache.entry_count()),
        (vec![(0, RemovalCause::Expired)], 1)
    );
}

#[test]
fn threads_that_use_any_loading_call_load_each_key_once() {
    let (cache, loads) = (Cache::<u32, u64>::new(10_000), Counter::default());
    let seen = on_threads(4, |thread| {
        let load = || {
            std::thread::yield_now();
            loads.bump()
        };
        let get = |key| match (thread, key) {
            (0, _) => cache.get_with(key, load),
            (1, _) => match cache.get_value_or_guard(&key, None) {
                GuardResult::Value(value) => value,
                GuardResult::Guard(guard) => {
                    let value = load();
                    guard.insert(value);
                    value
                }
                other => panic!("{other:?}"),
            },
            _ => cache.entry(key).or_insert_with(load).into_value(),
        };
        (0..2_000).map(get).collect::<Vec<_>>()
    });
    assert_eq!(loads.get(), 2_000);
    assert!(seen.iter().all(|values| *values == seen[0]));
}

#[test]
fn the_old_value_is_served_while_one_caller_replaces_it() {
    let cache = Cache::new(10);
    cache.insert(0, 1);
    let replace = |value| {
        cache
            .entry(0)
            .or_insert_with_if_async(later(value), |&old| old == 1)
    };
    let (mut first, mut second) = (Task::start(replace(2)), Task::start(replace(3)));
    assert_eq!((cache.get(&0), cache.get_with(0, || 9)), (Some(1), 1));
    assert!(first.resume().unwrap().is_old_value_replaced());
    let shared = second.resume().unwrap();
    assert_eq!((shared.is_fresh(), shared.into_value()), (false, 2));
}

#[test]
fn waiters_share_an_error_and_take_over_from_a_cancelled_loader() {
    let cache = Cache::<u8, u32>::new(10);
    let mut failing = Task::start(cache.entry(0).or_try_insert_with_async(later(Err("down"))));
    let mut sharing = Task::start(cache.try_get_with_async::<&str>(0, pending()));
    assert!(failing.resume().unwrap().is_err());
    assert_eq!(sharing.resume(), Some(Err("down".into())));

    let cancelled = Task::start(cache.entry(0).or_insert_with_async(pending()));
    let mut next = Task::start(cache.entry(0).or_insert_with_async(async { 2 }));
    drop(cancelled);
    assert!(next.resume().unwrap().is_fresh());
}

#[test]
fn a_loader_that_asks_for_its_own_key_panics() {
    without_hanging(|| {
        let cache = Cache::new(10);
        let calls: [&dyn Fn() -> u8; 3] = [
            &|| {
                cache
                    .entry(0)
                    .or_insert_with(|| cache.get_with(0, || 1))
                    .into_value()
            },
            &|| cache.get_with(0, || cache.entry(0).or_insert_with(|| 1).into_value()),
            &|| {
                *cache
                    .entry(0)
                    .or_insert_with(|| *cache.entry(0).or_insert_with(|| 1).value())
                    .value()
            },
        ];
        for call in calls {
            assert!(catch_unwind(AssertUnwindSafe(call)).is_err());
            assert_eq!((cache.entry_count(), cache.stats().loads_in_flight), (0, 0));
        }
    });
}

#[test]
fn a_future_holds_its_loader_once() {
    let cache = Cache::<u64, u64>::new(10);
    let large = [1_u8; 4096];
    let load = async move { u64::from(later(large[0]).await) + large.iter().len() as u64 };
    let bound = size_of_val(&load) + 512;
    assert!(size_of_val(&cache.entry(0).or_insert_with_async(load)) <= bound);
}

#[test]
fn a_guard_is_filled_from_any_thread_or_passes_on_when_dropped() {
    let cache = Cache::new(10);
    let first = guard(&cache, 0);
    let [mut heir, mut waiter] = [(); 2].map(|()| Task::start(cache.get_value_or_guard_async(&0)));
    assert_eq!(
        (first.key(), cache.get(&0), cache.entry_count()),
        (&0, None, 0)
    );
    drop(first);
    let second = heir.resume().unwrap().unwrap_err();
    assert!(waiter.resume().is_none());
    assert_eq!(
        std::thread::spawn(|| second.insert(7)).join().unwrap(),
        Outcome::Stored
    );
    assert_eq!(
        (waiter.resume().unwrap().ok(), cache.get(&0)),
        (Some(7), Some(7))
    );
}

#[test]
fn a_waiter_gives_up_after_its_timeout_and_no_sooner() {
    without_hanging(|| {
        let cache = Cache::new(10);
        let (held, started, timeout) =
            (guard(&cache, 0), Instant::now(), Duration::from_millis(20));
        // A stray wake-up must not end the wait.
        std::thread::current().unpark();
        assert!(matches!(
            cache.get_value_or_guard(&0, Some(timeout)),
            GuardResult::Timeout
        ));
        assert!(started.elapsed() >= timeout);
        std::thread::spawn(|| held.insert(7));
        assert!(matches!(
            cache.get_value_or_guard(&0, Some(Duration::MAX)),
            GuardResult::Value(7)
        ));
    });
}

#[test]
fn a_write_wins_over_a_guard() {
    type Write = fn(&Cache<u8, u32>);
    let writes: [(Write, _); 4] = [
        (|cache| _ = cache.insert(0, 1), Some(1)),
        (|cache| _ = cache.entry(0).or_insert(1), Some(1)),
        (|cache| _ = cache.invalidate(&0), None),
        (|cache| cache.invalidate_all(), None),
    ];
    for (write, expected) in writes {
        let cache = Cache::new(10);
        let held = guard(&cache, 0);
        write(&cache);
        assert_eq!(
            (held.insert(2), cache.get(&0)),
            (Outcome::Unchanged, expected)
        );
    }
}

#[test]
fn past_the_bound_on_loads_a_guard_stores_nothing() {
    let cache = Cache::builder().max_loads_in_flight(1).build();
    let (within, past) = (guard(&cache, 0), guard(&cache, 1));
    assert_eq!(
        cache.entry(2).and_upsert_with(|_| 2).outcome(),
        Some(Outcome::Stored)
    );
    assert_eq!(
        (past.insert(1), within.insert(0)),
        (Outcome::Unchanged, Outcome::Stored)
    );
    assert_eq!(
        (guard(&cache, 1).insert(1), cache.stats().loads_in_flight),
        (Outcome::Stored, 0)
    );
}

fn by_client() -> QuotaCache<u32, u32, char> {
    let builder = Cache::builder().max_capacity(100).authority(|_, _| '?');
    builder
        .default_quota(Quota::new().ceiling(10, OverCeiling::EvictOwn))
        .build()
}

#[test]
fn every_write_can_name_its_authority() {
    let cache = by_client();
    let entry = |key| cache.entry(key).authority('a');
    entry(0).insert(0);
    entry(1).or_insert(1);
    entry(2).or_insert_with(|| 2);
    entry(3).and_upsert_with(|_| 3);
    let GuardResult::Guard(guard) = entry(4).or_guard(None) else {
        panic!()
    };
    guard.insert(4);
    assert_eq!((cache.usage(&'a').entries, cache.authority_count()), (5, 1));

    cache.entry(0).authority('b').or_insert(9);
    cache.compute(1, |_| Op::Amend(pinned()));
    cache.entry(2).and_compute_with(|_| Op::Amend(pinned()));
    assert_eq!(
        (cache.usage(&'a').pinned_weight, cache.authority_count()),
        (2, 1)
    );

    cache.entry(0).authority('b').insert(9);
    cache.insert(3, 9);
    assert_eq!(
        ['a', 'b', '?'].map(|client| cache.usage(&client).entries),
        [3, 1, 1]
    );
}

#[test]
fn a_client_that_is_not_in_the_key_cannot_flush_another() {
    let cache = by_client();
    cache.entry(0).authority('q').or_insert_with(|| 0);
    for key in 1..1_000 {
        cache.entry(key).authority('n').or_insert_with(|| key);
    }
    assert_eq!((cache.usage(&'n').entries, cache.get(&0)), (10, Some(0)));
    assert_eq!(cache.purge(&'n'), 10);
}

#[derive(Hash)]
struct Question<'a>(&'a str, u16);

impl Equivalent<(String, u16)> for Question<'_> {
    fn equivalent(&self, key: &(String, u16)) -> bool {
        (self.0, self.1) == (&key.0, key.1)
    }
}

impl From<&Question<'_>> for (String, u16) {
    fn from(question: &Question<'_>) -> Self {
        assert_ne!(question.0, "present", "a hit must build no key");
        (question.0.to_owned(), question.1)
    }
}

#[test]
fn a_pair_is_found_by_its_borrowed_parts() {
    let cache = Cache::<(String, u16), u8>::new(10);
    let (present, absent) = (&Question("present", 1), &Question("absent", 1));
    cache.insert(("present".into(), 1), 7);
    assert_eq!(
        (cache.get_equivalent(present), cache.get_equivalent(absent)),
        (Some(7), None)
    );
    assert_eq!(cache.peek_equivalent(present), Some(7));
    assert!(
        cache.contains_equivalent(present) && !cache.contains_equivalent(&Question("present", 2))
    );
    assert_eq!((cache.stats().hits, cache.stats().misses), (1, 1));
    assert_eq!(cache.view().get_equivalent(present), Some(&7));
    assert_eq!(
        cache
            .entry_equivalent(present)
            .or_insert_with(|| 8)
            .into_value(),
        7
    );
    assert!(
        cache
            .entry_equivalent(absent)
            .or_insert_with(|| 8)
            .is_fresh()
    );
    assert_eq!(cache.remove_equivalent(absent), Some(8));
    assert!(cache.invalidate_equivalent(present) && cache.entry_count() == 0);
}
