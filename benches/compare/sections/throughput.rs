//! Operations a second: every contender on every workload.

use crate::contenders::{Entrant, ONE_MUTEX, OURS, OURS_CLOCK, PEERS, QUICK_CACHE};
use crate::isolate::Emit;
use crate::options::Options;
use crate::report::{self, Bar, Chart, Panel, Report, Table, figure, percent};
use crate::rounds::{Estimate, Measured, Series, interleave, series_of};
use crate::targets::{Against, SpeedTarget, speed_targets};
use crate::timing::Speed;
use crate::workloads::bare::{Mix, WORKLOADS, Workload};
use crate::workloads::keys::{Names, Numbers, Stream};

pub(super) fn run(options: &Options, report: &mut Report) -> Result<(), String> {
    with_keys::<Numbers>(options, report)?;
    with_keys::<Names>(options, report)
}

fn with_keys<K: Stream>(options: &Options, report: &mut Report) -> Result<(), String> {
    if !options.keys.allows(K::NAME) {
        return Ok(());
    }
    let mut races = Vec::new();
    for workload in WORKLOADS
        .iter()
        .filter(|w| options.workloads.allows(w.name))
    {
        let mut targets = speed_targets();
        targets.retain(|t| t.workload == workload.name && t.against != Against::MokaWithTtl);
        let (entrants, threads) = line_up(options, workload, &targets);
        let race = Race::run::<K>(
            options,
            workload,
            threads,
            &entrants,
            |entrant, trial, emit| entrant.run(trial, emit),
        );
        for target in targets {
            if let Some((ratio, hits)) = race.judge(&target) {
                report.speed_target(target.for_keys(K::NAME), ratio, hits);
            }
        }
        races.push(race);
    }
    if options.targets_only() && options.write {
        // The document's tables and charts are fuller than this run's.
        return Ok(());
    }
    let name = format!("throughput-{}", K::NAME);
    let mut markdown = report.chart(&name, &chart(K::NAME, &races))?;
    markdown += &method(options);
    markdown.extend(races.iter().map(|race| race.table(K::NAME)));
    report.block(&name, &markdown)
}

/// Who runs this workload, and on how many threads.
fn line_up(
    options: &Options,
    workload: &Workload,
    targets: &[SpeedTarget],
) -> (Vec<Entrant>, Vec<usize>) {
    let mut entrants = match workload.mix {
        Mix::Reads => Entrant::chosen_for_reads(options, workload.capacity),
        _ => Entrant::chosen(options, workload.capacity),
    };
    let mut threads = match (&options.threads, workload.name) {
        (Some(list), _) => list.clone(),
        (None, "95-5" | "aside" | "churn") => vec![1, 2, 16],
        (None, _) => vec![1, 2],
    };
    if options.targets_only() {
        threads.retain(|&n| targets.iter().any(|target| target.threads == n));
        entrants.retain(|entrant| targets.iter().any(|target| needs(target, entrant)));
    }
    (entrants, threads)
}

fn needs(target: &SpeedTarget, entrant: &Entrant) -> bool {
    entrant.name == target.ours
        || match target.against {
            Against::QuickCache => entrant.name == QUICK_CACHE,
            Against::OneMutex => entrant.name == ONE_MUTEX,
            Against::FastestPeer => entrant.is_peer(),
            Against::FastestPeerByEitherPolicy => entrant.is_peer() || entrant.name == OURS_CLOCK,
            Against::MokaWithTtl => false,
        }
}

pub(super) fn method(options: &Options) -> String {
    format!(
        "Millions of operations a second: the median of {} rounds of {} ms, ± half their range.\n\n",
        options.rounds,
        options.round.as_millis()
    )
}

/// The results of a `Speed` trial.
pub(super) struct Race {
    workload: &'static Workload,
    threads: Vec<usize>,
    measured: Vec<Measured>,
}

impl Race {
    /// `enter` runs the trial for one entrant.
    pub(super) fn run<K: Stream>(
        options: &Options,
        workload: &'static Workload,
        threads: Vec<usize>,
        entrants: &[Entrant],
        enter: fn(&Entrant, &Speed<K>, Emit),
    ) -> Self {
        let trial = Speed {
            workload: &workload.prepare(),
            threads: &threads,
            round: options.round,
        };
        let measure = |entrant: &Entrant, emit: Emit| enter(entrant, &trial, emit);
        let measured = interleave(options, options.rounds, entrants, &measure);
        Race {
            workload,
            threads,
            measured,
        }
    }

    /// Where the speed on this many threads was emitted. The hit ratio follows it.
    fn position(&self, threads: usize) -> Option<usize> {
        Some(2 * self.threads.iter().position(|&n| n == threads)?)
    }

