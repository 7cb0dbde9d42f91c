//! Windows that follow each entry's lifetime, and loading that refreshes by itself.

use crate::support::*;
use crate::tasks::*;
use rainbarrel::{Cache, CacheBuilder, EntryOptions, ManualClock, Op, Timestamp};
use std::cell::RefCell;
use std::time::Duration;

type Versions = Cache<u8, u64>;

fn clocked(builder: CacheBuilder<u8, u64>) -> (Versions, ManualClock) {
    let clock = ManualClock::new();
    (builder.clock(clock.clone()).build(), clock)
}

fn ttl(seconds: u64) -> EntryOptions {
    EntryOptions::new().ttl(secs(seconds))
}

/// The first whole second after now at which `holds` is true.
fn first_second(clock: &ManualClock, holds: impl Fn() -> bool) -> Option<u64> {
    (1..1_000).find(|_| {
        clock.advance(secs(1));
        holds()
    })
}

#[test]
fn an_entry_that_is_short_for_refresh_ahead_is_fetched_about_once_a_lifetime() {
    for (lifetime, idle) in [(20, None), (31, None), (20, Some(secs(5)))] {
        let builder = Cache::builder().refresh_ahead(secs(30));
        let (cache, clock) = clocked(idle.into_iter().fold(builder, CacheBuilder::time_to_idle));
        let fetches = Counter::default();
        for _ in 0..6_000 {
            let fetches = fetches.clone();
            let load = move |_| Ok::<_, ()>((fetches.bump(), ttl(lifetime)));
            cache.entry(0).or_refresh_with(load, |job| job()).unwrap();
            clock.advance(Duration::from_millis(10));
        }
        assert_eq!(
            (fetches.get(), cache.stats().misses),
            (60 / lifetime + 1 + u64::from(lifetime == 31), 1)
        );
    }
}

#[test]
fn a_refresh_window_can_be_a_share_of_each_lifetime() {
    for (options, due) in [
        (EntryOptions::new(), 75),
        (ttl(20), 15),
        (ttl(400), 300),
        (EntryOptions::new().deadline(Timestamp::from_secs(40)), 30),
    ] {
        let (cache, clock) = clocked(
            Cache::builder()
                .time_to_live(secs(100))
                .refresh_ahead_share(0.25),
        );
        cache.insert_with(0, 0, options);
        let is_due = || cache.get_or_stale(&0).unwrap().refresh.is_some();
        assert_eq!(first_second(&clock, is_due), Some(due));
    }
}

#[test]
fn an_entry_can_have_a_stale_window_of_its_own() {
    for idle in [None, Some(secs(60))] {
        for (shared, own) in [(0, 300), (100, 0), (100, 7), (100, 100)] {
            let builder = Cache::builder().serve_stale(secs(shared));
            let (cache, clock) =
                clocked(idle.into_iter().fold(builder, CacheBuilder::time_to_idle));
            cache.insert_with(0, 0, ttl(10).serve_stale(secs(own)));
            assert_eq!(cache.get_and_ttl(&0), Some((0, Some(secs(10)))));
            assert_eq!(cache.next_deadline(), Some(Timestamp::from_secs(10 + own)));
            let is_gone = || {
                let is_served = cache.get_or_stale(&0).is_some();
                cache.run_pending_tasks();
                assert_eq!(cache.entry_count(), u64::from(is_served));
                assert_eq!(
                    cache.contains_key(&0),
                    cache.now() < Timestamp::from_secs(10)
                );
                !is_served
            };
            assert_eq!(first_second(&clock, is_gone), Some(10 + own));
        }
    }
}

#[test]
fn a_stale_window_is_rounded_down_by_no_more_than_the_docs_say() {
    let mut random = fastrand::Rng::with_seed(1);
    for (idle, least) in [(None, 0.9999), (Some(secs(60)), 0.92)] {
        let (cache, _) = clocked(
            idle.into_iter()
                .fold(Cache::builder(), CacheBuilder::time_to_idle),
        );
        for _ in 0..300 {
            let most = 1_u64 << random.u32(1..34);
            let window = Duration::from_millis(random.u64(1..most));
            cache.insert_with(0, 0, ttl(1).serve_stale(window));
            let kept = cache.next_deadline().unwrap().as_duration() - secs(1);
            assert!(
                (window.mul_f64(least)..=window).contains(&kept),
                "{kept:?} of {window:?}"
            );
        }
    }
}

#[test]
fn a_stale_window_outlasts_a_compute_and_can_be_amended() {
    let (cache, clock) = clocked(Cache::builder());
    let end = || cache.next_deadline().unwrap().as_duration().as_secs();
    cache.insert_with(0, 0, ttl(10).serve_stale(secs(5)));
    cache.compute(0, |entry| Op::PutWith(1, entry.unwrap().options()));
    assert_eq!(end(), 15);
    cache.compute(0, |_| Op::Amend(ttl(20)));
    assert_eq!(end(), 25);
    cache.compute(0, |_| Op::Amend(EntryOptions::new().serve_stale(secs(1))));
    assert_eq!(
        (end(), cache.get_and_ttl(&0)),
        (21, Some((1, Some(secs(20)))))
    );
    cache.insert_with(0, 0, ttl(1).serve_stale(Duration::MAX));
    clock.advance(secs(1 << 32));
    assert!(cache.get_or_stale(&0).unwrap().is_stale);
}

