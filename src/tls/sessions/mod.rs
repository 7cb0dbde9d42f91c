//! rustls session stores on the engine.

mod client;
mod server;

use std::hash::Hash;
use std::time::Duration;

pub use client::ClientSessions;
pub use server::ServerSessions;

use crate::{Cache, Clock, EvictionPolicy};

/// What a rustls server tells its clients that a stored TLS 1.3 session is good for.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

fn cache<K, V>(name: &str, capacity: u64, lifetime: Duration, clock: impl Clock) -> Cache<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    Cache::builder()
        .name(name)
        .max_capacity(capacity)
        // A session is not read until it is resumed, so only its age tells of its worth.
        .eviction_policy(EvictionPolicy::Lru)
        .time_to_live(lifetime)
        .clock(clock)
        .build()
}
