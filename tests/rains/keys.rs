//! The zone, extra and infrastructure key caches.

use std::sync::Arc;

use rainbarrel::rains::*;

use crate::rig::*;
use crate::sections::*;

#[test]
fn a_key_is_stored_under_the_delegated_zone_with_its_proof() {
    let rig = rig(|_| {});
    let (key, proof) = (
        key(KeyPhase(0), 1, window(50, 200)),
        Arc::new(delegation("ethz.ch.")),
    );
    assert_eq!(
        rig.zone_keys.insert(key.clone(), proof.clone(), Evictable),
        Ok(Added)
    );
    let found = rig.zone_keys.get(&slot("ethz.ch.", 0));
    assert!(found[0].key == key && Arc::ptr_eq(&found[0].assertion, &proof));
    assert_eq!((rig.keys_of("ch."), rig.zone_keys.len()), (vec![], 1));
}

#[test]
fn each_part_of_a_slot_counts() {
    let rig = rig(|_| {});
    let slots = [
        slot("ch.", 0),
        slot("CH.", 0),
        slot("ch.", 1),
        slot("ch.", u64::MAX),
        KeySlot::new(name("ch."), local(), Algorithm::ED25519, KeyPhase(0)),
        KeySlot::new(name("ch."), Context::GLOBAL, Algorithm(77), KeyPhase(0)),
        // Joined, the zone and context of these two would read the same.
        KeySlot::new(
            name("a.b."),
            "c.".parse().unwrap(),
            Algorithm(77),
            KeyPhase(0),
        ),
        KeySlot::new(
            name("a."),
            "b.c.".parse().unwrap(),
            Algorithm(77),
            KeyPhase(0),
        ),
    ];
    for (id, slot) in (0u64..).zip(&slots) {
        let bytes = id.to_be_bytes().repeat(4);
        let key = PublicKey::new(slot.algorithm, slot.selector, &bytes, ALWAYS).unwrap();
        let proof = Record {
            context: slot.context.clone(),
            ..delegation(slot.zone.as_str())
        };
        rig.zone_keys.insert(key, proof.into(), Evictable).unwrap();
    }
    for (id, slot) in (0..).zip(&slots) {
        assert_eq!(key_ids(&rig.zone_keys.get(slot)), [id]);
    }
}

#[test]
fn a_key_must_fit_its_algorithm() {
    let make = |id, len| PublicKey::new(Algorithm(id), KeyPhase(0), &vec![0; len], ALWAYS);
    assert!(
        [(1, 32), (2, 57), (9, 1), (9, 8192)]
            .iter()
            .all(|&(id, len)| make(id, len).is_ok())
    );
    assert!(
        [(2, 32), (9, 0), (9, 8193)]
            .iter()
            .all(|&(id, len)| make(id, len).is_err())
    );
    let message = make(1, 57).unwrap_err().to_string();
    assert_eq!(
        message,
        "a key of algorithm 1 has 57 bytes, but must have 32"
    );
}

#[test]
fn the_same_key_keeps_the_proof_with_the_later_until() {
    let rig = rig(|_| {});
    let insert = |since, until, id| {
        let proof = Record {
            id,
            ..delegation("ch.")
        };
        rig.zone_keys.insert(
            key(KeyPhase(0), 1, window(since, until)),
            proof.into(),
            Evictable,
        )
    };
    assert_eq!(insert(50, 200, 1), Ok(Added));
    assert_eq!(insert(50, 300, 2), Ok(AlreadyPresent));
    assert_eq!(insert(50, 250, 3), Ok(AlreadyPresent));
    let found = rig.at(299).zone_keys.get(&slot("ch.", 0));
    assert_eq!((found.len(), found[0].assertion.id), (1, 2));
    assert_eq!(insert(51, 300, 4), Ok(Added));
}

#[test]
fn lookups_return_every_valid_key_latest_until_first() {
    let rig = rig(|_| {});
    for (id, since, until) in [(1, 0, 150), (2, 90, 300), (3, 95, 200), (4, 120, 400)] {
        assert_eq!(
            rig.add_key("ch.", id, window(since, until), Evictable),
            Ok(Added)
        );
    }
    assert_eq!(rig.keys_of("ch."), [2, 3, 1]);
    assert_eq!(rig.at(150).keys_of("ch."), [4, 2, 3]);
    assert_eq!(rig.zone_keys.len(), 4, "no reap has run");
}

#[test]
fn a_signature_finds_the_unexpired_keys_that_overlap_it() {
    let rig = rig(|_| {});
    for (id, since, until) in [(1, 0, 110), (2, 110, 200), (3, 200, 300)] {
        rig.add_key("ch.", id, window(since, until), Evictable)
            .unwrap();
    }
    let find = |since, until| {
        key_ids(
            &rig.zone_keys
                .get_for_signature(&slot("ch.", 0), window(since, until)),
        )
    };
    assert_eq!(find(0, 201), [3, 2, 1]);
    for (signer, offers, is_found) in [(1, 1, true), (2, 2, true), (3, 2, false)] {
        let mut offered = 0;
        let found = rig
            .zone_keys
            .any_for_signature(&slot("ch.", 0), window(0, 200), |proven| {
                offered += 1;
                proven.key.bytes()[7] == signer
            });
        assert_eq!((offered, found), (offers, is_found));
    }
    assert_eq!(find(110, 200), [2]);
    assert_eq!(find(150, 150), [0; 0]);
    rig.at(110);
    assert_eq!(find(0, 200), [2]);
}

