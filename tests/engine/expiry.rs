//! Deadlines, clocks and reaping.

use crate::support::*;
use rainbarrel::RemovalCause::{Expired, Size};
use rainbarrel::{Cache, CacheBuilder, CoarseClock, ManualClock, Op, Outcome, Refusal};
use rainbarrel::{SystemClock, Timestamp};
use std::time::{Duration, Instant, SystemTime};

const NANOSECOND: Duration = Duration::from_nanos(1);

fn timed() -> (ManualClock, CacheBuilder<u64, u64>) {
    let clock = ManualClock::new();
    (clock.clone(), Cache::builder().clock(clock))
}

#[test]
fn an_entry_lives_up_to_its_deadline_however_it_is_read() {
    let (clock, builder) = timed();
    let cache = builder.time_to_live(secs(10)).build();
    cache.insert(1, 1);
    clock.advance(secs(10) - NANOSECOND);
    assert_eq!(cache.get_and_ttl(&1), Some((1, Some(NANOSECOND))));
    let timed = cache.get_timed(&1, |&value, now| (value, now));
    assert_eq!(timed, Some((1, cache.now())));
    clock.advance(NANOSECOND);
    assert_eq!(cache.get(&1), None);
}

#[test]
fn no_call_takes_an_expired_entry_for_fresh() {
    type Sees = fn(&Cache<u64, u64>) -> bool;
    let sees: [Sees; 19] = [
        |cache| cache.get(&1).is_some(),
        |cache| cache.peek(&1).is_some(),
        |cache| cache.contains_key(&1),
        |cache| cache.get_and_ttl(&1).is_some(),
        |cache| cache.get_timed(&1, |_, _| ()).is_some(),
        |cache| cache.get_many(&[1])[0].is_some(),
        |cache| cache.get_or_stale(&1).is_some(),
        |cache| cache.get_with(1, || 0) == 1,
        |cache| cache.iter().next().is_some(),
        |cache| cache.view().get(&1).is_some(),
        |cache| cache.view().entry(&1).is_some(),
        |cache| cache.view().iter().next().is_some(),
        |cache| !cache.view().peek_expired(&1).unwrap().is_expired(),
        |cache| cache.remove(&1).is_some(),
        |cache| cache.remove_if(&1, |_, _| true).is_some(),
        |cache| cache.invalidate(&1),
        |cache| cache.insert(1, 0) == Outcome::Replaced,
        |cache| cache.insert_if_absent(1, 0) == Outcome::Unchanged,
        |cache| cache.compute(1, |entry| entry.map_or(Op::Put(0), |_| Op::Keep)) != Outcome::Stored,
    ];
    for (index, sees) in sees.into_iter().enumerate() {
        for age in [9, 10] {
            let (clock, builder) = timed();
            let cache = builder.time_to_live(secs(10)).build();
            cache.insert(1, 1);
            clock.advance(secs(age));
            assert_eq!(sees(&cache), age < 10, "call {index} after {age} s");
        }
    }
}

