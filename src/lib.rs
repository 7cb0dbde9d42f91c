//! A lock-free sharded cache that one noisy source cannot flush.
//!
//! ```
//! use rainbarrel::Cache;
//! use std::time::Duration;
//!
//! let cache: Cache<String, u32> = Cache::builder()
//!     .max_capacity(10_000)
//!     .time_to_live(Duration::from_secs(60))
//!     .build();
//! cache.insert("example.ch.".to_owned(), 7);
//! assert_eq!(cache.get("example.ch."), Some(7));
//! assert_eq!(cache.get_with("example.org.".to_owned(), || 8), 8);
//! ```
//!
//! Start at [`Cache`] and [`CacheBuilder`]. [`Quota`] shows how to keep sources apart, and the
//! [`guide`] has a page for each topic.
//!
//! # Promises
//!
//! 1. **Lock-free.** A thread that stops anywhere in a lookup, insert, removal, eviction, resizing or
//!    reaping stops no other.
//! 2. **An exact limit**, by count or weight, for the whole cache, with no maintenance call.
//! 3. **Expired entries** are never returned as fresh and never cause a refusal. They go before live
//!    ones are evicted, as far as a bounded search finds them.
//! 4. **Every entry leaves once**, with one cause, and is dropped once: with the last handle at the latest.
//! 5. **No threads** unless you ask, and an empty cache takes a few kilobytes.
//! 6. **Your code** may be slow, panic or call back into the cache.
//! 7. **Memory follows the limit.** What has left the cache and is not yet dropped weighs at most a
//!    quarter of the capacity, besides what is in use, whether threads are busy, idle, ended or stopped.
//! 8. **No lookup, load, insert or removal walks the cache.** Calls that visit many entries say so.
//!
//! The [`guide`] has the fine print: what blocks, what a thread holds back and what an insert costs.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `metrics`, `metrics-024` | Statistics through version 0.25 or 0.24 of the `metrics` facade. Match your exporter's. |
//! | `tokio` | [`Upkeep`] as a tokio task |
//! | `compat` | moka's interface, so that a program can switch by changing an import |
//! | `public-suffix` | The registrable domain of a name, as an [`authority`] |
//! | `serde` | Snapshots of a cache, for a warm restart |
//! | `tls-no-provider` | A pool of TLS connections, and rustls session stores |
//! | `tls` | The same, with *ring* as rustls's crypto provider |
//! | `rains` | The caches of the RAINS name service |
//! | `namecache` | GNUnet's NAMECACHE: wire format, client, service and stores |
//! | `namecache-core` | The same without the SQLite store, so it links no SQLite |
//! | `fleet` | A near cache that Valkey or Redis keeps coherent across processes |
//! | `cli` | The `rainbarrel` and `rainbarrel-namecache` programs |

#![deny(unsafe_code)]

pub mod authority;
mod cache;
#[cfg(feature = "compat")]
pub mod compat;
#[cfg(doctest)]
mod doctests;
mod engine;
#[cfg(feature = "fleet")]
pub mod fleet;
pub mod guide;
mod hint;
#[cfg(feature = "namecache-core")]
pub mod namecache;
#[cfg(any(feature = "rains", feature = "tls-no-provider"))]
mod peers;
#[cfg(feature = "rains")]
pub mod rains;
mod raw;
mod removals;
#[cfg(feature = "serde")]
pub mod snapshot;
mod sync;
mod time;
#[cfg(feature = "tls-no-provider")]
pub mod tls;
mod types;
mod unwind;
mod upkeep;

pub use cache::{
    Cache, CacheBuilder, Computed, Entry, EntryRef, EntrySelector, GuardResult, Iter, LoadGuard,
    QuotaCache, Refresh, Served, Settings, View, WeakCache,
};
pub use equivalent::Equivalent;
pub use raw::Takeable;
pub use removals::{Removal, Removals, removal_stream};
#[cfg(rainbarrel_loom)]
#[doc(hidden)]
pub use sync::model;
#[cfg(all(any(rainbarrel_check, rainbarrel_trace), not(rainbarrel_loom)))]
#[doc(hidden)]
pub use sync::steps;
pub use time::{Clock, CoarseClock, ManualClock, MonotonicClock, SystemClock, Timestamp};
pub use types::{
    Alarm, AlarmKind, Authority, ConfigError, DefaultHashBuilder, DefaultHasher, EntryOptions,
    EvictionPolicy, MemoryUsage, NoAuthority, Op, Outcome, OverCeiling, Quota, Refusal,
    RemovalCause, Stats, Usage,
};
pub use upkeep::Upkeep;
