//! The limit is exact, and belongs to the whole cache.

use crate::support::*;
use rainbarrel::{Cache, CacheBuilder, EntryOptions, Outcome, Refusal, RemovalCause};
use std::hash::BuildHasher;

/// Each value is its own weight.
fn weighed(capacity: u64) -> CacheBuilder<u64, u32> {
    Cache::builder()
        .max_capacity(capacity)
        .weigher(|_, weight| *weight)
}

fn fills_exactly<S: BuildHasher + Default + Send + Sync + 'static>(capacity: u64) {
    for (policy, segments) in POLICIES.into_iter().flat_map(|p| [(p, 1), (p, 64)]) {
        let cache = Cache::builder()
            .max_capacity(capacity)
            .eviction_policy(policy)
            .segments(segments)
            .build_with_hasher(S::default());
        for key in 0..2 * capacity + 20 {
            assert_eq!(cache.insert(key, ()), Outcome::Stored);
            assert!(cache.contains_key(&key), "an insert evicted itself");
            assert_eq!(cache.entry_count(), capacity.min(key + 1));
        }
        assert_eq!(cache.iter().count() as u64, capacity);
        assert_eq!(cache.stats().evicted, capacity + 20);
    }
}

#[test]
fn holds_exactly_its_capacity_however_many_segments() {
    [1, 2, 3, 1_001]
        .into_iter()
        .for_each(fills_exactly::<rainbarrel::DefaultHashBuilder>);
}

#[test]
fn holds_exactly_its_capacity_however_keys_hash() {
    for capacity in [1, 3, 100] {
        fills_exactly::<Constant>(capacity);
        fills_exactly::<Identity>(capacity);
    }
}

#[test]
fn capacity_zero_stores_nothing() {
    let cache = Cache::new(0);
    assert_eq!(cache.insert(1, 1), Outcome::Refused(Refusal::TooHeavy));
    assert!(!cache.insert_with(1, 1, pinned()).is_stored());
    assert_eq!(cache.get_with(1, || 2), 2);
    assert_eq!((cache.get(&1), cache.entry_count()), (None, 0));
    cache.set_capacity(1);
    assert_eq!(cache.insert(1, 1), Outcome::Stored);
}

#[test]
fn the_largest_capacities_and_weights_do_not_overflow() {
    for capacity in [u64::MAX, u64::MAX - 1, 1 << 63, (1 << 62) - 1] {
        let cache = weighed(capacity).build();
        for key in 0..100 {
            let options = EntryOptions::new().pinned(key % 2 == 0);
            assert!(cache.insert_with(key, u32::MAX, options).is_stored());
        }
        assert_eq!(cache.weighted_size(), 100 * u64::from(u32::MAX));
        assert_eq!(cache.max_capacity().is_some(), capacity < 1 << 62);
    }
}

#[test]
fn racing_inserts_exceed_the_limit_by_one_each_at_most() {
    for policy in POLICIES {
        let cache = Cache::builder()
            .max_capacity(100)
            .eviction_policy(policy)
            .build();
        on_threads(4, |thread| {
            for number in 0..10_000 {
                assert_eq!(cache.insert((thread, number), ()), Outcome::Stored);
                let count = cache.entry_count();
                assert!(count <= 100 + 3, "{count} entries");
            }
        });
        assert_eq!((cache.entry_count(), cache.iter().count()), (100, 100));
        assert_eq!(cache.stats().evicted, 40_000 - 100);
    }
}

#[test]
fn one_entry_may_take_most_or_all_of_the_weight() {
    let cache = weighed(1_000).segments(16).build();
    (0..1_000).for_each(|key| _ = cache.insert(key, 1));
    assert_eq!(cache.insert(1_000, 900), Outcome::Stored);
    assert_eq!((cache.entry_count(), cache.weighted_size()), (101, 1_000));
    assert_eq!(cache.insert(1_000, 1_000), Outcome::Replaced);
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(1_000, 1_000)]);
}

#[test]
fn too_heavy_an_entry_takes_only_its_older_value_along() {
    let left = Log::new();
    let cache = weighed(100).eviction_listener(left.listener()).build();
    (0..10).for_each(|key| _ = cache.insert(key, 10));
    assert_eq!(cache.insert(10, 101), Outcome::Refused(Refusal::TooHeavy));
    assert_eq!(cache.insert_if_absent(3, 101), Outcome::Unchanged);
    assert_eq!(cache.entry_count(), 10);
    assert_eq!(cache.insert(3, 101), Outcome::Refused(Refusal::TooHeavy));
    assert_eq!((cache.get(&3), cache.weighted_size()), (None, 90));
    assert_eq!(left.take(), [(3, RemovalCause::Size)]);
    assert_eq!(cache.stats().refusals, 2);
}

#[test]
fn by_weight_it_falls_short_by_less_than_the_last_victim() {
    for policy in POLICIES {
        let victims = Log::new();
        let heard = victims.clone();
        let cache = weighed(1_000)
            .eviction_policy(policy)
            .eviction_listener(move |_, weight, cause| heard.push((*weight, cause)))
            .build();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3_000 {
            cache.insert(random.u64(..200), random.u32(1..120));
            let free = 1_000u64.checked_sub(cache.weighted_size()).unwrap();
            if let Some(&(weight, RemovalCause::Size)) = victims.take().last() {
                assert!(free < weight.into(), "{free} free after evicting {weight}");
            }
        }
        let held: u64 = cache.iter().map(|(_, weight)| u64::from(weight)).sum();
        assert_eq!(held, cache.weighted_size());
    }
}

#[test]
fn weightless_entries_are_outside_the_limit() {
    let cache = weighed(2).build();
    (0..10).for_each(|key| _ = cache.insert(key, 0));
    (10..100).for_each(|key| _ = cache.insert(key, 1));
    assert_eq!((cache.entry_count(), cache.weighted_size()), (12, 2));
    cache.set_capacity(0);
    assert_eq!(sorted(cache.iter().map(|(key, _)| key)), sorted(0..10));
}

#[test]
fn an_inserts_own_weight_takes_the_weighers_place() {
    let cache = weighed(100).build();
    cache.insert_with(1, 1_000, EntryOptions::new().weight(7));
    assert_eq!(cache.weighted_size(), 7);
}

#[test]
fn a_new_capacity_holds_when_the_call_returns() {
    for policy in POLICIES {
        let cache = Cache::builder().eviction_policy(policy).build();
        let mut keys = 0..;
        let mut insert = |count| (keys.by_ref().take(count)).for_each(|k| _ = cache.insert(k, ()));
        insert(3_000);
        for capacity in [1_000, 10, 0, 1, 2_000, 7] {
            let before = cache.entry_count();
            cache.set_capacity(capacity);
            assert_eq!(cache.max_capacity(), Some(capacity));
            assert_eq!(cache.entry_count(), before.min(capacity));
            insert(2_100);
            assert_eq!(cache.iter().count() as u64, capacity);
        }
        cache.set_capacity(u64::MAX);
        insert(100);
        assert_eq!((cache.max_capacity(), cache.entry_count()), (None, 107));
    }
}

#[test]
fn the_capacity_can_change_under_running_inserts() {
    let cache = Cache::new(500);
    on_threads(4, |thread| match thread {
        0 => (0..300).for_each(|round| cache.set_capacity([500, 1, 50][round % 3])),
        _ => (0..5_000).for_each(|number| _ = cache.insert((thread, number), ())),
    });
    assert!(cache.entry_count() <= 50);
    assert_eq!(cache.iter().count() as u64, cache.entry_count());
}
