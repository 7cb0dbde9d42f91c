//! Files and options that cannot be replayed.

use std::fs;

use crate::support::{gzip, lines, read, replay, utf16, words, zstd};

#[test]
fn a_bad_file_is_named_with_its_cause() {
    let packed = gzip(lines(0..5000));
    let mut damaged = packed.clone();
    let checksum = damaged.len() - 6;
    damaged[checksum] ^= 1;
    let frame = zstd(lines(0..5000));
    let mut damaged_frame = frame.clone();
    *damaged_frame.last_mut().unwrap() ^= 1;
    let cases: [(&str, Vec<u8>, &[&str]); 15] = [
        ("nothing.txt", vec![], &["empty"]),
        ("blank.txt", b"\n \r\n".into(), &["empty"]),
        ("nothing.gz", gzip(""), &["empty"]),
        (
            "half.gz",
            packed[..packed.len() / 2].into(),
            &["line", "cut off"],
        ),
        ("nearly.gz", packed[..packed.len() - 1].into(), &["cut off"]),
        ("magic.gz", packed[..2].into(), &["cut off"]),
        ("flipped.gz", damaged, &["damaged"]),
        (
            "program",
            b"\x7fELF\x02\x01\x01\0".into(),
            &["line 1", "binary"],
        ),
        (
            "hole.txt",
            b"a\r\nb\r\n\0\0\0".into(),
            &["line 3", "binary"],
        ),
        (
            "odd.txt",
            utf16("aaaa\nbb", u16::to_le_bytes)[..15].into(),
            &["line 2", "cut off"],
        ),
        (
            "trace.zst",
            b"\x28\xb5\x2f\xfd\x04".into(),
            &["zstd", "cut off"],
        ),
        ("half.zst", frame[..frame.len() / 2].into(), &["cut off"]),
        ("nearly.zst", frame[..frame.len() - 1].into(), &["cut off"]),
        ("flipped.zst", damaged_frame, &["checksum"]),
        (
            "surrogate.txt",
            utf16("a\n🌧", u16::to_be_bytes)[..8].into(),
            &["line 2", "cut off"],
        ),
    ];
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes, causes) in cases {
        let path = folder.path().join(name);
        fs::write(&path, bytes).unwrap();
        replay(&[path.to_str().unwrap()], "").assert_fails(&[&[name], causes].concat());
    }
}

#[test]
fn a_missing_file_or_a_folder_is_named() {
    let folder = tempfile::tempdir().unwrap();
    for path in [folder.path().join("absent.txt"), folder.path().to_owned()] {
        let path = path.to_str().unwrap();
        replay(&[path], "").assert_fails(&[path, "os error"]);
    }
    read(&[], "").assert_fails(&["standard input", "empty"]);
}

#[test]
fn bad_options_are_explained() {
    let cases: [(&[&str], &str); 9] = [
        (&["--capacity", "10,000"], "10k"),
        (&["--capacity", "many"], "whole number"),
        (&["--capacity", "99999999999999999m"], "whole number"),
        (&["--threads", "0"], "--threads"),
        (&["--policy", "fifo"], "scan-resistant"),
        (&["-", "--column", "0"], "counted from 1"),
        (&["--column", "1"], "TRACE"),
        (&["--plot", "curve.png"], ".svg"),
        (
            &["--plot", "no/such/folder/curve.svg"],
            "folder does not exist",
        ),
    ];
    for (args, word) in cases {
        replay(args, "").assert_fails(&[word]);
    }
}

#[test]
fn options_that_cannot_work_together_are_explained() {
    for (options, word) in [
        ("--capacity 1MiB", "--size"),
        ("--capacity 1MiB,100", "all in bytes"),
        ("--capacity 2G", "512MiB"),
        ("--column 2 --ttl 60s", "--time"),
        ("--column 2 --time 1 --ttl 60", "--ttl 60s"),
        ("--format twitter --ttl 60", "--ttl 60s"),
        ("--column 2 --time 1 --ttl 5x", "duration"),
        ("--time 1", "--column"),
        ("--format jsonl", "--column"),
        ("--format combined --column nope", "\"status\""),
        ("--ceiling 10%", "--authority"),
        ("--authority ip/33", "prefix lengths"),
        ("--target 90", "90%"),
        ("--where status", "COLUMN=VALUE"),
        ("--sample 1%", "--sample-rate"),
        ("--sample-rate 0.000000001", "raise --sample-rate"),
        ("--report out.txt", ".html"),
    ] {
        replay(&words(&format!("- {options}")), "1,a\n2,a\n").assert_fails(&[word]);
    }
    replay(&words("--ttl 1m --requests 10"), "").assert_fails(&["needs the time"]);
}

#[test]
fn a_key_cannot_steer_the_terminal() {
    let run = read(&["--column", "2"], "1,\x1b[2Jkey\n");
    assert!(
        run.stderr.contains("[2Jkey") && !run.stderr.contains('\x1b'),
        "{:?}",
        run.stderr
    );
}
