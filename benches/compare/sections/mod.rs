//! The measurements, one module each.

mod deployed;
mod deployed_async;
mod features;
mod flood;
mod growth;
mod latency;
mod logs;
mod memory;
mod overshoot;
mod shapes;
#[cfg(rainbarrel_trace)]
mod sharing;
mod stall;
mod throughput;
mod traces;
mod worst_case;

use crate::options::Options;
use crate::report::Report;

type Section = fn(&Options, &Report) -> Result<(), String>;

pub(crate) const SECTIONS: &[(&str, Section)] = &[
    // First, so that a wrong `--traces` or `--log` is found at once.
    ("traces", traces::run),
    ("logs", logs::run),
    ("shapes", shapes::run),
    ("deployed", deployed::run),
    ("async", deployed_async::run),
    ("throughput", throughput::run),
    ("ttl", features::time_to_live),
    ("quota", features::quotas),
    ("memory", memory::run),
    ("overshoot", overshoot::run),
    ("worst-case", worst_case::run),
    ("latency", latency::run),
    ("stall", stall::run),
    ("flood", flood::run),
    ("growth", growth::run),
    #[cfg(rainbarrel_trace)]
    ("sharing", sharing::run),
];
