//! The atomics that the engine is written against: the standard ones, or loom's in a model.

#![forbid(unsafe_code)]

#[cfg(rainbarrel_loom)]
pub(crate) use loom::sync::atomic::{
    AtomicBool, AtomicI64, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence,
};
#[cfg(rainbarrel_loom)]
pub(crate) use loom::thread;
#[cfg(not(rainbarrel_loom))]
pub(crate) use std::sync::atomic::{
    AtomicBool, AtomicI64, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence,
};
#[cfg(not(rainbarrel_loom))]
pub(crate) use std::thread;

pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

/// Whether this is a checking build, in which batches shrink so that rare paths run constantly
/// and freed memory is not recycled, so that sanitizers see it.
pub(crate) const CHECKING: bool = cfg!(any(rainbarrel_loom, rainbarrel_check));

/// A statistic that one thread adds to and any thread reads. It costs no locked instruction.
#[derive(Default)]
pub(crate) struct Tally(std::sync::atomic::AtomicU64);

impl Tally {
    /// Only the owning thread may call this. `Relaxed`: a tally publishes nothing.
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
