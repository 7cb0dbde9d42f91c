//! What the files that `raw` compiles expect of the crate around them.

#[cfg(rainbarrel_check)]
#[allow(dead_code, unreachable_pub, reason = "the library uses the rest")]
#[path = "../../src/sync/steps.rs"]
pub(crate) mod steps;

#[cfg(not(rainbarrel_check))]
use std::sync::atomic;
#[cfg(rainbarrel_check)]
use steps as atomic;

pub(crate) use atomic::{AtomicI64, AtomicPtr, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};
#[allow(unused_imports, reason = "not every ordering is in use")]
pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

pub(crate) const CHECKING: bool = cfg!(rainbarrel_check);
