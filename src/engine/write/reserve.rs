//! The commits that must be admitted beforehand: those that involve pins or authorities.
//!
//! Eviction cannot undo a pin or a hard ceiling, so their share is reserved before the entry is
//! linked, and handed back if it is not.

use crate::engine::quota::reservation::Reservation;
use crate::engine::quota::table::QuotaTable;
use crate::engine::{Authority, Commit, Entry, OwnedNode, Position, WriteTxn};
use crate::types::Refusal;

/// How much of the limits one entry takes.
#[derive(Clone, Copy, Default)]
pub(in crate::engine) struct Cost {
    pub(in crate::engine) weight: u64,
    pub(in crate::engine) pinned: u64,
}

impl Cost {
    #[inline]
    fn new(weight: u32, pinned: bool) -> Self {
        let weight = u64::from(weight);
        Self {
            weight,
            pinned: if pinned { weight } else { 0 },
        }
    }

    #[inline]
    pub(in crate::engine) fn of<K, V, A>(entry: Entry<'_, K, V, A>) -> Self {
        Self::new(entry.weight(), entry.is_pinned())
    }

    #[inline]
    fn replaced_at<K, V, A>(position: Position<'_, K, V, A>) -> Self {
        let old = position.entry().filter(|old| !old.is_placeholder());
        old.map(Self::of).unwrap_or_default()
    }

    /// What this has beyond `other`.
    #[inline]
    pub(in crate::engine) fn beyond(self, other: Self) -> Self {
        Self {
            weight: self.weight.saturating_sub(other.weight),
            pinned: self.pinned.saturating_sub(other.pinned),
        }
    }
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    #[inline(never)]
    pub(in crate::engine) fn commit_with_reservation(
        &self,
        position: Position<'g, K, V, A>,
        draft: OwnedNode<'g, K, V, A>,
        was_fresh: bool,
    ) -> Commit<'g, K, V, A> {
        let loads = [
            Cost::new(draft.weight(), draft.is_pinned()),
            Cost::replaced_at(position),
        ];
        if loads[0].weight > self.engine.capacity.max() {
            return Commit::Refused(draft, Refusal::TooHeavy);
        }
        if self.backlog_is_stuck() {
            return Commit::Refused(draft, Refusal::ReclaimBacklog);
        }