#[test]
fn a_future_key_survives_reaping_and_takes_over_on_the_second() {
    let rig = rig(|_| {});
    rig.add_key("ch.", 1, window(0, 200), Evictable).unwrap();
    rig.add_key("ch.", 2, window(200, 300), Evictable).unwrap();
    rig.at(199).zone_keys.reap();
    assert_eq!(rig.keys_of("ch."), [1]);
    assert_eq!(rig.at(200).keys_of("ch."), [2]);
}

#[test]
fn configured_keys_displace_others_and_then_fill_the_cache() {
    let rig = rig(|config| config.zone_keys = 2);
    rig.add_key(".", 1, ALWAYS, Pinned).unwrap();
    rig.add_key("a.", 2, ALWAYS, Evictable).unwrap();
    assert_eq!(rig.add_key("own.", 3, ALWAYS, Pinned), Ok(Added));
    let log = logged(|| {
        for pinning in [Evictable, Pinned] {
            assert_eq!(
                rig.add_key("b.", 4, ALWAYS, pinning),
                Err(Refusal::FullOfPins)
            );
        }
    });
    assert_eq!(
        log.iter().filter(|line| line.starts_with("ERROR")).count(),
        2
    );
    assert_eq!(
        heard!(rig, Event::FullOfPins { cache, .. } => cache),
        [CacheKind::ZoneKeys; 2]
    );
    assert_eq!(
        [".", "a.", "own.", "b."].map(|zone| rig.keys_of(zone).len()),
        [1, 0, 1, 0]
    );
    assert_eq!(rig.add_key(".", 1, ALWAYS, Pinned), Ok(AlreadyPresent));
}

#[test]
fn the_unused_slot_loses_its_earliest_unpinned_key() {
    let rig = rig(|config| config.zone_keys = 5);
    rig.add_key("hot.", 1, window(0, 110), Evictable).unwrap();
    for (id, until, pinning) in [
        (2, 150, Pinned),
        (3, 400, Evictable),
        (4, 200, Evictable),
        (5, 300, Evictable),
    ] {
        rig.add_key("cold.", id, window(0, until), pinning).unwrap();
    }
    // Adding to a slot is a use too, so let the hand pass both once.
    rig.add_key("new.", 6, ALWAYS, Pinned).unwrap();
    let first = heard!(rig, Event::KeyEvicted { validity, .. } => validity.until.0);
    assert!(first == [110] || first == [200], "{first:?}");

    let mut evicted: Vec<_> = first.into_iter().filter(|&until| until != 110).collect();
    for id in 7..10 {
        rig.add_key("new.", id, ALWAYS, Pinned).unwrap();
        let keys =
            heard!(rig, Event::KeyEvicted { zone, validity, .. } => (zone, validity.until.0));
        assert_eq!(keys.len(), 1);
        evicted.extend(
            keys.iter()
                .filter(|(zone, _)| *zone == name("cold."))
                .map(|key| key.1),
        );
    }
    assert_eq!(evicted, [200, 300, 400]);
    assert_eq!(rig.keys_of("cold."), [2]);
}

#[test]
fn the_slot_is_the_unit_of_use_not_the_zone() {
    let rig = rig(|config| config.zone_keys = 3);
    for phase in 0..3 {
        let key = key(KeyPhase(phase), phase, ALWAYS);
        rig.zone_keys
            .insert(key, delegation("ch.").into(), Evictable)
            .unwrap();
    }
    for phase in [0, 2] {
        rig.zone_keys.get(&slot("ch.", phase));
    }
    rig.add_key("new.", 9, ALWAYS, Evictable).unwrap();
    assert_eq!(
        heard!(rig, Event::KeyEvicted { selector, .. } => selector),
        [1]
    );
}

#[test]
fn the_size_alarm_fires_once_per_crossing() {
    let rig = rig(|config| (config.zone_keys, config.zone_key_alarm) = (4, Some(2)));
    let alarms = || heard!(rig, Event::SizeAlarm { raised, len, .. } => (raised, len));
    rig.add_key("a.", 1, ALWAYS, Pinned).unwrap();
    rig.add_key("a.", 2, ALWAYS, Pinned).unwrap();
    assert_eq!(alarms(), []);
    for round in [200, 300] {
        for id in 3..9 {
            rig.add_key("b.", id, window(0, round), Evictable).unwrap();
        }
        assert_eq!((alarms(), rig.zone_keys.len()), (vec![(true, 3)], 4));
        rig.at(round).zone_keys.reap();
        assert_eq!(alarms(), [(false, 2)]);
    }
}

