//! The loop that times a workload.

use std::sync::{Barrier, OnceLock};
use std::time::{Duration, Instant};

use crate::contenders::Trial;
use crate::isolate::{Emit, discard};
use crate::workloads::bare::Prepared;
use crate::workloads::keys::Stream;
use crate::workloads::{Contender, Run, Settings, Tally};

/// Untimed operation at the start of a round, while the threads find their cores.
const LEAD_IN: Duration = Duration::from_millis(10);

/// Counts the chunks that end within one round.
pub(crate) fn round(running: &dyn Run, threads: usize, length: Duration) -> Tally {
    let opening = OnceLock::new();
    let tallies = together(threads, &|_| {
        let opens = *opening.get_or_init(|| Instant::now() + LEAD_IN);
        let mut total = Tally::default();
        loop {
            let chunk = running.run_chunk();
            match Instant::now().checked_duration_since(opens) {
                Some(elapsed) if elapsed >= length => return total,
                Some(_) => total = total.plus(chunk),
                None => {}
            }
        }
    });
    tallies.into_iter().fold(Tally::default(), Tally::plus)
}

/// Runs `work` on this many threads, which start together and are told their index.
pub(crate) fn together<T: Send>(threads: usize, work: &(dyn Fn(usize) -> T + Sync)) -> Vec<T> {
    let barrier = &Barrier::new(threads);
    std::thread::scope(|scope| {
        let spawn = |index| {
            scope.spawn(move || {
                barrier.wait();
                work(index)
            })
        };
        let handles: Vec<_> = (0..threads).map(spawn).collect();
        handles
            .into_iter()
            .map(|handle| handle.join().expect("a worker"))
            .collect()
    })
}

/// Emits millions of operations a second, then the hit ratio, for each number of threads.
pub(crate) struct Speed<'a, K> {
    pub(crate) workload: &'a Prepared<K>,
    pub(crate) threads: &'a [usize],
    pub(crate) round: Duration,
}

impl<K: Stream> Trial<K> for Speed<'_, K> {
    fn run<C: Contender<K>>(&self, settings: &Settings, emit: Emit) {
        let running = self.workload.start::<C>(settings);
        for &threads in self.threads {
            let tally = round(&running, threads, self.round);
            emit(tally.operations as f64 / self.round.as_secs_f64() / 1e6);
            emit(tally.hit_percent());
        }
        discard(running);
    }
}
