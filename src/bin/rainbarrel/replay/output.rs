//! The results, as a table or as JSON lines.

use std::fmt;
use std::io::{self, Write};

use super::measure::{Replayed, Setup};
use crate::trace::Trace;

/// Standard output could not be written.
#[derive(Debug)]
pub(crate) struct OutputError(pub(crate) io::Error);

impl fmt::Display for OutputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot write to standard output: {}", self.0)
    }
}

impl std::error::Error for OutputError {}

pub(super) struct Output<'a> {
    pub(super) json: bool,
    pub(super) trace: &'a Trace,
    pub(super) setup: Setup,
}

impl Output<'_> {
    pub(super) fn heading(&self, name: &str) -> Result<(), OutputError> {
        if self.json {
            return Ok(());
        }
        let Setup {
            threads, policy, ..
        } = self.setup;
        print(format_args!(
            "{name}: {}\nNo cache can hit more than {:.2}%. Policy: {}. Threads: {threads}.\n",
            size(self.trace),
            100.0 * (1.0 - unavoidable_miss_ratio(self.trace)),
            policy.name(),
        ))?;
        print_columns(["capacity", "hit ratio", "misses", "ops/second"])
    }

    pub(super) fn row(&self, result: &Replayed) -> Result<(), OutputError> {
        let Replayed {
            capacity,
            requests,
            hits,
            elapsed,
        } = *result;
        let (hit_ratio, speed) = (result.hit_ratio(), result.ops_per_second());
        if !self.json {
            let percent = format!("{:.2}%", 100.0 * hit_ratio);
            return print_columns([
                &thousands(capacity),
                &percent,
                &thousands(requests - hits),
                &thousands(speed as u64),
            ]);
        }
        print(format_args!(
            "{{\"capacity\":{capacity},\"requests\":{requests},\"hits\":{hits},\"hit_ratio\":{hit_ratio:.6},\
             \"ops_per_second\":{speed:.0},\"seconds\":{:.9},\"distinct_keys\":{},\"threads\":{},\"policy\":\"{}\"}}",
            elapsed.as_secs_f64(),
            self.trace.distinct,
            self.setup.threads,
            self.setup.policy.name(),
        ))
    }
}

fn print_columns([capacity, hit_ratio, misses, speed]: [&str; 4]) -> Result<(), OutputError> {
    print(format_args!(
        "{capacity:>12} {hit_ratio:>10} {misses:>14} {speed:>14}"
    ))
}

fn print(line: fmt::Arguments) -> Result<(), OutputError> {
    writeln!(io::stdout(), "{line}").map_err(OutputError)
}

/// The share of requests that are the first for their key.
pub(super) fn unavoidable_miss_ratio(trace: &Trace) -> f64 {
    trace.distinct as f64 / trace.requests.len() as f64
}

pub(super) fn size(trace: &Trace) -> String {
    let counted = |n: usize, noun| {
        format!(
            "{} {noun}{}",
            thousands(n as u64),
            if n == 1 { "" } else { "s" }
        )
    };
    format!(
        "{}, {}",
        counted(trace.requests.len(), "request"),
        counted(trace.distinct, "distinct key")
    )
}

pub(super) fn thousands(number: u64) -> String {
    let mut digits = number.to_string();
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    digits
}
