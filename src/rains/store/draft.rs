//! A group, the next version of it in the making, and what each cache decides about them.

use std::cmp::Ordering;
use std::hash::Hash;

use smallvec::SmallVec;

use super::Footprint;
use super::item::{Item, Member, Pin, Tally};
use super::timers::Ticket;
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Departure {
    Expired,
    Evicted,
    /// Handed to the caller.
    Taken,
    Discarded,
    Purged,
}

/// The part of a cache that differs from the others.
pub(crate) trait Kind: Sized + Send + Sync + 'static {
    type Key: Clone + Hash + Eq + Send + Sync + 'static;
    type Value: Member;
    /// What a group's items have in common. It lasts while there is one.
    type Head: Clone + Default + Send + Sync + 'static;

    const VICTIMS: Victims;

    /// Takes all that `gain` stands for, or nothing.
    fn acquire(&self, gain: &Gain<'_, Self>, now: UnixTime) -> Result<(), Refusal>;

    /// Gives back what `acquire` takes for the same `gain`.
    fn release(&self, gain: &Gain<'_, Self>);

    /// What its own indexes hold.
    fn footprint(&self) -> Footprint;

    /// Told once of each item that left, after the counts are settled.
    fn departed(&self, _: &Self::Key, _: &Self::Head, _: &Item<Self::Value>, _: Departure) {}

    /// Removes whatever cannot outlive `expired`.
    fn expire_dependents(_draft: &mut Draft<Self>, _expired: &Self::Value) {}
}

/// One version of everything under a key.
pub(crate) struct Group<K: Kind> {
    pub(crate) head: K::Head,
    pub(crate) items: Tree<Item<K::Value>>,
    /// The engine reaps a group when its last item expires. This timer is for an earlier one.
    pub(super) trim_ticket: Option<Ticket>,
}

impl<K: Kind> Group<K> {
    pub(super) fn of(item: Item<K::Value>) -> Self {
        Self {
            head: K::Head::default(),
            items: Tree::lone(item),
            trim_ticket: None,
        }
    }

    /// The engine keeps a group until its last item expires, and offers it only if one may go.
    pub(super) fn options(&self) -> EntryOptions {
        let tally = self.tally();
        EntryOptions::new()
            .deadline(tally.last_expiry.into())
            .pinned(tally.loose() == 0)
    }

    pub(crate) fn tally(&self) -> &Tally {
        self.items.summary().unwrap_or(&Tally::EMPTY)
    }
}

impl<K: Kind> Default for Group<K> {
    fn default() -> Self {
        Self {
            head: K::Head::default(),
            items: Tree::default(),
            trim_ticket: None,
        }
    }
}

impl<K: Kind> Clone for Group<K> {
    fn clone(&self) -> Self {
        Self {
            head: self.head.clone(),
            items: self.items.clone(),
            trim_ticket: self.trim_ticket,
        }
    }
}

/// What `group` holds beyond `base`, where either may be the newer version.
pub(crate) struct Gain<'a, K: Kind> {
    pub(crate) key: &'a K::Key,
    pub(crate) base: &'a Group<K>,
    pub(crate) group: &'a Group<K>,
    /// The items that only `group` has.
    pub(crate) items: &'a [Item<K::Value>],
}

impl<K: Kind> Gain<'_, K> {
    /// By how much one of the tally's counts is greater.
    pub(crate) fn more(&self, count: impl Fn(&Tally) -> u32) -> u32 {
        count(self.group.tally()).saturating_sub(count(self.base.tally()))
    }

    /// By how many items the group is longer.
    pub(crate) fn more_items(&self) -> u32 {
        self.more(|tally| tally.count)
    }

    /// One if only the group has any item, else zero.
    pub(crate) fn more_groups(&self) -> u32 {
        self.more(|tally| tally.count.min(1))
    }

    /// A part of the group, if the base does not have the same.
    pub(crate) fn changed<T: PartialEq>(&self, part: impl Fn(&Group<K>) -> Option<T>) -> Option<T> {
        part(self.group).filter(|held| part(self.base).as_ref() != Some(held))
    }
}

