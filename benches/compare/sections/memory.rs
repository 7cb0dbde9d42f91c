//! Bytes per entry, and how far memory grows when writers outnumber the cores.

use std::hint::black_box;
use std::time::{Duration, Instant};

use super::features::with_ttl;
use crate::contenders::{Entrant, Trial};
use crate::heap::Meter;
use crate::isolate::{Emit, discard, resident};
use crate::options::Options;
use crate::report::{Bar, Chart, Panel, Report, Table, count, figure};
use crate::rounds::interleave;
use crate::threads::together;
use crate::workloads::bare::{Prepared, Workload};
use crate::workloads::keys::Numbers;
use crate::workloads::{Contender, Run, Settings};

const CAPACITY: usize = 1_000_000;

/// Emits the heap bytes of the empty cache; then, once it is full, heap bytes per entry, resident
/// bytes per entry and the entries.
struct Footprint;

impl Trial<Numbers> for Footprint {
    fn run<C: Contender<Numbers>>(&self, settings: &Settings, emit: Emit) {
        let resident_before = resident("VmRSS");
        let meter = Meter::start();
        let cache = C::build(settings);
        let empty = meter.live_bytes();
        // Twice the capacity, so that whatever remembers evicted keys is full too.
        let keys = 0..2 * CAPACITY as u64;
        keys.clone().for_each(|key| cache.insert(&key));
        cache.settle();
        let full = meter.live_bytes();
        drop(meter);
        let grown = resident("VmRSS") - resident_before;
        let entries = keys.filter(|key| cache.get(key).is_some()).count() as f64;
        [empty, full / entries, grown / entries, entries]
            .into_iter()
            .for_each(emit);
        discard(cache);
    }
}

/// Emits the peak growth of resident memory, in MiB, over a second of `churn` on 16 threads.
struct Overload(Prepared<Numbers>);

impl Trial<Numbers> for Overload {
    fn run<C: Contender<Numbers>>(&self, settings: &Settings, emit: Emit) {
        let before = resident("VmRSS");
        let running = self.0.start::<C>(settings);
        let started = Instant::now();
        together(16, &|_| {
            while started.elapsed() < Duration::from_secs(1) {
                black_box(running.run_chunk());
            }
        });
        emit((resident("VmHWM") - before) / f64::from(1 << 20));
        discard(running);
    }
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let entrants = |capacity| -> Vec<Entrant> {
        let mut plain = Entrant::chosen(options, capacity);
        plain
            .iter_mut()
            .for_each(|entrant| entrant.settings.start_small = true);
        plain
            .iter()
            .flat_map(|e| [Some(*e), with_ttl(e)])
            .flatten()
            .collect()
    };
    // One round: a count of bytes does not depend on timing.
    let footprints = interleave(options, 1, &entrants(CAPACITY), &|e, emit| {
        e.run(&Footprint, emit)
    });
    let churn = Workload::named("churn");
    let overload = Overload(churn.prepare());
    let peaks = interleave(options, 1, &entrants(churn.capacity), &|e, emit| {
        e.run(&overload, emit)
    });

    let mut table = Table::new([
        "Cache",
        "Heap bytes per entry",
        "Resident bytes per entry",
        "Entries held",
        "Heap bytes when empty",
        "Peak under `churn`, MiB",
    ]);
    for (m, peak) in footprints.iter().zip(&peaks) {
        let cells = [
            m.cell(1, figure),
            m.cell(2, figure),
            m.cell(3, count),
            m.cell(0, count),
            peak.cell(0, figure),
        ];
        table.labelled_row(m.entrant.name, cells);
    }
    let chart = Chart {
        title: "Memory with u64 keys and values".to_owned(),
        subtitle: "Shorter is better.".to_owned(),
        panels: vec![
            Panel {
                title: "Heap bytes per entry, full cache of a million".to_owned(),
                bars: footprints.iter().map(|m| Bar::of(m, 1, figure)).collect(),
            },
            Panel {
                title: "Peak MiB under churn on 16 threads".to_owned(),
                bars: peaks.iter().map(|m| Bar::of(m, 0, figure)).collect(),
            },
        ],
    };
    report.block(
        "memory",
        &(report.chart("memory", &chart)? + &table.finish()),
    )
}
