//! The order of `EvictionPolicy::Lru`.

use crate::support::*;
use rainbarrel::{Cache, EntryOptions, EvictionPolicy, Op};

fn lru(capacity: u64) -> Cache<u64, u32> {
    Cache::builder()
        .max_capacity(capacity)
        .weigher(|_, weight| *weight)
        .eviction_policy(EvictionPolicy::Lru)
        .build()
}

/// The keys as `pick_victim` offers them.
fn order(cache: &Cache<u64, u32>) -> Vec<u64> {
    let mut keys = Vec::new();
    cache.pick_victim(|entry| -> Option<()> {
        keys.push(*entry.key());
        None
    });
    keys
}

#[test]
fn up_to_64_entries_the_order_is_exact() {
    let sizes = [(1, 1), (2, 1), (3, 1), (10, 1), (64, 1), (64, 9)];
    for (capacity, heaviest) in sizes {
        let (cache, mut random) = (lru(capacity), fastrand::Rng::with_seed(capacity));
        let mut model: Vec<(u64, u32)> = Vec::new();
        for step in 0..10_000 {
            let key = random.u64(..2 * capacity);
            let place = model.iter().position(|entry| entry.0 == key);
            let mut take = || place.map(|place| model.remove(place));
            match random.u8(..10) {
                0..4 => {
                    let weight = random.u32(1..=heaviest);
                    cache.insert(key, weight);
                    take();
                    model.push((key, weight));
                    while model.iter().map(|entry| u64::from(entry.1)).sum::<u64>() > capacity {
                        model.remove(0);
                    }
                }
                4 => assert_eq!(cache.remove(&key), take().map(|entry| entry.1)),
                5 => assert_eq!(cache.contains_key(&key), place.is_some()),
                6 => {
                    cache.reprieve(&key);
                    let used = take();
                    model.extend(used);
                }
                _ => {
                    let used = take();
                    assert_eq!(cache.get(&key), used.map(|entry| entry.1));
                    model.extend(used);
                }
            }
            if step % 50 == 0 {
                let expected = Vec::from_iter(model.iter().map(|entry| entry.0));
                assert_eq!(order(&cache), expected, "{capacity}, step {step}");
            }
        }
    }
}

#[test]
fn the_order_of_cold_entries_outlasts_any_number_of_reads_of_others() {
    for reads in (4_000..20_000).step_by(1_021) {
        let cache = lru(40);
        (0..40).for_each(|key| _ = cache.insert(key, 1));
        for key in 0..38 {
            cache.get(&key);
            (0..reads / 38).for_each(|read| _ = cache.get(&(38 + read % 2)));
        }
        assert_eq!(order(&cache)[..38], Vec::from_iter(0..38), "{reads}");
    }
}

#[test]
fn a_load_and_an_unpinning_are_uses_but_a_compute_is_not() {
    let cache = lru(10);
    cache.insert_with(0, 1, pinned());
    (1..4).for_each(|key| _ = cache.get_with(key, || 1));
    cache.get_with(2, || 1);
    cache.compute(1, |_| Op::Put(2));
    cache.compute(0, |_| Op::Amend(EntryOptions::new().pinned(false)));
    assert_eq!(order(&cache), [1, 3, 2, 0]);
}

#[test]
fn a_large_cache_keeps_the_entries_that_were_used_last() {
    let cache = lru(10_000);
    (0..10_000).for_each(|key| _ = cache.insert(key, 1));
    // With no insert in between, the reads alone turn the order round.
    (0..10_000).rev().for_each(|key| _ = cache.get(&key));
    (10_000..15_000).for_each(|key| _ = cache.insert(key, 1));
    let left = |keys: std::ops::Range<u64>| keys.filter(|key| cache.contains_key(key)).count();
    assert_eq!([left(0..3_000), left(10_000..15_000)], [3_000, 5_000]);
    assert!(left(7_000..10_000) < 30);
}
