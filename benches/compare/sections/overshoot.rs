//! How far memory passes the limit, with default settings, when threads are many or stopped.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use rainbarrel::Op;

use crate::contenders::any::{self, AnyCache, Setup, Weighed};
use crate::contenders::{Entrant, OURS};
use crate::heap::Meter;
use crate::isolate::{discard, resident};
use crate::options::Options;
use crate::report::{Bar, Chart, Panel, Report, Table, figure};
use crate::rounds::{Measured, interleave};
use crate::threads::together;

const THREADS: usize = 64;
const ENTRIES: u64 = 640;
const BYTES: u64 = 64 << 20;
/// What a scenario returns if the cache has no such call.
const NO_SUCH_CALL: f64 = f64::NAN;
/// What it returns if a stopped thread keeps a writer waiting.
const BLOCKS: f64 = f64::INFINITY;

/// The values that have not been dropped. Clones count as one.
static LIVE: AtomicU64 = AtomicU64::new(0);
/// Whether a thread is in [`stay`], and whether it may go.
static STAYING: AtomicBool = AtomicBool::new(false);
static RELEASED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Compute,
    Retain,
    Eq,
    Clone,
    View,
}

thread_local! {
    /// Where this thread will stop.
    static STOP_IN: Cell<Option<Place>> = const { Cell::new(None) };
}

