//! A group (all items under one key), a copy-on-write edit of it, and the hooks by which each
//! cache takes part in an edit.

use std::cmp::Ordering;
use std::hash::Hash;

use smallvec::SmallVec;

use super::Footprint;
use super::item::{Item, ItemSummary, Member, Pin};
use super::timers::TimerId;
use super::tree::{Tree, everywhere};
use crate::EntryOptions;
use crate::rains::{Inserted, Refusal, UnixTime};

/// What a full cache gives up for a new item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Victims {
    /// The coldest group's unpinned item that expires first.
    OneItem,
    /// All unpinned items of the coldest other group.
    WholeGroup,
    /// Nothing: every item is pinned.
    None,
}

/// Why an item was removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    Expired,
    Evicted,
    /// Handed to the caller.
    Taken,
    Discarded,
    Purged,
}

/// One cache's types and hooks.
pub(crate) trait CacheSpec: Sized + Send + Sync + 'static {
    type Key: Clone + Hash + Eq + Send + Sync + 'static;
    type Value: Member;
    /// What a group's items have in common. It lasts while there is one.
    type Head: Clone + Default + Send + Sync + 'static;

    const VICTIMS: Victims;

    /// Adds what `diff` needs to the cache's own indexes and counts: all of it, or nothing.
    fn acquire(&self, diff: &Diff<'_, Self>, now: UnixTime) -> Result<(), Refusal>;

    /// Undoes `acquire` for the same `diff`.
    fn release(&self, diff: &Diff<'_, Self>);

    /// What its own indexes hold.
    fn footprint(&self) -> Footprint;

    /// Told once of each item that left, once the counts are up to date.
    fn on_removal(&self, _: &Self::Key, _: &Self::Head, _: &Item<Self::Value>, _: Cause) {}

    /// Removes whatever cannot outlive `expired`.
    fn expire_dependents(_edit: &mut GroupEdit<Self>, _expired: &Self::Value) {}
}

/// One version of everything under a key.
pub(crate) struct Group<K: CacheSpec> {
    pub(crate) head: K::Head,
    pub(crate) items: Tree<Item<K::Value>>,
    /// The engine reaps a group when its last item expires. This timer is for an earlier one.
    pub(super) expiry_timer: Option<TimerId>,
}

impl<K: CacheSpec> Group<K> {
    pub(super) fn of(item: Item<K::Value>) -> Self {
        Self {
            head: K::Head::default(),
            items: Tree::singleton(item),
            expiry_timer: None,
        }
    }

    /// The engine keeps a group until its last item expires, and offers it for eviction only if
    /// it has an unpinned item.
    pub(super) fn options(&self) -> EntryOptions {
        let summary = self.summary();
        EntryOptions::new()
            .deadline(summary.last_expiry.into())
            .pinned(summary.unpinned() == 0)
    }

    pub(crate) fn summary(&self) -> &ItemSummary {
        self.items.summary().unwrap_or(&ItemSummary::EMPTY)
    }
}

impl<K: CacheSpec> Default for Group<K> {
    fn default() -> Self {
        Self {
            head: K::Head::default(),
            items: Tree::default(),
            expiry_timer: None,
        }
    }
}

impl<K: CacheSpec> Clone for Group<K> {
    fn clone(&self) -> Self {
        Self {
            head: self.head.clone(),
            items: self.items.clone(),
            expiry_timer: self.expiry_timer,
        }
    }
}

/// What `group` holds beyond `base`, where either may be the newer version.
pub(crate) struct Diff<'a, K: CacheSpec> {
    pub(crate) key: &'a K::Key,
    pub(crate) base: &'a Group<K>,
    pub(crate) group: &'a Group<K>,
    /// The items that only `group` has.
    pub(crate) items: &'a [Item<K::Value>],
}

impl<K: CacheSpec> Diff<'_, K> {
    /// By how much one of the summary's counts is greater.
    pub(crate) fn more(&self, count: impl Fn(&ItemSummary) -> u32) -> u32 {
        count(self.group.summary()).saturating_sub(count(self.base.summary()))
    }

    /// By how many items the group is longer.
    pub(crate) fn more_items(&self) -> u32 {
        self.more(|summary| summary.count)
    }

    /// One if only the group has any item, else zero.
    pub(crate) fn more_groups(&self) -> u32 {
        self.more(|summary| summary.count.min(1))
    }

    /// A part of the group, if the base does not have the same.
    pub(crate) fn changed<T: PartialEq>(&self, part: impl Fn(&Group<K>) -> Option<T>) -> Option<T> {
        part(self.group).filter(|held| part(self.base).as_ref() != Some(held))
    }
}

