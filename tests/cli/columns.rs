//! One column of a table or a log.

use std::fs;

use crate::support::{counts, gzip, read, replay, words};

/// Three requests in the column `name`, one of them a repeat. No other column repeats.
const TABLE: &str = "time,name,size\n1,a.ch.,10\n2,b.ch.,20\n3,a.ch.,30\n";
const BY_NAME: &[&str] = &["--column", "name"];
const SECOND: &[&str] = &["--column", "2"];

#[test]
fn the_delimiter_is_found() {
    for delimiter in [",", ", ", ";", "\t", "|", " ", "   "] {
        let table = TABLE.replace(',', delimiter);
        assert_eq!(counts(BY_NAME, &table), (3, 1), "{delimiter:?}");
        assert_eq!(
            counts(&["--column", "2", "--header"], &table),
            (3, 1),
            "{delimiter:?}"
        );
        assert_eq!(counts(SECOND, &table), (4, 1), "{delimiter:?}");
    }
}

#[test]
fn a_guess_is_told_and_can_be_overruled() {
    let log = "12:00:00,1 a\n12:00:00,2 a\n";
    let guessed = read(SECOND, log);
    assert!(
        guessed.stderr.contains("commas") && guessed.stderr.contains("\"1 a\""),
        "{}",
        guessed.stderr
    );
    assert_eq!(
        counts(&["--column", "2", "--delimiter", "whitespace"], log),
        (2, 1)
    );
}

#[test]
fn spreadsheet_habits_read_like_a_clean_table() {
    let variants = [
        format!("\u{feff}{}", TABLE.replace('\n', "\r\n")),
        format!("Queries by name\n\n{TABLE}"),
        format!("# by name\n{TABLE}# the end\n"),
        format!("sep=;\n{}", TABLE.replace(',', ";")),
        format!("{TABLE},,\n,,\n"),
        format!("{TABLE}time,name,size\n"),
        TABLE.replace("name", " Name "),
        TABLE.replacen("a.ch.", "\"a.ch.\"", 1),
        TABLE.replace(',', "\t").replacen("a.ch.", "\"a.ch.\"", 1),
        TABLE.replace(',', ";").replace("0\n", ",5\n"),
    ];
    for table in variants {
        assert_eq!(counts(BY_NAME, &table), (3, 1), "{table:?}");
    }
    assert_eq!(counts(SECOND, "sep=;\n1,5;a\n2,5;a\n"), (2, 1));
}

#[test]
fn quotes_hide_delimiters_and_line_breaks() {
    let table = "\"x,y\",a\n\"two\nlines\",a\n\"\"\"\",\"b,\"\"c\"\n4,\"b,\"\"c\"\n5,\"b,\"\"d\"\n";
    assert_eq!(counts(SECOND, table), (5, 2));
}

#[test]
fn quotes_between_tabs_count_only_where_the_row_needs_them() {
    let saved = "n\tname\tsize\n1\t\"a\nb\"\t1\n\"2\t2\"\tc\t2\n3\tc\t3\n";
    assert_eq!(counts(BY_NAME, saved), (3, 1));
    let logged = "1\t\"a\t1\n2\t\"b\" c\t2\n3\t\"a\t3\n";
    assert_eq!(counts(SECOND, logged), (3, 1));
}

#[test]
fn a_web_server_log_splits_as_in_awk() {
    let line = |path, agent| {
        format!(
            "192.0.2.1 - - [01/Jan/2026:00:00:00 +0000] \"GET {path} HTTP/1.1\" 200 5 \"-\" \"{agent}\"\n"
        )
    };
    let browser = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko)";
    let log = [
        line("/a", browser),
        line("/b", browser),
        line("/a", browser),
        line("/b", "curl"),
    ]
    .concat();
    assert_eq!(counts(&["--column", "7"], log), (4, 2));
}

#[test]
fn a_zeek_log_has_its_header_in_a_comment() {
    let log = "#separator \\x09\n#fields\tts\tquery\tid\n#types\ttime\tstring\tcount\n1\ta\t1\n2\ta\t2\n#close\t2026\n";
    assert_eq!(counts(&["--column", "query"], log), (2, 1));
    assert_eq!(counts(SECOND, log), (2, 1));
}

