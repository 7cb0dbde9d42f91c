//! Admitting an entry, linking it, and all that follows from that.
//!
//! Eviction cannot undo a pin or a ceiling that refuses, so their share is reserved before the
//! entry is linked, and handed back if it is not.

use super::room::Room;
use super::watch;
use crate::engine::capacity::Cost;
use crate::engine::parts::Parts;
use crate::engine::quota::accounts::AccountHandle;
use crate::engine::quota::reservation::{Charged, Reservation};
use crate::engine::txn::WriteTxn;
use crate::raw::{Entry, OwnedNode, Owner, Position, Put};
use crate::types::{Outcome, Refusal, RemovalCause};

/// Why an entry was not linked. Nothing has changed, and a refusal is not yet counted.
#[derive(Clone, Copy)]
pub(crate) enum Denied {
    /// The position or the account is out of date, or reaping has made room.
    Retry,
    Refused(Refusal),
}

/// The right to link one entry. It must be committed or cancelled.
#[must_use]
pub(crate) struct Admission<'a> {
    reservation: Option<Reservation<'a>>,
    /// The pinned weight that it has beyond its predecessor.
    added_pins: u64,
}

impl<'a> Admission<'a> {
    /// For an entry of cost `new` in place of `old`, which it `amends` if it shares its value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn request(
        parts: &Parts,
        txn: &WriteTxn<'_>,
        account: Option<&'a AccountHandle<'_>>,
        new: Cost,
        old: Option<Entry<'_>>,
        amends: bool,
    ) -> Result<Self, Denied> {
        let (capacity, old_cost) = (txn.cx.capacity(), old.map(Cost::of).unwrap_or_default());
        if new.pinned != 0 || !capacity.admits(new.weight) || parts.backlog.looks_full() {
            crate::hint::cold_path();
            check_limits(parts, txn, new, old_cost, amends)?;
        }
        let mut admission = Self {
            reservation: None,
            added_pins: 0,
        };
        if let Some(account) = account {
            let mut reservation = Reservation::begin(account, old).ok_or(Denied::Retry)?;
            if let Err(refusal) = reservation.reserve(new, old) {
                return Err(refuse_unless_expired(
                    parts,
                    txn,
                    Some(reservation),
                    refusal,
                ));
            }
            admission.reservation = Some(reservation);
        }
        admission.added_pins = new.beyond(old_cost).pinned;
        if !capacity.reserve_pins(admission.added_pins) {
            return Err(refuse_unless_expired(
                parts,
                txn,
                admission.reservation,
                Refusal::FullOfPins,
            ));
        }
        Ok(admission)
    }

    /// What the entry must record, in a cache with authorities.
    #[inline(always)]
    pub(crate) fn owner(&self, old: Option<Entry<'_>>) -> Option<Owner> {
        self.reservation
            .as_ref()
            .map(|reservation| reservation.owner(old))
    }

    #[cold]
    pub(crate) fn cancel(self, txn: &WriteTxn<'_>) {
        txn.cx.capacity().release_pins(self.added_pins);
        if let Some(reservation) = self.reservation {
            reservation.cancel(false);
        }
    }

    /// [`Self::commit`] for an entry that has taken no other's place.
    #[inline(never)]
    pub(crate) fn commit_new(self, parts: &Parts, txn: &WriteTxn<'_>, new: Entry<'_>) -> Outcome {
        let (old, unlinked) = (None, None);
        self.commit(parts, txn, Put { new, old, unlinked }, false)
    }

    /// Accounts for the entry that has been linked, and brings the cache back within its limits.
    ///
    /// `was_fresh` is how the caller judged the old entry. Another thread may see it expire at any
    /// moment, and a value that `compute` built on must not also be reported as expired.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn commit(
        self,
        parts: &Parts,
        txn: &WriteTxn<'_>,
        put: Put<'_, '_>,
        was_fresh: bool,
    ) -> Outcome {
        let (new, old) = (put.new, put.old.filter(|old| !old.is_placeholder()));
        if let Some(old) = old.filter(|old| old.is_pinned()) {
            txn.cx
                .capacity()
                .release_pins(Cost::of(old).beyond(Cost::of(new)).pinned);
        }
        let outcome = record(txn, put, was_fresh);
        parts.expiry.on_link(txn.cx, new, old);
        let charged =
            (self.reservation).map(|reservation| reservation.commit(txn, &parts.expiry, new, old));
        let at_fair_share = watch::on_link(parts, txn, new, old, was_fresh);
        conclude(
            parts,
            txn,
            new,
            charged,
            old.is_none() && !at_fair_share,
            outcome,
        )
    }
}

