//! Short cuts for a group of one unpinned item, which is what a flood of new keys adds and evicts.
//!
//! Each does what an `edit` would, in one visit to the engine and without a draft. Where it does
//! not apply it changes nothing, and the caller makes the edit.

use std::slice;

use super::draft::{Departure, Gain, Group, Kind};
use super::groups::Groups;
use super::item::{Item, Pin};
use super::tree::Tree;
use crate::rains::UnixTime;
use crate::{Op, Outcome};

impl<K: Kind> Groups<K> {
    /// Makes `item` a new group, if `key` has none. The caller counts it.
    pub(super) fn add_lone(&self, key: &K::Key, item: &Item<K::Value>, now: UnixTime) -> bool {
        if item.pin != Pin::Loose || item.expiry <= now.max(item.since) {
            return false;
        }
        let mut is_acquired = false;
        let outcome = self.engine.compute(key.clone(), |entry| {
            if entry.is_some() {
                return Op::Keep;
            }
            let group = Group::of(item.clone());
            is_acquired = is_acquired
                || with_gain(key, &group, item, |gain| self.ledger.acquire(gain, now)).is_ok();
            if !is_acquired {
                return Op::Keep;
            }
            let options = group.options();
            Op::PutWith(group, options)
        });
        let is_stored = outcome == Outcome::Stored;
        if is_acquired && !is_stored {
            let group = Group::of(item.clone());
            with_gain(key, &group, item, |gain| self.ledger.release(gain));
        }
        is_stored
    }

    /// Evicts the group under `key`, if it is one unpinned item. The caller has paid for that.
    pub(super) fn evict_lone(&self, key: &K::Key) -> bool {
        let mut taken = None;
        let outcome =
            self.engine.compute(key.clone(), |entry| {
                taken = entry.map(|entry| entry.value()).filter(|group| {
                matches!(&group.items, Tree::Lone(item, _) if item.pin == Pin::Loose)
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
                    items: Tree::Lone(item, _),
                    ..
                },
            ),
        ) = (outcome, &taken)
        else {
            return false;
        };
        with_gain(key, group, item, |gain| self.ledger.release(gain));
        self.kind()
            .departed(key, &group.head, item, Departure::Evicted);
        self.ledger.review_alarm();
        true
    }
}

/// Calls `settle` with all that `group`, which is just `item`, holds.
fn with_gain<K: Kind, R>(
    key: &K::Key,
    group: &Group<K>,
    item: &Item<K::Value>,
    settle: impl FnOnce(&Gain<'_, K>) -> R,
) -> R {
    settle(&Gain {
        key,
        base: &Group::default(),
        group,
        items: slice::from_ref(item),
    })
}
