//! Running seeded rounds, and making threads overtake each other inside the cache.

use fastrand::Rng;
use rainbarrel::Cache;
use std::hash::{Hash, Hasher};
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

pub(crate) fn number_from_env(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let parsed = text.parse();
    Some(parsed.unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

struct NameSeedOnPanic(u64);

impl Drop for NameSeedOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("failed with RAINBARREL_SEED={}", self.0);
        }
    }
}

/// Runs `round` with one seed after another: `at_least` times, and then until the time is up.
pub(crate) fn rounds(at_least: u64, round: impl Fn(&mut Rng)) {
    let first = number_from_env("RAINBARREL_SEED").unwrap_or(0);
    let time = Duration::from_secs(number_from_env("RAINBARREL_CHECK_SECONDS").unwrap_or(1));
    let started = Instant::now();
    for seed in (first..).take_while(|seed| seed - first < at_least || started.elapsed() < time) {
        let _named = NameSeedOnPanic(seed);
        round(&mut Rng::with_seed(seed));
    }
}

/// Runs `work` on `count` new threads that start together, and waits until they have ended.
pub(crate) fn race<R: Send>(
    count: usize,
    rng: &mut Rng,
    work: impl Fn(usize, &mut Rng) -> R + Sync,
) -> Vec<R> {
    let (start, work) = (&Barrier::new(count), &work);
    thread::scope(|scope| {
        let spawn = |index| {
            let mut rng = rng.fork();
            scope.spawn(move || {
                // A thread's first use of any cache takes a lock that ThreadSanitizer cannot
                // always see. Done here, it hands over nothing of the cache under test.
                Cache::<u8, u8>::new(0).get(&0);
                start.wait();
                dawdle_at_any_step();
                work(index, &mut rng)
            })
        };
        let threads: Vec<_> = (0..count).map(spawn).collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results
            .map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

/// Sometimes naps. Others then overtake this thread, and on waking it interrupts one of them at
/// an arbitrary instruction, so races happen even on one core.
pub(crate) fn dawdle() {
    if fastrand::u8(..) < 6 {
        thread::sleep(Duration::from_micros(1));
    }
}

/// A checking build can nap before any atomic access, too.
fn dawdle_at_any_step() {
    #[cfg(rainbarrel_check)]
    {
        fn now_and_then<Step>(_: Step) {
            if fastrand::u8(..) < 48 {
                dawdle();
            }
        }
        rainbarrel::steps::before_each(Some(now_and_then));
    }
}

/// A key that dawdles while it is compared, which is in the middle of a search.
#[derive(Clone, Copy, Debug, Eq)]
pub(crate) struct Key(pub(crate) u32);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        dawdle();
        self.0 == other.0
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u32(self.0);
    }
}
