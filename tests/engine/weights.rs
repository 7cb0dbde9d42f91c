//! Unequal weights in a large cache, where threads keep the room that evictions leave over.

use crate::support::*;
use rainbarrel::{AlarmKind, Cache, CacheBuilder, OverCeiling, Quota};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const LIMIT: u64 = 200_000;

fn weighed() -> CacheBuilder<u64, u32> {
    Cache::builder()
        .max_capacity(LIMIT)
        .weigher(|_, weight| *weight)
}

fn churn<A: rainbarrel::Authority>(cache: &rainbarrel::QuotaCache<u64, u32, A>, threads: u64) {
    on_threads(threads, |thread| {
        let mut random = fastrand::Rng::with_seed(thread);
        for _ in 0..5_000 {
            match (random.u64(..10_000), random.u32(1..200), random.bool()) {
                (key, weight, true) => assert!(cache.insert(key, weight).is_stored()),
                (key, weight, false) => _ = cache.get_with(key, || weight),
            }
        }
    });
}

#[test]
fn the_counts_are_exact_and_the_cache_is_nearly_full() {
    let cache = weighed().build();
    churn(&cache, 8);
    let weights: Vec<u64> = cache.iter().map(|(_, weight)| weight.into()).collect();
    let (entries, weight) = (weights.len() as u64, weights.iter().sum::<u64>());
    assert_eq!(
        (cache.entry_count(), cache.weighted_size()),
        (entries, weight)
    );
    assert!((LIMIT - LIMIT / 100..=LIMIT).contains(&weight), "{weight}");
}

#[test]
fn on_one_thread_nothing_is_evicted_for_an_entry_that_fits() {
    let cache = weighed().build();
    let mut random = fastrand::Rng::with_seed(1);
    for key in 0..10_000 {
        let (weight, before) = (random.u32(1..200), cache.weighted_size());
        cache.insert(key, weight);
        let wanted = before + u64::from(weight);
        assert_eq!(cache.weighted_size() == wanted, wanted <= LIMIT);
    }
}

#[test]
fn room_that_other_threads_have_kept_serves_an_entry_that_needs_it_all() {
    let cache = weighed().build();
    churn(&cache, 8);
    assert!(cache.insert(u64::MAX, LIMIT as u32).is_stored());
    assert_eq!((cache.entry_count(), cache.weighted_size()), (1, LIMIT));
}

#[test]
fn the_fullness_alarm_ends_when_the_last_entry_is_removed() {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let alarms = Arc::clone(&heard);
    let cache = weighed()
        .fullness_alarm(LIMIT / 2, LIMIT / 2)
        .on_alarm(move |alarm| {
            assert!(matches!(alarm.kind, AlarmKind::Fullness));
            alarms.lock().unwrap().push(alarm.raised);
        })
        .build();
    churn(&cache, 8);
    (0..10_000).for_each(|key| _ = cache.invalidate(&key));
    assert_eq!(*heard.lock().unwrap(), [true, false]);
}

/// A write may begin on the fast path and end in a transaction.
#[test]
fn each_of_the_users_functions_is_asked_once_for_each_value() {
    let asked = Arc::new([const { AtomicU64::new(0) }; 3]);
    let counting = |index: usize| {
        let asked = Arc::clone(&asked);
        move || asked[index].fetch_add(1, SeqCst)
    };
    let (weigher, expire_after, authority) = (counting(0), counting(1), counting(2));
    let cache = Cache::builder()
        .max_capacity(1_000)
        .weigher(move |_: &u64, weight: &u32| (weigher(), *weight).1)
        .expire_after(move |_, _| (expire_after(), Some(Duration::from_secs(3_600))).1)
        .authority(move |key, _| (authority(), key % 2).1)
        .default_quota(Quota::new().ceiling(300, OverCeiling::Refuse))
        .build();
    for key in 0..500 {
        cache.insert(key / 2, key as u32 % 400);
        cache.get_with(key + 1_000, || key as u32 % 400);
    }
    assert_eq!(asked.each_ref().map(|count| count.load(SeqCst)), [1_000; 3]);
}