#[test]
fn an_authority_over_its_limit_is_reported_and_its_count_follows_removals() {
    let rig = rig(|config| (config.zone_keys, config.zone_keys_per_zone) = (5, 2));
    let count = || rig.zone_keys.count(&name("ch."), &Context::GLOBAL);
    let reports = || heard!(rig, Event::AuthorityOverLimit { zone, count, .. } => (zone, count));
    let elsewhere = Record {
        context: local(),
        ..delegation("ch.")
    };
    rig.zone_keys
        .insert(key(KeyPhase(0), 0, ALWAYS), elsewhere.into(), Pinned)
        .unwrap();
    for phase in 0..4 {
        let key = key(KeyPhase(phase), 0, window(0, 200 + phase));
        assert_eq!(
            rig.zone_keys
                .insert(key, delegation("ch.").into(), Evictable),
            Ok(Added)
        );
    }
    assert_eq!(reports(), [(name("ch."), 3), (name("ch."), 4)]);

    rig.at(200).zone_keys.reap();
    assert_eq!(count(), 3);
    rig.add_key("a.", 1, ALWAYS, Pinned).unwrap();
    rig.add_key("b.", 1, ALWAYS, Pinned).unwrap();
    assert_eq!(count(), 2);
    rig.at(250).add_key("ch.", 9, ALWAYS, Evictable).unwrap();
    assert_eq!((count(), reports()), (1, vec![]));
    assert_eq!((rig.zone_keys.remove_zone(&name("ch.")), count()), (2, 0));
}

#[test]
fn the_key_that_passes_the_limit_is_reported_in_any_phase() {
    for phases in [[0, 0], [0, 1], [1, 0], [7, 0], [7, 1], [1, 7], [7, 7]] {
        let rig = rig(|config| config.zone_keys_per_zone = 1);
        for (id, phase) in (0..).zip(phases) {
            let (key, proof) = (key(KeyPhase(phase), id, ALWAYS), delegation("ch."));
            rig.zone_keys.insert(key, proof.into(), Evictable).unwrap();
        }
        let counts = heard!(rig, Event::AuthorityOverLimit { count, .. } => count);
        assert_eq!(counts, [2], "phases {phases:?}");
    }
}

#[test]
fn the_three_key_caches_never_answer_for_each_other() {
    let rig = rig(|_| {});
    let proof = Arc::new(delegation("ns.ch."));
    for number in [KeySpace::RAINS.0, 7, u64::MAX] {
        let by_phase = slot("ns.ch.", number);
        let by_space = KeySlot::new(
            name("ns.ch."),
            Context::GLOBAL,
            Algorithm::ED25519,
            KeySpace(number),
        );
        let found = || {
            let (zone, infra) = (rig.zone_keys.get(&by_phase), rig.infra_keys.get(&by_phase));
            [
                key_ids(&rig.extra_keys.get(&by_space)),
                key_ids(&infra),
                key_ids(&zone),
            ]
        };
        rig.extra_keys
            .insert(key(KeySpace(number), 1, ALWAYS), proof.clone(), Evictable)
            .unwrap();
        assert_eq!(found(), [vec![1], vec![], vec![]]);
        rig.infra_keys
            .insert(key(KeyPhase(number), 2, ALWAYS), proof.clone(), Evictable)
            .unwrap();
        assert_eq!(found(), [vec![1], vec![2], vec![]]);
        rig.zone_keys
            .insert(key(KeyPhase(number), 3, ALWAYS), proof.clone(), Evictable)
            .unwrap();
        assert_eq!(found(), [[1], [2], [3]]);
    }
}

#[test]
fn each_key_cache_has_its_own_limits() {
    let rig = rig(|config| {
        (
            config.extra_keys,
            config.extra_key_alarm,
            config.extra_keys_per_zone,
        ) = (3, Some(1), 2);
        (
            config.infra_keys,
            config.infra_key_alarm,
            config.infra_keys_per_server,
        ) = (5, Some(3), 4);
    });
    let proof = Arc::new(delegation("ns.ch."));
    for id in 0..6 {
        rig.extra_keys
            .insert(key(KeySpace(1), id, ALWAYS), proof.clone(), Evictable)
            .unwrap();
        rig.infra_keys
            .insert(key(KeyPhase(1), id, ALWAYS), proof.clone(), Evictable)
            .unwrap();
    }
    assert_eq!(
        (
            rig.extra_keys.len(),
            rig.infra_keys.len(),
            rig.zone_keys.len()
        ),
        (3, 5, 0)
    );
    let mut limits = sorted(rig.take_events().iter().filter_map(|event| match event {
        Event::SizeAlarm {
            cache, threshold, ..
        } => Some(format!("{cache:?} alarm {threshold}")),
        Event::AuthorityOverLimit { cache, limit, .. } => Some(format!("{cache:?} limit {limit}")),
        _ => None,
    }));
    limits.dedup();
    assert_eq!(
        limits,
        [
            "ExtraKeys alarm 1",
            "ExtraKeys limit 2",
            "InfraKeys alarm 3",
            "InfraKeys limit 4"
        ]
    );
}
