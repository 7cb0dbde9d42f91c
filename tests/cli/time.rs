//! The log's clock, and TTLs.

use crate::support::{Run, read, words};

/// One key at these times, with a TTL of 90 seconds.
fn at<T: std::fmt::Display>(times: impl IntoIterator<Item = T>, options: &[&str]) -> Run {
    let table: String = times
        .into_iter()
        .map(|time| format!("k\t{time}\n"))
        .collect();
    let fixed = words("--column 1 --time 2 --ttl 90s --delimiter tab");
    read(&[&fixed, options].concat(), table)
}

#[test]
fn an_entry_lives_from_its_insert_and_not_from_its_last_read() {
    assert_eq!(
        at(["0", "60", "89.999", "90", "179", "180"], &[]).outcomes(),
        [3, 1, 2, 0, 0]
    );
}

#[test]
fn the_usual_spellings_are_understood() {
    // The question mark is the minute.
    for spelling in [
        "2026-03-15T10:0?:00Z",
        "2026-03-15t10:0?:00.123456789+05:30",
        "2026-03-15 10:0?:00,123",
        "2026-03-15 10:0?:00 +0000 UTC",
        "2026/03/15 10:0?",
        "20260315T100?00Z",
        "[15/Mar/2026:10:0?:00 -0700]",
        "15-Mar-2026 10:0?:00.000",
        "Sun, 15 Mar 2026 10:0?:00 GMT",
        "March 15, 2026 10:0?:00 PM",
        "Mar 15 10:0?:00",
        "5.3.2026 10:0?:00",
        "15/03/2026 10:0?:00",
        "3/15/2026 1:0? AM",
    ] {
        let times = ["0", "1", "2"].map(|minute| spelling.replace('?', minute));
        assert_eq!(at(times, &[]).outcomes(), [1, 1, 1, 0, 0], "{spelling}");
    }
    for zeros in ["", ".5", ",5", "000", "000000", "000000000"] {
        let times = [0, 60, 120].map(|second| format!("{}{zeros}", 1_772_704_800 + second));
        assert_eq!(at(times, &[]).outcomes(), [1, 1, 1, 0, 0], "{zeros}");
    }
}

#[test]
fn a_minute_passes_across_zones_months_and_years() {
    for times in [
        [
            "2026-03-29T01:59:30+01:00",
            "2026-03-29T03:00:30+02:00",
            "2026-03-28T19:31:30-0530",
        ],
        ["Feb 28 23:59:30", "Mar  1 00:00:30", "Mar  1 00:01:30"],
        ["Feb 29 23:59:30", "Mar  1 00:00:30", "Mar  1 00:01:30"],
        ["Dec 31 23:59:30", "Jan  1 00:00:30", "Jan  1 00:01:30"],
        [
            "31/01/2026 23:59:30",
            "01/02/2026 00:00:30",
            "01/02/2026 00:01:30",
        ],
    ] {
        assert_eq!(at(times, &[]).outcomes(), [1, 1, 1, 0, 0], "{times:?}");
    }
    let straggler = ["Jan  1 00:00:00", "Dec 31 23:59:59", "Jan  1 00:00:01"];
    assert_eq!(at(straggler, &[]).outcomes(), [2, 1, 0, 0, 0]);
}

#[test]
fn an_ambiguous_time_is_refused_until_its_format_is_given() {
    let dates = ["01/02/2026 23:59:30", "02/02/2026 00:00:30"];
    at(dates, &[]).assert_fails(&["line 1", "01/02/2026", "ambiguous", "--time-format"]);
    assert_eq!(
        at(dates, &["--time-format", "%d/%m/%Y %T"]).numbers("hits"),
        [1]
    );
    assert_eq!(
        at(dates, &["--time-format", "%m/%d/%Y %T"]).numbers("hits"),
        [0]
    );
    for time in [
        "20260315",
        "46096.25",
        "20260315100000",
        "1,234",
        "01.02.26 10:00",
        "10:00:00",
        "soon",
        "",
    ] {
        at([time], &[]).assert_fails(&["line 1", "--time-format"]);
    }
    assert_eq!(
        at(
            [46_096.25, 46_096.251, 46_096.252],
            &["--time-format", "days"]
        )
        .numbers("hits"),
        [1]
    );
    assert_eq!(
        at([0, 89_000, 90_000], &["--time-format", "ms"]).numbers("hits"),
        [1]
    );
}

#[test]
fn the_date_and_the_time_may_be_two_columns() {
    let log = "#Fields: date time uri\n2026-03-15\t23:59:30\t/\n2026-03-16\t00:00:00\t/\n2026-03-17\t00:00:00\t/\n";
    let run = read(&words("--column uri --time date,time --ttl 1m"), log);
    assert_eq!(run.outcomes(), [1, 1, 1, 0, 0]);
}

#[test]
fn slight_disorder_is_fine_and_a_wrong_order_is_refused() {
    assert_eq!(at([10, 5, 99, 101, 98], &[]).outcomes(), [3, 1, 1, 0, 0]);
    let one_straggler = at((1000..1020).chain([1]), &[]);
    assert_eq!(one_straggler.numbers("hits"), [20]);
    one_straggler.assert_notes(&["out of order", "line 21"]);
    at([40, 30, 20, 10], &[]).assert_fails(&["backwards"]);
    at([0, 1_000_000, 1, 2, 3], &[]).assert_fails(&["line 3", "sort the lines"]);
}

#[test]
fn each_row_may_have_its_own_ttl() {
    let options = words("--column key --time t --ttl ttl");
    let rows = |time| format!("{time},a,10\n{time},b,5m\n{time},c,0\n{time},d,-1\n{time},e,\n");
    let run = read(&options, format!("t,key,ttl\n{}{}", rows(0), rows(60)));
    assert_eq!(run.outcomes(), [3, 5, 2, 0, 0]);
    run.assert_notes(&["never expire: 1"]);
    read(&options, "t,key,ttl\n0,a,3.600\n").assert_fails(&["line 2", "3.600"]);
}

#[test]
fn a_miss_is_evicted_only_if_more_room_would_have_helped() {
    let options = "- --json --column 2 --time 1 --ttl 1m --capacity 0 --threads 4";
    let run = crate::support::replay(&words(options), "0,a\n1,a\n100,a\n");
    assert_eq!(run.outcomes(), [0, 1, 1, 0, 1]);
    assert_eq!(run.numbers("threads"), [1]);
    run.assert_notes(&["one thread"]);
}
