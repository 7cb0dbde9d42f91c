//! What an insert tells its caller.

use std::fmt;

/// What an accepted insert did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inserted {
    /// The item is new.
    Added,
    /// The cache held it already. It now has the later expiry and the stronger pin.
    AlreadyPresent,
}

/// Why a cache did not take something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// The connection is closed.
    Closed,
    /// Its expiry or deadline has passed.
    Expired,
    /// It would never be valid while cached.
    EmptyWindow,
    /// Subject and zone together are longer than a name may be.
    NameTooLong,
    /// Pinned items fill the cache; the configuration must change.
    FullOfPins,
    /// The cache is full, and may evict nothing that it holds.
    Full,
    /// The address is for a redirect name that is absent or expired.
    UnknownName,
    /// The proposed token is outstanding for something else.
    TokenInUse,
    /// The token is not outstanding.
    UnknownToken,
    /// Nobody waits for an answer to the question.
    UnknownQuestion,
    /// The question's upstream query has not expired yet.
    QueryOutstanding,
    /// Too many queries wait for that upstream destination.
    DestinationFull,
    /// The question has collected as many answers as it may.
    TooManyAnswers,
    /// A thread stopped inside a lookup keeps too much removed data from being freed.
    ReclaimBacklog,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed => "the connection is closed",
            Self::Expired => "it has already expired",
            Self::EmptyWindow => "it would never be valid while cached",
            Self::NameTooLong => "its full name is too long",
            Self::FullOfPins => "pinned items fill the cache",
            Self::Full => "the cache is full",
            Self::UnknownName => "the redirect name is absent or expired",
            Self::TokenInUse => "the token is outstanding for something else",
            Self::UnknownToken => "the token is not outstanding",
            Self::UnknownQuestion => "nobody waits for that question",
            Self::QueryOutstanding => "the upstream query has not expired yet",
            Self::DestinationFull => "too many queries wait for that destination",
            Self::TooManyAnswers => "the question has too many answers",
            Self::ReclaimBacklog => "too much removed data is waiting to be freed",
        })
    }
}

impl std::error::Error for Refusal {}
