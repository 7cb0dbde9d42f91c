//! Names, times, peers and the other types that the caches share.

use std::collections::HashSet;

use rainbarrel::rains::*;

use crate::sections::{name, window};

#[test]
fn a_token_is_sixteen_opaque_bytes() {
    let mut last_bit = [0; 16];
    last_bit[15] = 1;
    assert_ne!(Token([0; 16]), Token(last_bit));
    assert_eq!(format!("{:?}", Token(last_bit)), format!("{:032}", 1));
}

#[test]
fn known_algorithms_have_key_lengths() {
    let lengths = [0, 1, 2, 3, u64::MAX].map(|id| Algorithm(id).key_len());
    assert_eq!(lengths, [None, Some(32), Some(57), None, None]);
}

#[test]
fn windows_are_half_open() {
    let valid = [9, 10, 19, 20].map(|now| window(10, 20).contains(UnixTime(now)));
    assert_eq!(valid, [false, true, true, false]);
    assert!(window(10, 20).overlaps(window(19, 30)));
    assert!(!window(10, 20).overlaps(window(20, 30)));
    assert!(window(15, 15).is_empty() && !window(10, 20).overlaps(window(15, 15)));
}

#[test]
fn malformed_names_are_rejected_not_repaired() {
    for text in [".", "ch.", "zürich.ch."] {
        assert_eq!(name(text).as_str(), text);
    }
    for text in ["", "ch", "ethz.ch"] {
        assert_eq!(Name::new(text), Err(NameError::MissingFinalDot));
    }
    for text in ["..", ".ch.", "a..ch.", "ch.."] {
        assert_eq!(Name::new(text), Err(NameError::EmptyLabel));
    }
    let longest = "a".repeat(Name::MAX_LEN - 1) + ".";
    assert_eq!(Name::new(&format!("a{longest}")), Err(NameError::TooLong));
    let below = Subject::new("a").unwrap().in_zone(&name(&longest));
    assert_eq!(below, Err(NameError::TooLong));
}

#[test]
fn names_compare_by_bytes_and_nest_by_labels() {
    assert_ne!(name("CH."), name("ch."));
    assert!(name("Z.") < name("a.") && name("aa.") < name("b.") && name("z.") < name("ä."));
    for zone in ["ethz.ch.", "ch.", "."] {
        assert!(name("ethz.ch.").is_within(&name(zone)));
    }
    for zone in ["z.ch.", "h.", "www.ethz.ch."] {
        assert!(!name("ethz.ch.").is_within(&name(zone)));
    }
    let ancestors: Vec<_> = name("a.b.").ancestors().collect();
    assert_eq!(ancestors, ["a.b.", "b.", "."].map(name));
}

#[test]
fn a_full_name_joins_subject_and_zone() {
    for (subject, zone, full) in [
        ("www", "ethz.ch.", "www.ethz.ch."),
        ("www.ethz", "ch.", "www.ethz.ch."),
        ("ch", ".", "ch."),
        ("@", "ch.", "ch."),
        ("@", ".", "."),
    ] {
        let subject = Subject::new(subject).unwrap();
        assert_eq!(subject.in_zone(&name(zone)), Ok(name(full)));
    }
    for text in ["", ".", "www.", "a..b"] {
        assert_eq!(Subject::new(text), Err(NameError::EmptyLabel));
    }
}

#[test]
fn only_a_query_may_leave_the_context_empty() {
    assert_eq!(".".parse(), Ok(Context::GLOBAL));
    assert!(Context::new("staff.cx--example.ch.").is_ok());
    assert_eq!(Context::new(""), Err(NameError::MissingFinalDot));
    assert_eq!("".parse(), Ok(QueryContext::ANY));
    assert!("staff".parse::<QueryContext>().is_err());
}

#[test]
fn transport_and_port_tell_peers_apart() {
    let address = "192.0.2.1:55553".parse().unwrap();
    let isd_as = 0x0001_ff00_0000_0110;
    let scion = Peer::new(Transport::Scion { isd_as }, address);
    let other_port = Peer::tls("192.0.2.1:1".parse().unwrap());
    let peers = HashSet::from([Peer::tls(address), Peer::tls(address), scion, other_port]);
    assert_eq!(peers.len(), 3);
    assert_eq!(scion.to_string(), "scion:1-ff00:0:110,192.0.2.1:55553");
}

#[test]
fn types_and_notifications_have_their_wire_numbers() {
    let all: TypeSet = (0..100).filter_map(ObjectType::from_code).collect();
    assert!(all.iter().map(ObjectType::code).eq(1..=14));
    assert_eq!(
        format!("{all:?}"),
        "{Name, Ipv6, Ipv4, Redirection, Delegation, Nameset, Certificate, Service, \
         Registrar, Registrant, InfraKey, ExtraKey, NextKey, ScionAddress}"
    );
    assert_eq!(Notification::SendFullCapabilities.code(), 399);
    assert_eq!(Notification::Inconsistent.code(), 403);
    assert_eq!(Notification::NoAssertionAvailable.code(), 504);
}

#[test]
fn the_cheap_clock_tells_the_systems_second() {
    let exact = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (before, now, after) = (exact(), UnixTime::now(), exact());
    // A virtual machine that was paused can be late with its tick.
    assert!((before - 1..=after).contains(&now.0));
}
