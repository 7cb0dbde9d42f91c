//! An account's part in the fast path, for an entry that is not pinned and replaces none.

use super::accounts::AccountHandle;
use super::queue::EntryQueue;
use super::reservation::next_generation;
use super::self_eviction::{alarm_is_settled, evict_own_from};
use crate::engine::capacity::Cost;
use crate::hint::cold_path;
use crate::raw::{Entry, Owner, Position, Unlinked};
use crate::types::OverCeiling;

impl AccountHandle<'_> {
    /// Takes the share of an entry that is about to be linked, and returns what that records.
    /// `None`, with nothing taken, if it may be refused or floors may have a say.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn charge(&self, weight: u32) -> Option<Owner> {
        let (account, weight) = (self.get(), u64::from(weight));
        let (quota, accounts) = (account.quota(), account.accounts);
        let ceiling = quota.ceiling();
        if let Some(queue) = account.queue.get() {
            queue.prefetch();
        }
        if account.pinned() + weight > ceiling || accounts.has_floors() || !self.take_ref() {
            cold_path();
            return None;
        }
        if !quota.is(OverCeiling::Refuse) {
            account.add_weight_freely(weight);
        } else if !account.add_weight(weight, ceiling) {
            self.refund(0);
            return None;
        }
        Some(Owner {
            account: account.id(),
            generation: next_generation(accounts.cx),
        })
    }

    /// Undoes [`Self::charge`], for an entry that was not linked.
    #[cold]
    pub(crate) fn refund(&self, weight: u32) {
        self.get().discharge(Cost::new(weight, false));
    }

    /// Takes in `new`, which has been charged and linked. At its ceiling the authority trades entries
    /// of its own for it, which go to `discard`. Returns false if a transaction must do the rest.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn enqueue_and_trim(
        &self,
        new: Entry<'_>,
        mut discard: impl FnMut(Unlinked<'_>),
    ) -> bool {
        let (account, mut at_ceiling) = (self.get(), false);
        let quota = account.quota();
        // These are read after the link: if they change now, either we see that or its walk sees us.
        let has_floors = account.accounts.has_floors();
        if !account.keeps_queue() && !quota.needs_queue() {
            return !has_floors && alarm_is_settled(account, account.weight(), quota, false);
        }
        let queue = EntryQueue::of(account);
        queue.add(new);
        if has_floors {
            cold_path();
            return false;
        }
        let ceiling = quota.ceiling();
        loop {
            let weight = account.weight();
            if weight <= ceiling {
                return alarm_is_settled(account, weight, quota, at_ceiling);
            }
            let evict = |position: &Position<'_>| {
                let victim = position.entry().filter(|victim| !victim.has_attachment());
                let unlinked = victim.and_then(|victim| {
                    account
                        .unlink_above(ceiling, victim, || position.remove())
                        .ok()
                });
                unlinked.map(&mut discard).is_some()
            };
            if !quota.is(OverCeiling::EvictOwn)
                || !evict_own_from::<false>(&queue, ceiling, Some(new), evict)
            {
                cold_path();
                return false;
            }
            at_ceiling = true;
        }
    }
}
