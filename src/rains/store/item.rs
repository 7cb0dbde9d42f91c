//! One of the items under a key, and the summary that a subtree keeps of its items.

use std::cmp::Ordering;
use std::hash::Hash;
use std::sync::{Arc, LazyLock};

use super::tree::{Row, Summary};
use crate::rains::{Pinning, UnixTime};

/// Whether an item is safe from eviction, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pin {
    Unpinned,
    /// Pinned out of the limited share that strangers may use.
    Shared,
    Pinned,
}

impl From<Pinning> for Pin {
    fn from(pinning: Pinning) -> Self {
        match pinning {
            Pinning::Evictable => Self::Unpinned,
            Pinning::Pinned => Self::Pinned,
        }
    }
}

impl From<Pin> for Pinning {
    /// What the caller asked for. A pin from the share is granted anew on each insert.
    fn from(pin: Pin) -> Self {
        match pin {
            Pin::Unpinned | Pin::Shared => Self::Evictable,
            Pin::Pinned => Self::Pinned,
        }
    }
}

/// What a cache stores in an [`Item`].
pub(crate) trait Member: Clone + Send + Sync + 'static {
    fn order(&self, other: &Self) -> Ordering;

    /// Whether a value that sorts the same is also the same item.
    fn is_same(&self, _other: &Self) -> bool {
        true
    }

    /// Bits by which a search can skip subtrees.
    fn tags(&self) -> u32 {
        0
    }
}

#[derive(Clone)]
pub(crate) struct Item<T> {
    pub(crate) value: T,
    pub(crate) since: UnixTime,
    pub(crate) expiry: UnixTime,
    pub(crate) pin: Pin,
    /// Tells apart items that sort the same.
    pub(super) tiebreak: u32,
}

impl<T> Item<T> {
    /// An item that is valid from the start.
    pub(crate) fn new(value: T, expiry: UnixTime, pin: Pin) -> Self {
        Self {
            value,
            since: UnixTime(0),
            expiry,
            pin,
            tiebreak: 0,
        }
    }

    pub(crate) fn valid_since(self, since: UnixTime) -> Self {
        Self { since, ..self }
    }
}

impl<T: Member> Row for Item<T> {
    type Summary = ItemSummary;

    fn order(&self, other: &Self) -> Ordering {
        let by_value = self.value.order(&other.value);
        by_value.then(self.tiebreak.cmp(&other.tiebreak))
    }

    fn summary(&self) -> ItemSummary {
        let is_unpinned = self.pin == Pin::Unpinned;
        ItemSummary {
            count: 1,
            pinned: u32::from(!is_unpinned),
            shared_pins: u32::from(self.pin == Pin::Shared),
            tags: self.value.tags(),
            first_since: self.since,
            first_expiry: self.expiry,
            first_unpinned_expiry: if is_unpinned {
                self.expiry
            } else {
                UnixTime::MAX
            },
            last_expiry: self.expiry,
        }
    }
}

/// Counts and bounds over the items of a subtree.
#[derive(Clone)]
pub(crate) struct ItemSummary {
    pub(crate) count: u32,
    pub(crate) pinned: u32,
    pub(crate) shared_pins: u32,
    pub(crate) tags: u32,
    pub(crate) first_since: UnixTime,
    pub(crate) first_expiry: UnixTime,
    pub(crate) first_unpinned_expiry: UnixTime,
    pub(crate) last_expiry: UnixTime,
}

impl ItemSummary {
    pub(super) const EMPTY: Self = Self {
        count: 0,
        pinned: 0,
        shared_pins: 0,
        tags: 0,
        first_since: UnixTime::MAX,
        first_expiry: UnixTime::MAX,
        first_unpinned_expiry: UnixTime::MAX,
        last_expiry: UnixTime(0),
    };

    /// How many items eviction may take.
    pub(crate) fn unpinned(&self) -> u32 {
        self.count - self.pinned
    }
}

impl Summary for ItemSummary {
    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.pinned += other.pinned;
        self.shared_pins += other.shared_pins;
        self.tags |= other.tags;
        self.first_since = self.first_since.min(other.first_since);
        self.first_expiry = self.first_expiry.min(other.first_expiry);
        self.first_unpinned_expiry = self.first_unpinned_expiry.min(other.first_unpinned_expiry);
        self.last_expiry = self.last_expiry.max(other.last_expiry);
    }
}

/// A user's section, sorted by its hash so that it need not be `Ord`.
pub(crate) struct Fingerprinted<S> {
    pub(crate) section: Arc<S>,
    fingerprint: u64,
}

impl<S: Hash> Fingerprinted<S> {
    pub(crate) fn new(section: Arc<S>) -> Self {
        // Keyed, so that strangers cannot make many sections sort the same.
        static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
        Self {
            fingerprint: HASHER.hash_one(&*section),
            section,
        }
    }
}

impl<S> Clone for Fingerprinted<S> {
    fn clone(&self) -> Self {
        Self {
            section: Arc::clone(&self.section),
            fingerprint: self.fingerprint,
        }
    }
}

impl<S: Eq + Send + Sync + 'static> Member for Fingerprinted<S> {
    fn order(&self, other: &Self) -> Ordering {
        self.fingerprint.cmp(&other.fingerprint)
    }

    fn is_same(&self, other: &Self) -> bool {
        self.section == other.section
    }
}
