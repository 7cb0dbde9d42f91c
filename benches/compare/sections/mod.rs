//! The measurements, one module each.

mod features;
mod flood;
mod growth;
mod latency;
mod memory;
#[cfg(rainbarrel_trace)]
mod sharing;
mod stall;
mod throughput;
mod traces;

use crate::options::Options;
use crate::report::Report;

type Section = fn(&Options, &mut Report) -> Result<(), String>;

pub(crate) const SECTIONS: &[(&str, Section)] = &[
    // First, so that a wrong `--traces` is found at once.
    ("traces", traces::run),
    ("throughput", throughput::run),
    ("ttl", features::time_to_live),
    ("quota", features::quotas),
    ("memory", memory::run),
    ("latency", latency::run),
    ("stall", stall::run),
    ("flood", flood::run),
    ("growth", growth::run),
    #[cfg(rainbarrel_trace)]
    ("sharing", sharing::run),
];
