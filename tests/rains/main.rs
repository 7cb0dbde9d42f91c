//! The RAINS caches.

#![cfg(all(feature = "rains", not(rainbarrel_loom)))]

mod assertions;
mod caches;
mod capability;
mod checkpoint;
mod connection;
mod domain;
mod general;
mod keys;
mod negatives;
mod pending_keys;
mod pending_queries;
mod races;
mod redirects;
mod rig;
mod sections;
