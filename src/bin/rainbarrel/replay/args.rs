//! The options of `replay`.

use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;

use super::amount::{self, Capacity, Unit};
use super::output::Style;
use super::settings::{Ceiling, Policy, QuotaKind, Settings};
use super::synthetic::Workload;
use crate::trace::{
    AuthorityRule, Column, Columns, Delimiter, Filter, Format, Grouping, Layout, Sampling,
    Selection, TimeFormat, TtlSource,
};

const CACHE: &str = "The cache";
const RESULTS: &str = "Results";
const READING: &str = "Reading the log";
const MADE_UP: &str = "Without a log";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Logs, oldest first: plain, gzip or zstd; - for standard input [default: a made-up workload]
    pub(super) trace: Vec<PathBuf>,

    /// Capacities to try, in entries (500,20k,1m) or bytes (64MiB,1GB) [default: round numbers up to room for everything]
    #[arg(long, value_name = "N", value_delimiter = ',', help_heading = CACHE)]
    pub(super) capacity: Vec<Capacity>,

    /// Eviction policies to compare
    #[arg(long, value_enum, value_delimiter = ',', default_value = "scan-resistant", help_heading = CACHE)]
    policy: Vec<Policy>,

    /// How long an entry lives from its insert: a duration such as 60s or 5m, or a column of seconds
    #[arg(long, value_name = "DURATION|COLUMN", help_heading = CACHE)]
    ttl: Option<TtlSource>,

    /// Who an entry belongs to: COLUMN, domain[:COLUMN], or ip[/V4[/V6]][:COLUMN] with prefix lengths
    #[arg(long, value_name = "RULE", help_heading = CACHE)]
    pub(super) authority: Option<AuthorityRule>,

    /// Also try this ceiling for every authority: a share of the capacity (10%), entries or bytes
    #[arg(long, value_name = "SHARE|N", help_heading = CACHE)]
    ceiling: Option<Ceiling>,

    /// Threads that share the requests, where only keys matter [default: the cores, for a plain list or column of keys]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024), help_heading = CACHE)]
    threads: Option<u16>,

    /// Find the smallest capacity with this hit ratio, such as 90%
    #[arg(long, value_name = "SHARE", value_parser = amount::share, help_heading = RESULTS)]
    pub(super) target: Option<f64>,

    /// Write a page with the answer, the curves, the causes of misses and the authorities
    #[arg(long, value_name = "FILE.html", value_parser = report_path, help_heading = RESULTS)]
    pub(super) report: Option<PathBuf>,

    /// Draw the miss-ratio curve
    #[arg(long, value_name = "FILE.svg", value_parser = plot_path, help_heading = RESULTS)]
    pub(super) plot: Option<PathBuf>,

    /// Print one JSON object a line instead of a table
    #[arg(long, help_heading = RESULTS)]
    json: bool,

    /// The log's format [default: one key a line, or a table with --column]
    #[arg(
        long,
        value_parser = PossibleValuesParser::new(Format::ALL.map(Format::name)).try_map(|name| name.parse::<Format>()),
        requires = "trace",
        conflicts_with_all = ["delimiter", "header"],
        help_heading = READING
    )]
    format: Option<Format>,

    /// Take the key from these columns: numbers counted from 1, names in the header, or JSON paths
    #[arg(long, value_name = "COLUMN[,COLUMN]", requires = "trace", help_heading = READING)]
    column: Option<Columns>,

    /// Take the time from this column, or from a date's and a time's
    #[arg(long, value_name = "COLUMN[,COLUMN]", requires = "trace", help_heading = READING)]
    time: Option<Columns>,

    /// How times are written: s, ms, us, ns, days, or a pattern such as '%d/%m/%Y %H:%M:%S' [default: guessed]
    #[arg(long, value_name = "UNIT|PATTERN", requires = "trace", help_heading = READING)]
    time_format: Option<TimeFormat>,

    /// Take the entry's size in bytes from this column
    #[arg(long, value_name = "COLUMN", requires = "trace", help_heading = READING)]
    size: Option<Column>,

    /// Take the operation from this column: get, set, delete and their like [default: all are reads]
    #[arg(long, alias = "operation", value_name = "COLUMN", requires = "trace", help_heading = READING)]
    op: Option<Column>,

    /// Keep only the rows that match, as in status=200,304 or 'path!=/api/*'; may be repeated
    #[arg(long = "where", alias = "filter", value_name = "COLUMN=VALUES", help_heading = READING)]
    filters: Vec<Filter>,

    /// What separates columns: comma, semicolon, tab, whitespace or a punctuation mark [default: guessed]
    #[arg(long, requires = "column", help_heading = READING)]
    delimiter: Option<Delimiter>,

    /// The first row is a header, not a request (implied by a column's name)
    #[arg(long, requires = "trace", help_heading = READING)]
    header: bool,

    /// Pass over this many lines at the start of each file
    #[arg(long, value_name = "N", default_value_t = 0, requires = "trace", help_heading = READING)]
    skip: u64,

    /// Replay a sample of the keys, as large as fits in 500 MiB, and estimate the whole
    #[arg(long, help_heading = READING)]
    sample: bool,

    /// Sample this share of the keys, such as 1%
    #[arg(long, value_name = "SHARE", value_parser = amount::share, help_heading = READING)]
    sample_rate: Option<f64>,

    /// The made-up workload
    #[arg(long, value_enum, default_value_t, conflicts_with = "trace", help_heading = MADE_UP)]
    pub(super) workload: Workload,

    /// The length of the made-up workload
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1_000_000,
        value_parser = value_parser!(u32).range(1..=1_000_000_000),
        conflicts_with = "trace",
        help_heading = MADE_UP
    )]
    pub(super) requests: u32,

    /// Seeds the made-up workload and the cache's hasher
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = MADE_UP)]
    pub(super) seed: u64,
}

