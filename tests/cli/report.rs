//! The page that `--report` writes.

use std::fs;

use crate::support::{replay, words};

#[track_caller]
fn page(options: &str, log: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("report.html");
    let run = replay(
        &[&words(options)[..], &["--report", path.to_str().unwrap()]].concat(),
        log,
    );
    assert_eq!(run.code, Some(0), "{}", run.stderr);
    let page = fs::read_to_string(path).unwrap();
    assert!(!page.contains("NaN") && !page.contains("inf%"));
    page
}

#[test]
fn the_flood_workload_shows_everything_with_no_file() {
    let page = page("--workload flood --requests 6000 --target 25%", "");
    for part in [
        "To reach 25%",
        "::builder()",
        "Bytes that hit, by capacity",
        "Minutes since the first request",
        "Why requests miss",
        "flood.example",
        "ceiling 10%",
        "fair shares",
    ] {
        assert!(page.contains(part), "{part}");
    }
    assert_eq!(page.matches("<svg").count(), 3);
}

#[test]
fn text_from_the_log_stays_text_and_nothing_is_fetched() {
    let hostile = "</td></svg><script src=//x></script><img src=x onerror=alert(1)>&amp;";
    let page = page(
        "- --column 1 --authority 2 --delimiter ,",
        &format!("{hostile},{hostile}\n"),
    );
    assert!(
        page.matches("&lt;script src=//x&gt;").count() >= 2,
        "in the table and in a note"
    );
    assert!(page.contains("&amp;amp;"));
    for markup in ["<script", "<img", "<link", "href=", "url(", "@import"] {
        assert!(!page.contains(markup), "{markup}");
    }
}

#[test]
fn a_list_of_keys_gets_a_page_with_code_too() {
    for (options, log) in [("-", "a\nb\na\n"), ("- --capacity 0 --target 99%", "a\n")] {
        let page = page(options, log);
        assert!(page.contains("Requests so far") && page.contains(".max_capacity("));
        assert!(!page.contains("Byte hit ratio") && !page.contains("authorities"));
    }
}
