//! Lookups, inserts, removals and iteration.

use crate::support::*;
use rainbarrel::{Cache, DefaultHashBuilder, Outcome, RemovalCause, Takeable};
use std::hash::{BuildHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

#[test]
fn each_write_says_what_it_did() {
    let cache = Cache::new(10);
    assert_eq!(cache.insert(1, "a"), Outcome::Stored);
    assert_eq!(cache.insert(1, "b"), Outcome::Replaced);
    assert_eq!(cache.insert_if_absent(1, "c"), Outcome::Unchanged);
    assert_eq!(cache.insert_if_absent(2, "d"), Outcome::Stored);
    assert_eq!(cache.remove_if(&1, |_, value| *value == "a"), None);
    assert_eq!(cache.remove_if(&1, |_, value| *value == "b"), Some("b"));
    assert_eq!((cache.remove(&2), cache.remove(&2)), (Some("d"), None));
    cache.insert(3, "e");
    assert_eq!((cache.invalidate(&3), cache.invalidate(&3)), (true, false));
    assert_eq!((cache.entry_count(), cache.weighted_size()), (0, 0));
}

#[test]
fn any_borrowed_form_finds_the_key() {
    let names = Cache::new(10);
    names.insert("example.ch.".to_owned(), 1);
    assert_eq!(names.get("example.ch."), Some(1));
    assert_eq!(names.peek("example.ch."), Some(1));
    assert!(names.contains_key("example.ch."));
    assert_eq!(names.view().get("example.ch."), Some(&1));
    assert_eq!(names.get_many(["example.ch.", ""]), [Some(1), None]);
    assert_eq!(names.remove("example.ch."), Some(1));

    let bytes = Cache::new(10);
    bytes.insert(vec![1u8, 2], 2);
    assert_eq!(bytes.get([1, 2].as_slice()), Some(2));

    let paths = Cache::new(10);
    paths.insert(PathBuf::from("a/b"), 3);
    assert_eq!(paths.get(Path::new("a/b")), Some(3));
}

#[test]
fn keys_with_one_hash_stay_apart() {
    let cache = Cache::builder().build_with_hasher(Constant::default());
    (0..300u64).for_each(|key| _ = cache.insert(key, key));
    (0..300).step_by(2).for_each(|key| _ = cache.remove(&key));
    (0..300).step_by(3).for_each(|key| _ = cache.insert(key, 0));
    for key in 0..300 {
        let expected = match (key % 3, key % 2) {
            (0, _) => Some(0),
            (_, 0) => None,
            _ => Some(key),
        };
        assert_eq!(cache.get(&key), expected);
    }
    assert_eq!((cache.entry_count(), cache.iter().count()), (200, 200));
}

#[test]
fn each_cache_hashes_with_a_key_of_its_own() {
    let hashes = || [1, 2].map(|key| DefaultHashBuilder::default().hash_one(key));
    assert_ne!(hashes(), hashes());
    let order = || {
        let cache = Cache::new(100);
        (0..100).for_each(|key| _ = cache.insert(key, ()));
        cache.iter().collect::<Vec<_>>()
    };
    assert_ne!(order(), order());
}

/// Counts the calls of `Hash` and of `Eq`.
struct Counted<'c>(u64, &'c [Counter; 2]);

impl Hash for Counted<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.1[0].bump();
        self.0.hash(state);
    }
}

impl PartialEq for Counted<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.1[1].bump();
        self.0 == other.0
    }
}

impl Eq for Counted<'_> {}

#[test]
fn growth_and_eviction_never_hash_again_and_a_hit_compares_once() {
    static CALLS: std::sync::LazyLock<[Counter; 2]> = std::sync::LazyLock::new(Default::default);
    // Addresses and shifted counters are what identity hashers are given in practice.
    for shift in [0, 4, 12, 32] {
        let cache = Cache::builder()
            .max_capacity(5_000)
            .build_with_hasher(Identity::default());
        let key = |number: u64| Counted(number << shift, &CALLS);
        (0..10_000).for_each(|number| _ = cache.insert(key(number), ()));
        let hits = (0..10_000).filter_map(|n| cache.get(&key(n))).count();
        let [hashes, comparisons] = CALLS.each_ref().map(Counter::take);
        assert_eq!((hits, hashes), (5_000, 20_000));
        assert!(comparisons < 5_050, "{comparisons} at shift {shift}");
    }
}

#[test]
fn nothing_is_lost_while_the_table_grows() {
    let cache = Cache::builder().build();
    on_threads(4, |thread| {
        for number in 0..15_000 {
            cache.insert((thread, number), number);
            assert_eq!(cache.get(&(thread, number)), Some(number));
            assert_eq!(cache.get(&(thread, number / 2)), Some(number / 2));
        }
    });
    assert_eq!(cache.entry_count(), 60_000);
    assert_eq!(cache.view().iter().count(), 60_000);
}

