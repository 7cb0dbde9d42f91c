//! What other threads see while one is held inside user code that the cache called.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::hint::black_box;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use crate::contenders::{Entrant, NO_CACHE, Trial};
use crate::isolate::{Emit, discard};
use crate::options::Options;
use crate::report::{Bar, Chart, Panel, Report, Table, figure, nanoseconds, percent};
use crate::rounds::interleave;
use crate::threads::together;
use crate::workloads::bare::Workload;
use crate::workloads::keys::Types;
use crate::workloads::{Contender, Settings, Tally};

const HOLD: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// Outside the cache, as a control.
    Outside,
    KeyEq,
    ValueClone,
}

thread_local! {
    /// Where this thread is to be held next.
    static TRAP: Cell<Option<Place>> = const { Cell::new(None) };
}

// Relaxed: it only tells the other threads when to start and stop, and carries no data.
static PHASE: AtomicU8 = AtomicU8::new(BEFORE);
const BEFORE: u8 = 0;
const HELD: u8 = 1;
const AFTER: u8 = 2;

#[inline]
fn pass(place: Place) {
    if TRAP.get() == Some(place) {
        TRAP.set(None);
        PHASE.store(HELD, Relaxed);
        std::thread::sleep(HOLD);
        PHASE.store(AFTER, Relaxed);
    }
}

#[derive(Clone)]
struct Key(u64);

impl PartialEq for Key {
    fn eq(&self, other: &Key) -> bool {
        pass(Place::KeyEq);
        self.0 == other.0
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

struct Value(u64);

impl Clone for Value {
    fn clone(&self) -> Self {
        pass(Place::ValueClone);
        Value(self.0)
    }
}

struct Stall {
    residents: Vec<u32>,
    ids: Vec<u32>,
}

impl Types for Stall {
    type Key = Key;
    type Query = Key;
    type Value = Value;

    fn key(query: &Key) -> Key {
        query.clone()
    }

    fn value(query: &Key) -> Value {
        Value(query.0)
    }

    fn touch(value: &Value) -> u64 {
        value.0
    }
}

/// Emits three figures for each place: the worst latency of the other threads, their millions of
/// operations a second, and their hit ratio. The latency is NaN if the cache never calls that code.
impl Trial<Stall> for Stall {
    fn run<C: Contender<Stall>>(&self, settings: &Settings, emit: Emit) {
        let cache = C::build(settings);
        self.residents
            .iter()
            .for_each(|&id| cache.insert(&Key(id.into())));
        for place in [Place::Outside, Place::KeyEq, Place::ValueClone] {
            cache.settle();
            PHASE.store(BEFORE, Relaxed);
            let results = together(
                crate::workloads::cores().clamp(2, 4),
                &|thread| match thread {
                    0 => (hold(&cache, place), 0, Tally::default()),
                    _ => {
                        let (worst, tally) = self.observe(&cache);
                        (false, worst, tally)
                    }
                },
            );
            let worst = results.iter().map(|result| result.1).max().unwrap_or(0);
            let total = results
                .iter()
                .map(|result| result.2)
                .fold(Tally::default(), Tally::plus);
            emit(if results[0].0 { worst as f64 } else { f64::NAN });
            emit(total.operations as f64 / HOLD.as_secs_f64() / 1e6);
            emit(total.hit_percent());
        }
        discard(cache);
    }
}

/// Uses the most popular key and is held on the way. Returns whether the cache led there.
fn hold(cache: &impl Contender<Stall>, place: Place) -> bool {
    cache.insert(&Key(0));
    std::thread::sleep(Duration::from_millis(5));
    TRAP.set(Some(place));
    match place {
        Place::Outside => pass(place),
        Place::KeyEq => cache.insert(&Key(0)),
        Place::ValueClone => {
            black_box(cache.get(&Key(0)));
        }
    }
    PHASE.store(AFTER, Relaxed);
    TRAP.take().is_none()
}

impl Stall {
    /// Runs `50-50`, timing each operation that overlaps the hold.
    fn observe(&self, cache: &impl Contender<Stall>) -> (u64, Tally) {
        let clock = quanta::Clock::new();
        let (mut worst, mut tally) = (0, Tally::default());
        let mut before = clock.raw();
        for (index, &id) in self.ids.iter().enumerate().cycle() {
            let mut step = Tally::default();
            if index % 2 == 0 {
                cache.insert(&Key(id.into()));
            } else {
                step.read::<Stall>(cache.get(&Key(id.into())).as_ref());
            }
            let (after, phase) = (clock.raw(), PHASE.load(Relaxed));
            if phase != BEFORE {
                step.operations = 1;
                tally = tally.plus(step);
                worst = worst.max(clock.delta_as_nanos(before, after));
            }
            if phase == AFTER {
                break;
            }
            before = after;
        }
        (worst, tally)
    }
}

const OUTSIDE: usize = 0;
const IN_EQ: usize = 3;
const IN_CLONE: usize = 6;

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let workload = Workload::named("50-50");
    let trial = Stall {
        residents: workload.resident_ids(),
        ids: workload.ids(),
    };
    let mut entrants = Entrant::chosen(options, workload.capacity);
    entrants.retain(|entrant| entrant.name != NO_CACHE);
    entrants.push(Entrant::no_cache());
    let all = interleave(options, options.slow_rounds(), &entrants, &|e, emit| {
        e.run(&trial, emit)
    });

    let latency = |ns: f64| {
        if ns.is_nan() {
            "not called".to_owned()
        } else {
            nanoseconds(ns)
        }
    };
    let mut table = Table::new([
        "Cache",
        "Held outside the cache",
        "Mops/s",
        "Hits",
        "Held in a key's `Eq`",
        "Mops/s",
        "Hits",
        "Held in a value's `Clone`",
        "Mops/s",
        "Hits",
    ]);
    for m in &all {
        let cells = [OUTSIDE, IN_EQ, IN_CLONE]
            .into_iter()
            .flat_map(|at| match m.median(at) {
                Ok(ns) if !ns.is_nan() => {
                    [latency(ns), m.cell(at + 1, figure), m.cell(at + 2, percent)]
                }
                _ => [m.cell(at, latency), String::new(), String::new()],
            });
        table.labelled_row(m.entrant.name, cells);
    }
    let panel = |title: &str, position| {
        let caches = all.iter().filter(|m| m.entrant.name != NO_CACHE);
        let bars = caches.map(|m| Bar::of(m, position, latency));
        Panel {
            title: title.to_owned(),
            bars: bars
                .map(|bar| Bar {
                    value: bar.value.max(0.0),
                    ..bar
                })
                .collect(),
        }
    };
    let chart = Chart {
        title: "The worst latency of other threads while one is held for 200 ms".to_owned(),
        subtitle: "Shorter is better.".to_owned(),
        panels: vec![
            panel("Held in a key's Eq, during an insert", IN_EQ),
            panel("Held in a value's Clone, during a lookup", IN_CLONE),
        ],
    };
    report.block("stall", &(report.chart("stall", &chart)? + &table.finish()))
}
