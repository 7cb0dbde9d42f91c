//! What a replay measures and prints.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::support::{command, lines, replay, words};

/// 100 keys, 20 times over.
fn cycle() -> String {
    lines((0..2000).map(|n| n % 100))
}

#[test]
fn each_capacity_gets_a_line() {
    let run = replay(
        &["-", "--json", "--threads", "1", "--capacity", "100,0,2k"],
        cycle(),
    );
    assert_eq!(run.numbers("capacity"), [100, 0, 2000]);
    assert_eq!(run.numbers("requests"), [2000; 3]);
    assert_eq!(run.numbers("hits"), [1900, 0, 1900]);
    assert!(run.numbers("ops_per_second").iter().all(|&speed| speed > 0));
}

#[test]
fn the_default_capacities_end_with_room_for_every_key() {
    let run = replay(&["-", "--json"], lines(0..700));
    assert_eq!(run.numbers("capacity"), [5, 10, 20, 50, 100, 200, 500, 700]);
    assert_eq!(replay(&["-", "--json"], "a\na\n").numbers("capacity"), [1]);
    let cores = std::thread::available_parallelism().unwrap().get();
    assert_eq!(run.numbers("threads")[0], cores as u64);
}

#[test]
fn the_table_gives_hit_ratio_and_misses() {
    let run = replay(&["-", "--threads", "1", "--capacity", "1000"], cycle());
    assert!(
        run.stdout
            .starts_with("standard input: 2,000 requests, 100 distinct keys\n"),
        "{}",
        run.stdout
    );
    let row: Vec<&str> = run
        .stdout
        .lines()
        .last()
        .unwrap()
        .split_whitespace()
        .collect();
    assert_eq!(row[..3], ["1,000", "95.00%", "100"]);
}

