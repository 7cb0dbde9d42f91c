//! Which entries eviction takes.

use crate::support::*;
use rainbarrel::{Cache, EvictionPolicy, Op, Outcome, Refusal};
use std::ops::Range;

fn cache_of(capacity: u64, policy: EvictionPolicy) -> Cache<u64, ()> {
    Cache::builder()
        .max_capacity(capacity)
        .eviction_policy(policy)
        .build()
}

/// Asks for each key, and stores it on a miss. Returns the number of hits.
fn request(cache: &Cache<u64, ()>, keys: Range<u64>) -> usize {
    let hit = |key: &u64| cache.get(key).is_some() || !cache.insert(*key, ()).is_stored();
    keys.filter(hit).count()
}

fn present(cache: &Cache<u64, ()>, keys: Range<u64>) -> usize {
    keys.filter(|key| cache.contains_key(key)).count()
}

#[test]
fn entries_that_were_read_outlive_those_that_were_only_peeked_at() {
    for policy in POLICIES {
        let cache = cache_of(1_000, policy);
        request(&cache, 0..1_000);
        for round in 0..100 {
            request(&cache, 0..100);
            present(&cache, 100..200);
            // New keys that are read too, so that they displace the old under either policy.
            let new = 1_000 + round * 50..1_050 + round * 50;
            request(&cache, new.clone());
            request(&cache, new);
        }
        let (read, peeked) = (present(&cache, 0..100), present(&cache, 100..200));
        assert!(read >= 95 && peeked <= 5, "{policy:?}: {read}, {peeked}");
    }
}

#[test]
fn a_scan_flushes_the_plain_clock_but_not_the_default() {
    let survivors = |policy| {
        let cache = cache_of(1_000, policy);
        (0..3).for_each(|_| _ = request(&cache, 0..500));
        request(&cache, 1_000..11_000);
        present(&cache, 0..500)
    };
    assert!(survivors(EvictionPolicy::default()) >= 475);
    assert!(survivors(EvictionPolicy::Clock) <= 25);
}

/// As on a machine with many cores, where probation has several lanes.
#[test]
fn with_many_segments_a_scan_still_passes_and_a_second_request_still_hits() {
    let cache = Cache::builder().max_capacity(20_000).segments(32).build();
    (0..2).for_each(|_| _ = request(&cache, 0..10_000));
    let second_requests = (100_000..160_000).step_by(1_000).map(|first| {
        request(&cache, first..first + 1_000);
        present(&cache, first..first + 1_000)
    });
    assert!(second_requests.sum::<usize>() >= 59_000);
    assert!(present(&cache, 0..10_000) >= 9_500);
}

#[test]
fn a_flood_gains_little_by_asking_for_each_key_many_times_in_a_row() {
    let others_hits = |repeats| {
        let cache = cache_of(2_000, EvictionPolicy::default());
        let mut random = fastrand::Rng::with_seed(1);
        let round = |flood: u64| {
            (0..repeats).for_each(|_| _ = request(&cache, flood..flood + 1));
            let own = random.u64(..1_000);
            request(&cache, own..own + 1)
        };
        (10_000..60_000).map(round).sum::<usize>()
    };
    let (twice, often) = (others_hits(2), others_hits(8));
    assert!(often * 100 > twice * 80, "{twice} hits, then {often}");
}

#[test]
fn a_reprieve_outlasts_an_unused_entry_but_not_a_read_one() {
    let cache = cache_of(3, EvictionPolicy::Clock);
    request(&cache, 0..3);
    cache.reprieve(&0);
    cache.get(&1);
    let next_to_go = || {
        let key = cache.pick_victim(|entry| Some(*entry.key())).unwrap();
        cache.invalidate(&key);
        key
    };
    assert_eq!([next_to_go(), next_to_go()], [2, 0]);
    assert_eq!(cache.stats().hits, 1);
}

#[test]
fn a_new_working_set_displaces_the_old() {
    for policy in POLICIES {
        let cache = cache_of(1_000, policy);
        (0..5).for_each(|_| _ = request(&cache, 0..1_000));
        (0..10).for_each(|_| _ = request(&cache, 5_000..5_600));
        let hits = request(&cache, 5_000..5_600);
        assert!(hits >= 540, "{policy:?}: {hits} of 600");
    }
}

