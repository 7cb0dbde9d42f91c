//! The query that a pending cache's waiters share.

use super::{Peer, Refusal, Token, UnixTime};

/// A query to another server: proposed, or sent and not yet answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Upstream {
    /// The token that its answer will carry.
    pub token: Token,
    /// The server that is asked.
    pub destination: Peer,
    /// The first second in which an answer comes too late.
    pub deadline: UnixTime,
}

impl Upstream {
    /// A query with its own deadline. [`Caches::upstream`](super::Caches::upstream) takes the
    /// configured one.
    pub fn new(token: Token, destination: Peer, deadline: UnixTime) -> Self {
        Self {
            token,
            destination,
            deadline,
        }
    }

    pub(super) fn unexpired(self, now: UnixTime) -> Result<Self, Refusal> {
        (now < self.deadline)
            .then_some(self)
            .ok_or(Refusal::Expired)
    }

    pub(super) fn is_answered_by(self, token: Token, now: UnixTime) -> bool {
        self.token == token && now < self.deadline
    }
}

/// What to do after a waiter was parked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "nobody else sends the query"]
#[non_exhaustive]
pub enum Parked {
    /// Send the proposed query. No other caller is told to.
    SendQuery,
    /// Nothing: a query is already out, and the proposed one was not used.
    AlreadyPending,
}
