//! What holds for every cache that evicts. Races are in `races`.

use std::sync::{Arc, OnceLock, Weak};

use rainbarrel::rains::*;

use crate::rig::*;
use crate::sections::*;

/// Drives the zone key, assertion, negative and redirect caches alike. Item `id` lives under the
/// key numbered `group`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Store {
    Keys,
    Assertions,
    Negatives,
    Redirects,
}

use Store::*;

pub(crate) const ITEM_BY_ITEM: [Store; 3] = [Keys, Assertions, Negatives];
pub(crate) const STORES: [Store; 4] = [Keys, Assertions, Negatives, Redirects];

pub(crate) fn zone(group: u64) -> String {
    format!("z{group}.")
}

pub(crate) fn rig_of(capacity: u64) -> Rig {
    rig(|config| {
        (config.zone_keys, config.assertions) = (capacity, capacity);
        (config.negatives, config.redirects) = (capacity, capacity);
    })
}

impl Store {
    pub(crate) fn add(
        self,
        rig: &Rig,
        (group, id): (u64, u64),
        until: u64,
        pinning: Pinning,
    ) -> Result<Inserted, Refusal> {
        let (zone, expiry) = (zone(group), UnixTime(until));
        match self {
            Keys => rig.add_key(&zone, id, window(0, until), pinning),
            Assertions => rig
                .assertions
                .insert(record("@", &zone, id).into(), expiry, pinning),
            Negatives => rig
                .negatives
                .insert(shard(&zone, "", "", id).into(), expiry, pinning),
            Redirects => rig.add_server(&zone, &format!("{id}."), until, pinning),
        }
    }

    pub(crate) fn get(self, rig: &Rig, group: u64) -> Vec<u64> {
        let zone = zone(group);
        let id_of = |server: &Name| server.as_str().trim_end_matches('.').parse().unwrap();
        match self {
            Keys => sorted(rig.keys_of(&zone)),
            Assertions => rig.records_of(&zone),
            Negatives => rig.shards_of(&zone, "www"),
            Redirects => sorted(rig.redirects.names(&global(&zone)).iter().map(id_of)),
        }
    }

    pub(crate) fn len(self, rig: &Rig) -> u64 {
        match self {
            Keys => rig.zone_keys.len(),
            Assertions => rig.assertions.len(),
            Negatives => rig.negatives.len(),
            Redirects => rig.redirects.len(),
        }
    }

    pub(crate) fn reap(self, rig: &Rig) {
        match self {
            Keys => rig.zone_keys.reap(),
            Assertions => rig.assertions.reap(),
            Negatives => rig.negatives.reap(),
            Redirects => rig.redirects.reap(),
        }
    }
}

#[test]
fn a_cache_holds_exactly_its_maximum_and_then_nothing() {
    for store in STORES {
        for capacity in [1, 3, 101] {
            let rig = rig_of(capacity);
            for id in 0..300 {
                assert_eq!(store.add(&rig, (id, id), 200, Evictable), Ok(Added));
                assert_eq!(store.len(&rig), capacity.min(id + 1), "{store:?}");
            }
            let found: usize = (0..300).map(|group| store.get(&rig, group).len()).sum();
            assert_eq!(found as u64, capacity);
            store.reap(rig.at(200));
            rig.assert_nothing_is_retained();
        }
    }
}

#[test]
fn an_insert_never_evicts_its_own_item_even_when_one_key_holds_them_all() {
    for store in ITEM_BY_ITEM {
        let rig = rig_of(20);
        for id in 0..100 {
            // Each expires before all the others, which makes it the first choice.
            store.add(&rig, (0, id), 1000 - id, Evictable).unwrap();
            let held = store.get(&rig, 0);
            assert!(
                held.contains(&id) && held.len() as u64 == 20.min(id + 1),
                "{store:?}"
            );
        }
    }
}

