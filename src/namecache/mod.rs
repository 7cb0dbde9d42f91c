//! GNUnet's NAMECACHE: wire format, stores, service and client.
//!
//! The GNU Name System publishes records as signed, encrypted [`Block`]s, and NAMECACHE keeps them
//! under a [`Query`] until they expire. This module speaks the protocol of GNUnet 0.18.1 and later.
//!
//! | Part | Job |
//! |---|---|
//! | [`wire`] | Parses and writes messages, with no I/O |
//! | [`Store`] | Keeps blocks: [`MemoryStore`] or `SqliteStore` |
//! | [`Service`] | Answers clients from a store |
//! | [`Client`] | Calls this service, or GNUnet's own |
//! | [`Config`] | Reads GNUnet's configuration files |
//!
//! The `namecache` feature gives all of it. `namecache-core` leaves out `SqliteStore` and
//! `SqliteOptions`, and so builds beside any version of rusqlite.
//!
//! ```
//! use rainbarrel::namecache::{Client, MemoryStore, Query, Service};
//! use tokio::net::UnixListener;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let socket = folder.path().join("namecache.sock");
//! let listener = UnixListener::bind(&socket)?;
//! let service = Service::new(MemoryStore::new(64 << 20));
//! tokio::spawn(service.serve([listener.into()], std::future::pending()));
//!
//! let client = Client::connect(&socket).await?;
//! assert_eq!(client.lookup_block(&Query::from([7; 64])).await?, None);
//! # Ok(())
//! # }
//! ```
//!
//! # What blocks
//!
//! [`MemoryStore`] is lock-free, and so are the lookups that `SqliteStore` answers from memory.
//! Its stores and its other lookups take turns on one database connection. The service and the
//! client hold short locks on their tables of connections and calls.

#![forbid(unsafe_code)]

mod block;
#[cfg(unix)]
mod client;
mod config;
#[cfg(unix)]
mod service;
mod signature;
mod store;
pub mod wire;

pub use block::{Block, BlockError, ParseQueryError, Query, ZoneType};
#[cfg(unix)]
pub use client::{Client, ClientError};
pub use config::{Config, ConfigError};
#[cfg(unix)]
pub use service::{Listener, Service};
pub use store::{MemoryStore, Store, StoreError, StoreErrorKind};
#[cfg(feature = "namecache")]
pub use store::{SqliteOptions, SqliteStore};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a table that no panic can leave half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