/// Waits for the end of the scenario, if this is where the thread is meant to stop.
fn stay(place: Place) {
    if STOP_IN.get() == Some(place) {
        STAYING.store(true, SeqCst);
        while !RELEASED.load(SeqCst) {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

#[derive(Clone, Eq)]
struct Key(u64);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        stay(Place::Eq);
        self.0 == other.0
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

struct Payload(Vec<u8>);

impl Drop for Payload {
    fn drop(&mut self) {
        LIVE.fetch_sub(1, SeqCst);
    }
}

struct Value(Arc<Payload>);

impl Value {
    /// Its bytes are written, so that they are resident.
    fn of(bytes: usize) -> Self {
        LIVE.fetch_add(1, SeqCst);
        Value(Arc::new(Payload(vec![1; bytes])))
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        stay(Place::Clone);
        Value(Arc::clone(&self.0))
    }
}

impl Weighed for Value {
    fn weight(&self) -> u32 {
        self.0.0.len() as u32
    }
}

type Cache = AnyCache<Key, Value>;

/// Takes the length of a timed scenario.
type Scenario = fn(&Entrant, Duration) -> f64;

/// The rows whose figure is a multiple of the limit. Those with a flag are in the chart.
#[rustfmt::skip]
const MULTIPLES: &[(&str, bool, Scenario)] = &[
    ("Live values; 64 threads take turns", true, |e, _| taking_turns(e)),
    ("Resident; 64 calm threads", true, |e, t| large_values(e, t, THREADS, Duration::from_millis(20))),
    ("Resident; 16 threads flat out", true, |e, t| large_values(e, t, 16, Duration::ZERO)),
    ("Resident; 64 threads flat out", true, |e, t| large_values(e, t, THREADS, Duration::ZERO)),
    ("Live values; a thread stays in `compute`", false, |e, _| stopped(e, Place::Compute)),
    ("Live values; a thread stays in `retain`", false, |e, _| stopped(e, Place::Retain)),
    ("Live values; a thread stays in `Eq`", false, |e, _| stopped(e, Place::Eq)),
    ("Live values; a thread stays in `Clone`", false, |e, _| stopped(e, Place::Clone)),
    ("Live values; a thread keeps a `View`", false, |e, _| stopped(e, Place::View)),
];

const COUNTS: &[(&str, Scenario)] = &[
    ("Values kept by loads that were refused", |e, _| refused(e)),
    ("Heap bytes for a thread that has only read", |e, _| {
        reader(e)
    }),
];

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let length = Duration::from_secs(if options.quick { 1 } else { 4 });
    let mut entrants = any::entrants(options);
    entrants.retain(|entrant| entrant.name == OURS || !entrant.is_ours());
    let measure = |scenario: Scenario| {
        interleave(options, 1, &entrants, &|e, emit| emit(scenario(e, length)))
    };
    let text = |x: f64, unit| match x {
        BLOCKS => "blocks the writer".to_owned(),
        _ if x.is_nan() => "n/a".to_owned(),
        _ => figure(x) + unit,
    };
    let cells = |all: &[Measured], unit| -> Vec<String> {
        all.iter().map(|m| m.cell(0, |x| text(x, unit))).collect()
    };

    let names = entrants.iter().map(|entrant| entrant.name);
    let mut table = Table::new(["Peak; situation"].into_iter().chain(names));
    let mut panels = Vec::new();
    for &(label, in_chart, scenario) in MULTIPLES {
        let all = measure(scenario);
        table.labelled_row(label, cells(&all, "×"));
        if in_chart {
            let bars = all.iter().map(|m| Bar::of(m, 0, |x| text(x, "×")));
            panels.push(Panel {
                title: label.to_owned(),
                bars: bars.collect(),
            });
        }
    }
    for &(label, scenario) in COUNTS {
        table.labelled_row(label, cells(&measure(scenario), ""));
    }
    let chart = Chart {
        title: "Peak memory, as a multiple of the limit".to_owned(),
        subtitle: "Shorter is better. Each panel has its own scale.".to_owned(),
        panels,
    };
    report.block(
        "overshoot",
        &(report.chart("overshoot", &chart)? + &table.finish()),
    )?;

    let mut table = Table::new(["Limit; value", "2 threads", "64 threads"]);
    for (limit, bytes) in [(4, 16), (4, 1 << 10), (4, 256 << 10), (64, 4 << 20)] {
        let label = format!("{limit} MiB; {bytes} bytes");
        let peak = |threads| format!("{:.2}×", heap_under_max_bytes(limit << 20, bytes, threads));
        table.labelled_row(&label, [2, THREADS].map(peak));
    }
    report.block("max-bytes", &table.finish())
}

/// The peak of the heap as a multiple of `limit`, while threads insert values of this many `bytes`.
fn heap_under_max_bytes(limit: u64, bytes: usize, threads: usize) -> f64 {
    let (meter, started) = (Meter::start(), Instant::now());
    let cache = rainbarrel::Cache::builder()
        .max_bytes(limit, |_: &u64, value: &Vec<u8>| value.len())
        .build();
    together(threads, &|index| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        while started.elapsed() < Duration::from_secs(1) {
            cache.insert(rng.u64(..), vec![1; bytes]);
        }
    });
    meter.peak_bytes() / limit as f64
}

/// Inserts small values under these keys, and raises `peak` to the most that were live.
fn insert_all(cache: &Cache, keys: std::ops::Range<u64>, peak: &AtomicU64) {
    for key in keys {
        cache.insert(Key(key), Value::of(1));
        peak.fetch_max(LIVE.load(SeqCst), SeqCst);
    }
}

/// Only one thread runs at a time, so the others are idle and outside the cache.
fn taking_turns(entrant: &Entrant) -> f64 {
    const INSERTS: u64 = 50;
    let cache = Cache::build(entrant, Setup::by_count(ENTRIES));
    let (turn, changed, peak) = (Mutex::new(0), Condvar::new(), AtomicU64::new(0));
    together(THREADS, &|index| {
        for mine in (index as u64..).step_by(THREADS).take(20) {
            let turn = turn.lock().expect("no panic");
            let mut turn = changed
                .wait_while(turn, |turn| *turn != mine)
                .expect("no panic");
            insert_all(&cache, mine * INSERTS..(mine + 1) * INSERTS, &peak);
            *turn += 1;
            changed.notify_all();
        }
    });
    peak.into_inner() as f64 / ENTRIES as f64
}

/// Threads insert values from 1 KB to 1 MB, spread evenly over the orders of magnitude.
fn large_values(entrant: &Entrant, length: Duration, threads: usize, pause: Duration) -> f64 {
    const MEAN_BYTES: u64 = 145_000;
    let before = resident("VmRSS");
    let cache = Cache::build(
        entrant,
        Setup::by_weight(BYTES, (BYTES / MEAN_BYTES) as usize),
    );
    let started = Instant::now();
    together(threads, &|index| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        while started.elapsed() < length {
            let bytes = 1e3 * 1e3_f64.powf(rng.f64());
            cache.insert(Key(rng.u64(..)), Value::of(bytes as usize));
            thread::sleep(pause);
        }
    });
    discard(cache);
    (resident("VmHWM") - before) / BYTES as f64
}

