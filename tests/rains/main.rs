//! The RAINS caches. A test's name starts with the ids of the rules it checks.

#![cfg(all(feature = "rains", not(rainbarrel_loom)))]

mod connection;
mod domain;
