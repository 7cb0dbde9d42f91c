//! One write's access to the accounts: finding or opening one, and the handles that keep it readable.

use super::account::{Account, SharedQuota};
use super::ids::IdQueue;
use super::table::{AccountTypes, QuotaTable, account_of};
use crate::engine::alarms::latch::Description;
use crate::engine::alarms::queue::{ErasedAuthority, downcast};
use crate::engine::capacity::Cost;
use crate::engine::context::Context;
use crate::raw::{
    Attributes, Entry, Held, HeldRef, OnceBox, OwnedGuard, Owner, Position, Protected, Search,
    Unlinked,
};
use crate::sync::Relaxed;
use crate::types::{AlarmKind, Authority};
use std::cell::Cell;
use std::sync::Arc;

/// Under a limit in bytes, the cache looks at its memory each time it has opened this many.
const ACCOUNTS_PER_PASS: u32 = 64;

/// Access to the accounts, for the length of a write.
pub(crate) struct Accounts<'g> {
    pub(super) table: &'g QuotaTable,
    guard: OwnedGuard<'g>,
    pub(super) cx: Context<'g>,
}

impl<'g> Accounts<'g> {
    #[inline(always)]
    pub(crate) fn new(table: &'g QuotaTable, cx: Context<'g>) -> Self {
        Self {
            table,
            guard: table.map.enter(),
            cx,
        }
    }

    #[inline(always)]
    pub(crate) fn context(&self) -> Context<'g> {
        self.cx
    }

    /// Does this thread's share of freeing closed accounts, which runs the authorities' destructors.
    #[inline(always)]
    pub(crate) fn finish(self) {
        let Self { table, guard, .. } = self;
        let has_deferred_work = guard.has_deferred_work();
        guard.end();
        if has_deferred_work {
            crate::hint::cold_path();
            table.collect(false);
        }
    }

    #[inline]
    pub(crate) fn has_floors(&self) -> bool {
        self.table.has_floors()
    }

    #[inline(always)]
    pub(super) fn by_id(&self, id: u64) -> Option<AccountHandle<'_>> {
        Some(AccountHandle::new(
            self,
            self.table.map.hold(self.find_by_id(id)?),
            false,
        ))
    }

    #[inline(always)]
    fn find_by_id(&self, id: u64) -> Option<Protected<'_>> {
        (self.table.map).find_as(
            &self.guard,
            Search::Second,
            (id >> 32) as u32,
            #[inline(always)]
            |item| account_of(item).serial == id as u32,
        )
    }

    /// The account that `entry` is charged to. `None` only if the entry has left the cache.
    #[inline(always)]
    pub(crate) fn of(&self, entry: Entry<'_>) -> Option<AccountHandle<'_>> {
        self.by_id(entry.owner()?.account)
    }

    #[inline(always)]
    fn find_hashed<A: Authority>(
        &self,
        hash: u32,
        authority: &A,
    ) -> Option<Held<'_, AccountTypes>> {
        let found = (self.table.map).find_as(
            &self.guard,
            Search::First,
            hash,
            #[inline(always)]
            |item| downcast::<A>(item.key()) == authority,
        )?;
        Some(self.table.map.hold(found))
    }

    pub(super) fn find<A: Authority>(&self, authority: &A) -> Option<AccountHandle<'_>> {
        let held = self.find_hashed(self.table.hash(authority), authority)?;
        Some(AccountHandle::new(self, held, false))
    }

    /// The authority's account. Unless this opens it, it may close at any time.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn find_or_open<A: Authority>(&self, authority: A) -> AccountHandle<'_> {
        let hash = self.table.hash(&authority);
        let found = self.find_hashed(hash, &authority);
        let (held, has_ref) = match found.filter(|held| held.get().value().is_open()) {
            Some(held) => (held, false),
            None => {
                crate::hint::cold_path();
                let is_same = |one: &ErasedAuthority, other: &ErasedAuthority| {
                    downcast::<A>(one) == downcast::<A>(other)
                };
                (self.open(hash, Arc::new(authority), is_same), true)
            }
        };
        AccountHandle::new(self, held, has_ref)
    }

    /// The caller gets a reference to the account.
    #[inline(never)]
    fn open(
        &self,
        hash: u32,
        authority: ErasedAuthority,
        is_same: fn(&ErasedAuthority, &ErasedAuthority) -> bool,
    ) -> Held<'_, AccountTypes> {
        let (map, (serials, open)) = (&self.table.map, &*self.table.counts);
        loop {
            let mut position = map.locate(&self.guard, hash, |other| is_same(other, &authority));
            if map
                .item(&position)
                .is_some_and(|item| account_of(item).acquire())
            {
                return map.hold(position.into_protected().expect("it was just read"));
            }
            // This also takes the place of an account that has closed and is not yet removed.
            let serial = serials.fetch_add(1, Relaxed);
            let keeps_queue = self.table.has_fair_shares || self.table.default_quota.needs_queue();
            let account = Account::new(serial, keeps_queue);
            let node = map.new_node(
                &self.guard,
                hash,
                Arc::clone(&authority),
                account,
                &Attributes::NONE,
            );
            if let Ok(put) = position.put(node) {
                put.unlinked.into_iter().for_each(|closed| closed.retire());
                open.fetch_add(1, Relaxed);
                self.table.resize_a_little(&self.guard);
                if self.table.account_bytes > 0 && serial % ACCOUNTS_PER_PASS == 0 {
                    self.cx.guard.request_pass();
                }
                let opened = self.find_by_id(u64::from(hash) << 32 | u64::from(serial));
                return map.hold(opened.expect("its first reference keeps it open"));
            }
        }
    }

    /// Takes an entry that has left the table off its account.
    #[inline(never)]
    pub(crate) fn on_removal(&self, entry: Entry<'_>) {
        self.discharge(entry);
    }

    /// The same for a victim on the fast path. The next is likely to be of the same account.
    #[inline(always)]
    pub(crate) fn on_eviction(&self, entry: Entry<'_>) {
        if let Some(owner) = entry.owner() {
            self.cx
                .thread()
                .last_victim_account
                .set((owner.account >> 32) as u32);
        }
        self.discharge(entry);
    }

    #[inline(always)]
    fn discharge(&self, entry: Entry<'_>) {
        let handle = self.of(entry).expect("an entry keeps its account open");
        handle.get().discharge(Cost::of(entry));
    }
}

