//! Asks an [`Expiry`] about entries, and keeps what it must be told of each.

use super::policy::{Expiry, Policy};
use crate::Timestamp;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// What one write of a key knows of its lifetime.
pub(super) struct Lifetime<K> {
    pub(super) key: Arc<K>,
    /// From the write to the deadline that the `Expiry` chose then.
    pub(super) first_ttl: Option<Duration>,
    written_at: Instant,
    /// As the `Expiry` last chose it, without the cache's own limits.
    deadline: AtomicTimestamp,
    /// Kept only if the cache has a time to idle.
    used_at: AtomicTimestamp,
}

pub(super) struct Lifetimes<K, V> {
    expiry: Box<dyn Expiry<K, V> + Send + Sync>,
    time_to_live: Duration,
    time_to_idle: Duration,
}

impl<K, V> Lifetimes<K, V> {
    pub(super) fn new(expiry: Box<dyn Expiry<K, V> + Send + Sync>, policy: &Policy) -> Self {
        Self {
            expiry,
            time_to_live: policy.time_to_live.unwrap_or(Duration::MAX),
            time_to_idle: policy.time_to_idle.unwrap_or(Duration::MAX),
        }
    }

    /// The lifetime of `value`, which takes the place of a value with the lifetime `old`.
    pub(super) fn on_write(
        &self,
        key: &Arc<K>,
        value: &V,
        old: Option<&Lifetime<K>>,
    ) -> Lifetime<K> {
        let written_at = Instant::now();
        let now = Timestamp::from(written_at);
        let deadline = match old.map(|old| old.deadline.get()) {
            None => after(now, self.expiry.expire_after_create(key, value, written_at)),
            Some(inherited) => {
                let left = until(
                    now,
                    inherited.min(now + self.time_to_live.min(self.time_to_idle)),
                );
                match self
                    .expiry
                    .expire_after_update(key, value, written_at, left)
                {
                    answer if answer == left => inherited,
                    answer => after(now, answer),
                }
            }
        };
        Lifetime {
            key: Arc::clone(key),
            first_ttl: until(now, deadline),
            written_at,
            deadline: AtomicTimestamp::new(deadline),
            used_at: AtomicTimestamp::new(now),
        }
    }

    /// The entry's new time to live, if this read changes it.
    pub(super) fn on_read(&self, lifetime: &Lifetime<K>, value: &V) -> Option<Duration> {
        let Lifetime {
            key,
            written_at,
            deadline,
            used_at,
            ..
        } = lifetime;
        let read_at = Instant::now();
        let now = Timestamp::from(read_at);
        let latest = Timestamp::from(*written_at) + self.time_to_live;
        let left = until(
            now,
            deadline
                .get()
                .min(latest)
                .min(used_at.get() + self.time_to_idle),
        );
        if self.time_to_idle != Duration::MAX {
            used_at.set(now);
        }
        let answer = self
            .expiry
            .expire_after_read(key, value, read_at, left, *written_at);
        (answer != left).then(|| {
            let chosen = after(now, answer);
            deadline.set(chosen);
            until(now, chosen.min(latest)).unwrap_or(Duration::MAX)
        })
    }
}

fn after(now: Timestamp, duration: Option<Duration>) -> Timestamp {
    now + duration.unwrap_or(Duration::MAX)
}

fn until(now: Timestamp, deadline: Timestamp) -> Option<Duration> {
    (deadline != Timestamp::MAX).then(|| deadline.saturating_duration_since(now))
}

/// `Relaxed` throughout: it publishes nothing.
struct AtomicTimestamp(AtomicU64);

impl AtomicTimestamp {
    fn new(time: Timestamp) -> Self {
        let new = Self(AtomicU64::new(0));
        new.set(time);
        new
    }

    fn get(&self) -> Timestamp {
        Timestamp::from_duration(Duration::from_nanos(self.0.load(Relaxed)))
    }

    fn set(&self, time: Timestamp) {
        self.0.store(time.as_duration().as_nanos() as u64, Relaxed);
    }
}
