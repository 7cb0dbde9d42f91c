//! Eviction and expiry.

use std::ops::Deref;
use std::time::{Duration, Instant};

/// The limits that a cache was built with.
#[derive(Clone, Debug)]
pub struct Policy {
    pub(super) max_capacity: Option<u64>,
    pub(super) num_segments: usize,
    pub(super) time_to_live: Option<Duration>,
    pub(super) time_to_idle: Option<Duration>,
}

impl Policy {
    /// The limit on the entries, or on their weight.
    pub fn max_capacity(&self) -> Option<u64> {
        self.max_capacity
    }

    /// The segments that were asked for, or else 1. The engine chooses its own.
    pub fn num_segments(&self) -> usize {
        self.num_segments
    }

    /// How long an entry lives after it was written.
    pub fn time_to_live(&self) -> Option<Duration> {
        self.time_to_live
    }

    /// How long an entry lives after its last use.
    pub fn time_to_idle(&self) -> Option<Duration> {
        self.time_to_idle
    }
}

/// How a full cache chooses what to evict.
#[derive(Clone, Debug, Default)]
pub struct EvictionPolicy(pub(super) crate::EvictionPolicy);

impl EvictionPolicy {
    /// The default. Here it is [`ScanResistant`](crate::EvictionPolicy::ScanResistant).
    pub fn tiny_lfu() -> Self {
        Self::default()
    }

    /// [`Lru`](crate::EvictionPolicy::Lru).
    pub fn lru() -> Self {
        Self(crate::EvictionPolicy::Lru)
    }
}

/// Gives each entry a lifetime of its own. Every method answers with the time from now, or `None`
/// for no limit. The cache's time to live and time to idle apply as well.
#[allow(unused_variables)]
pub trait Expiry<K, V> {
    /// Asked when a key that has no value gets one.
    fn expire_after_create(&self, key: &K, value: &V, created_at: Instant) -> Option<Duration> {
        None
    }

    /// Asked on each hit. Any answer but `duration_until_expiry` makes that lookup a write.
    fn expire_after_read(
        &self,
        key: &K,
        value: &V,
        read_at: Instant,
        duration_until_expiry: Option<Duration>,
        last_modified_at: Instant,
    ) -> Option<Duration> {
        duration_until_expiry
    }

    /// Asked when `value` replaces another. By default it inherits the other's deadline.
    fn expire_after_update(
        &self,
        key: &K,
        value: &V,
        updated_at: Instant,
        duration_until_expiry: Option<Duration>,
    ) -> Option<Duration> {
        duration_until_expiry
    }
}

impl<K, V, P: Deref<Target = dyn Expiry<K, V> + Send + Sync>> Expiry<K, V> for P {
    fn expire_after_create(&self, key: &K, value: &V, now: Instant) -> Option<Duration> {
        (**self).expire_after_create(key, value, now)
    }

    fn expire_after_read(
        &self,
        key: &K,
        value: &V,
        now: Instant,
        left: Option<Duration>,
        written_at: Instant,
    ) -> Option<Duration> {
        (**self).expire_after_read(key, value, now, left, written_at)
    }

    fn expire_after_update(
        &self,
        key: &K,
        value: &V,
        now: Instant,
        left: Option<Duration>,
    ) -> Option<Duration> {
        (**self).expire_after_update(key, value, now, left)
    }
}
