//! A lock-free sharded cache that one noisy source cannot flush.

#![deny(unsafe_code)]

#[cfg(feature = "rains")]
pub mod rains;
