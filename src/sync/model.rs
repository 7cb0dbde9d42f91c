//! Runs loom models of caches. Only under `--cfg rainbarrel_loom`, and no part of the crate's API.

use loom::thread::{Builder, JoinHandle};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Loom's own stacks are too small for a cache.
const STACK_WORDS: usize = 1 << 15;
/// Loom counts each thread's steps in 16 bits.
const MAX_BRANCHES: usize = 60_000;

std::thread_local! {
    static HAS_MEMBARRIER: Cell<bool> = const { Cell::new(true) };
    static WRITES_FREE: Cell<bool> = const { Cell::new(false) };
    static IS_FORBIDDEN: Cell<bool> = const { Cell::new(false) };
}

/// Runs `model` in every schedule with at most `preemptions`, and as many more as
/// `RAINBARREL_LOOM_DEEPER` says. It may [`spawn`] three threads.
pub fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let deeper = std::env::var("RAINBARREL_LOOM_DEEPER").map_or(0, |more| {
        more.parse()
            .expect("RAINBARREL_LOOM_DEEPER is a number of preemptions")
    });
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions + deeper);
    builder.max_branches = MAX_BRANCHES;
    let shared = Arc::new((model, AtomicU64::new(0)));
    let (for_runs, started) = (Arc::clone(&shared), std::time::Instant::now());
    builder.check(move || {
        let shared = Arc::clone(&for_runs);
        shared.1.fetch_add(1, Relaxed);
        spawn(move || shared.0()).join().unwrap();
    });
    let runs = shared.1.load(Relaxed);
    println!("{runs} runs in {:.1?}", started.elapsed());
    assert!(runs > 1, "the model has no race that loom can see");
}

/// Starts a thread of a model. Join it before the model's own handle to the cache is dropped.
pub fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    Builder::new().stack_size(STACK_WORDS).spawn(work).unwrap()
}

/// Runs `models` with writes that free what they have retired, as they do outside a model. That
/// multiplies the schedules, so other models free only on request.
pub fn with_freeing(models: impl FnOnce()) {
    WRITES_FREE.set(true);
    models();
    WRITES_FREE.set(false);
}

pub(crate) fn writes_free() -> bool {
    WRITES_FREE.get()
}

/// Runs `models` as on a system that has no barrier across threads.
pub fn without_membarrier(models: impl FnOnce()) {
    HAS_MEMBARRIER.set(false);
    models();
    HAS_MEMBARRIER.set(true);
}

/// Runs `models` as in a process that has been forbidden the barrier after it registered for it.
pub fn with_failing_membarrier(models: impl FnOnce()) {
    IS_FORBIDDEN.set(true);
    models();
    IS_FORBIDDEN.set(false);
}

/// The system call orders its caller against each reader, and readers not against each other. So
/// each reader passes a word of its own, and the caller passes them all.
pub(crate) mod membarrier {
    use loom::sync::atomic::{AtomicU8, Ordering::AcqRel};

    loom::lazy_static! {
        static ref READERS: [AtomicU8; loom::MAX_THREADS - 1] = Default::default();
    }

    pub(crate) fn register() -> bool {
        // Creating the words orders their creator before their users, so do it before any race.
        let _ = READERS.len();
        super::HAS_MEMBARRIER.get()
    }

    pub(crate) fn pass(reader: usize) {
        if super::HAS_MEMBARRIER.get() {
            READERS[reader].swap(0, AcqRel);
        }
    }

    pub(crate) fn run() -> bool {
        let is_allowed = !super::IS_FORBIDDEN.get();
        (0..READERS.len()).filter(|_| is_allowed).for_each(pass);
        is_allowed
    }
}
