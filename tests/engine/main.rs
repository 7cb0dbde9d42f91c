//! The engine as its users see it: through the public API alone.

#![forbid(unsafe_code)]

mod capacity;
mod compute;
mod expiry;
mod map;
mod pins;
mod policy;
mod reclamation;
mod support;
mod threads;
