//! NAMECACHE, from the wire format up to the programs.

#![cfg(unix)]

mod client;
mod config;
mod conformance;
mod gnunet;
mod service;
mod sqlite;
mod support;
mod wire;

#[cfg(feature = "cli")]
mod program;
