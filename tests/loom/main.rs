//! Loom models of the shipped engine and the RAINS caches, through their public API.
//! `.ci/loom.sh` runs them.

#![cfg(rainbarrel_loom)]

mod alarms;
mod authorities;
mod capacity;
#[cfg(feature = "rains")]
mod connection_cache;
mod expiry;
mod fixture;
mod hazards;
mod loading;
#[cfg(feature = "rains")]
mod rains;
mod reclamation;
mod table;
