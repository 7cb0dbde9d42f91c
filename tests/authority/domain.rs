//! Registrable domains.

use rainbarrel::authority::RegistrableDomain;
use rainbarrel::{Cache, OverCeiling, Quota};

#[track_caller]
fn check(cases: &[(&str, &str)]) {
    for (name, domain) in cases {
        assert_eq!(RegistrableDomain::of(name).as_str(), *domain, "{name}");
    }
}

#[test]
fn case_and_the_last_dot_do_not_matter() {
    check(&[
        ("example.com", "example.com"),
        ("a.example.com.", "example.com"),
        ("wWw.ExAmPlE.cOm", "example.com"),
        ("WWW.BANK.CO.UK.", "bank.co.uk"),
        ("www.ZÜRICH.ch.", "zürich.ch"),
    ]);
}

#[test]
fn the_public_suffix_decides_how_many_labels_count() {
    check(&[
        ("www.bank.co.uk", "bank.co.uk"),
        ("a.alice.github.io", "alice.github.io"),
        // The list has `*.ck` and the exception `!www.ck`.
        ("a.b.c.ck", "b.c.ck"),
        ("a.www.ck", "www.ck"),
        ("a.b.公司.cn", "b.公司.cn"),
        ("a.b.xn--55qx5d.cn", "b.xn--55qx5d.cn"),
        ("_ldap._tcp.corp.unlisted", "corp.unlisted"),
    ]);
}

#[test]
fn a_name_without_a_registrable_domain_is_its_own_authority() {
    check(&[
        ("COM.", "com"),
        ("co.uk", "co.uk"),
        ("localhost", "localhost"),
        ("192.0.2.1", "192.0.2.1"),
        ("2001:DB8::1", "2001:db8::1"),
        (".", ""),
        ("", ""),
    ]);
}

#[test]
fn any_text_gives_a_short_suffix_of_itself() {
    let pieces = [".", "..", "a", "B", "ü", "🌧", "co", "uk", "ck", "7", "\n"];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5_000 {
        let length = [random.usize(..6), random.usize(..300)][random.usize(..2)];
        let name: String = (0..length).map(|_| pieces[random.usize(..11)]).collect();
        let domain = RegistrableDomain::of(&name);
        let whole = name.trim_end_matches('.').to_lowercase();
        assert!(whole.ends_with(domain.as_str()), "{name:?}");
        assert!(domain.as_str().len() <= 253, "{name:?}");
        assert!(!format!("{domain:?}").contains('\n'));
    }
    check(&[(&format!("{}.Example.com", "X".repeat(999)), "example.com")]);
}

#[test]
fn a_flood_in_any_spelling_evicts_no_neighbour() {
    let cache = Cache::builder()
        .max_capacity(1_000)
        .authority(|name: &String, _: &()| RegistrableDomain::of(name))
        .default_quota(Quota::new().ceiling(10, OverCeiling::EvictOwn))
        .build();
    let neighbours = ["www.bank.co.uk", "a.example.com."];
    for name in neighbours {
        cache.insert(name.to_owned(), ());
    }
    for n in 0..2_000 {
        for zone in ["flood.co.uk", "FLOOD.co.uk.", "flood.com.", "Flood.Com"] {
            cache.insert(format!("{n}.{zone}"), ());
        }
    }
    assert!(neighbours.iter().all(|name| cache.contains_key(*name)));
    assert_eq!(cache.entry_count(), 22);
}
