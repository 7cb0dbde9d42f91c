//! Making room: from what is free, else by reaping, else by evicting.

use crate::engine::capacity::Coverage;
use crate::engine::eviction::hand::Wanted;
use crate::engine::eviction::summary::IsListed;
use crate::engine::parts::Parts;
use crate::engine::quota::fair_shares::{FairShares, Giver};
use crate::engine::quota::floors::Floors;
use crate::engine::txn::WriteTxn;
use crate::raw::{Entry, Position};
use crate::types::{Refusal, RemovalCause};

struct NoVictim;

/// One write's search for room.
#[derive(Clone, Copy)]
pub(crate) struct Room<'t, 'g> {
    parts: &'t Parts,
    txn: &'t WriteTxn<'g>,
    /// The entry that the room is for.
    sparing: Option<Entry<'t>>,
    floors: Option<Floors<'t, 'g>>,
}

impl<'t, 'g> Room<'t, 'g> {
    #[inline]
    pub(crate) fn new(
        parts: &'t Parts,
        txn: &'t WriteTxn<'g>,
        sparing: Option<Entry<'t>>,
        respects_floors: bool,
    ) -> Self {
        let floors = Floors::of(txn, &parts.policy).filter(|_| respects_floors);
        Self {
            parts,
            txn,
            sparing,
            floors,
        }
    }

