//! The interface of moka 0.12.
//!
//! ```
//! use rainbarrel::compat::moka;
//!
//! let cache = moka::sync::Cache::new(100);
//! assert!(cache.entry("example.ch.").or_insert_with(|| 7).is_fresh());
//! assert_eq!(cache.get("example.ch."), Some(7));
//! ```
//!
//! A `use` holds for one module. To switch a whole workspace at once, let its `moka` dependency name
//! a crate of one line: `pub use rainbarrel::compat::moka::*;`.
//!
//! `docs/migrating.md` lists what behaves differently. [`Cache`](crate::Cache) is faster than
//! these, since it keeps no key in an `Arc`, and only it has quotas.

#[macro_use]
mod shared_methods;

mod entry;
mod expiry;
pub mod future;
pub mod notification;
pub mod ops;
pub mod policy;
mod settings;
mod store;
pub mod sync;

pub use crate::Equivalent;
pub use entry::Entry;
pub use policy::{Expiry, Policy};
pub use store::PredicateError;
