//! One write's access to the accounts: finding them, opening them, and taking entries off them.

use super::account::Account;
use super::handle::AccountHandle;
use super::table::{AccountTypes, QuotaTable, account_of};
use crate::engine::alarms::queue::{ErasedAuthority, downcast};
use crate::engine::capacity::Cost;
use crate::engine::context::Context;
use crate::raw::{Attributes, Entry, Held, OwnedGuard, Protected, Search};
use crate::sync::Relaxed;
use crate::types::Authority;
use std::sync::Arc;

/// Under a limit in bytes, the cache looks at its memory each time it has opened this many.
const ACCOUNTS_PER_PASS: u32 = 64;

/// Access to the accounts, for the length of a write.
pub(crate) struct Accounts<'g> {
    pub(super) table: &'g QuotaTable,
    pub(super) guard: OwnedGuard<'g>,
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
