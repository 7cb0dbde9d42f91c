//! The capability cache.

use rainbarrel::rains::*;

use crate::rig::*;

fn list(urns: &[&str]) -> CapabilityList {
    CapabilityList::new(urns).unwrap()
}

#[test]
fn lists_sort_by_bytes_and_keep_duplicates_and_case() {
    let sorted = list(&["urn:b", "urn:aa", "urn:B", "urn:b"]);
    assert_eq!(sorted.urns(), ["urn:B", "urn:aa", "urn:b", "urn:b"]);
}

/// The first two hashes are those printed in draft-trammell-rains-protocol.
#[test]
fn the_hash_is_sha256_of_the_cbor() {
    let vectors: [(&[&str], &str); 6] = [
        (
            &[],
            "76be8b528d0075f7aae98d6fa57a6d3c83ae480a8469e668d7b0af968995ac71",
        ),
        (
            &["urn:x-rains:tlssrv"],
            "e5365a09be554ae55b855f15264dbc837b04f5831daeb321359e18cdabab5745",
        ),
        (
            &["urn:x-rains:nocapability"],
            "efa1ab5d8a9573c4976b25c667d93dd9a57a554cd9f275dd20fc3139f58ee3e8",
        ),
        (
            &["urn:b", "urn:aa"],
            "632353a37cd43d0df65440caaca482d43affe0d58dffb5f650de1c5da15cd38e",
        ),
        (
            &["urn:a", "urn:b"],
            "dda60ec8083f56818e6e23ba2609814d167c0ab5ca876abf0e2ed16a909dfed2",
        ),
        (
            &["urn:aurn:b"],
            "e3ebab37c478c6034719772587bceeb09283ede40e8fdbedb422684080f5ed2f",
        ),
    ];
    for (urns, hash) in vectors {
        assert_eq!(list(urns).hash().to_string(), hash);
        assert_eq!(hash.parse(), Ok(list(urns).hash()));
    }
    assert_eq!(
        list(&["urn:b", "urn:aa"]).to_cbor(),
        b"\x82\x66urn:aa\x65urn:b"
    );
}

#[test]
fn lengths_take_the_shortest_form() {
    let heads: [(usize, &[u8]); 4] = [
        (23, &[0x77]),
        (24, &[0x78, 24]),
        (255, &[0x78, 255]),
        (256, &[0x79, 1, 0]),
    ];
    for (length, head) in heads {
        let urn = "u".repeat(length);
        assert_eq!(
            list(&[&urn]).to_cbor(),
            [&[0x81], head, urn.as_bytes()].concat()
        );
    }
    assert_eq!(list(&[""; 256]).to_cbor()[..4], [0x99, 1, 0, 0x60]);
}

#[test]
fn oversized_lists_and_malformed_hashes_are_refused() {
    let endless = CapabilityList::new(std::iter::repeat("urn:a"));
    assert_eq!(endless, Err(CapabilityError::TooManyUrns));
    assert_eq!(
        CapabilityList::new(["u".repeat(1025)]),
        Err(CapabilityError::UrnTooLong)
    );
    for text in [
        String::new(),
        "0".repeat(63),
        "g".repeat(64),
        "é".repeat(32),
    ] {
        assert_eq!(
            text.parse::<CapabilityHash>(),
            Err(CapabilityError::NotAHash)
        );
    }
}

#[test]
fn lists_that_differ_in_order_share_one_allocation() {
    let cache = &rig(|_| {}).capabilities;
    assert_eq!(cache.get(&list(&["urn:a", "urn:b"]).hash()), None);
    let (first, added) = cache.insert(list(&["urn:b", "urn:a"])).unwrap();
    let (second, present) = cache.insert(list(&["urn:a", "urn:b"])).unwrap();
    assert_eq!((added, present, cache.len()), (Added, AlreadyPresent, 1));
    assert!(std::ptr::eq(first.urns(), second.urns()));
    assert!(std::ptr::eq(
        first.urns(),
        cache.get(&first.hash()).unwrap().urns()
    ));
}

#[test]
fn lists_never_expire_and_the_unused_one_is_evicted() {
    let rig = rig(|config| config.capability_lists = 3);
    let insert = |urn| rig.capabilities.insert(list(&[urn])).unwrap().0.hash();
    let is_held = |hash| rig.capabilities.get(&hash).is_some();
    let [a, b, c] = ["urn:a", "urn:b", "urn:c"].map(insert);
    let _ = rig.at(u64::MAX).maintain();
    assert!(is_held(a) && is_held(c));
    let d = insert("urn:d");
    assert_eq!([a, b, c, d].map(is_held), [true, false, true, true]);
    assert_eq!(rig.capabilities.len(), 3);
}

#[test]
fn the_victim_is_exactly_the_least_recently_used() {
    let new = |capacity| {
        let mut config = Config::default();
        config.capability_lists = capacity;
        CapabilityCache::new(&config).unwrap()
    };
    assert_lru(new, |cache, key| {
        let (_, inserted) = cache.insert(list(&[&format!("urn:{key}")])).unwrap();
        inserted == Inserted::AlreadyPresent
    });
}

#[test]
fn the_well_known_lists_and_our_own_take_no_capacity() {
    let rig = rig(|config| config.own_capabilities = vec!["urn:z".into(), "urn:y".into()]);
    assert_eq!(*rig.capabilities.own(), list(&["urn:y", "urn:z"]));
    for permanent in [
        list(&[]),
        list(&["urn:x-rains:tlssrv"]),
        list(&["urn:y", "urn:z"]),
    ] {
        assert_eq!(
            rig.capabilities.get(&permanent.hash()),
            Some(permanent.clone())
        );
        assert_eq!(
            rig.capabilities.insert(permanent).unwrap().1,
            AlreadyPresent
        );
    }
    assert!(rig.capabilities.is_empty());
}
