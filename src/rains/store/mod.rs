//! What the caches share: several items under one key, each with its own expiry and pin.
//!
//! One engine entry holds one *group*: an immutable balanced tree of items. A write builds the
//! next version, which shares all but one path with the last, and installs it with one
//! compare-and-swap (CAS). So a rule that spans a key's items holds under any race, and a lookup
//! reads one consistent version.
//!
//! Whatever lives outside the group (counts, tokens, index rows, timers) follows one rule:
//!
//! 1. Before the CAS, the writer *acquires* what the new version holds beyond the old.
//! 2. If the CAS fails, it *releases* the same again.
//! 3. If it succeeds, it releases what the old version held beyond the new.
//!
//! A version leaves once, so each holding is released once. An index may name an item that is not
//! there, and its readers check with the group; it never lacks one that is.

mod admit;
mod avl;
mod counters;
mod edit;
mod index;
mod item;
mod multi_cache;
mod singleton;
mod timers;
mod tokens;
mod tree;

pub(super) use counters::Limits;
pub(super) use edit::{CacheSpec, Cause, Diff, Group, GroupEdit, Victims};
pub(super) use index::{IndexKey, NameIndex};
pub(super) use item::{Fingerprinted, Item, ItemSummary, Member, Pin};
pub(super) use multi_cache::MultiCache;
pub(super) use timers::{TimerId, Timers};
pub(super) use tokens::Tokens;
pub(super) use tree::{Summary, Tree, everywhere};

use std::hash::Hash;
use std::ops::Add;

use crate::{Cache, CacheBuilder, EvictionPolicy};

/// The atomics that order threads, which loom must see.
pub(super) mod sync {
    #[cfg(rainbarrel_loom)]
    pub(crate) use crate::sync::{AtomicBool, AtomicI64, AtomicU64, fence};
    #[cfg(not(rainbarrel_loom))]
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, fence};
}

/// What some engine caches and timers hold between them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Footprint {
    entries: u64,
    awaiting_free: u64,
}

impl Footprint {
    pub(super) fn of<K, V>(cache: &Cache<K, V>) -> Self
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        let stats = cache.stats();
        Self {
            entries: cache.entry_count(),
            awaiting_free: stats.reclaim_backlog + stats.reclaim_backlog_records,
        }
    }
}

impl Add for Footprint {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            entries: self.entries + other.entries,
            awaiting_free: self.awaiting_free + other.awaiting_free,
        }
    }
}

/// An engine cache that takes every write, since a write that removes items must never fail.
/// The limits on size and on the reclamation backlog are enforced where items are added.
pub(super) fn unlimited<K, V>() -> CacheBuilder<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    Cache::builder()
        // It evicts nothing by itself, and this policy keeps no queue.
        .eviction_policy(EvictionPolicy::Clock)
        .max_reclaim_backlog(u64::MAX)
}
