//! Loom models of the shipped engine, through its public API. `.ci/loom.sh` runs them.

#![cfg(rainbarrel_loom)]

mod alarms;
mod authorities;
mod capacity;
mod expiry;
mod fixture;
mod loading;
mod reclamation;
mod table;
