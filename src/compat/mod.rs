//! Other caches' interfaces over this engine, so that a program can switch by changing an import.

#![forbid(unsafe_code)]

pub mod moka;