    /// Makes room for `new`, which is linked. Returns a refusal if `new` itself had to go.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn make_for(
        parts: &'t Parts,
        txn: &'t WriteTxn<'g>,
        new: Entry<'t>,
    ) -> Option<Refusal> {
        let capacity = txn.cx.capacity();
        capacity.reserve_for(new.weight());
        let goal = -capacity.extra_eviction(new.weight());
        while txn.weight_delta() > goal {
            if txn.weight_delta() > 0 && capacity.take_room(txn.weight_delta()) {
                txn.add_delta(0, -txn.weight_delta());
                break;
            }
            if !capacity.release_spare(txn.cx.guard.thread_number())
                && !parts.expiry.reap_some(txn)
                && !Self::evict_for(parts, txn, new)
            {
                break;
            }
        }
        txn.flush();
        (capacity.is_exceeded())
            .then(|| Self::new(parts, txn, Some(new), true).end_overshoot(new))?
    }

    /// Under fair shares, evicts until the room for `new` is there to take. Returns whether its own
    /// authority gave any of it.
    pub(super) fn make_fairly_for(parts: &'t Parts, txn: &'t WriteTxn<'g>, new: Entry<'t>) -> bool {
        let Some(shares) = FairShares::of(txn, &parts.policy, Some(new)) else {
            return false;
        };
        let capacity = txn.cx.capacity();
        let goal = -capacity.extra_eviction(new.weight());
        let lacks_room =
            || txn.weight_delta() > goal && capacity.lacks_room_for(txn.weight_delta());
        let (room, mut has_given) = (Self::new(parts, txn, Some(new), true), false);
        if !lacks_room() {
            shares.note_free_room();
        }
        while lacks_room() {
            if parts.expiry.reap_some(txn) || room.evict_if_rejected(new) {
                continue;
            }
            // Where floors cover more than the cache, the writer gives way whatever it holds.
            if room.floors.is_some() && matches!(capacity.coverage(), Coverage::Beyond) {
                break;
            }
            match room.evict_fairly(shares) {
                Ok(giver) => has_given |= giver == Some(Giver::Writer),
                Err(NoVictim) => break,
            }
        }
        has_given
    }

    /// Gives `None` if another thread took the victim first.
    fn evict_fairly(self, shares: FairShares<'t, 'g>) -> Result<Option<Giver>, NoVictim> {
        let mut outcome = Ok(());
        let next_victim = || {
            let victim = self.next_victim();
            outcome = victim.as_ref().map(|_| ()).ok_or(NoVictim);
            victim
        };
        let giver = shares.evict_one(next_victim, |victim| self.evict(victim));
        outcome.map(|()| giver)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict_for(parts: &'t Parts, txn: &'t WriteTxn<'g>, new: Entry<'t>) -> bool {
        let is_suitable = |victim: Entry<'_>| victim.is_evictable_value() && victim != new;
        if Floors::of(txn, &parts.policy).is_none()
            && let Some(victim) =
                parts
                    .policy
                    .unlink_victim_at_hand(txn.cx, new.hash(), is_suitable)
        {
            txn.discard(victim, RemovalCause::Size);
            return true;
        }
        Self::search_and_evict(parts, txn, new)
    }

    #[inline(never)]
    fn search_and_evict(parts: &'t Parts, txn: &'t WriteTxn<'g>, new: Entry<'t>) -> bool {
        let room = Self::new(parts, txn, Some(new), true);
        room.floors
            .is_some_and(|floors| floors.evict_own_if_mostly_unevictable(new))
            || room.evict_if_rejected(new)
            || std::iter::from_fn(|| room.next_victim()).any(|victim| room.evict(&victim))
    }

    #[inline]
    fn may_evict(self, entry: Entry<'_>) -> bool {
        entry.is_evictable() && self.floors.is_none_or(|floors| floors.may_evict(entry))
    }

    #[inline]
    fn is_eligible(self, entry: Entry<'_>) -> bool {
        self.sparing.map(Entry::address) != Some(entry.address()) && self.may_evict(entry)
    }

    #[inline]
    fn wanted<'f>(self, is_listed: IsListed<'f>) -> Wanted<'f, impl Fn(Entry<'_>) -> bool> {
        Wanted {
            is_eligible: move |entry: Entry<'_>| self.is_eligible(entry),
            is_listed,
        }
    }

    fn next_victim(self) -> Option<Position<'g>> {
        let found = self
            .parts
            .policy
            .next_victim(self.txn.cx, &self.wanted(&|entry, _| self.may_evict(entry)));
        self.parts.review_search(self.txn.cx);
        found
    }

    /// Evicts `new` itself if the policy prefers that, and returns whether it did.
    fn evict_if_rejected(self, new: Entry<'_>) -> bool {
        let cx = self.txn.cx;
        (self.parts.policy).rejects(cx, new, &self.wanted(&|entry, _| self.may_evict(entry)))
            && self.may_evict(new)
            && self.evict(&Position::of(cx.guard, new))
    }

    /// Returns false if the victim has gone, or come under a floor, since it was chosen.
    fn evict(self, victim: &Position<'g>) -> bool {
        match self.floors {
            Some(floors) => floors.evict(victim, self.sparing),
            None => (self.txn.unlink(victim))
                .map(|unlinked| self.txn.discard(unlinked, RemovalCause::Size))
                .is_some(),
        }
    }

    /// Reaps, or evicts one entry, if the cache is over its limit. Returns whether to try again.
    pub(crate) fn reduce_overshoot(self) -> bool {
        let capacity = self.txn.cx.capacity();
        if !capacity.is_exceeded_without_spare() {
            return false;
        }
        let (expiry, is_insert) = (&self.parts.expiry, self.sparing.is_some());
        let evict_fairly = || {
            let shares = FairShares::of(self.txn, &self.parts.policy, None).filter(|_| !is_insert);
            shares.is_some_and(|shares| self.evict_fairly(shares).is_ok())
        };
        let has_reaped = match is_insert {
            true => expiry.reap_some(self.txn),
            false => expiry.reap_thoroughly(self.txn),
        };
        if !has_reaped && !evict_fairly() {
            let Some(victim) = self.next_victim() else {
                // The caller may refuse its entry next.
                let has_reaped = expiry.reap_thoroughly(self.txn);
                self.txn.flush();
                return has_reaped;
            };
            // Taking the excess into the delta first keeps two threads from both evicting for it.
            let excess = capacity.take_excess(victim.entry().map_or(0, Entry::weight).into());
            self.txn.add_delta(0, excess);
            if excess != 0 {
                self.evict(&victim);
            }
        }
        self.txn.flush();
        true
    }

    #[cold]
    fn end_overshoot(self, new: Entry<'_>) -> Option<Refusal> {
        let capacity = self.txn.cx.capacity();
        if !capacity.is_shrinking() && !capacity.is_overfull_of_pins() {
            while self.reduce_overshoot() {}
        }
        if !capacity.is_exceeded_without_spare() {
            return None;
        }
        let refusal = capacity.reason_for_overshoot(new, self.floors.is_some())?;
        if new.weight() > 0
            && self.txn.remove_entry(new, RemovalCause::Size).is_some()
            && !capacity.is_exceeded()
        {
            return Some(refusal);
        }
        // The limit comes before the floors.
        while !capacity.is_shrinking()
            && (Self {
                floors: None,
                ..self
            })
            .reduce_overshoot()
        {}
        Some(refusal).filter(|_| !new.is_linked())
    }
}
