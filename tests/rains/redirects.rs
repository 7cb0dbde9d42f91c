//! The redirect cache.

use std::sync::Arc;

use rainbarrel::rains::*;

use crate::rig::*;
use crate::sections::*;

/// Adds the server `ns.` to `zone`, with an address for each port, until second 900.
fn add_zone(rig: &Rig, zone: &str, ports: &[u16], pinning: Pinning) {
    rig.add_server(zone, "ns.", 900, pinning).unwrap();
    for &port in ports {
        rig.add_address(zone, "ns.", port, 900).unwrap();
    }
}

#[test]
fn redirects_are_passed_on_unless_configured_otherwise() {
    assert_eq!(rig(|_| {}).redirects.policy(), RedirectPolicy::PassOn);
    let following = rig(|config| config.redirect_policy = RedirectPolicy::Follow);
    assert_eq!(following.redirects.policy(), RedirectPolicy::Follow);
}

#[test]
fn an_address_needs_an_unexpired_name_of_its_own_zone() {
    let rig = rig(|_| {});
    assert_eq!(rig.add_server("ch.", "a.nic.", 110, Evictable), Ok(Added));
    assert_eq!(rig.add_server("ch.", "b.nic.", 200, Evictable), Ok(Added));
    assert_eq!(
        rig.redirects.names(&global("ch.")),
        ["a.nic.", "b.nic."].map(name)
    );
    assert_eq!(rig.add_address("ch.", "a.nic.", 1, 200), Ok(Added));
    assert_eq!(
        rig.add_address("ch.", "c.nic.", 1, 200),
        Err(Refusal::UnknownName)
    );
    assert_eq!(
        rig.add_address("li.", "a.nic.", 1, 200),
        Err(Refusal::UnknownName)
    );
    assert_eq!(rig.redirects.get(&Authority::new(name("ch."), local())), []);
    assert_eq!(
        rig.at(110).add_address("ch.", "a.nic.", 2, 200),
        Err(Refusal::UnknownName)
    );
}

#[test]
fn both_inserts_report_their_source_every_time() {
    let rig = rig(|_| {});
    let (ch, server) = (global("ch."), name("ns.ch."));
    let [redirection, address] = [1, 2].map(|id| Arc::new(record("ch", ".", id)));
    let log = logged(|| {
        for _ in 0..200 {
            rig.redirects
                .insert_name(&ch, &server, NEVER, Evictable, &redirection)
                .unwrap();
            rig.redirects
                .insert_address(&ch, &server, peer(1), NEVER, &address)
                .unwrap();
        }
    });
    assert_eq!(
        log.iter()
            .filter(|line| line.contains("source=Record"))
            .count(),
        400
    );
    let sources = heard!(rig, Event::RedirectStored { source, address, .. } => {
        (source.downcast_ref::<Record>().unwrap().id, address)
    });
    assert_eq!(sources, [(1, None), (2, Some(peer(1)))].repeat(200));
}

#[test]
fn an_address_is_returned_once_while_it_and_its_name_last() {
    let rig = rig(|_| {});
    rig.add_server("ch.", "a.", 120, Evictable).unwrap();
    rig.add_server("ch.", "b.", 900, Evictable).unwrap();
    for (server, port, expiry) in [
        ("a.", 1, 900),
        ("a.", 2, 900),
        ("b.", 2, 130),
        ("b.", 3, 110),
    ] {
        rig.add_address("ch.", server, port, expiry).unwrap();
    }
    let ports = [109, 110, 120, 130].map(|second| rig.at(second).ports_of("ch."));
    assert_eq!(ports, [vec![1, 2, 3], vec![1, 2], vec![2], vec![]]);
    // A name that comes back does not bring its old addresses.
    assert_eq!(rig.add_server("ch.", "a.", 900, Evictable), Ok(Added));
    assert_eq!(rig.ports_of("ch."), [0; 0]);
}

