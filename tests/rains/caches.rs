//! `Caches`: its configuration, and the calls that span several caches.

use std::sync::Arc;
use std::time::Duration;

use rainbarrel::Timestamp;
use rainbarrel::rains::*;

use crate::rig::*;
use crate::sections::*;

fn parse(json: &str) -> Result<Config, String> {
    let config: Config = serde_json::from_str(json).map_err(|error| error.to_string())?;
    Caches::<Server>::new(&config, &Environment::new()).map_err(|error| error.to_string())?;
    Ok(config)
}

#[test]
fn an_empty_configuration_is_the_reference_servers() {
    let c = parse("{}").unwrap();
    assert_eq!(
        [
            c.connections,
            c.capability_lists,
            c.zone_keys,
            c.zone_keys_per_zone
        ],
        [10_000, 10, 1000, 5]
    );
    assert_eq!(
        [
            c.extra_keys,
            c.infra_keys,
            c.redirects,
            c.redirects_per_zone
        ],
        [5, 10, 1000, 32]
    );
    assert_eq!(
        [c.pending_keys, c.pending_queries, c.assertions, c.negatives],
        [100, 1000, 10_000, 1000]
    );
    assert_eq!(
        [c.query_lifetime_secs, c.max_section_lifetime_secs],
        [5, 10_800]
    );
    assert_eq!(
        [
            c.reap_interval_secs,
            c.pending_reap_interval_secs,
            c.checkpoint_interval_secs
        ],
        [900, 1, 1800]
    );

    let rig = rig(|_| {});
    for id in 0..751 {
        rig.add_key(&format!("z{id}."), id, ALWAYS, Evictable)
            .unwrap();
    }
    assert_eq!(
        heard!(rig, Event::SizeAlarm { threshold, .. } => threshold),
        [750]
    );
}

#[test]
fn a_configuration_survives_a_round_trip() {
    let json =
        r#"{"zone_keys": 8, "redirect_policy": "follow", "exempt_authorities": [{"zone": "ch."}]}"#;
    let config = parse(json).unwrap();
    assert_eq!(
        (config.zone_keys, config.redirect_policy),
        (8, RedirectPolicy::Follow)
    );
    assert_eq!(config.exempt_authorities, [global("ch.")]);
    assert_eq!(parse(&serde_json::to_string(&config).unwrap()), Ok(config));
}

