//! The assertion cache.

use rainbarrel::rains::ObjectType::{Certificate, Delegation, Ipv4, Ipv6};
use rainbarrel::rains::*;

use crate::rig::*;
use crate::sections::*;

fn lookup(about: &str, types: impl Into<TypeSet>) -> Lookup {
    Lookup::new(name(about), types, Context::GLOBAL)
}

/// `www.ethz.ch.` as three zones assert it, and in a local context; and a name beside it.
fn rig_with_one_name_in_three_zones() -> Rig {
    let rig = rig(|_| {});
    let in_local = Record {
        context: local(),
        ..record("www.ethz", "ch.", 4)
    };
    let records = [
        record("www.ethz.ch", ".", 1),
        record("www.ethz", "ch.", 2),
        record("www", "ethz.ch.", 3),
        in_local,
        record("www.ethz", "ch.", 5),
        record("uzh", "ch.", 6),
    ];
    for record in records {
        rig.add_record(record, Pinned).unwrap();
    }
    rig
}

#[test]
fn the_expiry_is_the_earliest_of_request_validity_and_configured_lifetime() {
    let rig = rig(|config| config.max_section_lifetime_secs = 400);
    let cases = [
        (200, 300, Evictable, 200),
        (900, 300, Pinned, 300),
        (900, 800, Evictable, 500),
        (900, 800, Pinned, 800),
    ];
    for (id, (requested, until, pinning, expected)) in (0..).zip(cases) {
        let record = Record {
            validity: window(0, until),
            ..record(&format!("n{id}"), ".", id)
        };
        rig.assertions
            .insert(record.clone().into(), UnixTime(requested), pinning)
            .unwrap();
        let found = rig.assertions.get(&lookup(&format!("n{id}."), Ipv4));
        assert_eq!(
            (found[0].expiry, &*found[0].section),
            (UnixTime(expected), &record)
        );
    }
    let too_long = record(&"a".repeat(Name::MAX_LEN), "ch.", 0);
    assert_eq!(rig.add_record(too_long, Pinned), Err(Refusal::NameTooLong));
}

#[test]
fn an_assertion_counts_once_and_is_found_under_each_type() {
    let rig = rig(|config| config.assertions = 1);
    rig.add_record(
        Record {
            types: [Ipv4, Ipv6].into(),
            ..record("a", ".", 1)
        },
        Evictable,
    )
    .unwrap();
    let found = || {
        let wanted = [
            Ipv4.into(),
            Ipv6.into(),
            TypeSet::from([Ipv4, Ipv6]),
            Certificate.into(),
        ];
        wanted.map(|types| rig.assertions.get(&lookup("a.", types)).len())
    };
    assert_eq!((found(), rig.assertions.len()), ([1, 1, 1, 0], 1));
    rig.add_record(record("b", ".", 2), Evictable).unwrap();
    assert_eq!(found(), [0; 4]);
}

#[test]
fn a_lookup_returns_the_whole_set_for_its_context_and_zone() {
    let rig = rig_with_one_name_in_three_zones();
    let www = |context: QueryContext| Lookup::new(name("www.ethz.ch."), Ipv4, context);
    let find = |lookup| record_ids(rig.assertions.get(&lookup));
    assert_eq!(find(www(QueryContext::GLOBAL)), [1, 2, 3, 5]);
    assert_eq!(find(www(local().into())), [4]);
    assert_eq!(find(www(QueryContext::ANY)), [1, 2, 3, 4, 5]);
    assert_eq!(find(www(QueryContext::GLOBAL).in_zone(name("ch."))), [2, 5]);
    assert_eq!(find(www(QueryContext::ANY).in_zone(name("ch."))), [2, 4, 5]);
}

#[test]
fn expired_assertions_come_only_on_request_and_marked() {
    let rig = rig(|_| {});
    for (id, since, until) in [(1, 0, 110), (2, 0, 200), (3, 150, 200)] {
        rig.add_record(
            Record {
                validity: window(since, until),
                ..record("a", ".", id)
            },
            Pinned,
        )
        .unwrap();
    }
    let find = |include| {
        let found = rig.assertions.get(&lookup("a.", Ipv4).include(include));
        sorted(
            found
                .iter()
                .map(|cached| (cached.section.id, cached.is_expired)),
        )
    };
    rig.at(110);
    assert_eq!(find(Include::Valid), [(2, false)]);
    assert_eq!(find(Include::AlsoExpired), [(1, true), (2, false)]);
    assert_eq!(find(Include::AlsoFuture), [(2, false), (3, false)]);
    rig.at(200);
    assert_eq!(find(Include::Valid), []);
    assert_eq!(
        find(Include::AlsoExpired),
        [(1, true), (2, true), (3, true)]
    );
    rig.assertions.reap();
    assert_eq!(find(Include::AlsoExpired), []);
}

