//! The caches of a RAINS name server.

#![forbid(unsafe_code)]

mod domain;
mod outcome;

pub use domain::*;
pub use outcome::{Inserted, Refusal};
