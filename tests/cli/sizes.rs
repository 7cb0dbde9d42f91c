//! Capacities in bytes.

use crate::support::{Run, replay, words};

fn sized(options: &str, table: &str) -> Run {
    replay(
        &words(&format!(
            "- --json --column 1 --size 2 --delimiter ; {options}"
        )),
        table,
    )
}

#[test]
fn a_capacity_in_bytes_is_exact() {
    let run = sized("--capacity 1KB,1KiB,1023b,1.5MiB", "a;1024\na;1024\n");
    assert_eq!(run.numbers("capacity"), [1000, 1024, 1023, 3 << 19]);
    assert_eq!(run.numbers("hits"), [0, 1, 0, 1]);
    assert_eq!(run.rows()[0]["capacity_unit"], "bytes");
}

#[test]
fn the_byte_hit_ratio_weighs_each_request() {
    for capacity in ["1MiB", "10"] {
        let rows = sized(&format!("--capacity {capacity}"), "a;100\nb;800\na;100\n").rows();
        assert_eq!(rows[0]["hit_ratio"], 0.333333);
        assert_eq!(rows[0]["byte_hit_ratio"], 0.1);
    }
}

#[test]
fn a_bare_m_still_means_entries_and_says_so() {
    let run = sized("--capacity 512M", "a;1\n");
    assert_eq!(run.numbers("capacity"), [512_000_000]);
    assert_eq!(run.rows()[0]["capacity_unit"], "entries");
    run.assert_notes(&["512,000,000 entries", "512MiB"]);
}

#[test]
fn the_default_capacities_end_with_the_most_that_is_alive_at_once() {
    let run = sized(
        "--time 3 --ttl 10s",
        "a;300;0\nb;400;5\nc;500;12\nb;400;13\n",
    );
    assert_eq!(
        run.numbers("capacity"),
        [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 900]
    );
    assert_eq!(run.numbers("hits").last(), Some(&1));
}

#[test]
fn an_empty_entry_still_takes_room() {
    assert_eq!(sized("--capacity 0B", "a;0\na;0\n").numbers("hits"), [0]);
}

#[test]
fn a_missing_size_comes_from_the_same_key_or_the_mean() {
    let run = sized("", "a;-\na;1KiB\nb;3072.0\nb;3.072E+03\nc;\n");
    assert_eq!(run.numbers("capacity").last(), Some(&6144));
    run.assert_notes(&["take the mean: 1"]);
}

#[test]
fn an_unclear_size_is_refused() {
    for size in ["1,024", "1.024", "-5", "big", "2k"] {
        sized("", &format!("a;1\nb;{size}\n")).assert_fails(&["line 2", size]);
    }
    sized("", "a;\n").assert_fails(&["size column is empty"]);
    sized("", "a;99999999999\n").assert_notes(&["4 GiB"]);
}
