//! Making room: from what is free, else by reaping, else by evicting.

use crate::engine::parts::Parts;
use crate::engine::quota::floors::Floors;
use crate::engine::txn::WriteTxn;
use crate::raw::{Entry, Position};
use crate::types::{Refusal, RemovalCause};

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
    #[inline(always)]
    pub(crate) fn make_for(
        parts: &'t Parts,
        txn: &'t WriteTxn<'g>,
        new: Entry<'t>,
    ) -> Option<Refusal> {
        let capacity = txn.cx.capacity();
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

    #[inline(always)]
    fn evict_for(parts: &'t Parts, txn: &'t WriteTxn<'g>, new: Entry<'t>) -> bool {
        let is_suitable = |victim: Entry<'_>| {
            victim.is_unpinned_value() && victim.weight() != 0 && victim.address() != new.address()
        };
        if Floors::of(txn, &parts.policy).is_none()
            && let Some(victim) = parts.policy.unlink_victim_at_hand(txn.cx, is_suitable)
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

    fn next_victim(self) -> Option<Position<'g>> {
        (self.parts.policy).next_victim(self.txn.cx, &|entry| self.is_eligible(entry))
    }

    /// Evicts `new` itself if the policy prefers that, and returns whether it did.
    fn evict_if_rejected(self, new: Entry<'_>) -> bool {
        let cx = self.txn.cx;
        (self.parts.policy).rejects(cx, new, &|entry| self.is_eligible(entry))
            && self.may_evict(new)
            && self.evict(&Position::of(cx.guard, new))
    }

    /// Returns false if the victim has gone, or come under a floor, since it was chosen.
    fn evict(self, victim: &Position<'g>) -> bool {
        match self.floors {
            Some(floors) => floors.evict(victim),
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
        if !self.parts.expiry.reap_some(self.txn) {
            let Some(victim) = self.next_victim() else {
                return false;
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
