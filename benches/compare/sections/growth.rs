//! Growing from nothing to ten million entries, and reaping a million at once.

use std::time::{Duration, Instant};

use rainbarrel::{Cache, ManualClock};

use crate::contenders::{Entrant, OURS, Trial};
use crate::isolate::{Emit, discard};
use crate::options::Options;
use crate::report::{Report, Table, count, nanoseconds, percent};
use crate::rounds::interleave;
use crate::workloads::keys::Numbers;
use crate::workloads::{Contender, Settings, Tally};

const SIZES: [u64; 4] = [10_000, 100_000, 1_000_000, 10_000_000];
const LOOKUPS: u64 = 500_000;

/// Emits, for each of `SIZES`: the mean and the worst insert on the way there, the mean lookup of
/// a random key once there, and the hit ratio.
struct Growth;

impl Trial<Numbers> for Growth {
    fn run<C: Contender<Numbers>>(&self, settings: &Settings, emit: Emit) {
        let (cache, clock) = (C::build(settings), quanta::Clock::new());
        let mut rng = fastrand::Rng::with_seed(4);
        let mut held = 0;
        for size in SIZES {
            let started = clock.raw();
            let (mut before, mut worst) = (started, 0);
            for key in held..size {
                cache.insert(&key);
                let after = clock.raw();
                worst = worst.max(after.saturating_sub(before));
                before = after;
            }
            emit(clock.delta_as_nanos(started, before) as f64 / (size - held) as f64);
            emit(clock.delta_as_nanos(started, started + worst) as f64);
            held = size;

            let (mut tally, started) = (Tally::default(), Instant::now());
            for _ in 0..LOOKUPS {
                tally.read::<Numbers>(cache.get(&rng.u64(..size)).as_ref());
            }
            emit(started.elapsed().as_nanos() as f64 / LOOKUPS as f64);
            emit(std::hint::black_box(tally).hit_percent());
        }
        discard(cache);
    }
}

/// A full cache's entries, and how many of them expire together.
const REAPS: [(u64, u64); 3] = [
    (1_000_000, 1_000),
    (1_000_000, 1_000_000),
    (10_000_000, 1_000_000),
];

/// Emits, for each of `REAPS`: the first insert after the deadline, and `run_pending_tasks`.
fn reap(emit: Emit) {
    for (entries, expiring) in REAPS {
        let clock = ManualClock::new();
        let cache: Cache<u64, u64> = Cache::builder()
            .max_capacity(entries)
            .clock(clock.clone())
            .build();
        for key in 0..entries {
            let seconds = if key % (entries / expiring) == 0 {
                60
            } else {
                3600
            };
            cache.insert_with_ttl(key, key, Duration::from_secs(seconds));
        }
        clock.advance(Duration::from_secs(61));
        let started = Instant::now();
        cache.insert(entries, 0);
        let insert = started.elapsed();
        cache.run_pending_tasks();
        let all = started.elapsed();
        assert_eq!(
            cache.entry_count(),
            entries - expiring + 1,
            "all that expired, and no more, is gone"
        );
        emit(insert.as_nanos() as f64);
        emit(all.as_nanos() as f64);
        discard(cache);
    }
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    // Twice the room, so that nobody evicts. The slower peers run only when asked for by name.
    let mut entrants = Entrant::chosen(options, 2 * SIZES[3] as usize);
    entrants.retain(|e| {
        matches!(e.id, "ours" | "quick_cache" | "scc") || options.contenders.names(e.id)
    });
    entrants
        .iter_mut()
        .for_each(|entrant| entrant.settings.start_small = true);
    let rounds = options.slow_rounds();

    let mut growth = Table::new([
        "Cache",
        "Entries",
        "Mean insert",
        "Worst insert",
        "Mean lookup",
        "Hits",
    ]);
    for m in interleave(options, rounds, &entrants, &|e, emit| e.run(&Growth, emit)) {
        for (index, size) in SIZES.into_iter().enumerate() {
            let times = (0..3).map(|offset| m.cell(4 * index + offset, nanoseconds));
            let cells = [count(size as f64)]
                .into_iter()
                .chain(times)
                .chain([m.cell(4 * index + 3, percent)]);
            growth.labelled_row(m.entrant.name, cells);
        }
    }
    report.block("growth", &growth.finish())?;

    entrants.retain(|entrant| entrant.name == OURS);
    // One round: filling these caches takes far longer than reaping them.
    let Some(m) = interleave(options, 1, &entrants, &|_, emit| reap(emit)).pop() else {
        return Ok(());
    };
    let mut reaping = Table::new([
        "Entries",
        "Expiring together",
        "The next insert",
        "Reaping and freeing all",
        "Per expired entry",
    ]);
    for (index, (entries, expiring)) in REAPS.into_iter().enumerate() {
        reaping.row([
            count(entries as f64),
            count(expiring as f64),
            m.cell(2 * index, nanoseconds),
            m.cell(2 * index + 1, nanoseconds),
            m.cell(2 * index + 1, |ns| nanoseconds(ns / expiring as f64)),
        ]);
    }
    report.block("reaping", &reaping.finish())
}
