//! The latency of single operations when threads outnumber the cores.

use std::hint::black_box;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::contenders::{Entrant, Trial};
use crate::isolate::{Emit, discard};
use crate::options::Options;
use crate::report::{Bar, Chart, Panel, Report, Table, figure, nanoseconds, percent};
use crate::rounds::interleave;
use crate::threads::together;
use crate::workloads::bare::{Prepared, Workload};
use crate::workloads::keys::Numbers;
use crate::workloads::{Contender, Settings, Tally};

const THREADS: usize = 16;
const QUANTILES: [f64; 5] = [0.5, 0.99, 0.999, 0.9999, 1.0];
/// The position of the 99.99th percentile.
const TAIL: usize = 3;

/// Counts of nanoseconds in buckets about 3% wide.
struct Histogram(Vec<u64>);

impl Histogram {
    /// The bits of an `f32` sort like its value: keep its exponent and five more.
    const SHIFT: u32 = 18;

    fn new() -> Self {
        Histogram(vec![0; 1 << (31 - Self::SHIFT)])
    }

    #[inline]
    fn record(&mut self, ns: u64) {
        self.0[((ns as f32).to_bits() >> Self::SHIFT) as usize] += 1;
    }

    fn add(&mut self, other: &Histogram) {
        self.0
            .iter_mut()
            .zip(&other.0)
            .for_each(|(sum, n)| *sum += n);
    }

    fn quantile(&self, share: f64) -> f64 {
        let wanted = (share * self.0.iter().sum::<u64>() as f64).ceil() as u64;
        let mut seen = 0;
        let bucket = self.0.iter().position(|n| {
            seen += n;
            seen >= wanted
        });
        f32::from_bits((bucket.unwrap_or(0) as u32) << Self::SHIFT).into()
    }
}

/// Emits each of `QUANTILES`, then millions of operations a second and the hit ratio.
struct Latency {
    workload: Prepared<Numbers>,
    ids: Vec<u32>,
    length: Duration,
}

impl Trial<Numbers> for Latency {
    fn run<C: Contender<Numbers>>(&self, settings: &Settings, emit: Emit) {
        let running = self.workload.start::<C>(settings);
        let (clock, started) = (quanta::Clock::new(), OnceLock::new());
        let results = together(THREADS, &|thread| {
            let (mut histogram, mut tally) = (Histogram::new(), Tally::default());
            // A thread's first use of a cache may register it there.
            black_box(running.cache.get(&0));
            let started = started.get_or_init(Instant::now);
            let groups = self.ids.chunks_exact(200);
            for group in groups.clone().cycle().skip(groups.len() / THREADS * thread) {
                let mut before = clock.raw();
                for (index, &id) in group.iter().enumerate() {
                    if index % 20 == 0 {
                        running.cache.insert(&id.into());
                    } else {
                        tally.read::<Numbers>(running.cache.get(&id.into()).as_ref());
                    }
                    let after = clock.raw();
                    histogram.record(clock.delta_as_nanos(before, after));
                    before = after;
                }
                tally.operations += group.len() as u64;
                if started.elapsed() > self.length {
                    break;
                }
            }
            (histogram, tally)
        });
        let seconds = started.get().expect("a start").elapsed().as_secs_f64();
        let (mut histogram, mut total) = (Histogram::new(), Tally::default());
        for (part, tally) in &results {
            histogram.add(part);
            total = total.plus(*tally);
        }
        QUANTILES
            .iter()
            .for_each(|&share| emit(histogram.quantile(share)));
        emit(total.operations as f64 / seconds / 1e6);
        emit(total.hit_percent());
        discard(running);
    }
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let workload = Workload::named("95-5");
    let trial = Latency {
        workload: workload.prepare(),
        ids: workload.ids(),
        length: Duration::from_millis(210),
    };
    let entrants = Entrant::chosen(options, workload.capacity);
    let all = interleave(options, options.rounds, &entrants, &|e, emit| {
        e.run(&trial, emit)
    });

    let mut table = Table::new([
        "Cache", "Median", "99%", "99.9%", "99.99%", "Worst", "Mops/s", "Hits",
    ]);
    for m in &all {
        let quantiles = (0..QUANTILES.len()).map(|position| m.cell(position, nanoseconds));
        let rest = [
            m.cell(QUANTILES.len(), figure),
            m.cell(QUANTILES.len() + 1, percent),
        ];
        table.labelled_row(m.entrant.name, quantiles.chain(rest));
    }
    let panel = |title: &str, position| Panel {
        title: title.to_owned(),
        bars: all
            .iter()
            .map(|m| Bar::of(m, position, nanoseconds))
            .collect(),
    };
    let chart = Chart {
        title: format!(
            "Latency of 95-5 with {THREADS} threads on {} cores",
            crate::workloads::cores()
        ),
        subtitle: "Shorter is better. Each panel has its own scale.".to_owned(),
        panels: vec![
            panel("99th percentile", 1),
            panel("99.99th percentile", TAIL),
        ],
    };
    report.block(
        "latency",
        &(report.chart("latency", &chart)? + &table.finish()),
    )
}