impl Args {
    pub(super) fn layout(&self) -> Result<Layout, &'static str> {
        let selection = Selection {
            key: self.column.clone(),
            time: self.time.clone(),
            size: self.size.clone(),
            ttl: self.ttl.clone(),
            op: self.op.clone(),
            filters: self.filters.clone(),
            authority: self.authority(),
        };
        self.check(&selection)?;
        let automatic = self.sample.then_some(Sampling::Automatic);
        Ok(Layout {
            format: self.format,
            selection,
            delimiter: self.delimiter,
            header: self.header,
            skip: self.skip,
            time_format: self.time_format.clone(),
            sampling: self.sample_rate.map(Sampling::Rate).or(automatic),
        })
    }

    /// Finds contradictions before a long log is read.
    fn check(&self, selection: &Selection) -> Result<(), &'static str> {
        let is_jsonl = self.format == Some(Format::Jsonl);
        let knows_nothing = !self.trace.is_empty() && (self.format.is_none() || is_jsonl);
        let is_a_rate = |path: &PathBuf| {
            path.to_str()
                .is_some_and(|text| amount::share(text).is_ok())
                && !path.exists()
        };
        let problem = if is_jsonl && self.column.is_none() {
            "--format jsonl needs the key's path, as in --column request.uri"
        } else if knows_nothing && self.column.is_none() && selection.columns().next().is_some() {
            "an option names a column, so --column must name the key's (a duration needs a unit, as in --ttl 60s)"
        } else if knows_nothing && self.ttl.is_some() && self.time.is_none() {
            "--ttl needs the time of each request: give --time COLUMN, or a --format"
        } else if self.ceiling.is_some() && selection.authority.is_none() {
            "--ceiling needs --authority"
        } else if self.sample && self.trace.iter().any(is_a_rate) {
            "--sample takes no value; for a share of your own, write --sample-rate 1%"
        } else {
            return Ok(());
        };
        Err(problem)
    }

    fn authority(&self) -> Option<AuthorityRule> {
        let of_the_flood = AuthorityRule {
            grouping: Grouping::Domain,
            column: None,
        };
        let default = (self.workload == Workload::Flood).then_some(of_the_flood);
        self.authority.clone().or(default)
    }

    /// The unit that the capacities and the ceiling were given in.
    pub(super) fn unit(&self) -> Result<Option<Unit>, &'static str> {
        let mut units: Vec<Unit> = self.capacity.iter().map(|capacity| capacity.unit).collect();
        if let Some(Ceiling::Fixed(ceiling)) = self.ceiling {
            units.push(ceiling.unit);
        }
        units.dedup();
        match units[..] {
            [_, _, ..] => {
                Err("give the capacities and the ceiling all in entries, or all in bytes")
            }
            _ => Ok(units.pop()),
        }
    }

    /// Each policy with each kind of quota.
    pub(super) fn settings(&self) -> Vec<Settings> {
        let mut quotas = vec![QuotaKind::None];
        let of_the_flood = (self.workload == Workload::Flood).then_some(Ceiling::Share(0.1));
        quotas.extend(self.ceiling.or(of_the_flood).map(QuotaKind::Ceiling));
        quotas.extend(self.authority().map(|_| QuotaKind::FairShares));
        let mut all = Vec::new();
        for &policy in &self.policy {
            for &quota in &quotas {
                if !all.contains(&Settings { policy, quota }) {
                    all.push(Settings { policy, quota });
                }
            }
        }
        all
    }

    /// Whether the command asks only how keys fare under one policy. Scripts rely on its table.
    fn is_basic(&self) -> bool {
        let reads_more = self.format.is_some()
            || self.time.is_some()
            || self.size.is_some()
            || self.op.is_some();
        let asks_more =
            self.target.is_some() || self.report.is_some() || self.authority().is_some();
        let samples = self.sample || self.sample_rate.is_some();
        !reads_more && !asks_more && !samples && self.policy.len() == 1
    }

    pub(super) fn style(&self) -> Style {
        match (self.json, self.is_basic()) {
            (true, _) => Style::Json,
            (false, true) => Style::Basic,
            (false, false) => Style::Full,
        }
    }

    pub(super) fn threads(&self) -> usize {
        match self.threads {
            Some(threads) => threads.into(),
            None if self.is_basic() => std::thread::available_parallelism().map_or(1, usize::from),
            None => 1,
        }
    }
}

fn plot_path(text: &str) -> Result<PathBuf, &'static str> {
    output_path(
        text,
        &["svg"],
        "the plot is SVG, so its name must end in .svg",
    )
}

fn report_path(text: &str) -> Result<PathBuf, &'static str> {
    output_path(
        text,
        &["html", "htm"],
        "the report is HTML, so its name must end in .html",
    )
}

/// Checked before the replay, which may be long. The suffix also keeps a trace from being overwritten.
fn output_path(
    text: &str,
    suffixes: &[&str],
    otherwise: &'static str,
) -> Result<PathBuf, &'static str> {
    let path = Path::new(text);
    let suffix = path.extension().unwrap_or_default();
    if !suffixes
        .iter()
        .any(|known| suffix.eq_ignore_ascii_case(known))
    {
        return Err(otherwise);
    }
    match path.parent() {
        Some(folder) if folder != Path::new("") && !folder.is_dir() => {
            Err("its folder does not exist")
        }
        _ => Ok(path.to_owned()),
    }
}