#[test]
fn what_was_looked_up_outlives_what_was_not() {
    for store in STORES {
        let rig = rig_of(40);
        for id in 0..40 {
            store.add(&rig, (id, id), 200, Evictable).unwrap();
        }
        for id in 40..60 {
            assert!(
                (0..10).all(|hot| store.get(&rig, hot) == [hot]),
                "{store:?}"
            );
            store.add(&rig, (id, id), 200, Evictable).unwrap();
        }
    }
}

#[test]
fn the_victim_is_exactly_the_least_recently_used() {
    for store in STORES {
        assert_lru(rig_of, |rig, group| {
            let is_hit = !store.get(rig, group).is_empty();
            if !is_hit {
                let added = store.add(rig, (group, group), 200, Evictable);
                assert_eq!(added, Ok(Inserted::Added));
            }
            is_hit
        });
    }
}

#[test]
fn inserting_again_is_a_use_but_reaping_and_snapshots_are_not() {
    for store in STORES.repeat(8) {
        let rig = rig_of(2);
        store.add(&rig, (0, 0), 200, Evictable).unwrap();
        store.add(&rig, (1, 1), 200, Evictable).unwrap();
        assert_eq!(store.add(&rig, (0, 0), 200, Evictable), Ok(AlreadyPresent));
        store.reap(&rig);
        rig.checkpoint_bytes();
        rig.assertions
            .in_range(&global(&zone(1)), &SubjectRange::ALL, Include::Valid);
        store.add(&rig, (2, 2), 200, Evictable).unwrap();
        assert_eq!(
            [0, 1].map(|group| store.get(&rig, group).len()),
            [1, 0],
            "{store:?}"
        );
    }
}

#[test]
fn a_pin_holds_one_item_and_not_its_neighbours() {
    for store in STORES {
        let rig = rig_of(3);
        store.add(&rig, (0, 0), 200, Pinned).unwrap();
        store.add(&rig, (0, 1), 300, Evictable).unwrap();
        store.add(&rig, (1, 2), 200, Pinned).unwrap();
        assert_eq!(store.add(&rig, (2, 3), 200, Pinned), Ok(Added));
        assert_eq!(store.get(&rig, 0), [0], "{store:?}");
        assert_eq!(
            store.add(&rig, (3, 4), 200, Evictable),
            Err(Refusal::FullOfPins)
        );
        assert_eq!(heard!(rig, Event::FullOfPins { .. } => ()).len(), 1);
    }
}

#[test]
fn inserting_again_only_extends_and_pins() {
    for store in STORES {
        let rig = rig_of(2);
        store.add(&rig, (0, 0), 200, Evictable).unwrap();
        store.add(&rig, (1, 1), 900, Evictable).unwrap();
        for (until, pinning) in [(300, Evictable), (150, Pinned), (250, Evictable)] {
            assert_eq!(store.add(&rig, (0, 0), until, pinning), Ok(AlreadyPresent));
        }
        assert_eq!((store.len(&rig), store.get(&rig, 1)), (2, vec![1]));
        for id in 2..20 {
            store.add(&rig, (id, id), 900, Evictable).unwrap();
        }
        assert_eq!(store.get(rig.at(299), 0), [0], "{store:?}");
        assert_eq!(store.get(rig.at(300), 0), [0; 0]);
    }
}

#[test]
fn reap_removes_exactly_what_has_expired() {
    for store in STORES {
        let rig = rig_of(100);
        for id in 0..30 {
            store
                .add(
                    &rig,
                    (id % 4, id),
                    101 + id,
                    [Pinned, Evictable, Evictable][id as usize % 3],
                )
                .unwrap();
        }
        for expired in 0..=30 {
            store.reap(rig.at(100 + expired));
            assert_eq!(store.len(&rig), 30 - expired, "{store:?}");
            let held = sorted((0..4).flat_map(|group| store.get(&rig, group)));
            assert!(held.into_iter().eq(expired..30));
        }
        rig.assert_nothing_is_retained();
    }
}

