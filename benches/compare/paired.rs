//! Compares the speeds of two caches that are both alive and warm in one process.
//!
//! They take turns on the same requests, so both halves of a pair meet the same load on the
//! machine. The result is the median of the pairs' ratios.

use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, Mutex};
use std::time::{Duration, Instant};

use crate::isolate::Emit;
use crate::rounds::median;
use crate::workloads::{CHUNK, Run, Tally, cores};

/// Fewer pairs than this have no 95% interval worth the name.
const FEWEST_PAIRS: usize = 9;
/// The widest interval that ends a comparison early, as a share of the ratio.
const PRECISION: f64 = 0.1;
/// The slower cache's turn may last this many times [`Pace::turn`].
const LONGEST_TURN: f64 = 5.0;

#[derive(Clone, Copy)]
pub(crate) struct Pace {
    /// How long the faster cache's turn should last.
    pub(crate) turn: Duration,
    /// When to stop, though the interval is still wide.
    pub(crate) cap: Duration,
}

/// One comparison. In each array the cache comes first, and its yardstick second.
#[derive(Clone, Copy)]
pub(crate) struct Comparison {
    /// Millions of operations a second.
    pub(crate) speeds: [f64; 2],
    pub(crate) hit_percents: [f64; 2],
    pub(crate) ratio: f64,
    /// The 95% confidence interval of the ratio.
    pub(crate) interval: [f64; 2],
}

impl Comparison {
    pub(crate) fn is_tie(&self) -> bool {
        (self.interval[0]..=self.interval[1]).contains(&1.0)
    }

    pub(crate) fn is_precise(&self) -> bool {
        self.interval[1] - self.interval[0] <= PRECISION * self.ratio
    }

    pub(crate) fn emit(&self, emit: Emit) {
        let pairs = [self.speeds, self.hit_percents, self.interval];
        pairs
            .into_iter()
            .flatten()
            .chain([self.ratio])
            .for_each(emit);
    }

    /// The comparisons that were emitted as these figures.
    pub(crate) fn read(figures: &[f64]) -> Vec<Self> {
        let read = |f: &[f64; 7]| Comparison {
            speeds: [f[0], f[1]],
            hit_percents: [f[2], f[3]],
            interval: [f[4], f[5]],
            ratio: f[6],
        };
        figures.as_chunks().0.iter().map(read).collect()
    }
}

/// Alternates the two sides. `serve(side, chunks)` has that cache serve its next chunks.
pub(crate) fn compare(
    pace: Pace,
    threads: usize,
    serve: &dyn Fn(usize, usize) -> Tally,
) -> Comparison {
    let run_pair = |chunks| {
        [0, 1].map(|side| {
            let started = Instant::now();
            let tally = serve(side, chunks);
            (started.elapsed().as_secs_f64(), tally)
        })
    };
    // Threads that outnumber the cores must run long enough to be descheduled.
    let turn = pace.turn.as_secs_f64() * threads.div_ceil(cores()) as f64;
    let mut chunks = 2 * threads;
    loop {
        let [(a, _), (b, _)] = run_pair(chunks);
        let shortfall = (turn / a.min(b)).min(LONGEST_TURN * turn / a.max(b));
        if shortfall < 1.25 {
            break;
        }
        chunks = (chunks as f64 * shortfall.min(8.0)).ceil() as usize;
    }

    let started = Instant::now();
    let (mut speeds, mut tallies) = ([Vec::new(), Vec::new()], [Tally::default(); 2]);
    loop {
        for (side, (seconds, tally)) in run_pair(chunks).into_iter().enumerate() {
            speeds[side].push((chunks * CHUNK) as f64 / seconds / 1e6);
            tallies[side] = tallies[side].plus(tally);
        }
        if speeds[0].len() < FEWEST_PAIRS {
            continue;
        }
        let pairs = speeds[0].iter().zip(&speeds[1]);
        let ratios: Vec<f64> = pairs.map(|(a, b)| a / b).collect();
        let comparison = Comparison {
            speeds: speeds.each_ref().map(|side| median(side)),
            hit_percents: tallies.map(|tally| tally.hit_percent()),
            ratio: median(&ratios),
            interval: median_interval(ratios),
        };
        if comparison.is_precise() || started.elapsed() > pace.cap {
            return comparison;
        }
    }
}

/// The 95% interval of a median, from order statistics, which assumes no distribution.
fn median_interval(mut samples: Vec<f64>) -> [f64; 2] {
    samples.sort_by(f64::total_cmp);
    // The number of samples below the true median is binomial, and so nearly normal.
    let n = samples.len() as f64;
    let left_out = ((n - 1.0 - 1.96 * n.sqrt()) / 2.0) as usize;
    [samples[left_out], samples[samples.len() - 1 - left_out]]
}

/// Compares two caches on threads that last through all turns, and so stay on their cores.
pub(crate) fn on_threads(pace: Pace, threads: usize, pair: [&dyn Run; 2]) -> Comparison {
    const FINISHED: usize = usize::MAX;
    let barrier = Barrier::new(threads);
    // Relaxed: the barrier orders both between turns.
    let (side, chunks_left) = (AtomicUsize::new(0), AtomicIsize::new(0));
    let total = Mutex::new(Tally::default());
    let take_turn = || {
        barrier.wait();
        let Some(running) = pair.get(side.load(Relaxed)) else {
            return false;
        };
        let mut tally = Tally::default();
        while chunks_left.fetch_sub(1, Relaxed) > 0 {
            tally = tally.plus(running.run_chunk());
        }
        let mut total = total.lock().expect("no panic");
        *total = total.plus(tally);
        drop(total);
        barrier.wait();
        true
    };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            scope.spawn(|| while take_turn() {});
        }
        let comparison = compare(pace, threads, &|next_side, chunks| {
            side.store(next_side, Relaxed);
            chunks_left.store(chunks as isize, Relaxed);
            take_turn();
            std::mem::take(&mut total.lock().expect("no panic"))
        });
        side.store(FINISHED, Relaxed);
        take_turn();
        comparison
    })
}
