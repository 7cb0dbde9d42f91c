//! The accounts of all authorities that hold something, in a map of their own.
//!
//! An entry records its account's hash and serial. That finds the account again without running
//! user code, and the entry, as a holder, keeps the account open.

use crate::engine::quota::account::{Account, SharedQuota};
use crate::engine::quota::reservation::Reservation;
use crate::engine::write::reserve::Cost;
use crate::engine::{Authority, Entry, EntryFn, spread};
use crate::raw::{self, Attributes, HashRange, Map, ReclaimLimits};
use crate::sync::{AtomicBool, AtomicI64, AtomicU32, Relaxed, SeqCst};
use crate::types::{DefaultHashBuilder, Quota};
use crossbeam_utils::CachePadded;
use std::hash::BuildHasher;
use std::marker::PhantomData;

pub(in crate::engine) struct Accounts<A>(PhantomData<A>);

impl<A> raw::MapTypes for Accounts<A> {
    type Key = A;
    type Value = Account;
    type Attachment = ();
    type Cause = ();
    type Shared = ();
    type Private = ();
}

/// An account with its authority. It stays readable after it has closed.
pub(in crate::engine) struct AccountRef<'b, A> {
    node: raw::Entry<'b, Accounts<A>>,
    guard: &'b raw::Guard<'b, Accounts<A>>,
    account: &'b Account,
    default_quota: &'b SharedQuota,
    open: &'b AtomicI64,
}

impl<A> Clone for AccountRef<'_, A> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A> Copy for AccountRef<'_, A> {}

impl<A> std::ops::Deref for AccountRef<'_, A> {
    type Target = Account;

    #[inline(always)]
    fn deref(&self) -> &Account {
        self.account
    }
}

impl<'b, A> AccountRef<'b, A> {
    pub(in crate::engine) fn authority(self) -> &'b A {
        self.node.key()
    }

    /// What the account's entries record.
    #[inline(always)]
    pub(in crate::engine) fn id(self) -> u64 {
        u64::from(self.node.hash()) << 32 | u64::from(self.account.serial)
    }

    #[inline(always)]
    pub(in crate::engine) fn quota(self) -> &'b SharedQuota {
        self.account.own_quota().unwrap_or(self.default_quota)
    }

    /// Ends one hold, and with the last the account.
    #[inline(always)]
    pub(in crate::engine) fn release(self) {
        if self.account.let_go() {
            self.close();
        }
    }

    #[inline(never)]
    fn close(self) {
        self.open.fetch_sub(1, Relaxed);
        if let Some(closed) = self.guard.remove(self.node) {
            closed.retire();
        }
    }
}

pub(in crate::engine) struct QuotaTable<K, V, A> {
    authority_of: EntryFn<K, V, A>,
    hasher: DefaultHashBuilder,
    accounts: Map<Accounts<A>>,
    pub(in crate::engine) default_quota: SharedQuota,
    /// Set by the first quota that has a floor, and never cleared.
    floors_in_use: AtomicBool,
    /// The next serial, and the number of open accounts. `Relaxed`: they publish nothing.
    counts: CachePadded<(AtomicU32, AtomicI64)>,
}

impl<K, V, A> QuotaTable<K, V, A> {
    pub(in crate::engine) fn new(
        authority_of: EntryFn<K, V, A>,
        default_quota: Quota,
        limits: ReclaimLimits,
    ) -> Self {
        let ledger = Self {
            authority_of,
            hasher: DefaultHashBuilder::default(),
            accounts: Map::new(limits),
            default_quota: SharedQuota::default(),
            floors_in_use: AtomicBool::new(false),
            counts: CachePadded::default(),
        };
        ledger.note_quota(&default_quota);
        ledger.default_quota.set(&default_quota);
        ledger
    }

    /// Must be called before a quota comes into force.
    pub(in crate::engine) fn note_quota(&self, quota: &Quota) {
        if quota.floor > 0 {
            self.floors_in_use.store(true, SeqCst);
        }
    }

    #[inline]
    pub(in crate::engine) fn floors_in_use(&self) -> bool {
        self.floors_in_use.load(SeqCst)
    }

