//! The options of `replay`.

use std::path::{Path, PathBuf};

use clap::{ValueEnum, value_parser};

use super::measure::Setup;
use crate::trace::{Column, Delimiter};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// One key a line, plain or gzipped; - for standard input [default: a made-up DNS-like workload]
    pub(super) trace: Option<PathBuf>,

    /// Capacities to try, in entries, such as 500,20k,1m [default: from 0.5% to all of the keys]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = capacity)]
    pub(super) capacity: Vec<u64>,

    /// Threads that share the requests [default: the cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,

    /// The eviction policy
    #[arg(long, value_enum, default_value_t)]
    policy: Policy,

    /// Print one JSON object a line instead of a table
    #[arg(long)]
    pub(super) json: bool,

    /// Draw the miss-ratio curve
    #[arg(long, value_name = "FILE.svg", value_parser = plot_path)]
    pub(super) plot: Option<PathBuf>,

    /// Take the key from this column: a number counted from 1, or a name in the header
    #[arg(long, value_name = "N|NAME", requires = "trace")]
    pub(super) column: Option<Column>,

    /// What separates columns: comma, semicolon, tab, whitespace or a punctuation mark [default: guessed]
    #[arg(long, requires = "column")]
    pub(super) delimiter: Option<Delimiter>,

    /// The first row is a header, not a request (implied by --column NAME)
    #[arg(long, requires = "trace")]
    pub(super) header: bool,

    /// Pass over this many lines at the start
    #[arg(long, value_name = "N", default_value_t = 0, requires = "trace")]
    pub(super) skip: u64,

    /// The length of the made-up workload
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1_000_000,
        value_parser = value_parser!(u32).range(1..=1_000_000_000),
        conflicts_with = "trace"
    )]
    pub(super) requests: u32,

    /// Seeds the made-up workload and the cache's hasher
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(super) seed: u64,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub(super) enum Policy {
    /// CLOCK behind a probation queue, which keeps keys that are used once from flushing the rest
    #[default]
    ScanResistant,
    /// Plain CLOCK, which is close to LRU
    Clock,
}

impl Policy {
    pub(super) fn name(self) -> &'static str {
        match self {
            Policy::ScanResistant => "scan-resistant",
            Policy::Clock => "clock",
        }
    }
}

impl Args {
    pub(super) fn setup(&self) -> Setup {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        Setup {
            threads: self.threads.map_or_else(cores, usize::from),
            policy: self.policy,
            seed: self.seed,
        }
    }
}

fn capacity(text: &str) -> Result<u64, &'static str> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    let suffixes = [('k', 1_000), ('m', 1_000_000)];
    let scaled = suffixes
        .into_iter()
        .find_map(|(suffix, scale)| Some((text.strip_suffix(suffix)?, scale)));
    let (digits, scale) = scaled.unwrap_or((&text, 1));
    if digits.len() > 1 && digits.starts_with('0') {
        return Err("a comma separates capacities; write ten thousand as 10000 or 10k");
    }
    let number = digits
        .parse()
        .ok()
        .and_then(|number: u64| number.checked_mul(scale));
    number.ok_or("expected a whole number of entries, such as 500, 20k or 1m")
}

/// Checked before the replay, which may be long. The suffix also keeps a trace from being overwritten.
fn plot_path(text: &str) -> Result<PathBuf, &'static str> {
    let path = Path::new(text);
    if !path
        .extension()
        .is_some_and(|suffix| suffix.eq_ignore_ascii_case("svg"))
    {
        return Err("the plot is SVG, so its name must end in .svg");
    }
    match path.parent() {
        Some(folder) if folder != Path::new("") && !folder.is_dir() => {
            Err("its folder does not exist")
        }
        _ => Ok(path.to_owned()),
    }
}