/// The next version of a group. It starts without the expired items.
pub(crate) struct Draft<K: Kind> {
    pub(crate) now: UnixTime,
    pub(super) group: Group<K>,
    pub(super) is_changed: bool,
    pub(super) added: Option<Item<K::Value>>,
    /// The items that left, the expired ones first.
    pub(super) gone: SmallVec<[Item<K::Value>; 1]>,
    pub(super) expired: usize,
    /// Why the others left.
    pub(super) departure: Departure,
    /// Whether the cache's length already leaves out one of `gone`.
    pub(super) is_prepaid: bool,
}

impl<K: Kind> Draft<K> {
    pub(super) fn of(group: &Group<K>, now: UnixTime) -> Self {
        let mut draft = Self {
            now,
            group: group.clone(),
            is_changed: false,
            added: None,
            gone: SmallVec::new(),
            expired: 0,
            departure: Departure::Expired,
            is_prepaid: false,
        };
        if group.tally().first_expiry <= now {
            let is_due = |tally: &Tally| tally.first_expiry <= now;
            draft.remove(everywhere, is_due, Departure::Expired);
            for item in draft.gone.clone() {
                K::expire_dependents(&mut draft, &item.value);
            }
            draft.expired = draft.gone.len();
        }
        draft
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

    /// Adds `item`, or gives the one already there the later expiry and the firmer pin.
    /// A draft takes one new item at most.
    pub(crate) fn upsert(&mut self, mut item: Item<K::Value>) -> Result<Inserted, Refusal> {
        if item.expiry <= self.now {
            return Err(Refusal::Expired);
        }
        if item.expiry <= item.since {
            return Err(Refusal::EmptyWindow);
        }
        let (mut same, mut free_twin) = (None, 0);
        let alike = |held: &Item<K::Value>| held.value.order(&item.value);
        self.group.items.for_each(
            alike,
            |_| true,
            |held| {
                free_twin += u32::from(held.twin == free_twin);
                same = same.or_else(|| held.value.is_same(&item.value).then_some(held));
            },
        );
        let Some(held) = same else {
            item.twin = free_twin;
            self.added = Some(item.clone());
            self.replace(item);
            return Ok(Inserted::Added);
        };
        if item.expiry > held.expiry || item.pin > held.pin {
            let (pin, twin) = (item.pin.max(held.pin), held.twin);
            if item.expiry <= held.expiry {
                item = held.clone();
            }
            self.replace(Item { pin, twin, ..item });
        }
        Ok(Inserted::AlreadyPresent)
    }

    /// Pins every item in `span`.
    pub(crate) fn pin(&mut self, span: impl Fn(&Item<K::Value>) -> Ordering) {
        let (items, pin) = (self.group.items.clone(), Pin::Firm);
        let replace = |item: &Item<K::Value>| {
            self.replace(Item {
                pin,
                ..item.clone()
            })
        };
        items.for_each(span, |tally| tally.loose() > 0, replace);
    }

    fn replace(&mut self, item: Item<K::Value>) {
        self.group.items = self.group.items.with(item);
        self.is_changed = true;
    }

    /// Removes and returns the items in `span` that pass `filter`.
    pub(crate) fn remove(
        &mut self,
        span: impl Fn(&Item<K::Value>) -> Ordering,
        filter: impl Fn(&Tally) -> bool,
        departure: Departure,
    ) -> &[Item<K::Value>] {
        let before = self.gone.len();
        let collect = |item: &Item<K::Value>| self.gone.push(item.clone());
        self.group.items.for_each(span, filter, collect);
        let removed = &self.gone[before..];
        if removed.len() == self.group.tally().count as usize {
            self.group = Group::default();
        } else {
            for item in removed {
                self.group.items = self.group.items.without(item);
            }
        }
        self.is_changed |= !removed.is_empty();
        self.departure = departure;
        removed
    }

    /// Removes and returns every item.
    pub(crate) fn clear(&mut self, departure: Departure) -> &[Item<K::Value>] {
        self.remove(everywhere, |_| true, departure)
    }
}