#[test]
fn names_and_addresses_count_alike() {
    let rig = rig(|config| (config.redirects, config.redirects_per_zone) = (8, 3));
    add_zone(&rig, "ch.", &[1, 2, 3, 4], Evictable);
    assert_eq!(
        heard!(rig, Event::AuthorityOverLimit { count, .. } => count),
        [4, 5]
    );
    add_zone(&rig, "li.", &[1], Evictable);
    assert_eq!(
        heard!(rig, Event::SizeAlarm { len, threshold, .. } => (len, threshold)),
        [(7, 6)]
    );
    assert_eq!(
        (rig.redirects.len(), rig.redirects.count(&global("ch."))),
        (7, 5)
    );
}

#[test]
fn own_and_root_redirects_are_pinned_with_their_addresses() {
    let rig = rig(|config| config.redirects = 5);
    add_zone(&rig, ".", &[1], Evictable);
    add_zone(&rig, "own.", &[2], Evictable);
    assert_eq!(
        rig.add_server("own.", "ns.", 900, Pinned),
        Ok(AlreadyPresent)
    );
    let local_root = Authority::new(Name::ROOT, local());
    rig.redirects
        .insert_name(&local_root, &name("ns."), NEVER, Evictable, &Arc::new(0))
        .unwrap();
    assert_eq!(rig.add_address("own.", "ns.", 3, 900), Ok(Added));
    assert_eq!(
        rig.add_server("a.", "ns.", 900, Evictable),
        Err(Refusal::FullOfPins)
    );
    assert_eq!(
        (rig.ports_of("."), rig.ports_of("own.")),
        (vec![1], vec![2, 3])
    );
}

#[test]
fn a_zone_loses_all_its_unpinned_entries_together() {
    let rig = rig(|config| config.redirects = 6);
    add_zone(&rig, "cold.", &[1, 2], Evictable);
    rig.add_server("cold.", "pinned.", 900, Pinned).unwrap();
    add_zone(&rig, "new.", &[3, 4], Evictable);
    assert_eq!(rig.redirects.names(&global("cold.")), [name("pinned.")]);
    assert_eq!((rig.ports_of("new."), rig.redirects.len()), (vec![3, 4], 4));
}

#[test]
fn a_zone_never_evicts_itself() {
    let rig = rig(|config| config.redirects = 4);
    add_zone(&rig, ".", &[], Pinned);
    add_zone(&rig, "ch.", &[1, 2], Evictable);
    assert_eq!(rig.add_address("ch.", "ns.", 3, 900), Err(Refusal::Full));
    assert_eq!(
        rig.add_server("ch.", "other.", 900, Pinned),
        Err(Refusal::Full)
    );
    assert_eq!(rig.add_address("ch.", "ns.", 2, 950), Ok(AlreadyPresent));
    assert_eq!(rig.ports_of("ch."), [1, 2]);
}

#[test]
fn reaping_takes_a_name_with_its_addresses_but_not_the_reverse() {
    let rig = rig(|_| {});
    for (server, name_expiry, address_expiry) in [("a.", 110, 900), ("b.", 200, 110)] {
        rig.add_server("ch.", server, name_expiry, Pinned).unwrap();
        rig.add_address("ch.", server, 1, address_expiry).unwrap();
    }
    rig.at(110).redirects.reap();
    assert_eq!(
        (rig.redirects.names(&global("ch.")), rig.redirects.len()),
        (vec![name("b.")], 1)
    );
    rig.at(200).redirects.reap();
    rig.assert_nothing_is_retained();
}

#[test]
fn the_closest_enclosing_zone_with_an_address_wins() {
    let rig = rig(|_| {});
    let closest = |about| {
        let redirect = rig.closest_redirect(&name(about), &Context::GLOBAL);
        redirect.map(|redirect| (redirect.zone, redirect.addresses))
    };
    assert_eq!(closest("ch."), None);
    add_zone(&rig, ".", &[1], Pinned);
    add_zone(&rig, "ch.", &[2], Evictable);
    add_zone(&rig, "ethz.ch.", &[], Evictable);
    for about in ["www.ethz.ch.", "ch."] {
        assert_eq!(closest(about), Some((name("ch."), vec![peer(2)])));
    }
    assert_eq!(closest("rich."), Some((Name::ROOT, vec![peer(1)])));
}
