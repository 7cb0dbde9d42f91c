//! The command line.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use crate::contenders::{Entrant, MOKA, QUICK_CACHE};
use crate::isolate::Limits;
use crate::paired::Pace;
use crate::sections::SECTIONS;
use crate::workloads::bare::WORKLOADS;
use crate::workloads::deployed::Deployment;

pub(crate) const USAGE: &str = "\
Usage: cargo bench --bench compare -- [OPTIONS]

Lists are separated by commas. With no options everything runs, which takes about half an hour.

  --sections LIST     deployed, async, throughput, ttl, quota, traces, logs, shapes, flood, memory,
                      overshoot, worst-case, latency, stall, growth. A build with
                      --cfg rainbarrel_trace runs another section, sharing, and only that
  --quick             about a minute a section at most: only ours, quick_cache and moka, u64 keys,
                      short turns, one round and smaller scenarios. Other options override it
  --workloads LIST    loader, resolver, quotas, flood; read-10k, read-1m, hot, 95-5, 50-50, aside,
                      churn
  --contenders LIST   ours, clock, ours-lru, size-aware, view,
                      many, view-many, quick_cache, moka, scc, tinyufo, foyer,
                      mutex, sharded, rains; and none, which is the harness alone
  --against NAME      the contender that the others are paired with in throughput; default:
                      quick_cache
  --keys LIST         u64, string
  --threads LIST      default: 1 and 2, and also 16 on 95-5, aside and churn
  --turn-ms N         the length of one turn in a pair; default: 20
  --cap-ms N          when to give up on narrowing a ratio's interval to 10%; default: 5000
  --rounds N          for latency; the slower sections take 3 at most; default: 9
  --shards N          for every sharded peer, instead of its own best number
  --traces DIR        a folder of *.txt or *.txt.gz, one key a line, for the traces section
  --log FILE[=LIST]   a CSV file of time,key,bytes, perhaps gzipped, and capacities in bytes, for the
                      logs section; may be repeated. Default: 1%, 5% and 20% of its keys' bytes
  --timeout-s N       for one contender, or one pair; default: 120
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
    pub(crate) against: String,
    pub(crate) quick: bool,
    threads: Option<Vec<usize>>,
    pub(crate) rounds: usize,
    pub(crate) pace: Pace,
    pub(crate) shards: Option<usize>,
    pub(crate) traces: Option<PathBuf>,
    /// Each log, with its capacities.
    pub(crate) logs: Vec<(PathBuf, Vec<u64>)>,
    pub(crate) limits: Limits,
    pub(crate) write: bool,
    pub(crate) root: PathBuf,
    pub(crate) splice: Option<String>,
}

impl Options {
    pub(crate) fn parse(args: Vec<String>) -> Result<Self, String> {
        let mut options = Options {
            sections: Filter::default(),
            workloads: Filter::default(),
            contenders: Filter::default(),
            keys: Filter::default(),
            threads: None,
            rounds: 9,
            pace: Pace {
                turn: Duration::from_millis(20),
                cap: Duration::from_secs(5),
            },
            against: "quick_cache".to_owned(),
            quick: args.iter().any(|arg| arg == "--quick"),
            logs: Vec::new(),
            shards: None,
            traces: None,
            limits: Limits {
                time: Duration::from_secs(120),
                memory: 4096 << 20,
                enforced: cfg!(unix),
            },
            write: false,
            root: env!("CARGO_MANIFEST_DIR").into(),
            splice: None,
        };
        if options.quick {
            options.make_quick();
        }
        let contenders = || Entrant::all().into_iter().map(|entrant| entrant.id);
        let mut args = args.into_iter();
        while let Some(flag) = args.next() {
            let mut value = || args.next().ok_or(format!("{flag} needs a value"));
            match flag.as_str() {
                // Cargo adds this.
                "--bench" => {}
                // Applied above.
                "--quick" => {}
                "--sections" => {
                    let names = SECTIONS.iter().map(|section| section.0);
                    options.sections = Filter::parse(&value()?, names)?;
                }
                "--workloads" => {
                    let bare = WORKLOADS.iter().map(|workload| workload.name);
                    let names = bare.chain(Deployment::ALL.map(Deployment::name));
                    options.workloads = Filter::parse(&value()?, names)?;
                }
                "--contenders" => {
                    options.contenders = Filter::parse(&value()?, contenders())?;
                }
                "--against" => {
                    let name = value()?;
                    let known = contenders().any(|id| id == name);
                    options.against = known
                        .then_some(name)
                        .ok_or("--against takes one contender")?;
                }
                "--log" => {
                    let value = value()?;
                    options.logs.push(match value.rsplit_once('=') {
                        Some((path, sizes)) => (path.into(), positives(&flag, sizes)?),
                        None => (value.into(), Vec::new()),
                    });
                }
                "--keys" => options.keys = Filter::parse(&value()?, ["u64", "string"])?,
                "--threads" => options.threads = Some(positives(&flag, &value()?)?),
                "--rounds" => options.rounds = positive(&flag, &value()?)?,
                "--turn-ms" => {
                    options.pace.turn = Duration::from_millis(positive(&flag, &value()?)?)
                }
                "--cap-ms" => options.pace.cap = Duration::from_millis(positive(&flag, &value()?)?),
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
        if options.quick && options.write {
            return Err("--quick figures are too rough for --write".to_owned());
        }
        Ok(options)
    }

    fn make_quick(&mut self) {
        let wanted = |e: &Entrant| e.is_ours() || [QUICK_CACHE, MOKA].contains(&e.name);
        let ids = Entrant::all()
            .into_iter()
            .filter(wanted)
            .map(|e| e.id.to_owned());
        self.contenders = Filter(Some(ids.collect()));
        self.keys = Filter(Some(vec!["u64".to_owned()]));
        self.rounds = 1;
        self.pace = Pace {
            turn: Duration::from_millis(5),
            cap: Duration::from_millis(700),
        };
    }

    pub(crate) fn runs(&self, section: &str) -> bool {
        // A tracing build is slow, so nothing is timed in it.
        if cfg!(rainbarrel_trace) {
            return section == "sharing";
        }
        self.sections.allows(section)
    }

    pub(crate) fn threads_or(&self, default: &[usize]) -> Vec<usize> {
        self.threads.as_deref().unwrap_or(default).to_vec()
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

fn positives<T: FromStr + Default + PartialEq>(flag: &str, list: &str) -> Result<Vec<T>, String> {
    list.split(',').map(|text| positive(flag, text)).collect()
}
