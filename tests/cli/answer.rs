//! `--target`, and the code that comes with its answer.

use serde_json::Value;

use crate::support::{lines, replay, words};

/// The lines that end the searches.
#[track_caller]
fn searches(options: &str, log: &str) -> Vec<Value> {
    let mut rows = replay(&words(&format!("- --json {options}")), log).rows();
    rows.retain(|row| row["target"].is_object());
    rows
}

#[test]
fn the_capacity_reaches_the_target_and_one_less_does_not() {
    let mut random = fastrand::Rng::with_seed(1);
    let log = lines((0..5_000).map(|_| 500f64.powf(random.f64()) as u64));
    let found = searches("--target 70% --policy scan-resistant,clock", &log);
    assert_eq!(found.len(), 2);
    for row in found {
        assert_eq!(row["target"]["reached"], true);
        let (capacity, policy) = (
            row["capacity"].as_u64().unwrap(),
            row["policy"].as_str().unwrap(),
        );
        let options = format!(
            "- --json --threads 1 --policy {policy} --capacity {},{capacity}",
            capacity - 1
        );
        let hits = replay(&words(&options), &log).numbers("hits");
        assert!(hits[0] < 3_500 && hits[1] >= 3_500, "{hits:?}");
    }
}

#[test]
fn the_search_goes_beyond_the_capacities_that_were_given() {
    let found = searches(
        "--column 1 --size 2 --capacity 1B --target 0.9",
        &"a,777\n".repeat(10),
    );
    assert_eq!(found[0]["capacity"], 777);
}

#[test]
fn a_target_out_of_reach_gets_what_caps_the_hit_ratio() {
    let (options, log) = (
        "--column 2 --time 1 --ttl 1m --target 90%",
        "0,a\n1,a\n100,a\n200,a\n",
    );
    let run = replay(&words(&format!("- {options}")), log);
    assert_eq!(run.code, Some(0));
    for part in [
        "No capacity reaches 90%",
        "is 25.00%",
        "25.00% are the first",
        "50.00% find it expired",
    ] {
        assert!(run.stdout.contains(part), "{}", run.stdout);
    }
    assert!(!run.stdout.contains("builder"));
    assert_eq!(searches(options, log)[0]["target"]["reached"], false);
}

#[test]
fn a_ceiling_may_put_the_target_out_of_reach() {
    let found = searches(
        "--column 1 --authority 2 --ceiling 1 --target 50%",
        "a,t\nb,t\na,t\nb,t\n",
    );
    let reached: Vec<_> = found.iter().map(|row| &row["target"]["reached"]).collect();
    assert_eq!(reached[..2], [true, false]);
}

/// Checks that the program prints this code, which the compiler checks in turn.
macro_rules! assert_code {
    ($options:literal, { $($code:tt)* }) => {{
        #[allow(unused_variables)]
        {
            $($code)*
        }
        let log = "t,name,size,ttl,ip\n0,a.test,1000,9,::1\n1,a.test,1000,9,::1\n";
        let found = searches(concat!("--column name --target 50% ", $options), log);
        let row = found.iter().find(|row| row["quota"] == "ceiling").or(found.last()).unwrap();
        assert_eq!(tokens(row["target"]["builder"].as_str().unwrap()), tokens(stringify!($($code)*)));
    }};
}

/// Without comments and whitespace.
fn tokens(code: &str) -> String {
    let lines = code.lines().map(|line| line.split("//").next().unwrap());
    lines.flat_map(str::split_whitespace).collect()
}

#[test]
#[rustfmt::skip]
fn the_code_compiles_and_has_the_settings() {
    assert_code!("", {
        use rainbarrel::Cache;
        struct Value {}
        let cache = Cache::<String, Value>::builder().max_capacity(1).build();
    });
    assert_code!("--size size --time t --ttl 5m --policy clock --authority domain --ceiling 2000B", {
        use rainbarrel::Cache;
        use rainbarrel::EvictionPolicy;
        use rainbarrel::authority::RegistrableDomain;
        use rainbarrel::{OverCeiling, Quota};
        use std::time::Duration;
        struct Value { bytes: u32, }
        let cache = Cache::<String, Value>::builder()
            .max_capacity(1_000)
            .weigher(|_, value| value.bytes.max(1))
            .time_to_live(Duration::from_secs(300))
            .eviction_policy(EvictionPolicy::Clock)
            .authority(|name, _| RegistrableDomain::of(name))
            .default_quota(Quota::new().ceiling(2_000, OverCeiling::EvictOwn))
            .build();
    });
    assert_code!("--time t --ttl ttl --authority ip/24 --ceiling 100%", {
        use rainbarrel::Cache;
        use rainbarrel::authority::IpPrefix;
        use rainbarrel::{OverCeiling, Quota};
        use std::net::IpAddr;
        use std::time::Duration;
        struct Value { ttl: Option<Duration>, client: IpAddr, }
        let cache = Cache::<String, Value>::builder()
            .max_capacity(1)
            .expire_after(|_, value| value.ttl)
            .authority(|_, value| IpPrefix::with_lengths(value.client, 24, 64))
            .default_quota(Quota::new().ceiling(1, OverCeiling::EvictOwn))
            .build();
    });
    assert_code!("--policy size-aware --authority domain", {
        use rainbarrel::Cache;
        use rainbarrel::EvictionPolicy;
        use rainbarrel::authority::RegistrableDomain;
        struct Value {}
        let cache = Cache::<String, Value>::builder()
            .max_capacity(1)
            .eviction_policy(EvictionPolicy::SizeAware)
            .authority(|name, _| RegistrableDomain::of(name))
            .fair_shares()
            .build();
    });
    assert_code!("--authority 5 --ceiling 7", {
        use rainbarrel::Cache;
        use rainbarrel::{OverCeiling, Quota};
        use std::sync::Arc;
        struct Value { owner: Arc<str>, }
        let cache = Cache::<String, Value>::builder()
            .max_capacity(1)
            .authority(|_, value| Arc::clone(&value.owner))
            .default_quota(Quota::new().ceiling(7, OverCeiling::EvictOwn))
            .build();
    });
}
