//! The caches of a RAINS name server.

#![forbid(unsafe_code)]

mod connection;
mod domain;
mod outcome;

pub use connection::{CachedConnection, Connection, ConnectionCache};
pub use domain::*;
pub use outcome::{Inserted, Refusal};