        self.reserve_and_commit(
            self.engine.ledger.as_deref(),
            position,
            draft,
            loads,
            was_fresh,
        )
    }

    /// The same for an entry that fits, where only its authority needs a reservation. With no pin
    /// on either side, much of the work folds away.
    #[inline(never)]
    pub(in crate::engine) fn commit_charged(
        &self,
        ledger: &'g QuotaTable<K, V, A>,
        position: Position<'g, K, V, A>,
        draft: OwnedNode<'g, K, V, A>,
        was_fresh: bool,
    ) -> Commit<'g, K, V, A> {
        let weights = [draft.weight().into(), Cost::replaced_at(position).weight];
        let loads = weights.map(|weight| Cost { weight, pinned: 0 });
        self.reserve_and_commit(Some(ledger), position, draft, loads, was_fresh)
    }

    #[inline(always)]
    fn reserve_and_commit(
        &self,
        ledger: Option<&'g QuotaTable<K, V, A>>,
        position: Position<'g, K, V, A>,
        mut draft: OwnedNode<'g, K, V, A>,
        [load, old_load]: [Cost; 2],
        was_fresh: bool,
    ) -> Commit<'g, K, V, A> {
        // Even an insert that is refused later on can leave a closed account.
        if ledger.is_some_and(QuotaTable::backlog_is_stuck) {
            return Commit::Refused(draft, Refusal::ReclaimBacklog);
        }
        let capacity = &self.engine.capacity;
        let old = position.entry().filter(|old| !old.is_placeholder());
        if old.is_none() {
            self.engine.policy.prefetch_ghost(draft.hash());
        }
        // The last user code before the link runs here, while nothing is reserved.
        let books = ledger.map(QuotaTable::open);
        let value = draft.value().expect("only values are committed");
        // Not `map`: its closure is not inlined, and the charge then lives in memory.
        let mut charge = match &books {
            Some(books) => Some(books.begin_charge(draft.key(), value, old)),
            None => None,
        };
        let amends = old
            .and_then(Entry::value)
            .is_some_and(|old| std::ptr::eq(old, value));
        if let Err(refusal) = self.reserve(load, old_load, amends, charge.as_mut()) {
            return self.refuse_unless_expired(draft, refusal, charge);
        }
        if let Some(charge) = &charge {
            draft.set_owner(charge.owner_for(old, self.next_stamp()));
        }
        // That user code may write a neighbour each time, so running it again would not help.
        let past_neighbours = |draft: OwnedNode<'g, K, V, A>| {
            let again = self.guard.locate(draft.hash(), |_| true);
            match position.entry().or(again.entry()) {
                None => again.put(draft),
                Some(_) => Err(draft),
            }
        };
        let put = match position.put(draft).or_else(past_neighbours) {
            Ok(put) => put,
            Err(draft) => {
                capacity.release_pins(load.beyond(old_load).pinned);
                charge
                    .into_iter()
                    .for_each(|charge| self.cancel_charge(charge, false));
                return Commit::Retry(draft);
            }
        };

        let new = put.new;
        capacity.release_pins(old_load.beyond(load).pinned);
        let outcome = self.record(put, old, was_fresh);
        let mut made_own_room = false;
        if let Some(charge) = &charge {
            self.complete_charge(charge, new, old);
            made_own_room = self.enforce_quota(charge.account, Some(new));
        }
        let refusal = self.pay_for(new);
        if let Some(charge) = &charge {
            self.review_account(charge.account, made_own_room);
        }
        if let Some(refusal) = refusal {
            return Commit::Done(self.refuse_after_link(outcome, refusal));
        }
        // An authority that recycles its own entries must not push others through probation.
        if old.is_none() && !made_own_room {
            self.enrol(new);
        }
        self.reap_a_little();
        Commit::Done(outcome)
    }

    /// Whether the backlog is at its bound, and a reader still holds it there.
    #[inline]
    pub(crate) fn backlog_is_stuck(&self) -> bool {
        self.engine.map.backlog_looks_full() && !self.relieve_backlog()
    }

    #[cold]
    fn relieve_backlog(&self) -> bool {
        self.settle();
        self.guard.collect_all();
        // This write's chores then free the rest, and look at the alarm.
        self.guard.request_collection();
        !self.engine.map.backlog_is_full()
    }

    /// Reserves everything or nothing, apart from what `charge` records.
    #[inline(always)]
    fn reserve(
        &self,
        load: Cost,
        old: Cost,
        amends: bool,
        charge: Option<&mut Reservation<'_, A>>,
    ) -> Result<(), Refusal> {
        let capacity = &self.engine.capacity;
        let others_pinned = capacity.pinned().saturating_sub(old.pinned);
        let more = load.beyond(old);
        // Pins can exceed a capacity that was lowered. Those may still be renewed or given up.
        let adds_nothing = more.weight == 0
            && more.pinned == 0
            && (load.pinned == load.weight || (amends && old.pinned > 0));
        if others_pinned + load.weight > capacity.max() && !adds_nothing {
            return Err(Refusal::FullOfPins);
        }
        if let Some(charge) = charge {
            self.reserve_for_authority(charge, load, old, others_pinned)?;
        }
        capacity
            .reserve_pins(more.pinned)
            .then_some(())
            .ok_or(Refusal::FullOfPins)
    }

    #[cold]
    fn refuse_unless_expired(
        &self,
        draft: OwnedNode<'g, K, V, A>,
        refusal: Refusal,
        charge: Option<Reservation<'_, A>>,
    ) -> Commit<'g, K, V, A> {
        let account = charge.as_ref().map(|charge| charge.account);
        charge
            .into_iter()
            .for_each(|charge| self.cancel_charge(charge, refusal == Refusal::OverCeiling));
        if self.reap_some() {
            return Commit::Retry(draft);
        }
        if let (Some(account), Refusal::OverCeiling) = (account, refusal) {
            self.review_account(account, true);
        }
        Commit::Refused(draft, refusal)
    }
}
