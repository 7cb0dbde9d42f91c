//! Writes to cache lines that other threads hold, which is what limits a machine with many cores.
//!
//! Threads take turns, and every atomic access of the engine goes through a model of their cores'
//! caches. So the counts do not depend on the machine that runs this.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::{Condvar, Mutex};

use rainbarrel::steps::{self, Step, TRACED_CORES};

use super::features::{with_loose_quotas, with_ttl};
use crate::contenders::{Contender, Entrant, OURS, Settings, Trial};
use crate::isolate::Emit;
use crate::keys::{BATCH, Numbers};
use crate::options::Options;
use crate::report::{Report, Table, count, percent};
use crate::workload::{Prepared, Tally, WORKLOADS, together};

const LINE: usize = 64;
/// A turn is one batch of operations. The first half of the turns only warm the model.
const TURNS: usize = 1 << 16;

#[derive(Default)]
struct Line {
    /// One bit for each thread whose core has a copy.
    holders: u64,
    taken: u64,
}

/// Caches of no limited size, in which a write takes a line from all other cores.
#[derive(Default)]
struct Cores {
    lines: HashMap<usize, Line, ahash::RandomState>,
    /// The shared writes of each line of source code.
    sites: HashMap<(&'static str, u32), u64>,
}

static CORES: Mutex<Option<Cores>> = Mutex::new(None);

thread_local! {
    static OWN_BIT: Cell<u64> = const { Cell::new(0) };
}

fn with_cores<T>(work: impl FnOnce(&mut Cores) -> T) -> T {
    work(CORES.lock().expect("no panic").get_or_insert_default())
}

impl Cores {
    fn access(&mut self, step: Step, own_bit: u64) {
        let line = self.lines.entry(step.address / LINE).or_default();
        if !step.writes {
            line.holders |= own_bit;
        } else if std::mem::replace(&mut line.holders, own_bit) & !own_bit != 0 {
            line.taken += 1;
            let site = (step.site.file(), step.site.line());
            *self.sites.entry(site).or_default() += 1;
        }
    }

    fn forget_counts(&mut self) {
        self.lines.values_mut().for_each(|line| line.taken = 0);
        self.sites.clear();
    }

    fn print_sites(&self, operations: f64) {
        let mut sites: Vec<_> = self.sites.iter().collect();
        sites.sort_by_key(|(_, writes)| std::cmp::Reverse(**writes));
        for ((file, line), writes) in sites.into_iter().take(12) {
            eprintln!("  {:.4} at {file}:{line}", *writes as f64 / operations);
        }
    }
}

/// Whose turn it is.
struct Baton {
    turn: Mutex<usize>,
    wake: [Condvar; TRACED_CORES],
}

impl Baton {
    fn take<T>(&self, turn: usize, work: impl FnOnce() -> T) -> T {
        let current = self.turn.lock().expect("no panic");
        let waited = self.wake[turn % TRACED_CORES].wait_while(current, |now| *now != turn);
        let mut current = waited.expect("no panic");
        let result = work();
        *current += 1;
        self.wake[*current % TRACED_CORES].notify_one();
        result
    }
}

/// Emits the shared writes of one operation, the operations for each write to the busiest line,
/// and the hit ratio.
struct Sharing<'a>(&'a Prepared<Numbers>);

impl Trial<Numbers> for Sharing<'_> {
    fn run<C: Contender<Numbers>>(&self, settings: &Settings, emit: Emit) {
        let running = self.0.start::<C>(settings);
        let baton = Baton {
            turn: Mutex::new(0),
            wake: std::array::from_fn(|_| Condvar::new()),
        };
        let play = |turn| {
            if turn == TURNS / 2 {
                with_cores(Cores::forget_counts);
            }
            running.run::<BATCH>()
        };
        let tallies = together(TRACED_CORES, &|thread| {
            OWN_BIT.set(1 << thread);
            steps::before_each(Some(|step| {
                with_cores(|cores| cores.access(step, OWN_BIT.get()));
            }));
            let turns = (thread..TURNS).step_by(TRACED_CORES);
            let tallies: Vec<_> = turns.map(|turn| baton.take(turn, || play(turn))).collect();
            steps::before_each(None);
            let counted = tallies[tallies.len() / 2..].iter().copied();
            counted.fold(Tally::default(), Tally::plus)
        });
        let tally = tallies.into_iter().fold(Tally::default(), Tally::plus);
        let (cores, operations) = (with_cores(std::mem::take), tally.operations as f64);
        let taken = || cores.lines.values().map(|line| line.taken);
        cores.print_sites(operations);
        emit(taken().sum::<u64>() as f64 / operations);
        emit(operations / taken().max().unwrap_or(0) as f64);
        emit(tally.hit_percent());
    }
}

pub(super) fn run(options: &Options, report: &mut Report) -> Result<(), String> {
    let mut table = Table::new([
        "Workload",
        "Shared writes an operation",
        "Operations for each write to the busiest line",
        "Hits",
    ]);
    for workload in WORKLOADS
        .iter()
        .filter(|w| options.workloads.allows(w.name))
    {
        let Some(plain) = Entrant::ours_if_chosen(options, workload.capacity) else {
            return Ok(());
        };
        let mut entrants = vec![plain];
        if workload.name == "aside" {
            entrants.extend(with_ttl(&plain));
            entrants.push(with_loose_quotas(&plain));
        }
        let prepared = workload.prepare();
        for entrant in entrants {
            let variant = entrant
                .name
                .trim_start_matches(OURS)
                .trim_start_matches(", ");
            let label = format!("`{}`, {variant}", workload.name);
            let label = label.trim_end_matches(", ");
            eprintln!("{label}");
            let mut figures = Vec::new();
            entrant.run_with_quota(&Sharing(&prepared), &mut |figure| figures.push(figure));
            let spacing = match figures[1].is_finite() {
                true => count(figures[1]),
                false => "none written".to_owned(),
            };
            let cells = [format!("{:.3}", figures[0]), spacing, percent(figures[2])];
            table.labelled_row(label, cells);
        }
    }
    report.block("sharing", &table.finish())
}
