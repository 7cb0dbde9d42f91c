//! Starting the program and reading what it printed.

use std::io::Write;
use std::process::{Command, Stdio};

use flate2::Compression;
use flate2::write::GzEncoder;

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
    /// One field of every JSON line, from a run that succeeded.
    #[track_caller]
    pub(crate) fn numbers(&self, name: &str) -> Vec<u64> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        let field = |line: &str| {
            let members = line
                .strip_prefix('{')
                .and_then(|rest| rest.strip_suffix('}'))
                .expect(line);
            let value = members
                .split(',')
                .find_map(|member| member.strip_prefix(&format!("\"{name}\":")));
            value.expect(line).parse().expect(line)
        };
        self.stdout.lines().map(field).collect()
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
        for word in words {
            assert!(
                self.stderr.contains(word),
                "no {word:?} in {:?}",
                self.stderr
            );
        }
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