/// Keeps an account readable, even after it has closed. It may also have a reference to it.
pub(crate) struct AccountHandle<'a> {
    accounts: &'a Accounts<'a>,
    held: Held<'a, AccountTypes>,
    has_ref: Cell<bool>,
}

impl<'a> AccountHandle<'a> {
    #[inline(always)]
    fn new(accounts: &'a Accounts<'a>, held: Held<'a, AccountTypes>, has_ref: bool) -> Self {
        Self {
            accounts,
            held,
            has_ref: Cell::new(has_ref),
        }
    }

    #[inline(always)]
    pub(super) fn get(&self) -> AccountRef<'_> {
        AccountRef {
            node: self.held.get(),
            accounts: self.accounts,
        }
    }

    #[inline(always)]
    pub(crate) fn is_open(&self) -> bool {
        self.get().is_open()
    }

    /// Passes a reference to the caller: the handle's own, or a new one. Fails if it has closed.
    #[inline(always)]
    pub(super) fn take_ref(&self) -> bool {
        self.has_ref.take() || self.get().acquire()
    }
}

impl Drop for AccountHandle<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn release(account: AccountRef<'_>) {
            account.release();
        }
        if self.has_ref.get() {
            release(self.get());
        }
    }
}

/// Why [`AccountRef::unlink_above`] removed nothing.
pub(super) enum Spared {
    NotNeeded,
    Overtaken,
}

/// An account with its authority and its quota.
#[derive(Clone, Copy)]
pub(super) struct AccountRef<'a> {
    node: HeldRef<'a, AccountTypes>,
    pub(super) accounts: &'a Accounts<'a>,
}

impl std::ops::Deref for AccountRef<'_> {
    type Target = Account;

    #[inline(always)]
    fn deref(&self) -> &Account {
        self.node.value()
    }
}

impl<'a> AccountRef<'a> {
    #[inline(always)]
    pub(super) fn hash(self) -> u32 {
        self.node.item().entry().hash()
    }

