//! Fast paths for a group of one unpinned item, which is what a flood of new keys adds and evicts.
//!
//! Each does what an `edit` would, in one visit to the engine and without a `GroupEdit`. Where it
//! does not apply it changes nothing, and the caller makes the edit.

use std::slice;

use super::edit::{CacheSpec, Cause, Diff, Group};
use super::item::{Item, Pin};
use super::multi_cache::MultiCache;
use super::tree::Tree;
use crate::rains::UnixTime;
use crate::{Op, Outcome};

impl<K: CacheSpec> MultiCache<K> {
    /// Makes `item` a new group, if `key` has none. The caller counts it.
    pub(super) fn add_singleton(&self, key: &K::Key, item: &Item<K::Value>, now: UnixTime) -> bool {
        if item.pin != Pin::Unpinned || item.expiry <= now.max(item.since) {
            return false;
        }
        let mut is_acquired = false;
        let outcome = self.engine.compute(key.clone(), |entry| {
            if entry.is_some() {
                return Op::Keep;
            }
            let group = Group::of(item.clone());
            is_acquired = is_acquired
                || with_diff(key, &group, item, |diff| self.counters.acquire(diff, now)).is_ok();
            if !is_acquired {
                return Op::Keep;
            }
            let options = group.options();
            Op::PutWith(group, options)
        });
        let is_stored = outcome == Outcome::Stored;
        if is_acquired && !is_stored {
            let group = Group::of(item.clone());
            with_diff(key, &group, item, |diff| self.counters.release(diff));
        }
        is_stored
    }

    /// Evicts the group under `key`, if it is one unpinned item. The caller adjusts the length.
    pub(super) fn evict_singleton(&self, key: &K::Key) -> bool {
        let mut taken = None;
        let outcome = self.engine.compute(key.clone(), |entry| {
            taken = entry.map(|entry| entry.value()).filter(|group| {
                matches!(&group.items, Tree::Singleton(item, _) if item.pin == Pin::Unpinned)
            }).cloned();
            if taken.is_some() {
                Op::Remove
            } else {
                Op::Keep
            }
        });
        // A group that expired just then is not `Removed`, and the listener accounts for it.
        let (
            Outcome::Removed,
            Some(
                group @ Group {
                    items: Tree::Singleton(item, _),
                    ..
                },
            ),
        ) = (outcome, &taken)
        else {
            return false;
        };
        with_diff(key, group, item, |diff| self.counters.release(diff));
        self.spec()
            .on_removal(key, &group.head, item, Cause::Evicted);
        self.counters.review_alarm();
        true
    }
}

/// Calls `apply` with all that `group`, which is just `item`, holds.
fn with_diff<K: CacheSpec, R>(
    key: &K::Key,
    group: &Group<K>,
    item: &Item<K::Value>,
    apply: impl FnOnce(&Diff<'_, K>) -> R,
) -> R {
    apply(&Diff {
        key,
        base: &Group::default(),
        group,
        items: slice::from_ref(item),
    })
}
