//! What an insert tells its caller.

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The connection is closed.
    #[error("the connection is closed")]
    Closed,
    /// Its expiry or deadline has passed.
    #[error("it has already expired")]
    Expired,
    /// It would never be valid while cached.
    #[error("it would never be valid while cached")]
    EmptyWindow,
    /// Subject and zone together are longer than a name may be.
    #[error("its full name is too long")]
    NameTooLong,
    /// Pinned items fill the cache; the configuration must change.
    #[error("pinned items fill the cache")]
    FullOfPins,
    /// The cache is full, and may evict nothing that it holds.
    #[error("the cache is full")]
    Full,
    /// The address is for a redirect name that is absent or expired.
    #[error("the redirect name is absent or expired")]
    UnknownName,
    /// The proposed token is outstanding for something else.
    #[error("the token is outstanding for something else")]
    TokenInUse,
    /// The token is not outstanding.
    #[error("the token is not outstanding")]
    UnknownToken,
    /// Nobody waits for an answer to the question.
    #[error("nobody waits for that question")]
    UnknownQuestion,
    /// The question's upstream query has not expired yet.
    #[error("the upstream query has not expired yet")]
    QueryOutstanding,
    /// Too many queries wait for that upstream destination.
    #[error("too many queries wait for that destination")]
    DestinationFull,
    /// The question has collected as many answers as it may.
    #[error("the question has too many answers")]
    TooManyAnswers,
    /// A thread stopped inside a call keeps too much removed data from being freed.
    #[error("too much removed data is waiting to be freed")]
    ReclaimBacklog,
}