/// One thread stays in `place` while another inserts a hundred times the capacity.
fn stopped(entrant: &Entrant, place: Place) -> f64 {
    let cache = Cache::build(entrant, Setup::by_count(ENTRIES));
    let peak = AtomicU64::new(0);
    insert_all(&cache, 0..1, &peak);
    STAYING.store(false, SeqCst);
    RELEASED.store(false, SeqCst);
    let inserted = AtomicU64::new(0);
    thread::scope(|scope| {
        let holder = scope.spawn(|| enter(&cache, place));
        while !STAYING.load(SeqCst) {
            if holder.is_finished() {
                return NO_SUCH_CALL;
            }
            thread::yield_now();
        }
        let writer = scope.spawn(|| {
            for key in 1..=100 * ENTRIES {
                insert_all(&cache, key..key + 1, &peak);
                inserted.store(key, SeqCst);
            }
        });
        let mut is_blocked = false;
        while !writer.is_finished() && !is_blocked {
            let before = inserted.load(SeqCst);
            thread::sleep(Duration::from_millis(500));
            is_blocked = inserted.load(SeqCst) == before && !writer.is_finished();
        }
        RELEASED.store(true, SeqCst);
        match is_blocked {
            true => BLOCKS,
            false => peak.load(SeqCst) as f64 / ENTRIES as f64,
        }
    })
}

/// Makes the call that leads to `place`, if the cache has one.
fn enter(cache: &Cache, place: Place) {
    STOP_IN.set(Some(place));
    let keep = |_: &Key, _: &Value| {
        stay(place);
        true
    };
    match (place, cache) {
        (Place::Eq | Place::Clone, _) => drop(cache.get(&Key(0))),
        (Place::Retain, Cache::Ours(cache)) => cache.retain(keep),
        (Place::Retain, Cache::Quick(cache)) => cache.retain(keep),
        (Place::Compute, Cache::Ours(cache)) => {
            cache.compute(Key(0), |_| {
                stay(place);
                Op::Keep
            });
        }
        (Place::Compute, Cache::Quick(cache)) => drop(cache.entry(&Key(0), None, |_, _| {
            stay(place);
            quick_cache::sync::EntryAction::Retain(())
        })),
        #[cfg(not(rainbarrel_lean))]
        (Place::Compute, Cache::Moka(cache, _)) => {
            drop(cache.entry(Key(0)).and_compute_with(|_| {
                stay(place);
                moka::ops::compute::Op::Nop
            }))
        }
        (Place::View, Cache::Ours(cache)) => {
            let view = cache.view();
            let lent = view.get(&Key(0));
            stay(place);
            black_box(lent);
        }
        _ => {}
    }
}

/// Loads values that are heavier than the whole cache, and counts those live after each call.
fn refused(entrant: &Entrant) -> f64 {
    let cache = Cache::build(entrant, Setup::by_weight(100_000, 100));
    let load = |key| {
        cache.get_or_load(Key(key), || Value::of(200_000));
        LIVE.load(SeqCst)
    };
    (0..2_000).map(load).max().unwrap_or(0) as f64
}

/// The heap that a cache keeps for each thread that has read it and is still alive.
fn reader(entrant: &Entrant) -> f64 {
    let cache = Cache::build(entrant, Setup::by_count(ENTRIES));
    cache.insert(Key(0), Value::of(1));
    cache.settle();
    let barrier = Barrier::new(THREADS + 1);
    let results = together(THREADS + 1, &|index| {
        barrier.wait();
        let meter = (index == 0).then(Meter::start);
        barrier.wait();
        if index > 0 {
            black_box(cache.get(&Key(0)));
        }
        barrier.wait();
        let bytes = meter.map_or(0.0, |meter| meter.live_bytes());
        barrier.wait();
        bytes
    });
    results[0] / THREADS as f64
}