#[test]
fn a_bad_setting_is_refused_with_its_cause() {
    for (json, cause) in [
        (r#"{"zone_key": 8}"#, "unknown field `zone_key`"),
        (
            r#"{"assertions": 0}"#,
            "assertions is 0, but must be from 1 to 1000000000",
        ),
        (
            r#"{"query_lifetime_secs": 18446744073709551615}"#,
            "query_lifetime_secs is 18446744073709551615",
        ),
        (
            r#"{"pending_queries_per_destination": 0}"#,
            "pending_queries_per_destination is 0",
        ),
        (
            r#"{"redirect_alarm": 1000}"#,
            "redirect_alarm is 1000, but must be below redirects (1000)",
        ),
        (r#"{"foreign_delegation_percent": 101}"#, "from 0 to 100"),
        (
            r#"{"answer_quiet_millis": 5000}"#,
            "answer_quiet_millis is 5000, but must be from 0 to 4999",
        ),
        (
            r#"{"exempt_authorities": [{"zone": "ch"}]}"#,
            "does not end in a dot",
        ),
    ] {
        let error = parse(json).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

fn key_or_park(
    rig: &Rig,
    phase: u64,
    id: u64,
    signature: Validity,
) -> Result<KeyOrParked<Record, u64>, Refusal> {
    rig.key_or_park(section_for(&slot("ch.", phase), id), signature, || {
        rig.upstream(token(id), peer(53))
    })
}

#[test]
fn a_thousand_sections_cause_one_query_and_come_back_with_the_key() {
    let rig = rig(|config| config.pending_keys = 1000);
    let sends = |id| {
        matches!(
            key_or_park(&rig, 0, id, ALWAYS),
            Ok(KeyOrParked::Parked { send: Some(_), .. })
        )
    };
    assert!((0..1000).filter(|&id| sends(id)).eq([0]));

    let store = |validity| {
        rig.store_key(
            key(KeyPhase(0), 7, validity),
            delegation("ch.").into(),
            Evictable,
        )
    };
    assert!(matches!(store(window(0, 100)), Err(Refusal::Expired)));
    assert!(
        section_ids(&store(ALWAYS).unwrap().released)
            .into_iter()
            .eq(0..1000)
    );
    let found = rig.key_or_park(section_for(&slot("ch.", 0), 0), ALWAYS, || unreachable!());
    assert!(matches!(found, Ok(KeyOrParked::Keys(keys)) if key_ids(&keys) == [7]));
}

/// The key is stored between the first lookup and the parking.
#[test]
fn a_key_that_arrives_during_the_call_releases_the_section() {
    let rig = rig(|_| {});
    let outcome = rig.key_or_park(section_for(&slot("ch.", 0), 1), ALWAYS, || {
        rig.add_key("ch.", 7, ALWAYS, Evictable).unwrap();
        upstream(1, 105)
    });
    let Ok(KeyOrParked::Parked { send, released, .. }) = outcome else {
        panic!("{outcome:?}")
    };
    assert_eq!((send, section_ids(&released)), (None, vec![1]));
}

#[test]
fn a_signature_that_no_key_can_match_causes_no_query() {
    let rig = rig(|_| {});
    assert!(matches!(
        key_or_park(&rig, 0, 1, window(0, 100)),
        Err(Refusal::Expired)
    ));
    assert!(matches!(
        key_or_park(&rig, 0, 2, window(200, 200)),
        Err(Refusal::EmptyWindow)
    ));
    assert_eq!(heard!(rig, Event::SectionDropped { .. } => ()).len(), 2);
}

#[test]
fn purging_a_zone_empties_every_cache_of_it_and_of_no_other() {
    let rig = rig(|_| {});
    let zones = [".", "ch.", "ethz.ch."];
    for (id, (zone, context)) in (0..).zip(
        zones
            .iter()
            .flat_map(|zone| [(zone, Context::GLOBAL), (zone, local())]),
    ) {
        let proof = Arc::new(Record {
            context: context.clone(),
            ..delegation(zone)
        });
        rig.zone_keys
            .insert(key(KeyPhase(0), 1, ALWAYS), proof.clone(), Pinned)
            .unwrap();
        rig.infra_keys
            .insert(key(KeyPhase(0), 1, ALWAYS), proof.clone(), Pinned)
            .unwrap();
        if context == Context::GLOBAL {
            rig.extra_keys
                .insert(key(KeySpace(1), 1, ALWAYS), proof.clone(), Pinned)
                .unwrap();
        }
        let needs = KeySlot::new(name(zone), context.clone(), Algorithm::ED448, KeyPhase(0));
        assert!(
            rig.pending_keys
                .insert(section_for(&needs, id), upstream(id, 105))
                .is_ok()
        );
        let authority = Authority::new(name(zone), context.clone());
        rig.redirects
            .insert_name(&authority, &name("ns."), NEVER, Pinned, &proof)
            .unwrap();
        rig.add_record(
            Record {
                context: context.clone(),
                ..record("www", zone, id)
            },
            Pinned,
        )
        .unwrap();
        rig.add_shard(
            Shard {
                context,
                ..shard(zone, "", "", id)
            },
            Pinned,
        )
        .unwrap();
    }
    for zone in ["ch.", ".", "ethz.ch."] {
        assert_eq!(rig.purge_zone(&name(zone)), 13);
        assert_eq!(
            heard!(rig, Event::SectionDropped { reason, .. } => reason),
            [DropReason::Purged; 2]
        );
    }
    rig.assert_nothing_is_retained();
}

#[test]
fn maintaining_at_each_deadline_does_every_job_on_time() {
    let rig = rig(|config| config.pending_reap_interval_secs = 10_000);
    rig.add_key("ch.", 1, window(0, 200), Pinned).unwrap();
    assert!(
        rig.pending_keys
            .insert(section_for(&slot("li.", 0), 1), upstream(1, 105))
            .is_ok()
    );
    assert!(
        rig.pending_queries
            .insert(&question("a."), query(2, 107), upstream(2, 105))
            .is_ok()
    );
    assert!(
        rig.pending_queries
            .insert(&question("b."), query(3, 109), upstream(3, 105))
            .is_ok()
    );
    assert!(rig.pending_queries.add_answer(token(3), 9.into()).is_ok());

    let step = || {
        let due = rig.next_deadline();
        rig.clock.set(due);
        let done = rig.maintain();
        let held = [
            rig.pending_queries.len(),
            rig.pending_keys.len(),
            rig.zone_keys.len(),
        ];
        (
            due.as_duration().as_millis(),
            query_ids(done.answered),
            held,
            done.is_checkpoint_due,
        )
    };
    assert_eq!(step(), (100_010, vec![3], [1, 1, 1], false));
    assert_eq!(step(), (105_000, vec![], [1, 0, 1], false));
    assert_eq!(step(), (107_000, vec![], [0, 0, 1], false));
    assert_eq!(step(), (1_000_000, vec![], [0, 0, 0], false));
    assert_eq!(step(), (1_900_000, vec![], [0, 0, 0], true));
    assert!(!rig.maintain().is_checkpoint_due);
}

#[test]
fn an_idle_server_wakes_every_second_even_after_its_clock_stepped_back() {
    let rig = rig(|_| {});
    for second in [1_000_000, 100] {
        let _ = rig.at(second).maintain();
        assert_eq!(rig.next_deadline(), Timestamp::from_secs(second + 1));
        assert_eq!(rig.time_to_next_deadline(), Duration::from_secs(1));
    }
    assert!(rig.at(1900).maintain().is_checkpoint_due);
}