#[test]
fn expired_items_make_room_before_anything_is_evicted_or_refused() {
    for store in STORES {
        for (pinning, group) in [(Pinned, 0), (Pinned, 1), (Evictable, 0), (Evictable, 1)] {
            let rig = rig_of(2);
            store.add(&rig, (0, 0), 900, pinning).unwrap();
            store.add(&rig, (group, 1), 110, Pinned).unwrap();
            assert_eq!(store.add(rig.at(110), (2, 2), 900, pinning), Ok(Added));
            assert_eq!(
                (store.get(&rig, 0), store.len(&rig)),
                (vec![0], 2),
                "{store:?}"
            );
        }
    }
}

#[test]
fn expired_items_and_empty_windows_are_refused() {
    let rig = rig_of(2);
    for store in STORES {
        assert_eq!(store.add(&rig, (0, 0), 100, Pinned), Err(Refusal::Expired));
    }
    for validity in [window(200, 200), window(300, 200)] {
        let (record, shard) = (record("a", ".", 0), shard(".", "", "", 0));
        assert_eq!(
            rig.add_key("ch.", 0, validity, Pinned),
            Err(Refusal::EmptyWindow)
        );
        assert_eq!(
            rig.add_record(Record { validity, ..record }, Pinned),
            Err(Refusal::EmptyWindow)
        );
        assert_eq!(
            rig.add_shard(Shard { validity, ..shard }, Pinned),
            Err(Refusal::EmptyWindow)
        );
    }
    rig.assert_nothing_is_retained();
}

#[test]
fn the_section_caches_have_alarms_on_request() {
    let rig = rig(|config| (config.assertion_alarm, config.negative_alarm) = (Some(1), Some(2)));
    for id in 0..4 {
        Assertions.add(&rig, (0, id), 200, Evictable).unwrap();
        Negatives.add(&rig, (0, id), 200, Evictable).unwrap();
    }
    let alarms = heard!(rig, Event::SizeAlarm { cache, len, .. } => (cache, len));
    assert_eq!(
        alarms,
        [(CacheKind::Assertions, 2), (CacheKind::Negatives, 3)]
    );
}

#[test]
fn a_callback_may_call_back_in() {
    let handle: Arc<OnceLock<Weak<Rig>>> = Arc::default();
    let for_callback = Arc::clone(&handle);
    let callback = move |event: &Event| {
        let rig = for_callback.get().and_then(Weak::upgrade).unwrap();
        match event {
            Event::AuthorityOverLimit { zone, .. } => assert_eq!(rig.purge_zone(zone), 6),
            Event::SectionDropped {
                needs,
                reason: DropReason::TimedOut,
                ..
            } => {
                let _ = rig
                    .pending_keys
                    .insert(section_for(needs, 2), upstream(2, 300));
            }
            _ => {}
        }
    };
    let rig = Arc::new(rig_with_callback(
        |config| config.pending_keys = 1,
        callback,
    ));
    handle.set(Arc::downgrade(&rig)).unwrap();
    for id in 0..6 {
        rig.add_key("flood.", id, ALWAYS, Evictable).unwrap();
    }
    assert!(rig.zone_keys.is_empty());

    let _ = rig
        .pending_keys
        .insert(section_for(&slot("ch.", 0), 1), upstream(1, 105));
    rig.at(105).pending_keys.reap();
    assert_eq!(section_ids(&rig.pending_keys.take_by_token(token(2))), [2]);
}

#[test]
fn a_callback_that_panics_loses_no_report_and_no_count() {
    let rig = rig_with_callback(
        |config| config.zone_keys = 2,
        |_| std::panic::resume_unwind(Box::new(())),
    );
    for id in 0..5 {
        rig.add_key("ch.", id, ALWAYS, Evictable).unwrap();
    }
    assert_eq!(heard!(rig, Event::KeyEvicted { .. } => ()).len(), 3);
    assert_eq!((rig.zone_keys.len(), rig.keys_of("ch.").len()), (2, 2));
}

