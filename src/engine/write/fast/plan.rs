//! Whether an entry may take the fast path, and with which weight and deadline.

use crate::engine::parts::Parts;
use crate::engine::typed::Engine;
use crate::hint::cold_path;
use crate::raw::{Attributes, Owner};
use crate::time::{NEVER, nanos};
use crate::types::{EntryOptions, Lifetime};

/// The lifetime and the weight that `options` choose, if they allow the fast path.
#[cfg_attr(not(debug_assertions), inline(always))]
fn eligible(options: EntryOptions) -> Option<(Option<Lifetime>, Option<u32>)> {
    // No `..` here, so that a new option does not compile until it is considered.
    let EntryOptions {
        lifetime,
        pinned: None | Some(false),
        weight,
        stale_window: 0,
    } = options
    else {
        return None;
    };
    Some((lifetime, weight))
}

/// Whether the cache's state allows the fast path.
#[inline(always)]
fn is_calm(parts: &Parts) -> bool {
    !parts.backlog.looks_full() && !parts.alarms.any_is_polled()
}

/// The lifetime of an eligible entry that weighs 1, and needs none of the user's functions.
#[inline(always)]
pub(super) fn uniform_lifetime<K, V, A>(
    engine: &Engine<K, V, A>,
    options: EntryOptions,
) -> Option<Lifetime> {
    let parts = &engine.parts;
    match eligible(options).filter(|_| engine.has_uniform_entries && is_calm(parts))? {
        (chosen, None) => {
            Some(chosen.unwrap_or(Lifetime::For(parts.shared.lifetimes.time_to_live)))
        }
        (_, Some(_)) => None,
    }
}

/// Whether an entry is sure to be eligible, to have no attributes, and to need no clock.
#[inline(always)]
pub(crate) fn is_bare<K, V, A>(engine: &Engine<K, V, A>, options: EntryOptions) -> bool {
    matches!(eligible(options), Some((None, None))) && engine.parts.shared.has_stayed_bare.get()
}

/// What a transaction goes on from, so that it asks none of the user's functions again: options
/// with their answers, and the time if it has been read.
pub(crate) type Handover = (EntryOptions, Option<i64>);

/// An eligible entry.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) weight: u32,
    /// Or [`NEVER`].
    pub(super) deadline: i64,
    /// [`NEVER`] if no entry has a deadline, and so the clock was not read.
    pub(super) now: i64,
}

impl Plan {
    pub(crate) const BARE: Self = Self {
        weight: 1,
        deadline: NEVER,
        now: NEVER,
    };

    /// This runs the weigher, `expire_after` and the clock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new<K, V, A>(
        engine: &Engine<K, V, A>,
        key: &K,
        value: &V,
        options: EntryOptions,
    ) -> Result<Self, Handover> {
        let (parts, lifetimes) = (&engine.parts, &engine.parts.shared.lifetimes);
        let is_allowed = engine.allows_fast_path && !parts.policy.watches_links();
        let (true, Some((lifetime, weight))) = (is_allowed && is_calm(parts), eligible(options))
        else {
            cold_path();
            return Err((options, None));
        };
        let weight = weight.unwrap_or_else(|| engine.weigh(key, value));
        let lifetime = lifetime.unwrap_or_else(|| match &engine.expire_after {
            Some(expire_after) => Lifetime::For(
                (expire_after(key, value).map_or(NEVER, nanos)).min(lifetimes.time_to_live),
            ),
            None => Lifetime::For(lifetimes.time_to_live),
        });
        let handover = |now| (Self::answers(lifetime, weight), now);
        let weight = u64::from(weight) + u64::from(engine.entry_overhead);
        if weight == 0 || !parts.shared.capacity.admits(weight) {
            cold_path();
            return Err(handover(None));
        }
        Self::timed(parts, weight as u32, lifetime).map_err(|now| handover(Some(now)))
    }

    /// Fails, with the time, where the entry or another has expired: expired entries must go first.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn timed(parts: &Parts, weight: u32, lifetime: Lifetime) -> Result<Self, i64> {
        if lifetime == Lifetime::For(NEVER) && !parts.expiry.index.is_in_use() {
            return Ok(Self {
                weight,
                ..Self::BARE
            });
        }
        let now = parts.shared.clock.now();
        let deadline = lifetime.deadline_at(now);
        match now < deadline && !parts.expiry.index.may_be_due(now) {
            true => Ok(Self {
                weight,
                deadline,
                now,
            }),
            false => {
                cold_path();
                Err(now)
            }
        }
    }

    fn answers(lifetime: Lifetime, weight: u32) -> EntryOptions {
        EntryOptions {
            lifetime: Some(lifetime),
            weight: Some(weight),
            ..EntryOptions::new()
        }
    }

    /// For an entry that turns out to need a transaction.
    #[inline(always)]
    pub(crate) fn hand_over<K, V, A>(self, engine: &Engine<K, V, A>) -> Handover {
        let weight = self.weight - engine.entry_overhead;
        (
            Self::answers(Lifetime::Until(self.deadline), weight),
            self.time(),
        )
    }

    #[inline(always)]
    pub(super) fn time(self) -> Option<i64> {
        Some(self.now).filter(|&now| now != NEVER)
    }

    #[inline(always)]
    pub(crate) fn attributes(self, owner: Option<Owner>) -> Attributes {
        Attributes {
            weight: self.weight,
            deadline: Some(self.deadline).filter(|&deadline| deadline != NEVER),
            owner,
            ..Attributes::NONE
        }
    }
}
