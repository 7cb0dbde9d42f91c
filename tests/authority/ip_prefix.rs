//! IP prefixes.

use rainbarrel::authority::IpPrefix;
use rainbarrel::{Cache, OverCeiling, Quota};
use std::net::{IpAddr, Ipv6Addr};

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn the_default_is_an_ipv4_address_or_an_ipv6_subnet() {
    for (text, prefix) in [
        ("192.0.2.77", "192.0.2.77/32"),
        ("::ffff:192.0.2.77", "192.0.2.77/32"),
        ("2001:db8:1:2:ffff:4:5:6", "2001:db8:1:2::/64"),
    ] {
        assert_eq!(IpPrefix::of(address(text)).to_string(), prefix);
    }
}

#[test]
fn each_family_has_its_own_length() {
    for (text, v4, v6, network, length) in [
        ("192.0.2.255", 25, 0, "192.0.2.128", 25),
        ("::ffff:192.0.2.255", 24, 48, "192.0.2.0", 24),
        ("192.0.2.255", 0, 48, "0.0.0.0", 0),
        ("192.0.2.255", 200, 48, "192.0.2.255", 32),
        ("2001:db8:1:2ff::1", 24, 56, "2001:db8:1:200::", 56),
        ("2001:db8::1", 24, 0, "::", 0),
        ("2001:db8::1", 24, 200, "2001:db8::1", 128),
    ] {
        let prefix = IpPrefix::with_lengths(address(text), v4, v6);
        assert_eq!(prefix.network(), address(network));
        assert_eq!(prefix.length(), length);
    }
}

#[test]
fn a_client_that_rotates_through_its_subnet_stays_under_one_ceiling() {
    let cache = Cache::builder()
        .max_capacity(100)
        .authority(|client: &IpAddr, _: &()| IpPrefix::of(*client))
        .default_quota(Quota::new().ceiling(10, OverCeiling::EvictOwn))
        .build();
    let mapped = (0..20).map(|host| address(&format!("::ffff:192.0.2.{host}")));
    let others: Vec<IpAddr> = mapped.chain([address("2001:db8:0:2::1")]).collect();
    for &client in &others {
        cache.insert(client, ());
    }
    for n in 0..5_000 {
        cache.insert(Ipv6Addr::new(0x2001, 0xdb8, 0, 1, n, 0, 0, n).into(), ());
    }
    assert!(others.iter().all(|client| cache.contains_key(client)));
    assert_eq!(cache.entry_count(), 31);
}
