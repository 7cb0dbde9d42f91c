//! What client queries ask, who asks it, and what they are released with.

use std::sync::Arc;

use crate::rains::{KeyPhase, Name, ObjectType, Peer, QueryContext, Token, TypeSet, UnixTime};

/// What a query asks. Queries with equal questions share one upstream query.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Question {
    name: Name,
    // Second, so that one name's questions sort by context.
    context: QueryContext,
    types: TypeSet,
    key_phases: Arc<[KeyPhase]>,
}

impl Question {
    /// The most key phases that one question may list.
    pub const MAX_KEY_PHASES: usize = 64;

    /// Asks for `types` of `name`; [`TypeSet::ANY`] asks for every type.
    pub fn new(name: Name, types: impl Into<TypeSet>, context: impl Into<QueryContext>) -> Self {
        Self {
            name,
            context: context.into(),
            types: types.into(),
            key_phases: Arc::default(),
        }
    }

    /// Asks for keys of these phases, in any order. They are ignored unless a delegation or a next
    /// key would answer the question.
    pub fn with_key_phases(mut self, phases: &[KeyPhase]) -> Result<Self, TooManyPhases> {
        if phases.len() > Self::MAX_KEY_PHASES {
            return Err(TooManyPhases);
        }
        let keys = TypeSet::from([ObjectType::Delegation, ObjectType::NextKey]);
        if self.types.wanted_bits() & keys.carried_bits() != 0 {
            let mut phases = phases.to_vec();
            phases.sort_unstable();
            phases.dedup();
            self.key_phases = phases.into();
        }
        Ok(self)
    }

    /// The name asked about.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The context asked about.
    pub fn context(&self) -> &QueryContext {
        &self.context
    }

    /// The types asked for.
    pub fn types(&self) -> TypeSet {
        self.types
    }

    /// The key phases asked for, sorted.
    pub fn key_phases(&self) -> &[KeyPhase] {
        &self.key_phases
    }
}

/// A question lists more than [`Question::MAX_KEY_PHASES`] key phases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the question lists more than {} key phases", Question::MAX_KEY_PHASES)]
#[non_exhaustive]
pub struct TooManyPhases;

/// A client's query that waits for an answer. Its sender and token identify it.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryWaiter<Q> {
    /// The query, as the server needs it to reply.
    pub query: Arc<Q>,
    /// Who sent it.
    pub sender: Peer,
    /// Its token.
    pub token: Token,
    /// When to give up. The sender chooses the query's own expiry, so put a limit on that.
    pub deadline: UnixTime,
}

impl<Q> QueryWaiter<Q> {
    /// A waiter with these four parts.
    pub fn new(query: Arc<Q>, sender: Peer, token: Token, deadline: UnixTime) -> Self {
        Self {
            query,
            sender,
            token,
            deadline,
        }
    }
}

impl<Q> Clone for QueryWaiter<Q> {
    fn clone(&self) -> Self {
        Self {
            query: Arc::clone(&self.query),
            ..*self
        }
    }
}

/// The waiters of one question, with the answers collected for them.
#[derive(Debug)]
#[must_use = "nobody else replies to these waiters"]
#[non_exhaustive]
pub struct Released<Q, S> {
    /// What they asked.
    pub question: Question,
    /// Who asked, oldest first; never empty.
    pub waiters: Vec<QueryWaiter<Q>>,
    /// The answers, unchecked, in the order they came.
    pub answers: Vec<Arc<S>>,
}

/// What became of an answer.
#[derive(Debug)]
#[must_use = "it may hold waiters that nobody else replies to"]
#[non_exhaustive]
pub enum Answered<Q, S> {
    /// It is kept, and the quiet time starts again.
    Collected,
    /// It had been collected before.
    AlreadyPresent,
    /// The quiet time is zero, so here it is with its waiters.
    Released(Released<Q, S>),
}