#[test]
fn jitter_spreads_lifetimes_downward_and_leaves_deadlines_alone() {
    let (cache, _) = clocked(Cache::builder().time_to_live(secs(100)).ttl_jitter(0.1));
    let left = || cache.get_and_ttl(&0).unwrap().1;
    let stores: [fn(&Versions); 3] = [
        |cache| _ = cache.insert(0, 0),
        |cache| _ = cache.insert_with(0, 0, ttl(100)),
        |cache| _ = (cache.invalidate(&0), cache.get_with(0, || 0)),
    ];
    for store in stores {
        let lifetime = |_| {
            store(&cache);
            (left().unwrap() - Duration::from_nanos(1)).as_secs()
        };
        let mut seconds = sorted((0..500).map(lifetime));
        seconds.dedup();
        assert_eq!(seconds, Vec::from_iter(90..100));
    }
    cache.insert_with_deadline(0, 0, Timestamp::from_secs(50));
    assert_eq!(left(), Some(secs(50)));
    cache.insert_with_ttl(0, 0, Duration::MAX);
    assert_eq!(left(), None);
}

#[test]
fn an_entry_that_is_copied_by_hand_keeps_its_time_to_live() {
    let builder = || {
        Cache::builder()
            .time_to_live(secs(100))
            .time_to_idle(secs(10))
    };
    let ((saved, _), (restored, clock)) =
        (clocked(builder()), clocked(builder().time_to_live(secs(1))));
    saved.insert(0, 7);
    let view = saved.view();
    let entry = view.peek_entry(&0).unwrap();
    let deadlines = [entry.deadline(), entry.hard_deadline()];
    assert_eq!(
        deadlines,
        [10, 100].map(|seconds| Some(Timestamp::from_secs(seconds)))
    );
    restored.insert_with_deadline(0, 7, entry.hard_deadline().unwrap());
    assert_eq!(
        first_second(&clock, || restored.get(&0).is_none()),
        Some(100)
    );
}

#[test]
fn one_call_loads_serves_stale_and_backs_off() {
    let builder = Cache::builder()
        .time_to_live(secs(10))
        .serve_stale(secs(100));
    let (cache, clock) = clocked(builder.refresh_retry_delay(secs(30)));
    let jobs = RefCell::new(Vec::new());
    let ask = |upstream: Result<u64, &'static str>| {
        let load = move |_| upstream.map(|value| (value, EntryOptions::new()));
        let entry = cache
            .entry(0)
            .or_refresh_with(load, |job| jobs.borrow_mut().push(job));
        entry
            .map(|entry| (*entry.value(), entry.is_stale()))
            .map_err(|error| *error)
    };
    let run_jobs = || jobs.take().into_iter().map(|job| job()).count();
    assert_eq!(
        [ask(Err("down")), ask(Ok(1)), ask(Ok(2))],
        [Err("down"), Ok((1, false)), Ok((1, false))]
    );
    clock.advance(secs(10));
    assert_eq!(
        (ask(Err("down")), ask(Ok(3)), run_jobs()),
        (Ok((1, true)), Ok((1, true)), 1)
    );
    assert_eq!((ask(Ok(3)), run_jobs()), (Ok((1, true)), 0));
    clock.advance(secs(30));
    // A job that is never run passes the refresh on.
    assert_eq!((ask(Ok(3)), jobs.take().len()), (Ok((1, true)), 1));
    assert_eq!(
        (ask(Ok(4)), run_jobs(), ask(Ok(5))),
        (Ok((1, true)), 1, Ok((4, false)))
    );
    clock.advance(secs(110));
    assert_eq!((ask(Err("down")), run_jobs()), (Err("down"), 0));
}

#[tokio::test]
async fn an_async_refresh_is_spawned_and_leaves_the_entry_with_its_authority() {
    let clock = ManualClock::new();
    let builder = Cache::builder()
        .time_to_live(secs(10))
        .refresh_ahead(secs(2));
    let cache = builder.clock(clock.clone()).authority(|_, _| '?').build();
    let spawned = Log::new();
    let ask = |client, value: u8| {
        let (cache, spawned) = (cache.clone(), spawned.clone());
        tokio::spawn(async move {
            let load = |_| later(Ok::<_, ()>((value, EntryOptions::new())));
            let entry = cache.entry_by_ref(&0).authority(client);
            let spawn = |job| spawned.push(tokio::spawn(job));
            entry
                .or_refresh_with_async(load, spawn)
                .await
                .unwrap()
                .into_value()
        })
    };
    assert_eq!(ask('a', 1).await.unwrap(), 1);
    clock.advance(secs(8));
    assert_eq!(ask('b', 2).await.unwrap(), 1);
    spawned.take().pop().unwrap().await.unwrap();
    assert_eq!((cache.get(&0), cache.usage(&'a').entries), (Some(2), 1));
    clock.advance(secs(8));
    cache.get_or_stale(&0).unwrap().refresh.unwrap().complete(3);
    assert_eq!((cache.get(&0), cache.usage(&'a').entries), (Some(3), 1));
}