#[test]
fn reads_extend_the_idle_time_but_not_past_the_time_to_live() {
    let (clock, builder) = timed();
    let cache = builder
        .time_to_idle(secs(10))
        .time_to_live(secs(25))
        .build();
    cache.insert(1, 1);
    cache.insert(2, 2);
    clock.advance(secs(9));
    assert_eq!(cache.get_and_ttl(&1), Some((1, Some(secs(10)))));
    assert_eq!(cache.peek(&2), Some(2));
    clock.advance(secs(9));
    cache.run_pending_tasks();
    assert_eq!(cache.entry_count(), 1);
    assert_eq!(cache.get_and_ttl(&1), Some((1, Some(secs(7)))));
    clock.advance(secs(7));
    cache.run_pending_tasks();
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn an_inserts_own_lifetime_beats_the_shorter_of_the_caches() {
    let (_, builder) = timed();
    let cache = builder
        .time_to_live(secs(60))
        .expire_after(|key, value| (*key != 0).then(|| secs(key + value)))
        .build();
    cache.insert(0, 0);
    cache.insert(1, 4);
    cache.insert(2, 100);
    cache.insert_with_ttl(3, 0, secs(600));
    cache.insert_with_deadline(4, 0, Timestamp::from_secs(700));
    cache.insert_with_ttl(5, 0, Duration::MAX);
    let left = [0, 1, 2, 3, 4, 5].map(|key| cache.get_and_ttl(&key).unwrap().1);
    assert_eq!(left[..5], [60, 5, 60, 600, 700].map(|s| Some(secs(s))));
    assert_eq!(left[5], None);
}

#[test]
fn an_overwrite_brings_its_own_deadline() {
    let (clock, builder) = timed();
    let cache = builder.build();
    cache.insert_with_ttl(1, 0, secs(1));
    cache.insert_with_ttl(1, 1, secs(3600));
    cache.insert_with_ttl(2, 0, secs(1));
    cache.insert(2, 2);
    cache.insert_with_ttl(3, 0, secs(3600));
    cache.insert_with_ttl(3, 3, secs(1));
    clock.advance(secs(2));
    cache.run_pending_tasks();
    assert_eq!(cache.entry_count(), 2);
    assert_eq!(cache.get_many(&[1, 2, 3]), [Some(1), Some(2), None]);
}

#[test]
fn a_lifetime_of_zero_stores_nothing_and_ends_the_older_value() {
    let expired = Outcome::Refused(Refusal::Expired);
    let (clock, builder) = timed();
    let cache = builder.build();
    clock.advance(secs(5));
    cache.insert(1, 1);
    assert_eq!(cache.insert_with_ttl(1, 2, Duration::ZERO), expired);
    assert_eq!(cache.insert_with_deadline(2, 2, Timestamp::ZERO), expired);
    assert_eq!(cache.insert_with_deadline(2, 2, cache.now()), expired);
    assert_eq!(cache.entry_count(), 0);
    for builder in [
        timed().1.time_to_live(Duration::ZERO),
        timed().1.time_to_idle(Duration::ZERO),
        timed().1.expire_after(|_, _| Some(Duration::ZERO)),
    ] {
        let cache = builder.build();
        assert_eq!((cache.insert(1, 1), cache.get_with(1, || 2)), (expired, 2));
        assert_eq!(cache.entry_count(), 0);
    }
}

#[test]
fn the_longest_lifetime_outlasts_the_clock() {
    let (clock, builder) = timed();
    let cache = builder
        .time_to_live(Duration::MAX)
        .time_to_idle(Duration::MAX)
        .expire_after(|_, _| Some(Duration::MAX))
        .serve_stale(Duration::MAX)
        .build();
    clock.advance(secs(1));
    cache.insert(1, 1);
    cache.insert_with_ttl(2, 2, Duration::MAX);
    cache.insert_with_ttl(3, 3, Duration::from_nanos(i64::MAX as u64 - 1));
    cache.insert_with_deadline(4, 4, Timestamp::MAX);
    assert_eq!(cache.next_deadline(), None);
    clock.advance(Duration::MAX);
    cache.run_pending_tasks();
    for key in 1..=4 {
        assert_eq!(cache.get_and_ttl(&key), Some((key, None)));
    }
}

#[test]
fn what_was_seen_expired_stays_so_when_the_clock_steps_back() {
    for idle in [false, true] {
        let (clock, builder) = timed();
        let cache = match idle {
            true => builder.time_to_idle(secs(10)).build(),
            false => builder.time_to_live(secs(10)).build(),
        };
        clock.set(Timestamp::from_secs(1_000));
        cache.insert(1, 1);
        clock.advance(secs(10));
        assert_eq!(cache.peek(&1), None);
        clock.set(Timestamp::ZERO);
        assert_eq!((cache.get(&1), cache.iter().count()), (None, 0));

        cache.insert(2, 2);
        assert_eq!(cache.get_and_ttl(&2), Some((2, Some(secs(10)))));
        clock.set(Timestamp::from_secs(1_010));
        cache.run_pending_tasks();
        assert_eq!((cache.entry_count(), cache.stats().expired), (0, 2));
    }
}

#[test]
fn expired_entries_of_any_segment_go_before_live_ones() {
    for policy in POLICIES {
        let (left, (clock, builder)) = (Log::new(), timed());
        let cache = builder
            .max_capacity(2_000)
            .segments(16)
            .eviction_policy(policy)
            .eviction_listener(left.listener())
            .build();
        for key in 0..2_000 {
            let short_lived = key % 100 == 0;
            cache.insert_with_ttl(key, 0, secs(if short_lived { 1 } else { 3600 }));
            // Much read, so that the policy alone would take them last.
            (0..3 * u64::from(short_lived)).for_each(|_| _ = cache.get(&key));
        }
        clock.advance(secs(1));
        (2_000..2_021).for_each(|key| _ = cache.insert(key, 0));
        let causes: Vec<_> = left.take().into_iter().map(|(_, cause)| cause).collect();
        assert_eq!(causes, [[Expired; 20].as_slice(), &[Size]].concat());
    }
}

#[test]
fn shrinking_takes_expired_entries_first() {
    let (clock, builder) = timed();
    let cache = builder.build();
    (0..200).for_each(|key| _ = cache.insert_with_ttl(key, 0, secs(1 + key % 2)));
    clock.advance(secs(1));
    cache.set_capacity(100);
    assert_eq!((cache.stats().expired, cache.stats().evicted), (100, 0));
}

#[test]
fn an_event_loop_reaps_each_entry_right_at_its_deadline() {
    let (left, (clock, builder)) = (Log::new(), timed());
    let cache = builder
        .segments(4)
        .eviction_listener(left.listener())
        .build();
    assert_eq!(cache.next_deadline(), None);
    let mut keys: Vec<u64> = (1..=1_000).collect();
    fastrand::Rng::with_seed(2).shuffle(&mut keys);
    keys.iter()
        .for_each(|&key| _ = cache.insert_with_ttl(key, 0, secs(key)));
    // Neither a removed entry nor a prolonged one may wake the loop.
    (1..=1_000)
        .step_by(4)
        .for_each(|key| _ = cache.remove(&key));
    (3..=1_000)
        .step_by(4)
        .for_each(|key| _ = cache.insert(key, 0));
    left.take();
    for key in (2..=1_000).step_by(2) {
        assert_eq!(cache.next_deadline(), Some(Timestamp::from_secs(key)));
        clock.set(Timestamp::from_secs(key));
        cache.run_pending_tasks();
        assert_eq!(left.take(), [(key, Expired)]);
    }
    assert_eq!(cache.next_deadline(), None);
}

#[test]
fn writes_reap_an_unbounded_cache_a_little_at_a_time() {
    let (clock, builder) = timed();
    let cache = builder.time_to_live(secs(1)).build();
    (0..20_000).for_each(|key| _ = cache.insert(key, 0));
    clock.advance(secs(1));
    // A checking build's chunks are so small that each scan reaps less.
    let passes = if cfg!(rainbarrel_check) { 2 } else { 1 };
    for key in (0..passes).flat_map(|_| 20_000..40_000) {
        let before = cache.entry_count();
        cache.insert(key, 0);
        assert!(before < cache.entry_count() + 500, "one write reaped much");
    }
    assert_eq!(cache.entry_count(), 20_000);
}

#[test]
fn the_clock_is_read_only_for_deadlines_and_once_a_call() {
    let clock = CountedClock::default();
    let cache = Cache::builder()
        .max_capacity(100)
        .clock(clock.clone())
        .build();
    for key in 0..1_000 {
        cache.insert(key, 0);
        cache.get(&key);
        cache.get_with(key / 2, || 0);
        cache.remove(&(key / 3));
    }
    cache.run_pending_tasks();
    assert_eq!(clock.reads.take(), 0);

    cache.insert_with_ttl(5_000, 0, secs(1));
    cache.get(&5_000);
    assert_eq!(clock.reads.take(), 2);
}

#[test]
fn the_system_clock_takes_deadlines_in_unix_time() {
    let cache = Cache::builder().clock(SystemClock::new()).build();
    let now = SystemTime::now();
    let unix = now
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap()
        .as_secs();
    assert!(
        !cache
            .insert_with_deadline(1, (), (now - secs(600)).into())
            .is_stored()
    );
    cache.insert_with_deadline(1, (), Timestamp::from_secs(unix + 3600));
    let left = cache.get_and_ttl(&1).unwrap().1.unwrap();
    assert!((secs(3000)..=secs(3600)).contains(&left), "{left:?}");
}

#[test]
fn the_default_and_the_coarse_clock_advance_by_themselves() {
    let coarse = CoarseClock::start(Duration::ZERO).unwrap();
    for builder in [Cache::builder(), Cache::builder().clock(coarse)] {
        let cache = builder.build();
        cache.insert_with_ttl(1, (), Duration::from_millis(5));
        cache.insert_with_ttl(2, (), secs(3600));
        wait_until("the entry expires", || !cache.contains_key(&1));
        assert!(cache.contains_key(&2));
    }
}

/// Each reading lies between two of the system's, so no pause of this thread can fail the test.
#[test]
fn the_default_clock_keeps_the_systems_pace() {
    let cache = Cache::<u8, ()>::new(1);
    let read = || (Instant::now(), cache.now(), Instant::now());
    let first = read();
    std::thread::sleep(Duration::from_millis(50));
    let last = read();
    let passed = last.1.saturating_duration_since(first.1);
    let (least, most) = (last.0 - first.2, last.2 - first.0);
    assert!(
        least.mul_f64(0.95) < passed && passed < most.mul_f64(1.05),
        "{passed:?}"
    );
}
