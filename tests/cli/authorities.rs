//! Who fills the cache, and what a quota does about it.

use serde_json::Value;

use crate::support::{read, replay, words};

/// Each authority's name and share of the requests.
#[track_caller]
fn shares(options: &str, log: &str) -> Vec<String> {
    let rows = read(&words(options), log).rows();
    let share = |one: &Value| format!("{} {}", one["name"].as_str().unwrap(), one["request_share"]);
    rows[0]["authorities"]
        .as_array()
        .unwrap()
        .iter()
        .map(share)
        .collect()
}

#[test]
fn an_authority_is_a_column_a_domain_or_a_prefix() {
    let table = "url,from,team\n\
        https://A.Bank.co.uk:8443/x,192.0.2.1:80,red\n\
        b.bank.co.uk.,::ffff:192.0.2.1,red\n\
        bank.co.uk,[2001:db8:0:1::5]:443,red\n\
        shop.co.uk,192.0.2.9,\n";
    let of = |rule: &str| shares(&format!("--column url --authority {rule}"), table);
    assert_eq!(of("team"), ["red 0.75", "(none) 0.25"]);
    assert_eq!(of("column:3"), of("team"));
    assert_eq!(of("domain"), ["bank.co.uk 0.75", "shop.co.uk 0.25"]);
    assert_eq!(
        of("ip:from"),
        [
            "192.0.2.1/32 0.5",
            "2001:db8:0:1::/64 0.25",
            "192.0.2.9/32 0.25"
        ]
    );
    assert_eq!(
        of("ip/24/32:from"),
        ["192.0.2.0/24 0.75", "2001:db8::/32 0.25"]
    );
    read(&words("--column url --authority ip"), table).assert_notes(&["line 2", "no IP address"]);
}

#[test]
fn a_format_knows_its_names_and_clients() {
    let log = "client 192.0.2.1#53: query: a.b.test IN A +\n";
    assert_eq!(
        shares("--format bind --authority domain", log),
        ["b.test 1.0"]
    );
    assert_eq!(
        shares("--format bind --authority ip", log),
        ["192.0.2.1/32 1.0"]
    );
    assert_eq!(shares("--authority domain", "a.b.test\n"), ["b.test 1.0"]);
}

#[test]
fn small_authorities_are_summed_and_a_heavy_one_is_named() {
    let mut table: String = (0..99).map(|n| format!("{n},t{},1\n", n % 33)).collect();
    table += "big,hoarder,5000\n";
    let shares = shares("--column 1 --authority 2 --size 3", &table);
    assert_eq!(shares.len(), 11);
    assert_eq!(
        [&shares[0], &shares[10]],
        ["hoarder 0.01", "(all others) 0.72"]
    );
}

/// A tenant with 20 keys, and between its rounds another that asks for 200 new keys twice each.
fn flood() -> String {
    let round = |round: u32| {
        let quiet = (0..20).map(|key| format!("q{key},quiet\n"));
        quiet.chain((0..400).map(move |key| format!("n{round}-{},noisy\n", key / 2)))
    };
    (0..20).flat_map(round).collect()
}

#[test]
fn a_ceiling_is_compared_with_no_quota() {
    for ceiling in ["30%", "30"] {
        let options = format!(
            "- --json --column 1 --authority 2 --capacity 100 --policy clock --ceiling {ceiling}"
        );
        let rows = replay(&words(&options), flood()).rows();
        let with = |quota: &str| rows.iter().find(|row| row["quota"] == quota).unwrap();
        let figure = |quota, index: usize, name: &str| {
            with(quota)["authorities"][index][name].as_f64().unwrap()
        };
        assert_eq!(with("ceiling")["ceiling"], 30);
        assert_eq!(with("none")["authorities"][0]["name"], "noisy");
        assert!(figure("none", 0, "cache_share") > 0.8 && figure("none", 1, "hit_ratio") < 0.5);
        assert!((figure("ceiling", 0, "cache_share") - 0.6).abs() < 0.01);
        assert_eq!(figure("ceiling", 1, "hit_ratio"), 0.95);
    }
}

#[test]
fn fair_shares_are_compared_with_no_quota_unasked() {
    let options = "- --json --column 1 --authority 2 --capacity 100 --policy lru";
    let rows = replay(&words(options), flood()).rows();
    let quotas: Vec<_> = rows.iter().map(|row| &row["quota"]).collect();
    assert_eq!(quotas, ["none", "fair-shares"]);
    let quiet = |row: usize| rows[row]["authorities"][1]["hit_ratio"].as_f64().unwrap();
    assert!(quiet(0) == 0.0 && quiet(1) > 0.9, "{rows:?}");
}

#[test]
fn the_table_shows_each_authority_and_keeps_its_name_as_text() {
    let log = flood().replace("noisy", "\x1b[2J\u{202e}noisy");
    let run = replay(
        &words("- --column 1 --authority 2 --capacity 100 --ceiling 30%"),
        log,
    );
    let quiet = run
        .stdout
        .lines()
        .find(|line| line.starts_with("quiet"))
        .unwrap();
    assert_eq!(words(quiet)[1], "4.76%");
    assert_eq!(words(quiet)[5], "95.00%");
    assert!(run.stdout.contains("noisy") && !run.stdout.contains(['\x1b', '\u{202e}']));
}
