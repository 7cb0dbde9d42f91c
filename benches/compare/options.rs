//! The command line.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use crate::contenders::Entrant;
use crate::isolate::Limits;
use crate::sections::SECTIONS;
use crate::workloads::bare::WORKLOADS;

pub(crate) const USAGE: &str = "\
Usage: cargo bench --bench compare -- [OPTIONS]

Lists are separated by commas. With no options everything runs, which takes about 20 minutes.

  --sections LIST     throughput, ttl, quota, traces, memory, latency, stall, flood, growth; or
                      targets, which is the part of throughput that the targets name. A build with
                      --cfg rainbarrel_trace runs another section, sharing, and only that
  --workloads LIST    read-10k, read-1m, hot, 95-5, 50-50, aside, churn
  --contenders LIST   ours, clock, view, many, view-many, quick_cache, moka, scc, tinyufo, foyer,
                      mutex, sharded, rains; and none, which is the harness alone
  --keys LIST         u64, string
  --threads LIST      default: 1 and 2, and also 16 on 95-5, aside and churn
  --rounds N          default: 9; ttl and quota take three times as many, the slow sections 3 at most
  --round-ms N        default: 70
  --shards N          for every sharded peer, instead of its own best number
  --traces DIR        a folder of *.txt or *.txt.gz, one key a line, for the traces section
  --timeout-s N       for one contender in one round; default: 60
  --memory-mb N       the same; default: 4096
  --in-process        no child processes, and so no limits; for profilers
  --write             also rewrite BENCHMARKS.md and docs/charts
  --root DIR          where those are; default: the crate's folder
  --splice NAME       measure nothing; copy standard input to the block NAME of BENCHMARKS.md
";

#[derive(Clone)]
pub(crate) struct Options {
    sections: Filter,
    pub(crate) workloads: Filter,
    pub(crate) contenders: Filter,
    pub(crate) keys: Filter,
    pub(crate) threads: Option<Vec<usize>>,
    pub(crate) rounds: usize,
    pub(crate) round: Duration,
    pub(crate) shards: Option<usize>,
    pub(crate) traces: Option<PathBuf>,
    pub(crate) limits: Limits,
    pub(crate) write: bool,
    pub(crate) root: PathBuf,
    pub(crate) splice: Option<String>,
}

impl Options {
    pub(crate) fn parse(mut args: impl Iterator<Item = String>) -> Result<Self, String> {
        let mut options = Options {
            sections: Filter::default(),
            workloads: Filter::default(),
            contenders: Filter::default(),
            keys: Filter::default(),
            threads: None,
            rounds: 9,
            round: Duration::from_millis(70),
            shards: None,
            traces: None,
            limits: Limits {
                time: Duration::from_secs(60),
                memory: 4096 << 20,
                enforced: cfg!(unix),
            },
            write: false,
            root: env!("CARGO_MANIFEST_DIR").into(),
            splice: None,
        };
        while let Some(flag) = args.next() {
            let mut value = || args.next().ok_or(format!("{flag} needs a value"));
            match flag.as_str() {
                // Cargo adds this.
                "--bench" => {}
                "--sections" => {
                    let names = SECTIONS.iter().map(|section| section.0).chain(["targets"]);
                    options.sections = Filter::parse(&value()?, names)?;
                }
                "--workloads" => {
                    options.workloads = Filter::parse(&value()?, WORKLOADS.iter().map(|w| w.name))?;
                }
                "--contenders" => {
                    options.contenders =
                        Filter::parse(&value()?, Entrant::all().iter().map(|e| e.id))?;
                }
                "--keys" => options.keys = Filter::parse(&value()?, ["u64", "string"])?,
                "--threads" => {
                    let list: Result<_, _> =
                        value()?.split(',').map(|n| positive(&flag, n)).collect();
                    options.threads = Some(list?);
                }
                "--rounds" => options.rounds = positive(&flag, &value()?)?,
                "--round-ms" => options.round = Duration::from_millis(positive(&flag, &value()?)?),
                "--shards" => options.shards = Some(positive(&flag, &value()?)?),
                "--traces" => options.traces = Some(value()?.into()),
                "--timeout-s" => {
                    options.limits.time = Duration::from_secs(positive(&flag, &value()?)?)
                }
                "--memory-mb" => options.limits.memory = positive::<u64>(&flag, &value()?)? << 20,
                "--in-process" => options.limits.enforced = false,
                "--write" => options.write = true,
                "--root" => options.root = value()?.into(),
                "--splice" => options.splice = Some(value()?),
                _ => return Err(format!("unknown option {flag}; see --help")),
            }
        }
        Ok(options)
    }

    pub(crate) fn runs(&self, section: &str) -> bool {
        // A tracing build is slow, so nothing is timed in it.
        if cfg!(rainbarrel_trace) {
            return section == "sharing";
        }
        self.sections.allows(section) || section == "throughput" && self.sections.names("targets")
    }

    /// Whether throughput is wanted only where a target names it.
    pub(crate) fn targets_only(&self) -> bool {
        !self.sections.allows("throughput")
    }

    /// For the cost of a feature, which is a small difference between two noisy speeds.
    pub(crate) fn with_more_rounds(&self) -> Self {
        Self {
            rounds: 3 * self.rounds,
            ..self.clone()
        }
    }

    /// Rounds for measurements that take seconds each.
    pub(crate) fn slow_rounds(&self) -> usize {
        self.rounds.min(3)
    }
}

/// The names given to a flag. Without the flag, everything passes.
#[derive(Clone, Default)]
pub(crate) struct Filter(Option<Vec<String>>);

impl Filter {
    fn parse<'a>(list: &str, known: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let known: Vec<&str> = known.into_iter().collect();
        match list.split(',').find(|name| !known.contains(name)) {
            Some(name) => Err(format!("`{name}` is not one of {}", known.join(", "))),
            None => Ok(Filter(Some(list.split(',').map(String::from).collect()))),
        }
    }

    pub(crate) fn allows(&self, name: &str) -> bool {
        self.0.is_none() || self.names(name)
    }

    pub(crate) fn names(&self, name: &str) -> bool {
        self.0.iter().flatten().any(|given| given == name)
    }
}

fn positive<T: FromStr + Default + PartialEq>(flag: &str, text: &str) -> Result<T, String> {
    let number = text.parse().ok().filter(|number| *number != T::default());
    number.ok_or(format!("{flag} takes a whole number above 0, not `{text}`"))
}
