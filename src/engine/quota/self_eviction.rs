//! Enforcing ceilings and floors, with the tickets that lead to an authority's own entries.

use crate::engine::capacity::is_evictable;
use crate::engine::quota::table::{AccountRef, AccountsGuard};
use crate::engine::{Authority, Entry, WriteTxn};
use crate::raw::Queue;
use crate::sync::Relaxed;
use crate::types::{OverCeiling, RemovalCause};
use std::num::NonZeroU64;

/// How many recently read entries one self-eviction passes over at most.
const SECOND_CHANCES: usize = 32;
const TICKETS_PER_CHECK: usize = 32;

/// Names an entry in its account's queue without keeping it alive.
pub(in crate::engine) fn ticket<K, V, A>(entry: Entry<'_, K, V, A>) -> Option<NonZeroU64> {
    NonZeroU64::new(u64::from(entry.hash()) << 32 | u64::from(entry.owner()?.1))
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    #[inline(always)]
    pub(in crate::engine) fn books(&self) -> AccountsGuard<'g, K, V, A> {
        self.engine
            .ledger
            .as_ref()
            .expect("only called with authorities")
            .open()
    }

    #[inline]
    pub(in crate::engine) fn floors_in_use(&self) -> bool {
        self.engine
            .ledger
            .as_ref()
            .is_some_and(|ledger| ledger.floors_in_use())
    }

    #[inline(always)]
    pub(in crate::engine) fn update_protection(&self, account: AccountRef<'_, A>) {
        if self.floors_in_use() {
            account.update_protection(|| account.quota().floor(), &self.engine.capacity);
        }
    }

    pub(in crate::engine) fn issue_ticket(
        &self,
        account: AccountRef<'_, A>,
        entry: Entry<'g, K, V, A>,
    ) {
        let Some(ticket) = ticket(entry).filter(|_| is_evictable(entry)) else {
            return;
        };
        let queue = account.tickets.get_or_init(Queue::default);
        // Entries that leave any other way than through the queue leave their tickets behind.
        if queue.push(ticket) > 3 * account.entries() + 8 {
            self.drop_void_tickets(account, queue);
        }
    }

    /// Looks at many tickets together, so that their cache misses overlap.
    #[inline(never)]
    fn drop_void_tickets(&self, account: AccountRef<'_, A>, queue: &Queue) {
        let mut tickets = [NonZeroU64::MIN; TICKETS_PER_CHECK];
        let wanted = (account.entries() as usize + 4).min(TICKETS_PER_CHECK);
        let count = queue.pop_into(&mut tickets[..wanted]);
        let hashes = tickets.map(|ticket| (ticket.get() >> 32) as u32);
        self.guard
            .prefetch_searches::<TICKETS_PER_CHECK>(&hashes[..count]);
        for &ticket in &tickets[..count] {
            if self.ticket_holder(account, ticket).is_some() {
                queue.push(ticket);
            }
        }
    }

    #[inline]
    pub(in crate::engine) fn ticket_holder(
        &self,
        account: AccountRef<'_, A>,
        ticket: NonZeroU64,
    ) -> Option<Entry<'g, K, V, A>> {
        let owner = Some((account.id(), ticket.get() as u32));
        self.guard.find((ticket.get() >> 32) as u32, |entry| {
            entry.owner() == owner && is_evictable(entry)
        })
    }

    /// Brings an account that evicts its own entries back to its ceiling. Returns whether it did.
    #[inline(always)]
    pub(in crate::engine) fn enforce_quota(
        &self,
        account: AccountRef<'_, A>,
        sparing: Option<Entry<'g, K, V, A>>,
    ) -> bool {
        let mut evicted = false;
        while account.weight() > account.quota().ceiling()
            && self.enforce_quota_once(account, sparing, &mut evicted)
        {}
        evicted
    }

    /// One step of that. Returns whether to go on.
    #[inline(never)]
    pub(in crate::engine) fn enforce_quota_once(
        &self,
        account: AccountRef<'_, A>,
        sparing: Option<Entry<'g, K, V, A>>,
        evicted: &mut bool,
    ) -> bool {
        let quota = account.quota();
        if account.weight() <= quota.ceiling() || !quota.is(OverCeiling::EvictOwn) {
            return false;
        }
        if self.reap_some() {
            return true;
        }
        let evict =
            |sparing| self.evict_own(account, quota.ceiling(), sparing, RemovalCause::Quota);
        // A pin that raced with this write may have missed its ticket, and left it no room.
        let is_crowded_out = |own: Entry<'g, K, V, A>| {
            is_evictable(own) && account.pinned() + u64::from(own.weight()) > quota.ceiling()
        };
        let took_one = evict(sparing) || (sparing.is_some_and(is_crowded_out) && evict(None));
        *evicted |= took_one;
        took_one
    }

    /// Evicts the account's oldest entry that was not read lately, if it is above `level`.
    fn evict_own(
        &self,
        account: AccountRef<'_, A>,
        level: u64,
        sparing: Option<Entry<'g, K, V, A>>,
        cause: RemovalCause,
    ) -> bool {
        // A plain `get` is not `SeqCst`, and could miss a queue that another insert has just made.
        let queue = account.tickets.get_or_init(Queue::default);
        let (mut chances, mut spared) = (SECOND_CHANCES, 0);
        while let Some(ticket) = queue.pop() {
            while let Some(entry) = self.ticket_holder(account, ticket) {
                if Some(entry) == sparing {
                    spared += 1;
                    // A quota's scan can give a new entry a second ticket, hence the count.
                    if queue.push(ticket) <= 1 || spared > 2 * SECOND_CHANCES {
                        return false;
                    }
                    break;
                }
                // `Relaxed`: use bits are hints.
                if chances > 0 && entry.freq().load(Relaxed) > 0 {
                    chances -= 1;
                    entry.freq().store(0, Relaxed);
                    queue.push(ticket);
                    break;
                }
                if self.shed(account, level, entry, cause) {
                    self.prefetch_next_victims(queue);
                    return true;
                }
                if entry.is_linked() {
                    queue.push(ticket);
                    // An insert that missed the ticket meanwhile has left its excess to us.
                    if account.weight() <= level {
                        return false;
                    }
                    break;
                }
            }
        }
        false
    }

    /// An authority that evicts its own entries is likely to do so again soon.
    fn prefetch_next_victims(&self, queue: &Queue) {
        let [a, b, c, d] = queue.upcoming().map(|ticket| (ticket >> 32) as u32);
        let map = &self.engine.map;
        [c, d]
            .into_iter()
            .for_each(|hash| map.prefetch_bucket_to_write(hash));
        [a, b]
            .into_iter()
            .for_each(|hash| map.prefetch_node_to_write(hash));
    }

    /// Removes `victim` if its account is above `level`, and it is still there.
    fn shed(
        &self,
        account: AccountRef<'_, A>,
        level: u64,
        victim: Entry<'g, K, V, A>,
        cause: RemovalCause,
    ) -> bool {
        let weight = u64::from(victim.weight());
        if !account.shed_above(level, weight) {
            return false;
        }
        let unlinked = self.take_out(victim);
        if unlinked.is_none() {
            account.add_weight(weight, u64::MAX);
        }
        self.update_protection(account);
        let Some(unlinked) = unlinked else {
            // Self-eviction looks at the ceiling again by itself.
            if cause != RemovalCause::Quota {
                self.take_back_room(account, weight);
            }
            return false;
        };
        account.release();
        self.discard_uncharged(unlinked, cause);
        if cause != RemovalCause::Quota || account.weight() == 0 {
            self.clear_account_alarm(account);
        }
        true
    }

    /// A victim that another thread removed first was subtracted twice for a while, and inserts
    /// may have used that `room` to pass the ceiling.
    #[cold]
    fn take_back_room(&self, account: AccountRef<'_, A>, room: u64) {
        let quota = account.quota();
        let level = quota.ceiling().max(account.weight().saturating_sub(room));
        let is_foreign =
            |entry: Entry<'g, K, V, A>| entry.owner().is_none_or(|(id, _)| id != account.id());
        while !quota.is(OverCeiling::Report)
            && account.weight() > level
            && let Some(victim) = self.next_cold(is_foreign)
        {
            self.shed(account, level, victim, RemovalCause::Quota);
        }
    }

    pub(in crate::engine) fn is_under_floor(&self, entry: Entry<'g, K, V, A>) -> bool {
        self.books()
            .of(entry)
            .is_none_or(|account| account.weight() <= account.quota().floor())
    }

    pub(in crate::engine) fn evict_above_floor(&self, victim: Entry<'g, K, V, A>) -> bool {
        let books = self.books();
        let shed = |account| {
            self.shed(
                account,
                AccountRef::quota(account).floor(),
                victim,
                RemovalCause::Size,
            )
        };
        books.of(victim).is_some_and(shed)
    }

    /// When pins and floors cover all of the cache, or nearly, the hand would walk far in vain.
    /// The inserting authority then pays with an entry of its own.
    pub(in crate::engine) fn evict_own_if_cornered(&self, new: Entry<'g, K, V, A>) -> bool {
        let (books, capacity) = (self.books(), &self.engine.capacity);
        let Some(account) = books.of(new) else {
            return false;
        };
        let (covered, max) = (capacity.pinned() + capacity.protected(), capacity.max());
        let level = if covered > max {
            0
        } else if max - covered <= max / 64 {
            account.quota().floor()
        } else {
            return false;
        };
        account.weight() > level && self.evict_own(account, level, Some(new), RemovalCause::Size)
    }
}