#[test]
fn values_are_shared_outlive_their_entry_and_are_then_freed() {
    let rig = rig(|_| {});
    let assertion = Arc::new(record("www", "ch.", 1));
    rig.assertions
        .insert(assertion.clone(), NEVER, Evictable)
        .unwrap();
    let found = rig.assertions.get(&Lookup::new(
        name("www.ch."),
        TypeSet::ANY,
        QueryContext::ANY,
    ));
    assert!(Arc::ptr_eq(&found[0].section, &assertion));
    rig.purge_zone(&name("ch."));
    rig.assertions.reap();
    assert_eq!(*found[0].section, record("www", "ch.", 1));
    drop(found);
    assert_eq!(Arc::strong_count(&assertion), 1);
}

#[test]
fn a_snapshot_has_each_unexpired_item_once() {
    let rig = rig_of(1000);
    for id in 0..200 {
        for store in ITEM_BY_ITEM {
            store.add(&rig, (id % 70, id), 101 + id, Evictable).unwrap();
        }
    }
    rig.at(150);
    let keys: Vec<_> = rig
        .zone_keys
        .snapshot()
        .into_iter()
        .map(|(key, _)| key)
        .collect();
    let expected: Vec<_> = (50..200).collect();
    assert_eq!(sorted(key_ids(&keys)), expected);
    assert_eq!(record_ids(rig.assertions.snapshot()), expected);
    assert_eq!(shard_ids(rig.negatives.snapshot()), expected);
}

#[test]
fn no_time_is_too_extreme() {
    let times = [
        0,
        1,
        i64::MAX as u64 / 1_000_000_000,
        i64::MAX as u64,
        u64::MAX,
    ];
    let rig = rig(|_| {});
    for now in times.into_iter().chain(times.into_iter().rev()) {
        rig.at(now);
        for (id, until) in (0..).zip(times) {
            let expected = if UnixTime(until) > rig.now() {
                Ok(Added)
            } else {
                Err(Refusal::Expired)
            };
            for store in STORES {
                assert_eq!(
                    store.add(&rig, (0, id), until, Pinned),
                    expected,
                    "{store:?} {now} {until}"
                );
                assert_eq!(store.get(&rig, 0).contains(&id), expected.is_ok());
            }
            let parked = rig
                .pending_keys
                .insert(section_for(&slot("z0.", 0), id), upstream(id, until));
            assert!(parked.is_ok() || expected.is_err());
        }
        let _ = rig.maintain();
        rig.next_deadline();
        rig.purge_zone(&name("z0."));
        rig.assert_nothing_is_retained();
    }
}

/// Inserts, pins and expiry together, against a model, in a cache that never has to evict.
#[test]
fn random_calls_agree_with_a_plain_map() {
    for store in STORES {
        let (rig, mut rng) = (rig_of(1000), fastrand::Rng::with_seed(5));
        let (mut model, mut now) = (std::collections::BTreeMap::new(), 100);
        for _ in 0..2000 {
            let (group, id) = (rng.u64(..5), rng.u64(..30));
            match rng.u8(..40) {
                0 => {
                    let before = model.len();
                    model.retain(|&(held, _), _| held != group);
                    assert_eq!(
                        rig.purge_zone(&name(&zone(group))),
                        (before - model.len()) as u64
                    );
                }
                1..5 => {
                    now += 1;
                    rig.at(now);
                    model.retain(|_, until| *until > now);
                }
                5 => {
                    store.reap(&rig);
                    assert_eq!(store.len(&rig), model.len() as u64);
                }
                _ => {
                    let until = now + rng.u64(1..20);
                    let expected = if model.contains_key(&(group, id)) {
                        AlreadyPresent
                    } else {
                        Added
                    };
                    let pinning = if rng.bool() { Pinned } else { Evictable };
                    assert_eq!(store.add(&rig, (group, id), until, pinning), Ok(expected));
                    let held = model.entry((group, id)).or_insert(until);
                    *held = until.max(*held);
                }
            }
            let expected = model
                .range((group, 0)..(group + 1, 0))
                .map(|(&(_, id), _)| id);
            assert!(store.get(&rig, group).into_iter().eq(expected), "{store:?}");
        }
        store.reap(rig.at(now + 20));
        rig.assert_nothing_is_retained();
    }
}
