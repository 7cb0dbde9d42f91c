//! One key a line, however the file was saved.

use crate::support::{counts, gzip, read, utf16, zstd};

/// Five requests, of which two are repeats.
const CLEAN: &str = "a.ch.\nzürich 🌧\na.ch.\n#tag\nzürich 🌧\n";

#[test]
fn every_way_to_save_a_file_reads_the_same() {
    let (first, rest) = CLEAN.split_at(6);
    let variants: [(&str, Vec<u8>); 16] = [
        ("clean", CLEAN.into()),
        ("CRLF", CLEAN.replace('\n', "\r\n").into()),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("no last line break", CLEAN.trim_end().into()),
        ("byte order mark", format!("\u{feff}{CLEAN}").into()),
        (
            "joined, with two marks",
            format!("\u{feff}{first}\u{feff}{rest}").into(),
        ),
        ("blank lines", format!("\n \n{first}\n{rest}\n\n").into()),
        (
            "stray spaces",
            format!(" {}", CLEAN.replacen('\n', " \t\n", 2)).into(),
        ),
        ("Ctrl-Z", format!("{CLEAN}\x1a").into()),
        (
            "UTF-16LE",
            utf16(&CLEAN.replace('\n', "\r\n"), u16::to_le_bytes),
        ),
        ("UTF-16BE, gzipped", gzip(utf16(CLEAN, u16::to_be_bytes))),
        ("gzip", gzip(CLEAN)),
        ("joined gzip files", [gzip(first), gzip(rest)].concat()),
        ("zstd", zstd(CLEAN)),
        (
            "joined zstd files",
            [zstd(first), zstd(""), zstd(rest)].concat(),
        ),
        (
            "zstd after a skippable frame",
            [b"\x50\x2a\x4d\x18\x02\0\0\0ab".to_vec(), zstd(CLEAN)].concat(),
        ),
    ];
    for (name, bytes) in variants {
        assert_eq!(counts(&[], bytes), (5, 2), "{name}");
    }
}

#[test]
fn keys_are_compared_as_they_are_written() {
    assert_eq!(counts(&[], "7\n07\n7.0\nA\na\n"), (5, 0));
    assert_eq!(counts(&[], b"caf\xe9\ncaf\xe8\ncaf\xe9\n"), (3, 1));
}

#[test]
fn a_line_may_be_as_long_as_the_limit_and_no_longer() {
    let key = "k".repeat(1 << 20);
    assert_eq!(counts(&[], format!("{key}\n{key}\n")), (2, 1));
    read(&[], format!("a\n{key}k\n")).assert_fails(&["line 2", "1 MiB"]);
}

#[test]
fn lines_can_be_skipped() {
    assert_eq!(counts(&["--header"], "\nkey\nkey\na\n"), (2, 0));
    assert_eq!(counts(&["--skip", "2"], "a\nb\na\nb\nb\n"), (3, 1));
}

#[test]
fn a_table_read_as_whole_lines_gets_a_hint() {
    assert!(read(&[], "1,a\n2,a\n").stderr.contains("--column"));
    assert_eq!(read(&[], "a\nb\n").stderr, "");
}