#[test]
fn what_scripts_read_keeps_its_shape() {
    let table = replay(&["-", "--threads", "1", "--capacity", "1000"], cycle()).stdout;
    let expected = "standard input: 2,000 requests, 100 distinct keys\n\
        No cache can hit more than 95.00%. Policy: scan-resistant. Threads: 1.\n\n    \
        capacity  hit ratio         misses     ops/second\n       \
        1,000     95.00%            100 ";
    assert_eq!(&table[..table.len() - 15], expected);

    let json = replay(
        &["-", "--json", "--threads", "1", "--capacity", "1000"],
        cycle(),
    )
    .stdout;
    let start =
        r#"{"capacity":1000,"requests":2000,"hits":1900,"hit_ratio":0.950000,"ops_per_second":"#;
    assert!(json.starts_with(start), "{json}");
    assert!(json.contains(r#","distinct_keys":100,"threads":1,"policy":"scan-resistant","#));
}

#[test]
fn lru_misses_a_whole_loop_that_is_one_key_too_long() {
    let args = words("- --json --threads 1 --policy lru --capacity 9,10");
    let hits = replay(&args, lines((0..100).map(|n| n % 10))).numbers("hits");
    assert_eq!(hits, [0, 90]);
}

#[test]
fn the_size_aware_policy_keeps_small_entries_that_lru_loses_to_large_ones() {
    let round = |round: u32| {
        let small = (0..20).map(|key| format!("s{key},10\n"));
        small.chain((0..3).map(move |key| format!("l{round}-{key},400\n")))
    };
    let log: String = (0..20).flat_map(round).collect();
    let args = words("- --json --column 1 --size 2 --capacity 1000B --policy lru,size-aware");
    let hits = replay(&args, log).numbers("hits");
    assert!(hits[0] == 0 && hits[1] > 350, "{hits:?}");
}

#[test]
fn policies_are_compared_in_one_run() {
    let hits = |policies| {
        let args = [
            "-",
            "--json",
            "--threads",
            "1",
            "--capacity",
            "50",
            "--policy",
            policies,
        ];
        replay(&args, lines((0..3000).map(|n| n * n % 211))).numbers("hits")
    };
    assert_eq!(
        hits("clock,scan-resistant"),
        [hits("clock"), hits("scan-resistant")].concat()
    );
    let table = replay(
        &["-", "--capacity", "50", "--policy", "clock,scan-resistant"],
        cycle(),
    );
    let policy = |line: &str| line.split_whitespace().nth(1).unwrap().to_owned();
    let last: Vec<_> = table.stdout.lines().rev().take(3).map(policy).collect();
    assert_eq!(last, ["scan-resistant", "clock", "policy"]);
}

#[test]
fn threads_share_the_requests_and_one_cache() {
    const THREADS: u64 = 7;
    let run = replay(
        &["-", "--json", "--threads", "7", "--capacity", "1k"],
        lines((0..20_003).map(|n| n % 100)),
    );
    assert_eq!(run.numbers("requests"), [20_003]);
    // Threads that ask for a new key at once may each miss it.
    let misses = 20_003 - run.numbers("hits")[0];
    assert!((100..=100 * THREADS).contains(&misses), "{misses}");
}

#[test]
fn the_default_policy_survives_scans_that_flush_clock() {
    let round = |n: u64| (0..100).chain(0..100).chain(1000 * (n + 1)..1000 * (n + 2));
    let trace = lines((0..10).flat_map(round));
    let hits = |policy: &[&str]| {
        replay(
            &[
                &["-", "--json", "--threads", "1", "--capacity", "200"],
                policy,
            ]
            .concat(),
            &trace,
        )
        .numbers("hits")[0]
    };
    let (default, clock) = (hits(&[]), hits(&["--policy", "clock"]));
    assert!(default > clock + 500, "{default} against {clock}");
}

#[test]
fn the_made_up_workload_follows_its_seed() {
    let outcome = |seed| {
        let args = [
            "--json",
            "--threads",
            "1",
            "--capacity",
            "100,5k",
            "--requests",
            "20000",
            "--seed",
            seed,
        ];
        let run = replay(&args, "");
        assert_eq!(run.numbers("requests"), [20_000; 2]);
        run.numbers("hits")
    };
    let hits = outcome("1");
    assert!(
        2_000 < hits[0] && hits[0] < hits[1] && hits[1] < 18_000,
        "{hits:?}"
    );
    assert_eq!(hits, outcome("1"));
    assert_ne!(hits, outcome("2"));
}

#[test]
#[cfg(unix)]
fn the_plot_has_a_point_for_each_capacity_and_keeps_names_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let (trace, plot) = (
        folder.path().join("<b>&.txt"),
        folder.path().join("curve.svg"),
    );
    fs::write(&trace, cycle()).unwrap();
    for (capacities, points) in [("1000,0,10", 3), ("1000", 1), ("1000,1000,900", 2)] {
        let args = [
            trace.to_str().unwrap(),
            "--threads",
            "1",
            "--capacity",
            capacities,
            "--plot",
            plot.to_str().unwrap(),
        ];
        assert_eq!(replay(&args, "").code, Some(0));
        let svg = fs::read_to_string(&plot).unwrap();
        assert_eq!(svg.matches("<circle").count(), points);
        assert!(svg.contains("<title>1,000: 5.00%</title>"), "{svg}");
        assert!(
            svg.contains("&lt;b&gt;&amp;.txt") && !svg.contains("<b>") && !svg.contains("NaN"),
            "{svg}"
        );
    }
}

#[test]
fn a_closed_output_ends_the_run_quietly_and_keeps_the_plot() {
    let folder = tempfile::tempdir().unwrap();
    let plot = folder.path().join("curve.svg");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut child = command(&["-", "--plot", plot.to_str().unwrap()])
        .stdout(writer)
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(cycle().as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(plot.is_file());
}

#[test]
fn a_long_read_shows_progress() {
    let mut child = command(&["-", "--capacity", "100"]).spawn().unwrap();
    let (mut input, errors) = (child.stdin.take().unwrap(), child.stderr.take().unwrap());
    let shown = &AtomicBool::new(false);
    let mut first_line = String::new();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let give_up = Instant::now() + Duration::from_secs(60);
            while !shown.load(Ordering::Relaxed) && Instant::now() < give_up {
                input.write_all(cycle().as_bytes()).unwrap();
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        BufReader::new(errors).read_line(&mut first_line).unwrap();
        shown.store(true, Ordering::Relaxed);
    });
    assert!(
        first_line.starts_with("reading standard input: "),
        "{first_line:?}"
    );
    assert!(child.wait_with_output().unwrap().status.success());
}