    #[inline(always)]
    pub(in crate::engine) fn open(&self) -> AccountsGuard<'_, K, V, A> {
        AccountsGuard {
            ledger: self,
            guard: self.accounts.enter(),
        }
    }

    /// Whether [`Self::collect`] has work to do.
    #[inline]
    pub(in crate::engine) fn has_chores(&self) -> bool {
        self.accounts.has_chores()
    }

    /// Does this thread's share of freeing closed accounts.
    #[inline]
    pub(in crate::engine) fn collect(&self) {
        self.accounts.enter().leave().collect();
    }

    /// Whether closed accounts have reached the backlog's bound, and a reader still holds them there.
    #[inline]
    pub(in crate::engine) fn backlog_is_stuck(&self) -> bool {
        self.accounts.backlog_looks_full() && !self.relieve_backlog()
    }

    #[cold]
    fn relieve_backlog(&self) -> bool {
        self.accounts.enter().leave().collect_all();
        !self.accounts.backlog_is_full()
    }

    #[cfg(rainbarrel_check)]
    pub(in crate::engine) fn validate_map(&self) {
        let linked = self.accounts.validate() as i64;
        assert_eq!(self.counts.1.load(Relaxed), linked, "open accounts");
    }

    pub(in crate::engine) fn collect_all(&self) {
        let outside = self.accounts.enter().leave();
        outside.collect_all();
        outside.trim();
    }
}

/// Access to the accounts, for the length of a call.
pub(in crate::engine) struct AccountsGuard<'l, K, V, A> {
    ledger: &'l QuotaTable<K, V, A>,
    guard: raw::Guard<'l, Accounts<A>>,
}

impl<K, V, A: Authority> AccountsGuard<'_, K, V, A> {
    #[inline(always)]
    fn wrap<'b>(&'b self, node: raw::Entry<'b, Accounts<A>>) -> AccountRef<'b, A> {
        AccountRef {
            node,
            guard: &self.guard,
            account: node.timeless_value().expect("an account is a plain value"),
            default_quota: &self.ledger.default_quota,
            open: &self.ledger.counts.1,
        }
    }

    #[inline]
    fn hash(&self, authority: &A) -> u32 {
        spread(self.ledger.hasher.hash_one(authority))
    }

    pub(in crate::engine) fn find(&self, authority: &A) -> Option<AccountRef<'_, A>> {
        let node = self
            .guard
            .find(self.hash(authority), |node| node.key() == authority)?;
        Some(self.wrap(node))
    }

    /// The account that `entry` is charged to. `None` only if the entry has left the cache.
    #[inline(always)]
    pub(in crate::engine) fn of(&self, entry: Entry<'_, K, V, A>) -> Option<AccountRef<'_, A>> {
        let (id, _) = entry.owner()?;
        let node = self
            .guard
            .find((id >> 32) as u32, |node| self.wrap(node).id() == id)?;
        Some(self.wrap(node))
    }

    pub(in crate::engine) fn all(&self) -> impl Iterator<Item = AccountRef<'_, A>> {
        self.guard.walk(HashRange::ALL).map(|node| self.wrap(node))
    }

    /// The authority's account, opened if need be, with a hold that the caller must release.
    #[inline(always)]
    pub(in crate::engine) fn hold(&self, authority: &A) -> AccountRef<'_, A> {
        let hash = self.hash(authority);
        let node = self.guard.find(hash, |node| node.key() == authority);
        let held = node.filter(|&node| self.wrap(node).hold());
        self.wrap(held.unwrap_or_else(|| self.hold_or_open(hash, authority)))
    }

    #[inline(never)]
    fn hold_or_open(&self, hash: u32, authority: &A) -> raw::Entry<'_, Accounts<A>> {
        let (serials, open) = &*self.ledger.counts;
        loop {
            let position = self.guard.locate(hash, |node| node.key() == authority);
            if let Some(node) = position.entry()
                && self.wrap(node).hold()
            {
                return node;
            }
            // This also takes the place of an account that has closed and is not yet removed.
            let keeps_tickets = self.ledger.default_quota.needs_tickets();
            let account = Account::new(serials.fetch_add(1, Relaxed), keeps_tickets);
            let draft = self
                .guard
                .draft(hash, authority.clone(), account, &Attributes::PLAIN);
            if let Ok(put) = position.put(draft) {
                put.old.into_iter().for_each(|closed| closed.retire());
                let count = (open.fetch_add(1, Relaxed) + 1).max(0) as u64;
                if self.ledger.accounts.wants_to_grow(count) {
                    self.guard.grow(count);
                }
                return put.new;
            }
        }
    }

    /// Finds the account for an entry that is to replace `old`.
    #[inline(always)]
    pub(in crate::engine) fn begin_charge(
        &self,
        key: &K,
        value: &V,
        old: Option<Entry<'_, K, V, A>>,
    ) -> Reservation<'_, A> {
        let authority = (self.ledger.authority_of)(key, value);
        let previous = old.and_then(|old| self.of(old));
        let inherited = previous.filter(|account| *account.authority() == authority);
        let account = inherited.unwrap_or_else(|| self.hold(&authority));
        if std::mem::needs_drop::<A>() {
            // A panic here would leave the hold behind.
            raw::catch_and_log("an authority's Drop", || drop(authority));
        }
        Reservation {
            inherits: inherited.is_some(),
            displaces: previous.filter(|_| inherited.is_none()),
            account,
            reserved: Cost::default(),
        }
    }
}
