//! The atomics that the engine is written against: the standard ones, loom's in a model, or in a
//! checking or a tracing build ones that run a hook before each access.

#![forbid(unsafe_code)]

#[cfg(rainbarrel_loom)]
pub mod model;
#[cfg(rainbarrel_loom)]
mod modelled;
#[cfg(all(any(rainbarrel_check, rainbarrel_trace), not(rainbarrel_loom)))]
pub mod steps;

#[cfg(rainbarrel_loom)]
use modelled as atomic;
#[cfg(not(any(rainbarrel_loom, rainbarrel_check, rainbarrel_trace)))]
use std::sync::atomic;
#[cfg(all(any(rainbarrel_check, rainbarrel_trace), not(rainbarrel_loom)))]
use steps as atomic;

pub(crate) use atomic::{
    AtomicBool, AtomicI64, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize,
};
#[cfg(not(rainbarrel_loom))]
pub(crate) use {atomic_waker::AtomicWaker, std::sync::atomic::fence, std::thread};
#[cfg(rainbarrel_loom)]
pub(crate) use {loom::sync::atomic::fence, loom::thread, modelled::AtomicWaker};

pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

/// Whether this is a checking build, in which batches shrink so that rare paths run constantly
/// and freed memory is not recycled, so that sanitizers see it.
pub(crate) const CHECKING: bool = cfg!(any(rainbarrel_loom, rainbarrel_check));

/// How many cores a cache is sized for.
pub(crate) fn cores() -> usize {
    // Asking reads several files, and a process may build thousands of caches.
    static CORES: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    *CORES.get_or_init(|| {
        #[cfg(rainbarrel_trace)]
        return steps::TRACED_CORES;
        #[cfg(not(rainbarrel_trace))]
        std::thread::available_parallelism().map_or(1, usize::from)
    })
}

/// A shared count that publishes nothing. Loom does not see it, which spares a model the runs
/// that differ only in a stale reading.
#[cfg(rainbarrel_loom)]
pub(crate) type Gauge = std::sync::atomic::AtomicU64;
#[cfg(not(rainbarrel_loom))]
pub(crate) type Gauge = AtomicU64;

/// A statistic that one thread adds to and any thread reads. It costs no locked instruction.
#[derive(Default)]
pub(crate) struct LocalCounter(std::sync::atomic::AtomicU64);

impl LocalCounter {
    /// Returns the sum. Only the owning thread may call this. `Relaxed`: it publishes nothing.
    #[inline]
    pub(crate) fn add(&self, amount: u64) -> u64 {
        let sum = self.get().wrapping_add(amount);
        self.0.store(sum, Relaxed);
        sum
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A flag that one thread sets and any thread reads. `Relaxed`: a stale reading does no harm.
#[derive(Default)]
pub(crate) struct Hint(std::sync::atomic::AtomicBool);

impl Hint {
    /// Writes only a change, since many threads read the cache line.
    #[inline]
    pub(crate) fn set(&self, flag: bool) {
        if self.get() != flag {
            self.0.store(flag, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn get(&self) -> bool {
        self.0.load(Relaxed)
    }
}
