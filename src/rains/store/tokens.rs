//! Which group each outstanding token belongs to.

use super::{Footprint, unlimited};
use crate::rains::{Refusal, Token, UnixTime, Upstream};
use crate::{Cache, Op};

#[derive(Clone, PartialEq)]
struct Claim<K> {
    owner: K,
    deadline: UnixTime,
}

/// A token has one claim for each writer that is proposing it, and one for the group that uses
/// it. All its unexpired claims have the same owner.
pub(crate) struct Tokens<K>(Cache<Token, Vec<Claim<K>>>);

impl<K: Clone + Eq + Send + Sync + 'static> Tokens<K> {
    pub(crate) fn new() -> Self {
        Self(unlimited().build())
    }

    /// The group that may be using `token`; the group itself has the last word.
    pub(crate) fn owner(&self, token: Token, now: UnixTime) -> Option<K> {
        let view = self.0.view();
        let claim = view.peek(&token)?.iter().find(|claim| claim.deadline > now);
        claim.map(|claim| claim.owner.clone())
    }

    /// Refuses a token that is outstanding for anything but `owner`.
    pub(crate) fn check(&self, token: Token, owner: &K, now: UnixTime) -> Result<(), Refusal> {
        match self.owner(token, now) {
            Some(other) if other != *owner => Err(Refusal::TokenInUse),
            _ => Ok(()),
        }
    }

    pub(crate) fn claim(&self, query: Upstream, owner: &K, now: UnixTime) -> Result<(), Refusal> {
        let outcome = self.0.compute(query.token, |entry| {
            let mut claims = entry.map_or_else(Vec::new, |entry| entry.value().clone());
            claims.retain(|claim| claim.deadline > now);
            if claims.iter().any(|claim| claim.owner != *owner) {
                return Op::Keep;
            }
            claims.push(Claim {
                owner: owner.clone(),
                deadline: query.deadline,
            });
            Op::Put(claims)
        });
        let is_claimed = outcome != crate::Outcome::Unchanged;
        is_claimed.then_some(()).ok_or(Refusal::TokenInUse)
    }

    pub(crate) fn release(&self, query: Upstream, owner: &K) {
        let is_ours = |claim: &Claim<K>| claim.deadline == query.deadline && claim.owner == *owner;
        self.0.compute(query.token, |entry| {
            let claims = entry.map_or(&[][..], |entry| entry.value());
            match claims.iter().position(is_ours) {
                // It expired, and a later claim cleared it away.
                None => Op::Keep,
                Some(_) if claims.len() == 1 => Op::Remove,
                Some(ours) => Op::Put([&claims[..ours], &claims[ours + 1..]].concat()),
            }
        });
    }

    pub(crate) fn footprint(&self) -> Footprint {
        Footprint::of(&self.0)
    }
}