/// Makes room for `new`, which is linked, charged and in the transaction's delta. Then gives the
/// policy a key that `is_new`, the table its share of growth, and expired entries a look.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn conclude(
    parts: &Parts,
    txn: &WriteTxn<'_>,
    new: Entry<'_>,
    charged: Option<Charged<'_>>,
    is_new: bool,
    outcome: Outcome,
) -> Outcome {
    // An authority that recycles its own entries must not push others through probation.
    let joins_policy = is_new && !charged.as_ref().is_some_and(|charged| charged.at_ceiling);
    let refusal = Room::make_for(parts, txn, new);
    if let Some(charged) = charged {
        charged.review_alarm(txn, &parts.expiry);
    }
    match refusal {
        Some(refusal) if outcome == Outcome::Stored => return parts.refuse(txn, refusal),
        // It took the place of a fresh value, so it took effect, and an eviction followed.
        Some(_) => return outcome,
        None => {}
    }
    if joins_policy {
        parts.policy.on_insert(txn.cx, new);
        txn.flush();
        parts.resize(txn.cx, 1);
    }
    parts.expiry.reap_a_little(txn);
    outcome
}

/// Adds a linked entry to the transaction's delta, and retires the one that it replaces.
#[cfg_attr(not(debug_assertions), inline(always))]
fn record(txn: &WriteTxn<'_>, Put { new, old, unlinked }: Put<'_, '_>, was_fresh: bool) -> Outcome {
    let old = old.filter(|old| !old.is_placeholder());
    txn.add_delta(
        old.is_none().into(),
        i64::from(new.weight()) - old.map_or(0, |old| old.weight().into()),
    );
    match (old, unlinked) {
        (None, None) => Outcome::Stored,
        (None, Some(placeholder)) => {
            placeholder.retire();
            Outcome::Stored
        }
        (Some(_), None) => Outcome::Amended,
        (Some(_), Some(old)) => {
            let (cause, outcome) = match was_fresh {
                true => (RemovalCause::Replaced, Outcome::Replaced),
                false => (RemovalCause::Expired, Outcome::Stored),
            };
            txn.cx.retire(old, cause);
            outcome
        }
    }
}

#[cold]
fn check_limits(
    parts: &Parts,
    txn: &WriteTxn<'_>,
    new: Cost,
    old: Cost,
    amends: bool,
) -> Result<(), Denied> {
    match txn.cx.capacity().check(new, old, amends) {
        Err(Refusal::TooHeavy) => Err(Denied::Refused(Refusal::TooHeavy)),
        _ if parts.backlog_is_full(txn.cx) => Err(Denied::Refused(Refusal::ReclaimBacklog)),
        Err(refusal) => Err(refuse_unless_expired(parts, txn, None, refusal)),
        Ok(()) => Ok(()),
    }
}

#[cold]
fn refuse_unless_expired(
    parts: &Parts,
    txn: &WriteTxn<'_>,
    reservation: Option<Reservation<'_>>,
    refusal: Refusal,
) -> Denied {
    let charged =
        reservation.map(|reservation| reservation.cancel(refusal == Refusal::OverCeiling));
    if parts.expiry.reap_thoroughly(txn) {
        return Denied::Retry;
    }
    if let Some(charged) = charged.filter(|charged| charged.at_ceiling) {
        charged.review_alarm(txn, &parts.expiry);
    }
    Denied::Refused(refusal)
}

/// Admits `node`, puts it at `position` and commits it, or else hands it back.
#[inline(never)]
pub(crate) fn link<'g>(
    parts: &Parts,
    txn: &WriteTxn<'_>,
    account: Option<&AccountHandle<'_>>,
    position: &mut Position<'g>,
    mut node: OwnedNode<'g>,
    was_fresh: bool,
) -> Result<Outcome, (OwnedNode<'g>, Denied)> {
    let (new, old) = (node.entry(), position.entry_with_value());
    if old.is_none() {
        parts.policy.prefetch(txn.cx.guard, new.hash());
    }
    let admission =
        match Admission::request(parts, txn, account, Cost::of(new), old, new.shares_value()) {
            Ok(admission) => admission,
            Err(denied) => return Err((node, denied)),
        };
    if let Some(owner) = admission.owner(old) {
        node.set_owner(owner);
    }
    match position.put(node) {
        Ok(put) => Ok(admission.commit(parts, txn, put, was_fresh)),
        Err(node) => {
            admission.cancel(txn);
            Err((node, Denied::Retry))
        }
    }
}
