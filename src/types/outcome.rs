use std::fmt;

/// What a write did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The value was stored under a key that had no fresh entry.
    Stored,
    /// The value took the place of a fresh one.
    Replaced,
    /// The entry kept its value and got new options.
    Amended,
    /// The entry was removed.
    Removed,
    /// There was nothing to do.
    Unchanged,
    /// The write did not take place.
    Refused(Refusal),
}

impl Outcome {
    /// Whether a new value went into the cache.
    pub fn is_stored(self) -> bool {
        matches!(self, Self::Stored | Self::Replaced)
    }

    /// Why the write was refused, if it was.
    pub fn refusal(self) -> Option<Refusal> {
        match self {
            Self::Refused(refusal) => Some(refusal),
            _ => None,
        }
    }
}

/// Why a write was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// The entry alone weighs more than the cache's capacity, or than its
    /// [`max_entry_weight`](crate::CacheBuilder::max_entry_weight).
    TooHeavy,
    /// The entry's deadline has already passed.
    Expired,
    /// Pinned entries leave no room for it.
    FullOfPins,
    /// Other authorities' floors, with any pins, leave no room for it.
    FullOfFloors,
    /// It would take its authority past its ceiling.
    OverCeiling,
    /// It would take its authority past its pin budget.
    OverPinBudget,
    /// Too many removed entries are waiting to be freed, since views have lent them. See
    /// [`max_reclaim_backlog`](crate::CacheBuilder::max_reclaim_backlog).
    ReclaimBacklog,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooHeavy => "the entry is heavier than the cache",
            Self::Expired => "the entry has already expired",
            Self::FullOfPins => "the cache is full of pinned entries",
            Self::FullOfFloors => "the cache is full of entries under other authorities' floors",
            Self::OverCeiling => "the authority is at its ceiling",
            Self::OverPinBudget => "the authority has used up its pin budget",
            Self::ReclaimBacklog => "too many removed entries are waiting to be freed",
        })
    }
}

impl std::error::Error for Refusal {}

/// Why an entry left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// Its deadline had passed, whichever call came across it.
    Expired,
    /// A call asked for its removal.
    Explicit,
    /// A new value is stored under its key.
    Replaced,
    /// It was evicted to make room, or an insert under its key was refused.
    Size,
    /// It was evicted because its authority was past its ceiling.
    Quota,
}

impl RemovalCause {
    /// Whether the cache removed the entry of its own accord.
    pub fn was_evicted(&self) -> bool {
        matches!(self, Self::Expired | Self::Size | Self::Quota)
    }
}
