//! Removals of many keys that win over running loads.

use crate::support::*;
use crate::tasks::*;
use rainbarrel::{Cache, EntryOptions, ManualClock, Outcome, QuotaCache};

/// Each value is its own authority, so no key tells whose a load will be.
type Zones = QuotaCache<u8, char, char>;

fn zones() -> (Zones, ManualClock) {
    let clock = ManualClock::new();
    let builder = Cache::builder().time_to_live(secs(1)).serve_stale(secs(9));
    (
        builder
            .clock(clock.clone())
            .authority(|_, zone| *zone)
            .build(),
        clock,
    )
}

type Load = fn(&Zones, &ManualClock, &dyn Fn() -> char);

/// Each way of loading key 0, around a loader.
const LOADS: [Load; 6] = [
    |cache, _, load| _ = cache.get_with(0, load),
    |cache, _, load| _ = cache.try_get_with_options(0, || Ok::<_, ()>((load(), pinned()))),
    |cache, _, load| _ = cache.entry(0).or_insert_with(load),
    |cache, _, load| _ = cache.entry(0).and_upsert_with(|_| load()),
    |cache, clock, load| {
        cache.insert(0, 'x');
        clock.advance(secs(1));
        cache.get_with(0, load);
    },
    |cache, clock, load| {
        cache.insert(0, 'x');
        clock.advance(secs(1));
        let refresh = cache.get_or_stale(&0).unwrap().refresh.unwrap();
        refresh.complete_with(load(), EntryOptions::new());
    },
];

/// Whether each way of loading stores an `'a'`, if `meanwhile` runs in its loader.
fn stored(meanwhile: impl Fn(&Zones)) -> [bool; 6] {
    LOADS.map(|load| {
        let (cache, clock) = zones();
        cache.purge(&'a');
        load(&cache, &clock, &|| {
            meanwhile(&cache);
            'a'
        });
        assert_eq!(cache.stats().loads_in_flight, 0);
        cache.get(&0) == Some('a')
    })
}

#[test]
fn a_purge_wins_over_a_result_of_its_authority_alone() {
    assert_eq!(stored(|cache| _ = cache.purge(&'a')), [false; 6]);
    assert_eq!(stored(|cache| _ = cache.purge(&'b')), [true; 6]);
    assert_eq!(stored(|_| {}), [true; 6]);
}

#[test]
fn a_purge_is_not_forgotten_behind_many_others() {
    let purges = |cache: &Zones| {
        cache.purge(&'a');
        (0..1_100).for_each(|_| _ = cache.purge(&'b'));
    };
    assert_eq!(stored(purges), [false; 6]);
}

#[test]
fn an_insert_after_the_purge_stays() {
    let meanwhile = |cache: &Zones| {
        cache.purge(&'a');
        cache.insert(0, 'a');
    };
    assert_eq!(stored(meanwhile), [true; 6]);
}

#[test]
fn a_purge_covers_the_authority_that_a_load_has_named() {
    let (cache, _) = zones();
    for (purged, outcome) in [('n', Outcome::Unchanged), ('a', Outcome::Stored)] {
        let entry = cache.entry(0).authority('n').or_insert_with(|| {
            cache.purge(&purged);
            'a'
        });
        assert_eq!(entry.outcome(), Some(outcome));
    }
}

#[test]
fn a_caller_after_a_purge_does_not_get_the_earlier_result() {
    let cache: QuotaCache<u8, u8, ()> = Cache::builder().authority(|_, _| ()).build();
    let mut earlier = Task::start(cache.get_with_async(0, later(1)));
    cache.purge(&());
    let mut after = Task::start(cache.get_with_async(0, async { 2 }));
    assert_eq!(
        (earlier.resume(), after.resume(), cache.get(&0)),
        (Some(1), Some(2), Some(2))
    );
}

#[test]
fn a_purge_wins_while_the_result_is_being_stored() {
    // The authority's function runs after the load's first look at the purges.
    for load in LOADS {
        let (this, clock) = (
            std::sync::Arc::new(std::sync::OnceLock::<Zones>::new()),
            ManualClock::new(),
        );
        let in_function = std::sync::Arc::downgrade(&this);
        let authority = move |_: &u8, &zone: &char| {
            if zone == 'a' {
                in_function.upgrade().unwrap().get().unwrap().purge(&zone);
            }
            zone
        };
        let builder = Cache::builder().time_to_live(secs(1)).serve_stale(secs(9));
        let cache = this.get_or_init(|| builder.clock(clock.clone()).authority(authority).build());
        load(cache, &clock, &|| 'a');
        assert_eq!((cache.get(&0), cache.usage(&'a').entries), (None, 0));
    }
}

#[test]
fn retaining_by_key_wins_over_the_loads_that_it_covers() {
    assert_eq!(
        stored(|cache| cache.retain_keys(|&key| key != 0)),
        [false; 6]
    );
    assert_eq!(
        stored(|cache| cache.retain_keys(|&key| key == 0)),
        [true; 6]
    );
}

#[test]
fn retaining_by_key_tells_loads_of_one_hash_apart() {
    let cache = Cache::builder().build_with_hasher(Constant::default());
    let loads: Vec<_> = (0..6_u64)
        .map(|key| Task::start(cache.get_with_async(key, later(()))))
        .collect();
    (6..10).for_each(|key| _ = cache.insert(key, ()));
    cache.retain_keys(|key| key % 2 == 1);
    loads
        .into_iter()
        .for_each(|mut load| load.resume().unwrap());
    assert_eq!(sorted(cache.iter().map(|(key, ())| key)), [1, 3, 5, 7, 9]);
}
