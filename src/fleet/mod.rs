//! A near cache: rainbarrel in each process, and Valkey or Redis as the tier that they share.
//!
//! ```no_run
//! use rainbarrel::fleet::NearCache;
//! use std::time::Duration;
//! # async fn name_from_database(_: u32) -> std::io::Result<String> { Ok(String::new()) }
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//!
//! let names: NearCache<String> = NearCache::builder("redis://127.0.0.1:6379")
//!     .prefix("names:")
//!     .max_capacity(100_000)
//!     .time_to_live(Duration::from_secs(300))
//!     .max_staleness(Duration::from_secs(1))
//!     .connect()
//!     .await?;
//! let name = names.try_get_with("42", name_from_database(42)).await?;
//! // After changing the database:
//! names.invalidate("42").await?;
//! # Ok(()) }
//! ```
//!
//! # Guarantees
//!
//! 1. Once [`invalidate`](NearCache::invalidate) has succeeded and a node's next heartbeat is
//!    answered, no read that then starts on that node returns an older value.
//! 2. A load that began before an invalidation is never stored after it.
//! 3. One loader runs for a key in the whole fleet, while its lease lasts. This is not a lock:
//!    expiry, eviction, an invalidation or a failover allows a second.
//! 4. A node that is cut off from the server stops serving what it has within
//!    [`max_staleness`](NearCacheBuilder::max_staleness).
//! 5. A local hit does no I/O and takes no lock.
//!
//! While the server is down, each process loads for itself. A failover can undo an invalidation,
//! so every value has a time to live. `docs/fleet.md` is the manual.

#![forbid(unsafe_code)]

mod alarm;
mod builder;
mod cache;
mod codec;
mod error;
mod load;
mod local;
mod read;
mod settings;
mod shared;
mod stats;
mod stored;
mod task;
mod trust;
mod url;
mod waiters;

pub use alarm::{Alarm, AlarmKind};
pub use builder::NearCacheBuilder;
pub use cache::NearCache;
pub use codec::{Cbor, Codec, CodecError};
pub use error::{Error, LoadError};
pub use local::Entry;
pub use stats::Stats;
pub use url::ServerUrl;

use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// No user code runs under this module's locks, so poisoning says nothing about their data.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Seeded by the operating system, so processes that start together do not agree.
fn random() -> u64 {
    RandomState::new().hash_one(())
}
