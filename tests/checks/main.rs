//! Checks of the engine against a reference, and under real threads. See `docs/testing.md`.

#![cfg(not(rainbarrel_loom))]

mod linearizability;
mod model;
mod sequences;
mod stress;
mod support;
mod threads;