#[test]
fn values_need_not_be_clone() {
    let drops = Counter::default();
    let cache = Cache::new(10);
    (0..3).for_each(|key| _ = cache.insert(key, Takeable::new(Mortal::new(&drops))));
    assert!(cache.contains_key(&0) && cache.view().get(&0).is_some());
    assert!(cache.invalidate(&0));
    let taken = cache.remove_with(&1, |_, value| value.take()).flatten();
    cache.retain(|_, _| false);
    cache.run_pending_tasks();
    assert_eq!((taken.is_some(), drops.get()), (true, 2));
}

#[test]
fn keys_and_values_of_odd_size_and_alignment() {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    #[repr(align(256))]
    struct Wide(u8);

    let units = Cache::new(10);
    assert_eq!(units.insert((), ()), Outcome::Stored);
    assert_eq!(units.insert((), ()), Outcome::Replaced);

    let wide = Cache::builder().max_capacity(8).build();
    for number in 0..=255 {
        wide.insert_with_ttl(Wide(number), [Wide(number); 20], secs(3600));
        let view = wide.view();
        let value = view.get(&Wide(number)).unwrap();
        assert_eq!((value[19].0, value.as_ptr().addr() % 256), (number, 0));
    }
}

#[test]
fn retain_and_invalidate_all_take_effect_before_they_return() {
    let left = Log::new();
    let cache = Cache::builder().eviction_listener(left.listener()).build();
    (0..3_000).for_each(|key| _ = cache.insert(key, key));
    cache.retain(|_, value| value % 3 == 0);
    assert_eq!((cache.entry_count(), left.take().len()), (1_000, 2_000));
    assert!(cache.iter().all(|(key, _)| key % 3 == 0));

    cache.insert_with(1, 1, pinned());
    cache.invalidate_all();
    assert_eq!((cache.entry_count(), cache.iter().count()), (0, 0));
    let causes = left.take().into_iter().map(|(_, cause)| cause);
    assert!(causes.eq([RemovalCause::Explicit; 1_001]));
}

#[test]
fn iteration_sees_each_lasting_key_once_through_growth_and_overwrites() {
    let cache = Cache::builder().segments(4).build();
    (0..1_000u64).for_each(|key| _ = cache.insert(key, 0));
    let mut newcomers = 1_000..;
    let mut disturb = |key: u64| {
        if key < 1_000 {
            cache.insert(key, 1);
            cache.insert(999 - key, 1);
            (newcomers.by_ref().take(8)).for_each(|key| _ = cache.insert(key, 0));
        }
        key < 1_000
    };
    let cloned = cache.iter().map(|(key, _)| key);
    assert_eq!(sorted(cloned.filter(|&k| disturb(k))), sorted(0..1_000));
    let view = cache.view();
    let lent = view.iter().map(|entry| *entry.key());
    assert_eq!(sorted(lent.filter(|&k| disturb(k))), sorted(0..1_000));
}

#[test]
fn get_many_answers_in_order_for_any_number_of_keys() {
    let cache = Cache::new(1_000);
    (0..200)
        .step_by(2)
        .for_each(|key| _ = cache.insert(key, key));
    for count in [0, 1, 31, 32, 33, 64, 200] {
        let keys: Vec<u32> = (0..count).rev().chain(0..count.min(2)).collect();
        let expected: Vec<_> = keys.iter().map(|key| cache.peek(key)).collect();
        assert_eq!(cache.get_many(&keys), expected);
        let view = cache.view();
        assert!(view.get_many(&keys).map(|v| v.copied()).eq(expected));
    }
}

#[test]
fn a_view_is_live_and_what_it_lent_stays_readable() {
    let cache = Cache::new(10);
    cache.insert(1, "old".to_owned());
    let view = cache.view();
    let old = view.get(&1).unwrap();
    for _ in 0..1_000 {
        cache.insert(1, "new".to_owned());
    }
    cache.run_pending_tasks();
    assert_eq!((&**old, &**view.get(&1).unwrap()), ("old", "new"));
}

#[test]
fn only_real_lookups_count_as_hits_and_misses() {
    let cache = Cache::new(10);
    cache.insert(1, ());
    for key in [1, 1, 2] {
        cache.get(&key);
        cache.get_and_ttl(&key);
        cache.get_many([&key]);
        cache.view().get(&key);
        cache.view().entry(&key);

        cache.peek(&key);
        cache.contains_key(&key);
        cache.view().peek(&key);
        cache.iter().count();
    }
    assert_eq!((cache.stats().hits, cache.stats().misses), (10, 5));
}

#[test]
fn handles_share_one_cache_and_weak_ones_do_not_keep_it() {
    fn shareable<T: Clone + Send + Sync + 'static>(handle: T) -> T {
        assert_eq!(size_of::<T>(), size_of::<usize>());
        handle
    }
    let cache = shareable(Cache::new(10));
    let (other, weak) = (cache.clone(), shareable(cache.downgrade()));
    cache.insert(1, 1);
    drop(cache);
    assert_eq!(weak.upgrade().unwrap().get(&1), Some(1));
    drop(other);
    assert!(weak.upgrade().is_none());
}
