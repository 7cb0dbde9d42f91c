//! Writes to cache lines that other threads hold, which is what limits a machine with many cores.
//!
//! Threads take turns, and every atomic access of the engine goes through a model of their cores'
//! caches. So the counts do not depend on the machine that runs this.

use std::collections::{HashMap, VecDeque};
use std::sync::{Condvar, Mutex};

use rainbarrel::steps::{self, Step, TRACED_CORES};

use super::features::{with_loose_quotas, with_ttl};
use crate::contenders::{Entrant, OURS, Trial};
use crate::isolate::Emit;
use crate::options::Options;
use crate::report::{Report, Table, count, percent};
use crate::threads::together;
use crate::workloads::bare::{Prepared, WORKLOADS};
use crate::workloads::keys::Numbers;
use crate::workloads::{Ceilings, Contender, Run, Settings, Tally};

const LINE: usize = 64;
/// A few lookups, or most of an insert.
const STEPS_PER_TURN: usize = 48;
/// So many chunks of operations warm the model, and as many more are counted.
const CHUNKS: usize = 12 * TRACED_CORES;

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
    /// The threads in the order of their turns. The first is running.
    turns: VecDeque<usize>,
    steps: usize,
    chunks: usize,
    tally: Tally,
}

static CORES: Mutex<Option<Cores>> = Mutex::new(None);
static WAKE: [Condvar; TRACED_CORES] = [const { Condvar::new() }; TRACED_CORES];

fn with_cores<T>(work: impl FnOnce(&mut Cores) -> T) -> T {
    work(CORES.lock().expect("no panic").get_or_insert_default())
}

fn await_turn(thread: usize) {
    let is_anothers = |cores: &mut Option<Cores>| cores.get_or_insert_default().turns[0] != thread;
    drop(WAKE[thread].wait_while(CORES.lock().expect("no panic"), is_anothers));
}

fn end_turn(wants_another: bool) {
    let (thread, next) = with_cores(|cores| {
        let thread = cores.turns.pop_front().expect("a running thread");
        cores.turns.extend(wants_another.then_some(thread));
        (thread, cores.turns.front().copied())
    });
    next.inspect(|&next| WAKE[next].notify_one());
    if wants_another {
        await_turn(thread);
    }
}

fn before_step(step: Step) {
    let steps = with_cores(|cores| {
        cores.steps += 1;
        cores.steps
    });
    if steps.is_multiple_of(STEPS_PER_TURN) {
        end_turn(true);
    }
    with_cores(|cores| cores.access(step));
}

impl Cores {
    fn is_counting(&self) -> bool {
        (CHUNKS..2 * CHUNKS).contains(&self.chunks)
    }

    fn access(&mut self, step: Step) {
        let (own_bit, counts) = (1 << self.turns[0], self.is_counting());
        let line = self.lines.entry(step.address / LINE).or_default();
        if !step.writes {
            line.holders |= own_bit;
        } else if std::mem::replace(&mut line.holders, own_bit) & !own_bit != 0 && counts {
            line.taken += 1;
            let site = (step.site.file(), step.site.line());
            *self.sites.entry(site).or_default() += 1;
        }
    }

    /// Returns whether to go on.
    fn end_chunk(&mut self, chunk: Tally) -> bool {
        if self.is_counting() {
            self.tally = self.tally.plus(chunk);
        }
        self.chunks += 1;
        self.chunks < 2 * CHUNKS
    }

    fn print_sites(&self, operations: f64) {
        let mut sites: Vec<_> = self.sites.iter().collect();
        sites.sort_by_key(|(_, writes)| std::cmp::Reverse(**writes));
        for ((file, line), writes) in sites.into_iter().take(12) {
            eprintln!("  {:.4} at {file}:{line}", *writes as f64 / operations);
        }
    }
}

/// Emits the shared writes of one operation, the operations for each write to the busiest line,
/// and the hit ratio.
struct Sharing<'a>(&'a Prepared<Numbers>);

impl Trial<Numbers> for Sharing<'_> {
    fn run<C: Contender<Numbers>>(&self, settings: &Settings, emit: Emit) {
        let running = self.0.start::<C>(settings);
        with_cores(|cores| cores.turns = (0..TRACED_CORES).collect());
        together(TRACED_CORES, &|thread| {
            await_turn(thread);
            steps::before_each(Some(before_step));
            let mut chunks = std::iter::repeat_with(|| running.run_chunk());
            chunks.all(|chunk| with_cores(|cores| cores.end_chunk(chunk)));
            steps::before_each(None);
            end_turn(false);
        });
        let cores = with_cores(std::mem::take);
        let operations = cores.tally.operations as f64;
        let taken = || cores.lines.values().map(|line| line.taken);
        cores.print_sites(operations);
        emit(taken().sum::<u64>() as f64 / operations);
        emit(operations / taken().max().unwrap_or(0) as f64);
        emit(cores.tally.hit_percent());
    }
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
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
            entrants.push(plain.variant("unequal weights", |s| s.unequal_weights = true));
        }
        if workload.name == "churn" {
            let (half, twice) = (workload.capacity as u64 / 2, workload.capacity as u64 * 2);
            for (name, ceiling, unequal_weights) in [
                ("one authority below its ceiling", twice, false),
                ("one authority at its ceiling", half, false),
                (
                    "one authority at its ceiling, unequal weights",
                    100 * half,
                    true,
                ),
            ] {
                let (authorities, ceiling) = (1, Some(ceiling));
                let quota = Some(Ceilings {
                    authorities,
                    ceiling,
                });
                entrants.push(plain.variant(name, |s| {
                    (s.quota, s.unequal_weights) = (quota, unequal_weights);
                }));
            }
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
            let spacing = match figures[1] {
                operations @ ..10.0 => format!("{operations:.1}"),
                f64::INFINITY => "none written".to_owned(),
                operations => count(operations),
            };
            let cells = [format!("{:.3}", figures[0]), spacing, percent(figures[2])];
            table.labelled_row(label, cells);
        }
    }
    report.block("sharing", &table.finish())
}
