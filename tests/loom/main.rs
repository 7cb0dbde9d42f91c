//! Loom models of the shipped engine, through its public API. `.ci/loom.sh` runs them.

#![cfg(rainbarrel_loom)]

mod fixture;
mod table;
