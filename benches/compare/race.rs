//! One workload's speeds: each entrant paired with the same yardstick, as a table and a chart.

use std::cell::Cell;

use crate::contenders::{Entrant, Trial};
use crate::isolate::{self, Emit, Failure, discard};
use crate::options::Options;
use crate::paired::{self, Comparison};
use crate::report::{self, Bar, Chart, Panel, Table, figure, percent};
use crate::rounds::median;
use crate::workloads::bare::Prepared;
use crate::workloads::keys::Stream;
use crate::workloads::{Contender, Run, Settings, cores};

pub(crate) const METHOD: &str = "\
Millions of operations a second, and the median of paired ratios with its 95% interval. \
A `?` marks an interval that was still wider than 10% at the time cap.\n\n";

/// Builds and warms an entrant's cache.
pub(crate) type Start<'a> = &'a dyn Fn(&Entrant) -> Box<dyn Run + 'a>;

/// The trial that only warms a cache on a bare workload, and hands it over.
pub(crate) struct WarmUp<'a, K>(&'a Prepared<K>, Cell<Option<Box<dyn Run + 'a>>>);

impl<'a, K: Stream> WarmUp<'a, K> {
    /// `enter` runs the trial for one entrant.
    pub(crate) fn start(
        workload: &'a Prepared<K>,
        enter: impl FnOnce(&Self, Emit),
    ) -> Box<dyn Run + 'a> {
        let trial = WarmUp(workload, Cell::new(None));
        enter(&trial, &mut |_| {});
        trial.1.take().expect("a trial that ran")
    }
}

impl<K: Stream> Trial<K> for WarmUp<'_, K> {
    fn run<C: Contender<K>>(&self, settings: &Settings, _: Emit) {
        self.1.set(Some(Box::new(self.0.start::<C>(settings))));
    }
}

pub(crate) struct Race {
    title: String,
    threads: Vec<usize>,
    yardstick: Entrant,
    lines: Vec<Line>,
}

/// One entrant's comparison on each number of threads, up to its failure.
struct Line {
    entrant: Entrant,
    comparisons: Vec<Comparison>,
    failure: Option<Failure>,
}

impl Line {
    fn at(&self, index: usize) -> Result<&Comparison, Failure> {
        let failure = self.failure.unwrap_or(Failure::Crash);
        self.comparisons.get(index).ok_or(failure)
    }
}

impl Race {
    /// Pairs each entrant with the yardstick, on plain threads.
    pub(crate) fn run(
        options: &Options,
        title: String,
        threads: Vec<usize>,
        (entrants, yardstick): (&[Entrant], Entrant),
        start: Start,
    ) -> Self {
        let measure = |entrant: &Entrant, emit: Emit| {
            let pair = [start(entrant), start(&yardstick)];
            for &count in &threads {
                paired::on_threads(options.pace, count, [&*pair[0], &*pair[1]]).emit(emit);
            }
            discard(pair);
        };
        Self::measured_by(options, title, &threads, (entrants, yardstick), &measure)
    }

    /// `measure` emits an entrant's comparison with the yardstick on each number of threads. Each
    /// call of it gets a process of its own.
    pub(crate) fn measured_by(
        options: &Options,
        title: String,
        threads: &[usize],
        (entrants, yardstick): (&[Entrant], Entrant),
        measure: &dyn Fn(&Entrant, Emit),
    ) -> Self {
        let line = |&entrant: &Entrant| {
            let (figures, failure) = isolate::run(options.limits, &|emit| measure(&entrant, emit));
            Line {
                entrant,
                comparisons: Comparison::read(&figures),
                failure,
            }
        };
        let others = entrants.iter().filter(|e| e.name != yardstick.name);
        Race {
            title,
            threads: threads.to_vec(),
            yardstick,
            lines: others.map(line).collect(),
        }
    }

    /// The yardstick's speed and hit ratio, as the medians over its pairings.
    fn yardstick_at(&self, index: usize) -> Option<[f64; 2]> {
        let finished = || self.lines.iter().filter_map(|line| line.at(index).ok());
        let speeds: Vec<f64> = finished().map(|c| c.speeds[1]).collect();
        let hits: Vec<f64> = finished().map(|c| c.hit_percents[1]).collect();
        (!speeds.is_empty()).then(|| [median(&speeds), median(&hits)])
    }

    pub(crate) fn table(&self) -> String {
        let against = format!("× {}", self.yardstick.name);
        let headings = |&count| [report::threads(count), against.clone(), "Hits".to_owned()];
        let headings = self.threads.iter().flat_map(headings);
        let mut table = Table::new([self.title.clone()].into_iter().chain(headings));
        let indices = || 0..self.threads.len();
        for line in &self.lines {
            let cells = indices().flat_map(|index| match line.at(index) {
                Ok(c) => [figure(c.speeds[0]), ratio(c), percent(c.hit_percents[0])],
                Err(failure) => [failure.to_string(), String::new(), String::new()],
            });
            table.labelled_row(line.entrant.name, cells);
        }
        let cells = indices().flat_map(|index| match self.yardstick_at(index) {
            Some([speed, hits]) => [figure(speed), "1".to_owned(), percent(hits)],
            None => Default::default(),
        });
        table.labelled_row(self.yardstick.name, cells);
        table.finish()
    }

    fn panel(&self, threads: usize) -> Option<Panel> {
        let index = self.threads.iter().position(|&count| count == threads)?;
        let bar = |entrant: &Entrant, value, text| Bar {
            label: entrant.name,
            value,
            text,
            ours: entrant.is_ours(),
        };
        let speed_bar = |entrant, ratio: f64, hits: f64| match hits {
            ..99.5 => bar(entrant, ratio, format!("{ratio:.2} ({hits:.0}% hits)")),
            _ => bar(entrant, ratio, format!("{ratio:.2}")),
        };
        let bars = self.lines.iter().map(|line| match line.at(index) {
            Ok(c) => speed_bar(&line.entrant, c.ratio, c.hit_percents[0]),
            Err(failure) => bar(&line.entrant, 0.0, failure.to_string()),
        });
        let [_, hits] = self.yardstick_at(index)?;
        Some(Panel {
            title: self.title.replace('`', ""),
            bars: bars
                .chain([speed_bar(&self.yardstick, 1.0, hits)])
                .collect(),
        })
    }
}

fn ratio(comparison: &Comparison) -> String {
    let [low, high] = comparison.interval.map(figure);
    let tie = if comparison.is_tie() { ", a tie" } else { "" };
    let doubt = if comparison.is_precise() { "" } else { "?" };
    format!("{} ({low} to {high}{doubt}){tie}", figure(comparison.ratio))
}

/// Shows the most threads that all races ran on and that the cores can run at once.
pub(crate) fn chart(title: &str, races: &[Race]) -> Chart {
    let everywhere = |count: &usize| races.iter().all(|race| race.threads.contains(count));
    let common = races.iter().flat_map(|race| race.threads.iter().copied());
    let common = common.filter(everywhere);
    let fitting = common.clone().filter(|&count| count <= cores()).max();
    let threads = fitting.or(common.min()).unwrap_or(1);
    let yardstick = races.first().map_or("", |race| race.yardstick.name);
    Chart {
        title: format!("{title} on {}", report::threads(threads)),
        subtitle: format!(
            "Speed as a multiple of {yardstick}'s; longer is better. Hit ratios under 99.5% are shown."
        ),
        panels: races
            .iter()
            .filter_map(|race| race.panel(threads))
            .collect(),
    }
}
