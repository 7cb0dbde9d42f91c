//! Sampling by key.

use crate::support::{lines, replay, words};

#[test]
fn a_sample_estimates_the_whole_and_says_so() {
    let options = "--workload flood --requests 100000 --capacity 2MiB --json";
    let whole = replay(&words(options), "").rows();
    let sampled = replay(&words(&format!("{options} --sample-rate 25%")), "").rows();
    for (whole, sampled) in whole.iter().zip(&sampled) {
        assert_eq!(sampled["requests"], 100_000);
        assert_eq!(sampled["sample_rate"], 0.25);
        for path in [
            "/hit_ratio",
            "/byte_hit_ratio",
            "/authorities/0/hit_ratio",
            "/authorities/0/cache_share",
        ] {
            let [whole, sampled] =
                [whole, sampled].map(|row| row.pointer(path).unwrap().as_f64().unwrap());
            assert!(
                (whole - sampled).abs() < 0.03,
                "{path}: {whole} and {sampled}"
            );
        }
    }
    let run = replay(
        &words("- --sample-rate 10% --capacity 100,100k"),
        lines(0..1000),
    );
    assert!(
        run.stdout.contains("A sample of 10.00% of the keys"),
        "{}",
        run.stdout
    );
    run.assert_notes(&["Up to a capacity of 100, ", "rough"]);
}

#[test]
fn a_hot_key_does_not_sway_the_estimate_whether_it_is_sampled_or_not() {
    for hot in 0..4 {
        let log = lines((0..20_000).flat_map(|n| [hot, 100 + n]));
        let rows = replay(&words("- --json --sample-rate 50% --capacity 1m"), log).rows();
        assert!(
            (rows[0]["hit_ratio"].as_f64().unwrap() - 0.5).abs() < 0.01,
            "{}",
            rows[0]
        );
    }
}

#[test]
fn a_small_log_is_replayed_whole() {
    let run = replay(
        &words("- --json --sample --capacity 100"),
        lines((0..300).map(|n| n % 100)),
    );
    assert_eq!(run.numbers("hits"), [200]);
    assert_eq!(run.rows()[0]["sample_rate"], 1.0);
}

#[test]
fn a_sample_shrinks_as_the_keys_grow_and_keeps_each_request_s_time_and_authority() {
    // Each key comes twice: at once if it is even, and after its TTL if it is odd. The first half
    // have an authority each, and the rest share one.
    let pair = |key: u64| {
        let (owner, time) = (key.min(475_000), 10 * key);
        format!(
            "{key},{time},{owner}\n{key},{},{owner}\n",
            time + 5 * (key % 2)
        )
    };
    let log: String = (0..950_000).map(pair).collect();
    let options = "- --json --sample --column 1 --time 2 --ttl 2s --authority 3 --capacity 1k";
    let run = replay(&words(options), log);
    let row = &run.rows()[0];
    assert_eq!(row["sample_rate"], 0.75);
    for (found, exact) in run
        .outcomes()
        .into_iter()
        .zip([475_000, 950_000, 475_000, 0, 0])
    {
        assert!(found.abs_diff(exact) < 5_000, "{found} for {exact}");
    }
    let largest = &row["authorities"][0];
    assert_eq!(
        (&largest["name"], &largest["request_share"]),
        (&"475000".into(), &0.5.into())
    );
    assert!(
        (largest["hit_ratio"].as_f64().unwrap() - 0.25).abs() < 0.01,
        "{largest}"
    );
}
