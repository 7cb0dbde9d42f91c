//! What an insert costs in a cache whose history or contents make a victim hard to find.

use std::convert::Infallible;
use std::future::pending;
use std::hint::black_box;
use std::pin::Pin;
use std::task::{Context, Waker};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rainbarrel::Quota;

use crate::contenders::any::{self, AnyCache, Setup, Weighed};
use crate::contenders::{Entrant, MOKA, QUICK_CACHE};
use crate::isolate::{Emit, discard};
use crate::options::Options;
use crate::report::{Report, Table, figure, nanoseconds};
use crate::rounds::{Measured, interleave};

/// The timed inserts use the keys from here up.
const NEW_KEYS: u64 = 1 << 40;
const MOST_INSERTS: u64 = 100_000;
const LONGEST: Duration = Duration::from_millis(500);
/// The entries that can be evicted in most scenarios, and the capacity of the fresh cache.
const ROOM: u64 = 100;

#[derive(Clone, Copy)]
struct Value {
    weight: u32,
    pinned: bool,
}

impl Weighed for Value {
    fn weight(&self) -> u32 {
        self.weight
    }

    fn is_pinned(&self) -> bool {
        self.pinned
    }
}

const fn weighing(weight: u32) -> Value {
    Value {
        weight,
        pinned: false,
    }
}

type Cache = AnyCache<u64, Value>;

/// Nanoseconds for an insert and the read that follows it.
struct Cost {
    mean: f64,
    worst: f64,
}

/// Takes the number that stands for a million. `None` if the cache lacks what the scenario needs.
type Scenario = fn(&Entrant, u64) -> Option<Cost>;

const SCENARIOS: &[(&str, Scenario)] = &[
    ("Shrunk from 5 million to 100", shrunk),
    ("A million tiny entries came and went", after_tiny_entries),
    ("A million weightless entries", weightless),
    ("A million loads under way", loading),
    ("Pins on all but 10 of a million", pinned),
    ("A floor under all but 10 of a million", floor),
    (
        "One insert after reads extended a million deadlines",
        |e, n| extended(e, n, false),
    ),
    ("The same, after overwrites", |e, n| extended(e, n, true)),
];

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let million = if options.quick { 100_000 } else { 1_000_000 };
    let mut entrants = any::entrants(options);
    // On one thread more shards gain nothing, and would not share a small capacity.
    entrants
        .iter_mut()
        .for_each(|e| e.settings.shards = Some(1));
    let measure = |scenario: Scenario| {
        interleave(options, 1, &entrants, &|entrant, emit: Emit| {
            let cost = scenario(entrant, million).map(|cost| [cost.mean, cost.worst]);
            cost.unwrap_or([f64::NAN; 2]).into_iter().for_each(emit);
        })
    };

    let names = entrants.iter().map(|entrant| entrant.name);
    let heading = if options.quick {
        "Situation, at a tenth of the size"
    } else {
        "Situation"
    };
    let mut table = Table::new([heading].into_iter().chain(names));
    let fresh = measure(|entrant, _| churn(Cache::build(entrant, Setup::by_count(ROOM)), 1));
    table.labelled_row(
        "A fresh cache of 100",
        fresh.iter().map(|m| m.cell(0, nanoseconds)),
    );
    for &(label, scenario) in SCENARIOS {
        let all = measure(scenario);
        table.labelled_row(
            label,
            all.iter().zip(&fresh).map(|(m, fresh)| cell(m, fresh)),
        );
    }
    report.block("worst-case", &table.finish())
}

fn cell(measured: &Measured, fresh: &Measured) -> String {
    measured.cell(0, |mean| {
        let times = figure(mean / fresh.median(0).unwrap_or(f64::NAN));
        match measured.median(1) {
            _ if mean.is_nan() => "n/a".to_owned(),
            Ok(worst) if worst > mean => {
                format!(
                    "{}, {times}×; at worst {}",
                    nanoseconds(mean),
                    nanoseconds(worst)
                )
            }
            _ => nanoseconds(mean),
        }
    })
}

/// Times `step` on new keys, `steps` times or for [`LONGEST`].
fn time(steps: u64, step: impl Fn(u64)) -> Cost {
    let started = Instant::now();
    let (mut taken, mut elapsed, mut worst) = (0, Duration::ZERO, Duration::ZERO);
    while taken < steps && elapsed < LONGEST {
        step(NEW_KEYS + taken);
        let before = std::mem::replace(&mut elapsed, started.elapsed());
        worst = worst.max(elapsed - before);
        taken += 1;
    }
    Cost {
        mean: elapsed.as_nanos() as f64 / taken as f64,
        worst: worst.as_nanos() as f64,
    }
}

