use crate::Heard;
use rainbarrel::compat::moka::Equivalent;
use rainbarrel::compat::moka::notification::RemovalCause::{Explicit, Replaced, Size};
use rainbarrel::compat::moka::ops::compute::{CompResult, Op};
use rainbarrel::compat::moka::policy::EvictionPolicy;
use rainbarrel::compat::moka::sync::{Cache, SegmentedCache};
use std::time::Duration;

#[test]
fn keys_need_not_be_clone_and_are_found_by_an_equivalent() {
    #[derive(Hash, PartialEq, Eq)]
    struct Key(String, u16);
    #[derive(Hash)]
    struct Question<'a>(&'a str, u16);
    impl Equivalent<Key> for Question<'_> {
        fn equivalent(&self, key: &Key) -> bool {
            (self.0, self.1) == (&key.0, key.1)
        }
    }
    let cache = Cache::new(10);
    assert_eq!(cache.get_with(Key("a".into(), 1), || 7), 7);
    assert!(!cache.contains_key(&Question("a", 2)));
    assert_eq!(cache.get(&Question("a", 1)), Some(7));
    assert_eq!(cache.remove(&Question("a", 1)), Some(7));
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn the_listener_hears_of_every_value_once_stored_or_not() {
    let heard = Heard::default();
    let cache = (Cache::builder()
        .max_capacity(100)
        .weigher(|_, &value| value))
    .eviction_listener(heard.listener())
    .build();
    cache.insert(0, 1);
    cache.insert(0, 2);
    cache.invalidate(&0);
    assert_eq!(heard.take(), [(1, Replaced), (2, Explicit)]);

    cache.insert(0, 101);
    assert_eq!(cache.get_with(0, || 102), 102);
    cache.entry(0).or_insert(103);
    cache.entry(0).and_upsert_with(|_| 104);
    assert_eq!(
        heard.take(),
        [101, 102, 103, 104].map(|value| (value, Size))
    );

    cache.get_with(0, || (cache.invalidate(&0), 3).1);
    cache.get_with(0, || (cache.insert(0, 4), 5).1);
    assert_eq!(heard.take(), [(3, Explicit), (5, Replaced)]);
    assert_eq!(cache.get(&0), Some(4));
}

#[test]
fn a_capacity_of_zero_stores_nothing_and_reports_nothing() {
    let heard = Heard::default();
    let cache = (Cache::builder().max_capacity(0).weigher(|_, _| 0))
        .eviction_listener(heard.listener())
        .build();
    cache.insert(0, 1);
    assert_eq!(cache.get_with(0, || 2), 2);
    assert_eq!((cache.get(&0), heard.take()), (None, vec![]));
}

#[test]
fn a_compute_says_what_it_did() {
    let cache = Cache::<u32, u32>::new(10);
    let compute = |op| match cache.entry_by_ref(&0).and_compute_with(|_| op) {
        CompResult::StillNone(_) => ("none", 0, false),
        CompResult::Unchanged(entry) => ("unchanged", *entry.value(), entry.is_fresh()),
        CompResult::Inserted(entry) => ("inserted", *entry.value(), entry.is_old_value_replaced()),
        CompResult::ReplacedWith(entry) => {
            ("replaced", *entry.value(), entry.is_old_value_replaced())
        }
        CompResult::Removed(entry) => ("removed", *entry.value(), entry.is_fresh()),
    };
    assert_eq!(
        [
            Op::Nop,
            Op::Remove,
            Op::Put(1),
            Op::Put(2),
            Op::Nop,
            Op::Remove
        ]
        .map(compute),
        [
            ("none", 0, false),
            ("none", 0, false),
            ("inserted", 1, false),
            ("replaced", 2, true),
            ("unchanged", 2, false),
            ("removed", 2, false),
        ]
    );
    assert!(
        cache
            .entry(0)
            .and_try_compute_with(|_| Err("failed"))
            .is_err()
    );
    assert!(!cache.contains_key(&0));
}

#[test]
fn predicates_work_only_where_the_builder_allowed_them() {
    assert!(
        Cache::<u32, u32>::new(10)
            .invalidate_entries_if(|_, _| true)
            .is_err()
    );
    let cache = Cache::<u32, u32>::builder()
        .support_invalidation_closures()
        .build();
    (1..=2).for_each(|key| cache.insert(key, key * 10));
    let first = cache
        .invalidate_entries_if(|_, &value| value == 10)
        .unwrap();
    assert_ne!(cache.invalidate_entries_if(|_, _| false).unwrap(), first);
    assert_eq!(format!("{cache:?}"), "{2: 20}");
}

#[test]
fn the_settings_reach_the_engine_and_can_be_read_back() {
    let hour = Duration::from_secs(3_600);
    let cache = (SegmentedCache::<u32, u32>::builder(4)
        .name("pages")
        .max_capacity(3))
    .eviction_policy(EvictionPolicy::lru())
    .time_to_live(hour)
    .build();
    (0..3).for_each(|key| cache.insert(key, key));
    [2, 1, 0].iter().for_each(|key| _ = cache.get(key));
    cache.insert(3, 3);
    assert_eq!(
        [0, 1, 2, 3].map(|key| cache.contains_key(&key)),
        [true, true, false, true]
    );

    let policy = cache.policy();
    assert_eq!(
        (cache.name(), policy.max_capacity(), policy.num_segments()),
        (Some("pages"), Some(3), 4)
    );
    assert_eq!(
        (policy.time_to_live(), policy.time_to_idle()),
        (Some(hour), None)
    );
}
