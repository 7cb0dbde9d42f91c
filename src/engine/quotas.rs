//! Charging entries to their authorities, and enforcing ceilings and floors.

use super::capacity::is_evictable;
use super::ledger::{AccountRef, Books};
use super::reserve::Load;
use super::{Authority, Entry, Writer};
use crate::raw::{Queue, thread_token};
use crate::sync::Relaxed;
use crate::types::{OverCeiling, Refusal, RemovalCause};
use std::num::NonZeroU64;

/// How many recently read entries one self-eviction passes over at most.
const SECOND_CHANCES: usize = 32;
const TICKETS_PER_CHECK: usize = 32;

/// An entry on its way into an account.
pub(super) struct Charge<'b, A> {
    pub(super) account: AccountRef<'b, A>,
    /// The entry replaces one of the same account, and takes over its hold and its weight.
    pub(super) inherits: bool,
    /// Or it replaces one of this other account.
    pub(super) displaces: Option<AccountRef<'b, A>>,
    pub(super) reserved: Load,
}

impl<A> Charge<'_, A> {
    /// An evictable predecessor passes on its stamp, and with that its ticket.
    #[inline(always)]
    pub(super) fn owner_for<K, V>(
        &self,
        old: Option<Entry<'_, K, V, A>>,
        stamp: u32,
    ) -> (u64, u32) {
        let predecessor = old.filter(|&old| self.inherits && is_evictable(old));
        predecessor
            .and_then(Entry::owner)
            .unwrap_or((self.account.id(), stamp))
    }
}

/// Names an entry in its account's queue without keeping it alive.
pub(super) fn ticket<K, V, A>(entry: Entry<'_, K, V, A>) -> Option<NonZeroU64> {
    NonZeroU64::new(u64::from(entry.hash()) << 32 | u64::from(entry.owner()?.1))
}

impl<'g, K, V, A: Authority> Writer<'g, K, V, A> {
    #[inline(always)]
    pub(super) fn books(&self) -> Books<'g, K, V, A> {
        self.engine
            .ledger
            .as_ref()
            .expect("only called with authorities")
            .open()
    }

    #[inline]
    pub(super) fn floors_in_use(&self) -> bool {
        self.engine
            .ledger
            .as_ref()
            .is_some_and(|ledger| ledger.floors_in_use())
    }

    /// Never zero, and unlikely to have been given to the same key before.
    #[inline(always)]
    pub(super) fn next_stamp(&self) -> u32 {
        let stamps = &self.guard.private().stamps;
        stamps.set(stamps.get().wrapping_add(2));
        stamps
            .get()
            .wrapping_add(super::spread(thread_token().unwrap_or(0)))
            | 1
    }

    #[inline(always)]
    pub(super) fn reserve_for_authority(
        &self,
        charge: &mut Charge<'_, A>,
        load: Load,
        old: Load,
        others_pinned: u64,
    ) -> Result<(), Refusal> {
        let (account, capacity) = (charge.account, &self.engine.capacity);
        let quota = account.quota();
        let inherited = if charge.inherits {
            old
        } else {
            Load::default()
        };
        let more = load.beyond(inherited);
        // Self-eviction cannot take pins, nor the entry itself.
        let immovable = account.pinned().saturating_sub(inherited.pinned) + load.weight;
        if more.weight > 0 && quota.is(OverCeiling::EvictOwn) && immovable > quota.ceiling() {
            return Err(Refusal::OverCeiling);
        }
        if self.floors_in_use()
            && load.weight > old.weight
            && others_pinned
                + self.protected_for_others(account, charge.displaces, old)
                + load.weight
                > capacity.max()
        {
            return Err(Refusal::FullOfFloors);
        }
        let mut pin_limit = quota.pin_budget();
        if quota.is(OverCeiling::EvictOwn) {
            pin_limit = pin_limit.min(quota.ceiling());
        }
        if !account.add_pinned(more.pinned, pin_limit) {
            return Err(if pin_limit < quota.pin_budget() {
                Refusal::OverCeiling
            } else {
                Refusal::OverPinBudget
            });
        }
        charge.reserved.pinned = more.pinned;
        let limit = if quota.is(OverCeiling::Refuse) {
            quota.ceiling()
        } else {
            u64::MAX
        };
        if !account.add_weight(more.weight, limit) {
            return Err(Refusal::OverCeiling);
        }
        charge.reserved.weight = more.weight;
        Ok(())
    }

    /// The weight that other accounts' floors protect, once the `displaced` one has lost `old`.
    #[inline(never)]
    fn protected_for_others(
        &self,
        account: AccountRef<'_, A>,
        displaced: Option<AccountRef<'_, A>>,
        old: Load,
    ) -> u64 {
        let all = self.engine.capacity.protected();
        let others = all.saturating_sub(account.protected());
        displaced.map_or(others, |other| {
            others.saturating_sub(other.protected())
                + other.protected_without(old, other.quota().floor())
        })
    }

    /// An account that was `pressed` against its ceiling keeps its alarm.
    pub(super) fn cancel_charge(&self, charge: Charge<'_, A>, pressed: bool) {
        charge.account.subtract(charge.reserved);
        self.update_protection(charge.account);
        if !charge.inherits {
            charge.account.release();
        }
        if !pressed || charge.account.weight() == 0 {
            self.clear_account_alarm(charge.account);
        }
    }

    #[inline(always)]
    pub(super) fn complete_charge(
        &self,
        charge: &Charge<'_, A>,
        new: Entry<'g, K, V, A>,
        old: Option<Entry<'g, K, V, A>>,
    ) {
        let account = charge.account;
        match old {
            Some(old) if charge.inherits => account.subtract(Load::of(old).beyond(Load::of(new))),
            Some(old) => self.release_from_account(old),
            None => {}
        }
        self.update_protection(account);
        // This is read after the link: if it changes now, either we see that or its scan sees us.
        if old.is_none_or(|old| old.owner() != new.owner())
            && (account.keeps_tickets() || account.quota().needs_tickets())
        {
            self.issue_ticket(account, new);
        }
    }

    #[inline(never)]
    pub(super) fn release_from_account(&self, entry: Entry<'g, K, V, A>) {
        let books = self.books();
        let account = books.of(entry).expect("an entry keeps its account open");
        account.subtract(Load::of(entry));
        self.update_protection(account);
        account.release();
        self.clear_account_alarm(account);
    }

    #[inline(always)]
    pub(super) fn update_protection(&self, account: AccountRef<'_, A>) {
        if self.floors_in_use() {
            account.update_protection(|| account.quota().floor(), &self.engine.capacity);
        }
    }

    pub(super) fn issue_ticket(&self, account: AccountRef<'_, A>, entry: Entry<'g, K, V, A>) {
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
    pub(super) fn ticket_holder(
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
    pub(super) fn enforce_quota(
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
    pub(super) fn enforce_quota_once(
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
                if chances > 0 && entry.uses().load(Relaxed) > 0 {
                    chances -= 1;
                    entry.uses().store(0, Relaxed);
                    queue.push(ticket);
                    break;
                }
                if self.shed(account, level, entry, cause) {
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

    pub(super) fn is_under_floor(&self, entry: Entry<'g, K, V, A>) -> bool {
        self.books()
            .of(entry)
            .is_none_or(|account| account.weight() <= account.quota().floor())
    }

    pub(super) fn evict_above_floor(&self, victim: Entry<'g, K, V, A>) -> bool {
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
    pub(super) fn evict_own_if_cornered(&self, new: Entry<'g, K, V, A>) -> bool {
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