    fn speed(&self, name: &str, threads: usize) -> Option<Series> {
        series_of(&self.measured, name, self.position(threads)?)
    }

    fn hits(&self, name: &str, threads: usize) -> Option<f64> {
        Some(series_of(&self.measured, name, self.position(threads)? + 1)?.median())
    }

    /// Combines two entrants' speeds, and gives the hit ratio of each.
    pub(super) fn compare(
        &self,
        [ours, theirs]: [&str; 2],
        threads: usize,
        combine: fn(f64, f64) -> f64,
    ) -> Option<(Estimate, [f64; 2])> {
        let result = self
            .speed(ours, threads)?
            .versus(&self.speed(theirs, threads)?, combine);
        Some((
            result,
            [self.hits(ours, threads)?, self.hits(theirs, threads)?],
        ))
    }

    fn fastest<'a>(&self, names: &[&'a str], threads: usize) -> Option<&'a str> {
        let speeds = names
            .iter()
            .filter_map(|&name| Some((name, self.speed(name, threads)?.median())));
        Some(speeds.max_by(|a, b| a.1.total_cmp(&b.1))?.0)
    }

    fn judge(&self, target: &SpeedTarget) -> Option<(Estimate, [f64; 2])> {
        let threads = target.threads;
        let ours = match target.against {
            Against::FastestPeerByEitherPolicy => self.fastest(&[OURS, OURS_CLOCK], threads)?,
            _ => target.ours,
        };
        let entrants = self.measured.iter().map(|m| &m.entrant);
        let peers: Vec<_> = entrants
            .filter(|e| e.is_peer() && needs(target, e))
            .map(|e| e.name)
            .collect();
        let named_peer = matches!(target.against, Against::QuickCache | Against::OneMutex);
        if !named_peer && peers.len() < PEERS {
            return None;
        }
        self.compare([ours, self.fastest(&peers, threads)?], threads, |a, b| {
            a / b
        })
    }

    fn table(&self, keys: &str) -> String {
        self.table_against(keys, QUICK_CACHE, "× quick_cache")
    }

    /// Speed, ratio to the entrant called `base`, and hit ratio, for each number of threads.
    pub(super) fn table_against(&self, keys: &str, base: &str, ratio_heading: &str) -> String {
        let mut columns = vec![format!("`{}`, {keys}", self.workload.name)];
        for &threads in &self.threads {
            columns.extend([
                report::threads(threads),
                ratio_heading.to_owned(),
                "Hits".to_owned(),
            ]);
        }
        let mut table = Table::new(columns);
        for measured in &self.measured {
            let cells = self
                .threads
                .iter()
                .enumerate()
                .flat_map(|(index, &threads)| {
                    let speed = match measured.series(2 * index) {
                        Ok(speed) => speed,
                        Err(failure) => return [failure.to_string(), String::new(), String::new()],
                    };
                    let ratio = self
                        .speed(base, threads)
                        .map(|base| format!("{:.2}", speed.ratio(&base).value));
                    [
                        format!("{} ±{:.0}%", figure(speed.median()), speed.spread_percent()),
                        ratio.unwrap_or_default(),
                        measured.cell(2 * index + 1, percent),
                    ]
                });
            table.labelled_row(measured.entrant.name, cells);
        }
        table.finish()
    }
}

/// Shows the most threads that all workloads ran on and that the cores can run at once.
fn chart(keys: &str, races: &[Race]) -> Chart {
    let everywhere = |n: &usize| races.iter().all(|race| race.threads.contains(n));
    let common = || {
        races
            .iter()
            .flat_map(|race| race.threads.iter().copied())
            .filter(everywhere)
    };
    let threads = common()
        .filter(|&n| n <= crate::workloads::cores())
        .max()
        .or(common().min())
        .unwrap_or(1);
    let panel = |race: &Race| {
        let position = race.position(threads)?;
        let bar = |measured: &Measured| {
            Bar::of(measured, position, |speed| {
                match measured.median(position + 1) {
                    Ok(hits) if hits < 99.5 => format!("{} ({hits:.0}% hits)", figure(speed)),
                    _ => figure(speed),
                }
            })
        };
        let title = format!("{}: {}", race.workload.name, race.workload.summary);
        Some(Panel {
            title,
            bars: race.measured.iter().map(bar).collect(),
        })
    };
    Chart {
        title: format!(
            "Throughput with {keys} keys on {}",
            report::threads(threads)
        ),
        subtitle:
            "Millions of operations a second; longer is better. Each panel has its own scale. \
                   Hit ratios under 99.5% are shown."
                .to_owned(),
        panels: races.iter().filter_map(panel).collect(),
    }
}