#[test]
fn pick_victim_offers_each_unpinned_entry_once_and_removes_none() {
    let cache = cache_of(100, EvictionPolicy::Clock);
    request(&cache, 0..20);
    cache.insert_with(20, (), pinned());
    let mut offered = Vec::new();
    let chosen = cache.pick_victim(|entry| {
        offered.push(*entry.key());
        None::<()>
    });
    assert_eq!((chosen, sorted(offered)), (None, sorted(0..20)));
    request(&cache, 1..20);
    assert_eq!(cache.pick_victim(|entry| Some(*entry.key())), Some(0));
    assert_eq!(cache.entry_count(), 21);
}

#[test]
fn pick_victim_and_reprieve_work_under_every_policy() {
    for policy in POLICIES {
        let cache = cache_of(200, policy);
        (0..2_000).for_each(|key| _ = cache.insert(key, ()));
        let all = sorted(cache.iter().map(|(key, ())| key));
        let next = || cache.pick_victim(|entry| Some(*entry.key())).unwrap();
        for _ in 0..20 {
            let spared = next();
            cache.reprieve(&spared);
            assert_ne!(next(), spared, "{policy:?}");
        }
        let mut offered = Vec::new();
        cache.pick_victim(|entry| -> Option<()> {
            offered.push(*entry.key());
            None
        });
        assert_eq!(sorted(offered), all, "{policy:?}");
    }
}

#[test]
fn an_entry_over_the_heaviest_allowed_is_refused_and_evicts_nothing() {
    for policy in POLICIES {
        let builder = Cache::builder().max_capacity(1_000).max_entry_weight(100);
        let builder = builder.weigher(|_, weight: &u32| *weight);
        let cache = builder.eviction_policy(policy).build();
        (0..1_000).for_each(|key| _ = cache.insert(key, 1));
        let too_heavy = Outcome::Refused(Refusal::TooHeavy);
        assert_eq!(cache.insert(1_000, 101), too_heavy);
        assert_eq!(cache.insert_with(1_000, 990, pinned()), too_heavy);
        assert_eq!(cache.compute(0, |_| Op::Put(990)), too_heavy);
        assert_eq!(cache.get_with(1_000, || 990), 990);
        assert_eq!((cache.entry_count(), cache.weighted_size()), (1_000, 1_000));
        assert!(cache.insert(1_000, 100).is_stored());
    }
    let error = Cache::<u8, u8>::builder().max_entry_weight(0).try_build();
    assert!(error.is_err_and(|error| error.to_string().contains("max_entry_weight")));
}

#[test]
fn the_size_aware_policy_keeps_light_and_often_read_entries() {
    let cache = Cache::builder()
        .max_capacity(100_000)
        .weigher(|_, weight: &u32| *weight)
        .eviction_policy(EvictionPolicy::SizeAware)
        .build();
    (0..1_000).for_each(|key| _ = cache.insert(key, 10));
    (1_000..1_020).for_each(|key| _ = cache.insert(key, 1_000));
    for key in 2_000..3_000 {
        cache.insert(key, 1_000);
        (1_000..1_010).for_each(|key| _ = cache.get(&key));
    }
    let left = |keys: Range<u64>| keys.filter(|key| cache.contains_key(key)).count();
    assert!(left(0..1_000) >= 900, "{}", left(0..1_000));
    assert_eq!([left(1_000..1_010), left(1_010..1_020)], [10, 0]);
}

#[test]
fn the_history_shrinks_when_heavy_entries_replace_light_ones() {
    let builder = Cache::builder().max_capacity(50_000);
    let cache = builder.weigher(|_, weight: &u32| *weight).build();
    (0..60_000).for_each(|key| _ = cache.insert(key, 1));
    assert!(cache.memory_usage().eviction > 200_000);
    (60_000..70_000).for_each(|key| _ = cache.insert(key, 500));
    let (entries, bytes) = (cache.entry_count(), cache.memory_usage().eviction);
    assert!(entries < 1_000 && bytes < 16_000, "{entries}, {bytes}");
}