fn time_inserts(cache: &Cache, steps: u64, weight: u32) -> Cost {
    cache.settle();
    time(steps, |key| {
        cache.insert(key, weighing(weight));
        black_box(cache.get(&key));
    })
}

fn churn(cache: Cache, weight: u32) -> Option<Cost> {
    let cost = time_inserts(&cache, MOST_INSERTS, weight);
    discard(cache);
    Some(cost)
}

fn filled(entrant: &Entrant, setup: Setup, entries: u64, value: Value) -> Cache {
    let cache = Cache::build(entrant, setup);
    (0..entries).for_each(|key| cache.insert(key, value));
    cache
}

fn shrunk(entrant: &Entrant, million: u64) -> Option<Cost> {
    if entrant.name == MOKA {
        return None;
    }
    let cache = filled(
        entrant,
        Setup::by_count(5 * million),
        5 * million,
        weighing(1),
    );
    if let Cache::Ours(cache) = &cache {
        cache.set_capacity(ROOM);
    }
    if let Cache::Quick(cache) = &cache {
        cache.set_capacity(ROOM);
    }
    churn(cache, 1)
}

fn after_tiny_entries(entrant: &Entrant, million: u64) -> Option<Cost> {
    let cache = filled(
        entrant,
        Setup::by_weight(million, ROOM as usize),
        million,
        weighing(1),
    );
    for key in 0..million {
        cache.remove(&key);
    }
    churn(cache, (million / ROOM) as u32)
}

fn weightless(entrant: &Entrant, million: u64) -> Option<Cost> {
    churn(
        filled(
            entrant,
            Setup::by_weight(ROOM, ROOM as usize),
            million,
            weighing(0),
        ),
        1,
    )
}

/// moka's blocking cache would need a thread for each load.
fn loading(entrant: &Entrant, million: u64) -> Option<Cost> {
    if entrant.name == MOKA {
        return None;
    }
    let cache = &Cache::build(entrant, Setup::by_count(ROOM));
    let begin = |key: u64| {
        let mut load: Pin<Box<dyn Future<Output = ()>>> = Box::pin(async move {
            if let Cache::Ours(cache) = cache {
                cache.get_with_async(key, pending()).await;
            }
            if let Cache::Quick(cache) = cache {
                let Ok(_) = cache
                    .get_or_insert_async::<_, Infallible>(&key, pending())
                    .await;
            }
        });
        let polled = load.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        assert!(polled.is_pending());
        load
    };
    let loads: Vec<_> = (0..million).map(begin).collect();
    let cost = time_inserts(cache, MOST_INSERTS, 1);
    discard(loads);
    Some(cost)
}

fn pinned(entrant: &Entrant, million: u64) -> Option<Cost> {
    if entrant.name == MOKA {
        return None;
    }
    let value = Value {
        weight: 1,
        pinned: true,
    };
    churn(
        filled(entrant, Setup::by_count(million), million - 10, value),
        1,
    )
}

fn floor(entrant: &Entrant, million: u64) -> Option<Cost> {
    if !entrant.is_ours() {
        return None;
    }
    let cache = rainbarrel::Cache::builder()
        .max_capacity(million)
        .eviction_policy(entrant.settings.policy)
        .authority(|key: &u64, _: &u64| *key < NEW_KEYS)
        .quota(true, Quota::new().floor(million - 10))
        .build_with_hasher(entrant.settings.hasher());
    for key in 0..million - 10 {
        cache.insert(key, key);
    }
    let cost = time(MOST_INSERTS, |key| {
        cache.insert(key, key);
        black_box(cache.get(&key));
    });
    discard(cache);
    Some(cost)
}

/// One insert into a full cache, at a time between its entries' old deadlines and their new ones.
fn extended(entrant: &Entrant, million: u64, by_overwrites: bool) -> Option<Cost> {
    if entrant.name == QUICK_CACHE {
        return None;
    }
    // Long enough for moka to be filled twice. Its clock cannot be replaced.
    let lifetime = Duration::from_secs(1) + Duration::from_micros(7 * million);
    let pause = lifetime / 5;
    let setup = Setup {
        time_to_live: by_overwrites.then_some(lifetime),
        time_to_idle: (!by_overwrites).then_some(lifetime),
        ..Setup::by_count(million)
    };
    let cache = filled(entrant, setup, million, weighing(1));
    let between_deadlines = Instant::now() + lifetime + pause / 2;
    sleep(pause);
    for key in 0..million {
        if by_overwrites {
            cache.insert(key, weighing(1));
        } else {
            black_box(cache.get(&key));
        }
    }
    cache.settle();
    sleep(between_deadlines.saturating_duration_since(Instant::now()));
    let cost = time(1, |key| cache.insert(key, weighing(1)));
    discard(cache);
    Some(cost)
}