#[test]
fn the_nearest_enclosing_name_answers() {
    let rig = rig(|_| {});
    let find = |about| record_ids(rig.assertions.get_enclosing(&lookup(about, Delegation)));
    assert_eq!(find("ch."), [0; 0]);
    for (id, zone) in [(1, "."), (2, "ch.")] {
        rig.add_record(
            Record {
                id,
                ..delegation(zone)
            },
            Evictable,
        )
        .unwrap();
    }
    rig.add_record(record("ethz", "ch.", 3), Evictable).unwrap();
    assert_eq!(["www.ethz.ch.", "ch.", "rich."].map(find), [[2], [2], [1]]);
}

#[test]
fn eviction_takes_one_assertion_and_a_lookup_protects_the_whole_name() {
    let rig = rig(|config| config.assertions = 4);
    rig.add_record(record("own", ".", 1), Pinned).unwrap();
    rig.add_record(record("hot", ".", 2), Evictable).unwrap();
    rig.add_record(
        Record {
            types: Ipv6.into(),
            ..record("hot", ".", 3)
        },
        Evictable,
    )
    .unwrap();
    for id in 4..30 {
        assert_eq!(rig.assertions.get(&lookup("hot.", Ipv4)).len(), 1);
        rig.add_record(record(&format!("n{id}"), ".", id), Evictable)
            .unwrap();
    }
    assert_eq!(record_ids(rig.assertions.snapshot()), [1, 2, 3, 29]);
}

#[test]
fn foreign_delegations_are_pinned_up_to_their_share() {
    let rig = rig(|config| config.assertions = 6);
    let delegate = |id, until, pinning| {
        let record = Record {
            id,
            validity: window(0, until),
            ..delegation(&format!("z{id}."))
        };
        rig.add_record(record, pinning).unwrap();
    };
    // Pins squeeze out all that is evictable, and are then taken away again.
    let survivors = || {
        (100..).find(|&id| rig.add_record(record("a", "own.", id), Pinned).is_err());
        rig.purge_zone(&name("own."));
        record_ids(rig.assertions.snapshot())
    };
    delegate(0, 110, Evictable);
    (1..20).for_each(|id| delegate(id, 900, Evictable));
    assert_eq!(survivors(), [0, 1, 2]);

    // An expired delegation, or one that turns out to be the server's own, frees its place.
    rig.at(110);
    delegate(1, 900, Pinned);
    (20..23).for_each(|id| delegate(id, 900, Evictable));
    assert_eq!(survivors(), [1, 2, 20, 21]);
}

#[test]
fn removing_a_zone_spares_its_parent_and_child() {
    let rig = rig_with_one_name_in_three_zones();
    assert_eq!(rig.assertions.remove_zone(&name("ch.")), 4);
    assert_eq!(
        (rig.records_of("www.ethz.ch."), rig.assertions.len()),
        (vec![1, 3], 2)
    );
}

#[test]
fn a_range_lists_what_the_cache_holds_now() {
    let rig = rig_with_one_name_in_three_zones();
    let list = |start, end| {
        record_ids(rig.assertions.in_range(
            &global("ch."),
            &range(start, end),
            Include::AlsoExpired,
        ))
    };
    rig.assertions
        .insert(record("@", "ch.", 7).into(), UnixTime(110), Evictable)
        .unwrap();
    assert_eq!(list("", ""), [2, 5, 6, 7]);
    assert_eq!((list("uzh", ""), list("", "uzh")), (vec![2, 5], vec![7]));
    assert_eq!(list("u", "www.ethz"), [6]);
    rig.at(110).assertions.reap();
    assert_eq!(list("", ""), [2, 5, 6]);
    rig.assertions.remove_zone(&name("ch."));
    assert_eq!(list("", ""), [0; 0]);
}
