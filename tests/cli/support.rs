//! Starting the program and reading what it printed.

use std::io::Write;
use std::process::{Command, Stdio};

use flate2::Compression;
use flate2::write::GzEncoder;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use serde_json::Value;

pub(crate) struct Run {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

pub(crate) fn command(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rainbarrel"));
    command.arg("replay").args(args);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// Runs `rainbarrel replay ARGS` with `input` on standard input.
pub(crate) fn replay(args: &[&str], input: impl AsRef<[u8]>) -> Run {
    let mut child = command(args).spawn().unwrap();
    // The program may refuse the input before it has all of it.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    Run {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

impl Run {
    /// The JSON lines of a run that succeeded.
    #[track_caller]
    pub(crate) fn rows(&self) -> Vec<Value> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        let row = |line| serde_json::from_str(line).expect(line);
        self.stdout.lines().map(row).collect()
    }

    /// One field of every JSON line.
    #[track_caller]
    pub(crate) fn numbers(&self, name: &str) -> Vec<u64> {
        let field = |row: &Value| row[name].as_u64().expect(name);
        self.rows().iter().map(field).collect()
    }

    /// Of the first line: the hits, then the misses that are first, expired, absent and evicted.
    #[track_caller]
    pub(crate) fn outcomes(&self) -> [u64; 5] {
        [
            "hits",
            "first_misses",
            "expired_misses",
            "absent_misses",
            "evicted_misses",
        ]
        .map(|name| self.numbers(name)[0])
    }

    #[track_caller]
    pub(crate) fn assert_notes(&self, words: &[&str]) {
        for word in words {
            assert!(
                self.stderr.contains(word),
                "no {word:?} in {:?}",
                self.stderr
            );
        }
    }

    /// Checks for a failure that says each of `words`, and gives no results.
    #[track_caller]
    pub(crate) fn assert_fails(&self, words: &[&str]) {
        assert!(
            matches!(self.code, Some(1 | 2)),
            "{:?}: {}",
            self.code,
            self.stderr
        );
        assert_eq!(self.stdout, "");
        self.assert_notes(words);
    }
}

/// Reads `input` with these extra options, into a cache with room for every key.
pub(crate) fn read(options: &[&str], input: impl AsRef<[u8]>) -> Run {
    replay(
        &[
            &["-", "--json", "--threads", "1", "--capacity", "1m"],
            options,
        ]
        .concat(),
        input,
    )
}

/// The requests and the hits of `read`.
#[track_caller]
pub(crate) fn counts(options: &[&str], input: impl AsRef<[u8]>) -> (u64, u64) {
    let run = read(options, input);
    (run.numbers("requests")[0], run.numbers("hits")[0])
}

pub(crate) fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

pub(crate) fn zstd(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    compress_to_vec(bytes.as_ref(), CompressionLevel::Fastest)
}

/// Options that have no spaces in them.
pub(crate) fn words(options: &str) -> Vec<&str> {
    options.split_whitespace().collect()
}

pub(crate) fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    [0xfeff]
        .into_iter()
        .chain(text.encode_utf16())
        .flat_map(to_bytes)
        .collect()
}

pub(crate) fn lines(keys: impl IntoIterator<Item = u64>) -> String {
    keys.into_iter().map(|key| format!("key-{key}\n")).collect()
}
