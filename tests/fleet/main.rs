//! The near cache. Tests that need a server start their own, and `.ci/fleet.sh` runs them.

mod access;
mod cluster;
mod coherence;
mod failures;
mod history;
mod leases;
mod no_server;
mod sentinel;
mod support;
