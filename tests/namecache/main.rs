//! NAMECACHE, from the wire format up to the programs.

#![cfg(unix)]

mod background;
mod client;
mod config;
mod conformance;
mod full_disk;
mod gnunet;
mod service;
mod sqlite;
mod support;
mod wire;

#[cfg(feature = "cli")]
mod program;