    #[inline(always)]
    pub(super) fn id(self) -> u64 {
        u64::from(self.hash()) << 32 | u64::from(self.serial)
    }

    /// What a new entry of the account records.
    #[inline(always)]
    pub(super) fn new_owner(self) -> Owner {
        Owner {
            account: self.id(),
            generation: self.accounts.cx.thread().generations.next(),
        }
    }

    #[inline(always)]
    pub(super) fn quota(self) -> &'a SharedQuota {
        (self.node.value()).quota_or(&self.accounts.table.default_quota)
    }

    #[inline(always)]
    pub(super) fn queue(self) -> &'a OnceBox<IdQueue> {
        &self.node.value().queue
    }

    /// Takes an entry of this `cost` off the account, with its reference.
    #[inline(always)]
    pub(super) fn discharge(self, cost: Cost) {
        self.subtract(cost);
        self.update_floor_weight();
        self.release();
        self.clear_alarm_if_ended();
    }

    /// Has `unlink` remove `victim`, and takes that off the account, if the account is above `level`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn unlink_above<'g>(
        self,
        level: u64,
        victim: Entry<'_>,
        unlink: impl FnOnce() -> Option<Unlinked<'g>>,
    ) -> Result<Unlinked<'g>, Spared> {
        let weight = u64::from(victim.weight());
        if !self.subtract_if_above(level, weight) {
            return Err(Spared::NotNeeded);
        }
        let unlinked = unlink();
        if unlinked.is_none() {
            self.add_weight_freely(weight);
        }
        self.update_floor_weight();
        unlinked
            .inspect(|_| self.release())
            .ok_or(Spared::Overtaken)
    }

    /// Ends one reference, and with the last the account.
    #[inline(always)]
    pub(super) fn release(self) {
        if self.node.value().release_ref() {
            self.close();
        }
    }

    #[inline(never)]
    fn close(self) {
        let (Accounts { table, guard, .. }, entry) = (self.accounts, self.node.item().entry());
        if table.has_fair_shares {
            self.set_held_back(false);
        }
        table.counts.1.fetch_sub(1, Relaxed);
        if let Some(closed) = Position::of(guard, entry).remove() {
            closed.retire();
        }
        table.resize_a_little(guard);
    }

    /// Must follow every change to its weight, its pins or its quota.
    #[inline(always)]
    pub(super) fn update_floor_weight(self) {
        if self.accounts.has_floors() {
            self.update_floor_weight_slow();
        }
    }

    #[cold]
    #[inline(never)]
    fn update_floor_weight_slow(self) {
        (self.node.value())
            .update_floor_weight(|| self.quota().floor(), self.accounts.cx.capacity());
    }

    pub(super) fn describe_alarm(self) -> Description {
        let kind = AlarmKind::OverCeiling(Arc::clone(self.node.item().key()));
        (kind, self.weight(), self.quota().ceiling())
    }

    /// Raises or clears the alarm of fair shares. An account that has closed has none.
    pub(super) fn set_held_back(self, is_held_back: bool) {
        let describe = || {
            let kind = AlarmKind::OverFairShare(Arc::clone(self.node.item().key()));
            let mean =
                self.accounts.cx.capacity().max() / self.accounts.table.open_accounts().max(1);
            (kind, self.weight(), mean)
        };
        self.held_back.set(self.accounts.cx, is_held_back, describe);
        if is_held_back && !self.is_open() {
            self.held_back.set(self.accounts.cx, false, describe);
        }
    }

    /// For after a removal, which may itself be part of reaping.
    #[inline(always)]
    pub(super) fn clear_alarm_if_ended(self) {
        if self.alarm.is_raised() {
            self.clear_raised_alarm();
        }
    }

    #[inline(never)]
    fn clear_raised_alarm(self) {
        let (quota, cx) = (self.quota(), self.accounts.cx);
        while self.alarm.is_raised() && quota.ends_alarm_at(self.weight()) {
            self.alarm.set(cx, false, || self.describe_alarm());
            if self.weight() > quota.ceiling() {
                self.alarm.set(cx, true, || self.describe_alarm());
            }
        }
    }
}