/// The next version of a group. It starts without the expired items.
pub(crate) struct GroupEdit<K: CacheSpec> {
    pub(crate) now: UnixTime,
    pub(super) group: Group<K>,
    pub(super) is_changed: bool,
    pub(super) added: Option<Item<K::Value>>,
    /// The items that left, the expired ones first.
    pub(super) gone: SmallVec<[Item<K::Value>; 1]>,
    pub(super) expired: usize,
    /// Why the others left.
    pub(super) cause: Cause,
    /// Whether the cache's length already leaves out one of `gone`.
    pub(super) is_uncounted: bool,
}

impl<K: CacheSpec> GroupEdit<K> {
    pub(super) fn of(group: &Group<K>, now: UnixTime) -> Self {
        let mut edit = Self {
            now,
            group: group.clone(),
            is_changed: false,
            added: None,
            gone: SmallVec::new(),
            expired: 0,
            cause: Cause::Expired,
            is_uncounted: false,
        };
        if group.summary().first_expiry <= now {
            let is_due = |summary: &ItemSummary| summary.first_expiry <= now;
            edit.remove(everywhere, is_due, Cause::Expired);
            for item in edit.gone.clone() {
                K::expire_dependents(&mut edit, &item.value);
            }
            edit.expired = edit.gone.len();
        }
        edit
    }

    pub(crate) fn items(&self) -> &Tree<Item<K::Value>> {
        &self.group.items
    }

    pub(crate) fn head(&self) -> &K::Head {
        &self.group.head
    }

    pub(crate) fn head_mut(&mut self) -> &mut K::Head {
        self.is_changed = true;
        &mut self.group.head
    }

    /// Adds `item`, or gives the one already there the later expiry and the stronger pin.
    /// An edit takes one new item at most.
    pub(crate) fn upsert(&mut self, mut item: Item<K::Value>) -> Result<Inserted, Refusal> {
        if item.expiry <= self.now {
            return Err(Refusal::Expired);
        }
        if item.expiry <= item.since {
            return Err(Refusal::EmptyWindow);
        }
        let (mut same, mut free_tiebreak) = (None, 0);
        let alike = |held: &Item<K::Value>| held.value.order(&item.value);
        self.group.items.for_each(
            alike,
            |_| true,
            |held| {
                free_tiebreak += u32::from(held.tiebreak == free_tiebreak);
                same = same.or_else(|| held.value.is_same(&item.value).then_some(held));
            },
        );
        let Some(held) = same else {
            item.tiebreak = free_tiebreak;
            self.added = Some(item.clone());
            self.replace(item);
            return Ok(Inserted::Added);
        };
        if item.expiry > held.expiry || item.pin > held.pin {
            let (pin, tiebreak) = (item.pin.max(held.pin), held.tiebreak);
            if item.expiry <= held.expiry {
                item = held.clone();
            }
            self.replace(Item {
                pin,
                tiebreak,
                ..item
            });
        }
        Ok(Inserted::AlreadyPresent)
    }

    /// Pins every item in `span`.
    pub(crate) fn pin(&mut self, span: impl Fn(&Item<K::Value>) -> Ordering) {
        let (items, pin) = (self.group.items.clone(), Pin::Pinned);
        let replace = |item: &Item<K::Value>| {
            self.replace(Item {
                pin,
                ..item.clone()
            })
        };
        items.for_each(span, |summary| summary.unpinned() > 0, replace);
    }

    fn replace(&mut self, item: Item<K::Value>) {
        self.group.items = self.group.items.with(item);
        self.is_changed = true;
    }

    /// Removes and returns the items in `span` that pass `filter`.
    pub(crate) fn remove(
        &mut self,
        span: impl Fn(&Item<K::Value>) -> Ordering,
        filter: impl Fn(&ItemSummary) -> bool,
        cause: Cause,
    ) -> &[Item<K::Value>] {
        let before = self.gone.len();
        let collect = |item: &Item<K::Value>| self.gone.push(item.clone());
        self.group.items.for_each(span, filter, collect);
        let removed = &self.gone[before..];
        if removed.len() == self.group.summary().count as usize {
            self.group = Group::default();
        } else {
            for item in removed {
                self.group.items = self.group.items.without(item);
            }
        }
        self.is_changed |= !removed.is_empty();
        self.cause = cause;
        removed
    }

    /// Removes and returns every item.
    pub(crate) fn clear(&mut self, cause: Cause) -> &[Item<K::Value>] {
        self.remove(everywhere, |_| true, cause)
    }
}
