//! Entries that eviction may not take.

use crate::support::*;
use rainbarrel::{Cache, EntryOptions, ManualClock, Outcome, Refusal};

const FULL: Outcome = Outcome::Refused(Refusal::FullOfPins);

#[test]
fn pins_outlast_any_flood_and_count_toward_the_limit() {
    for (policy, pins) in POLICIES.into_iter().flat_map(|p| [(p, 10), (p, 99)]) {
        let cache = Cache::builder()
            .max_capacity(100)
            .eviction_policy(policy)
            .build();
        (0..pins).for_each(|key| _ = cache.insert_with(key, (), pinned()));
        for key in 100..2_000 {
            assert_eq!(cache.insert(key, ()), Outcome::Stored);
        }
        assert!((0..pins).all(|key| cache.contains_key(&key)));
        assert_eq!(
            (cache.entry_count(), cache.stats().pinned_weight),
            (100, pins)
        );
    }
}

#[test]
fn a_cache_full_of_pins_refuses_without_ever_storing() {
    let (left, drops) = (Log::new(), Counter::default());
    let cache = Cache::builder()
        .max_capacity(100)
        .eviction_listener(left.listener())
        .build();
    (0..100).for_each(|key| _ = cache.insert_with(key, Mortal::new(&drops), pinned()));
    for key in 100..1_100 {
        let options = EntryOptions::new().pinned(key % 2 == 0);
        assert_eq!(cache.insert_with(key, Mortal::new(&drops), options), FULL);
    }
    assert_eq!((drops.get(), left.take().len()), (1_000, 0));
    assert_eq!(
        (cache.entry_count(), cache.stats().reclaim_backlog),
        (100, 0)
    );
}

#[test]
fn a_pin_makes_room_by_evicting_and_can_be_renewed_in_a_full_cache() {
    let cache = Cache::new(3);
    (0..3).for_each(|key| _ = cache.insert(key, 0));
    (3..6).for_each(|key| _ = cache.insert_with(key, 0, pinned()));
    assert_eq!(sorted(cache.iter()), [(3, 0), (4, 0), (5, 0)]);
    assert_eq!(cache.insert_with(3, 1, pinned()), Outcome::Replaced);
    assert_eq!(cache.insert(6, 0), FULL);
}

#[test]
fn removal_expiry_and_a_plain_overwrite_each_end_a_pin() {
    let clock = ManualClock::new();
    let cache = Cache::builder()
        .max_capacity(1)
        .clock(clock.clone())
        .build();
    let ends: [&dyn Fn(); 3] = [
        &|| _ = cache.remove(&1),
        &|| clock.advance(secs(1)),
        &|| _ = cache.insert(1, ()),
    ];
    for end in ends {
        cache.insert_with(1, (), pinned().ttl(secs(1)));
        assert_eq!(cache.insert(2, ()), FULL);
        end();
        assert_eq!(cache.insert(2, ()), Outcome::Stored);
        assert_eq!(cache.stats().pinned_weight, 0);
    }
}

#[test]
fn what_does_not_fit_beside_the_pins_evicts_nothing() {
    let cache = Cache::builder()
        .max_capacity(100)
        .weigher(|_, weight| *weight)
        .build();
    cache.insert_with(0, 60, pinned());
    (1..=4).for_each(|key| _ = cache.insert(key, 10));
    assert_eq!((cache.insert(5, 41), cache.entry_count()), (FULL, 5));
    assert_eq!(
        (cache.insert(5, 40), cache.entry_count()),
        (Outcome::Stored, 2)
    );
}

#[test]
fn pins_stay_when_the_capacity_falls_below_them() {
    let cache = Cache::new(20);
    (0..20).for_each(|key| _ = cache.insert_with(key, (), EntryOptions::new().pinned(key < 10)));
    cache.set_capacity(5);
    assert_eq!((cache.entry_count(), cache.insert(20, ())), (10, FULL));
    assert_eq!(cache.insert_with(0, (), pinned()), Outcome::Replaced);
    // An entry that gives up its pin has no room to stay in.
    cache.insert(0, ());
    assert_eq!(cache.entry_count(), 9);
    (1..6).for_each(|key| _ = cache.remove(&key));
    assert_eq!(
        (cache.insert(20, ()), cache.entry_count()),
        (Outcome::Stored, 5)
    );
}

#[test]
fn racing_pins_fill_the_cache_exactly() {
    let cache = Cache::new(500);
    let stored = on_threads(4, |thread| {
        let stores = |&number: &u64| {
            cache.insert((thread + 4, number), ());
            cache
                .insert_with((thread, number), (), pinned())
                .is_stored()
        };
        (0..1_000).filter(stores).count()
    });
    assert_eq!(stored.iter().sum::<usize>(), 500);
    assert_eq!(
        (cache.entry_count(), cache.stats().pinned_weight),
        (500, 500)
    );
}

#[test]
fn an_expired_pin_causes_no_refusal_among_many_that_have_outlived_their_timers() {
    let clock = rainbarrel::ManualClock::new();
    let builder = Cache::builder().max_capacity(5_000).clock(clock.clone());
    let cache = builder.time_to_idle(secs(60)).build();
    (1..5_000).for_each(|key| _ = cache.insert_with(key, (), pinned()));
    clock.advance(secs(10));
    cache.insert_with(0, (), pinned());
    clock.advance(secs(10));
    (1..5_000).for_each(|key| _ = cache.get(&key));
    clock.advance(secs(55));
    assert!(cache.insert(5_000, ()).is_stored());
}
