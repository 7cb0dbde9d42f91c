//! What the engine costs in bytes, allocations and threads. The counts cover the whole process,
//! so these tests have a binary of their own and take turns.

#![deny(unsafe_code)]

mod bytes;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod fork;
mod limit;
#[allow(unsafe_code)]
mod meter;
mod soak;
#[cfg(target_os = "linux")]
mod threads;