#[test]
fn a_key_may_start_with_a_hash() {
    assert_eq!(
        counts(&["--column", "tag"], "tag,n\n#rain,1\n#rain,2\n"),
        (2, 1)
    );
}

#[test]
fn rows_without_a_key_are_counted_aloud() {
    let run = read(SECOND, "1,a\n2,\n3,a\n");
    assert_eq!(run.numbers("requests"), [2]);
    assert!(run.stderr.contains("column is empty: 1"), "{}", run.stderr);
    read(SECOND, "1,\n2,\n").assert_fails(&["empty in every row"]);
}

#[test]
fn a_damaged_table_is_refused_by_line() {
    read(SECOND, "1,a\n2\n3,a\n").assert_fails(&["line 2", "no column 2"]);
    read(SECOND, "1,a\n2,\"b\n3,c\n").assert_fails(&["line 2", "not closed"]);
    read(SECOND, "1,a\n2,\"b\"c\n3,a\n").assert_fails(&["line 2", "closing quote"]);
    read(BY_NAME, &TABLE[..TABLE.len() - 6]).assert_fails(&["line 4", "cut off"]);
    read(&["--column", "zone"], TABLE).assert_fails(&["\"zone\"", "time,name,size"]);
    read(BY_NAME, "name,name\na,b\n").assert_fails(&["several columns"]);
    read(BY_NAME, "time,name\n").assert_fails(&["empty"]);
}

#[test]
fn several_columns_make_one_key() {
    let table = "name,type,n\na,A,1\na,AAAA,2\na,A,3\naA,,4\n,,5\n";
    assert_eq!(counts(&words("--column name,type"), table), (4, 1));
    assert_eq!(counts(&words("--column 1,2 --header"), table), (4, 1));
    assert_eq!(counts(&words("--column name,2"), table), (4, 1));
    read(&words("--column name,kind"), table).assert_fails(&["\"kind\"", "\"type\""]);
}

#[test]
fn a_name_may_have_a_comma() {
    for table in ["\"a,b\",n\nx,1\nx,2\n", "a,b;n\nx;1\nx;2\n"] {
        assert_eq!(counts(&words("--column a,b"), table), (2, 1), "{table}");
    }
}

#[test]
fn rows_can_be_filtered() {
    let table = "path,status\n/a,200\n/a,404\n/a,206\n/api/x,200\n";
    for (filters, requests) in [
        ("--where status=200", 2),
        ("--where status=200,404", 3),
        ("--where status!=200", 2),
        ("--where status=2* --where path!=/api/*", 2),
    ] {
        let run = read(&words(&format!("--column path {filters}")), table);
        assert_eq!(run.numbers("requests"), [requests], "{filters}");
        assert_eq!(run.numbers("lines_left_out"), [4 - requests]);
    }
    read(&words("--column path --where status=500"), table).assert_fails(&["--where: 4"]);
}

#[test]
fn a_row_of_the_wrong_width_gets_a_warning() {
    let run = read(SECOND, "1,a,9\n2,b,c,9\n3,b,d,9\n");
    assert_eq!(run.numbers("requests"), [3]);
    run.assert_notes(&["line 2 has 4 columns, not 3", "rows: 2"]);
}

#[test]
fn files_are_read_in_order_each_with_its_own_header() {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = ["old.csv.gz", "new.csv"].map(|name| folder.path().join(name));
    fs::write(&old, gzip("time,key\n0,a\n1000,b\n")).unwrap();
    fs::write(&new, "key;time\nb;1001\na;1002\n").unwrap();
    let [old, new] = [&old, &new].map(|path| path.to_str().unwrap());
    let options = words("--json --capacity 10 --column key --time time --ttl 1m");
    let run = |files: [&str; 2]| replay(&[&files, &options[..]].concat(), "");
    assert_eq!(run([old, new]).outcomes(), [1, 2, 1, 0, 0]);
    run([new, old]).assert_fails(&["old.csv.gz: line 2", "oldest to the newest"]);
    run([old, "absent.csv"]).assert_fails(&["error: absent.csv"]);
}
