//! The shapes of requests that trip eviction policies, at a fraction of the benchmark's sizes.

#[path = "../../benches/compare/shapes.rs"]
mod shapes;

use rainbarrel::{Cache, EvictionPolicy};
use shapes::{Lru, Shape, Store, ahead, frozen, renamed, scan, tickets, twice};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// The same in every run.
type Hasher = BuildHasherDefault<DefaultHasher>;

/// A cache, and the weight of each key.
struct Subject(Cache<u64, u32, Hasher>, fn(u64) -> u32);

impl Store for Subject {
    fn get(&mut self, key: u64) -> bool {
        self.0.get(&key).is_some()
    }

    fn insert(&mut self, key: u64, weight: u32) {
        self.0.insert(key, weight * self.1(key));
    }

    fn remove(&mut self, key: u64) -> bool {
        self.0.remove(&key).is_some()
    }
}

fn by_count(policy: EvictionPolicy, capacity: u64) -> Subject {
    let builder = Cache::builder().max_capacity(capacity).segments(1);
    Subject(
        builder
            .eviction_policy(policy)
            .build_with_hasher(Hasher::new()),
        |_| 1,
    )
}

fn by_weight(capacity: u64, weight: fn(u64) -> u32) -> Subject {
    let builder = Cache::builder().max_capacity(capacity).segments(1);
    Subject(
        builder
            .weigher(|_, weight| *weight)
            .build_with_hasher(Hasher::new()),
        weight,
    )
}

/// The results of the default policy by count and by weight, of `Lru`, and of exact LRU.
fn play(shape: Shape, capacity: u64, parameter: u64) -> [f64; 4] {
    let up_to_999 = |key| (Hasher::new().hash_one((key, 0)) % 999) as u32 + 1;
    let caches: [&mut dyn Store; 4] = [
        &mut by_count(EvictionPolicy::default(), capacity),
        &mut by_weight(500 * capacity, up_to_999),
        &mut by_count(EvictionPolicy::Lru, capacity),
        &mut Lru::new(capacity),
    ];
    caches.map(|cache| shape(cache, capacity, parameter))
}

#[test]
fn entries_that_are_written_ahead_of_their_one_read_are_there() {
    for lead in [120, 500] {
        let all @ [count, weight, lru, _] = play(ahead, 1_000, lead);
        assert!(count.min(weight) >= 95.0 && lru >= 99.0, "{lead}: {all:?}");
    }
}

#[test]
fn second_requests_still_hit_after_a_loop() {
    for gap in [100, 180] {
        let all @ [count, weight, lru, exact] = play(twice, 400, gap);
        assert!(
            count.min(weight) >= exact - 12.0 && lru >= exact - 2.0,
            "{gap}: {all:?}"
        );
    }
}

#[test]
fn a_working_set_whose_keys_all_change_is_followed() {
    for passes in [5, 20] {
        let all @ [count, weight, lru, exact] = play(renamed, 500, passes);
        assert!(
            count.min(weight) >= exact - 10.0 && lru >= exact - 2.0,
            "{passes}: {all:?}"
        );
    }
}

#[test]
fn hot_keys_outlast_a_scan() {
    for (length, least) in [(2_000, 95.0), (10_000, 75.0)] {
        let all @ [count, weight, ..] = play(scan, 1_000, length);
        assert!(count.min(weight) >= least, "{length}: {all:?}");
    }
}

#[test]
fn entries_that_nobody_reads_do_not_stay_for_good() {
    let all @ [count, weight, lru, _] = play(frozen, 400, 40_000);
    assert!(count.max(weight) <= 1.0 && lru == 0.0, "{all:?}");
}

#[test]
fn under_lru_a_ticket_is_there_when_it_is_taken() {
    for lag in [250, 400] {
        let found = tickets(&mut by_count(EvictionPolicy::Lru, 1_000), 1_000, lag);
        assert!(found >= 99.0, "{lag}: {found}");
    }
}

#[test]
fn a_heavy_newcomer_displaces_entries_only_if_they_are_idle_or_it_comes_back() {
    let mut cache = by_weight(100_000, |key| if key < 1_000 { 100 } else { 90_000 });
    let mut hits = |keys: std::ops::Range<u64>| keys.filter(|&key| cache.request(key, 1)).count();
    for first_few in 2_000..2_002 {
        (0..5).for_each(|_| _ = hits(0..1_000));
        assert_eq!([(); 2].map(|()| hits(first_few..first_few + 1)), [0, 1]);
    }
    (0..5).for_each(|_| _ = hits(0..1_000));
    assert_eq!(hits(0..1_000), 1_000);
    assert_eq!([hits(1_000..1_001), hits(0..1_000)], [0, 1_000]);
    assert_eq!([(); 3].map(|()| hits(1_001..1_002)), [0, 0, 1]);

    let mut cache = by_weight(100_000, |key| if key < 1_000 { 100 } else { 9_000 });
    (0..2_000).for_each(|key| _ = cache.request(key % 1_000, 1));
    (1_000..1_200).for_each(|key| cache.insert(key, 1));
    assert!(cache.get(1_199));
}
