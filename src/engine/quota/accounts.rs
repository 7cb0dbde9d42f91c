//! The accounts of all authorities that hold something, in a map of their own.
//!
//! An entry records its account's hash and serial number. That finds the account again without
//! running user code, and the entry's reference keeps the account open.

use super::account::{Account, SharedQuota};
use super::ids::IdQueue;
use crate::engine::alarms::latch::Description;
use crate::engine::alarms::queue::{ErasedAuthority, downcast};
use crate::engine::capacity::Cost;
use crate::engine::context::Context;
use crate::engine::segments::spread;
use crate::raw::{
    Attributes, Entry, Guard, HashRange, Held, HeldRef, Item, Map, MapTypes, OnceBox, OwnedGuard,
    Owner, Position, Protected, Reader, ReclaimConfig, Resized, Search, Unlinked,
};
use crate::sync::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, CHECKING, Gauge, Relaxed, SeqCst};
use crate::types::{AlarmKind, Authority, DefaultHashBuilder, Quota};
use crossbeam_utils::CachePadded;
use std::cell::Cell;
use std::hash::BuildHasher;
use std::sync::Arc;

/// So many closed accounts may wait to be freed, or a quarter of the open ones.
const LEAST_ALLOWANCE: u64 = if CHECKING { 16 } else { 256 };

/// Under a limit in bytes, the cache looks at its memory each time it has opened this many.
const ACCOUNTS_PER_PASS: u32 = 64;
/// The counts of an `Arc`, an account's buckets, and a queue that is short.
const ARC_BYTES: u64 = 16;
const BUCKET_BYTES: u64 = 24;
const QUEUE_BYTES: u64 = 112;

pub(crate) struct AccountTypes;

impl MapTypes for AccountTypes {
    type Key = ErasedAuthority;
    type Value = Account;
    type Attachment = ();
    type ThreadStats = ();
    type ThreadState = ();
}

type AccountItem<'a> = Item<'a, AccountTypes>;

#[inline(always)]
fn account_of(item: AccountItem<'_>) -> &Account {
    item.inline_value().expect("an account is a plain value")
}

/// What the account's entries record.
#[inline(always)]
fn id_of(item: AccountItem<'_>) -> u64 {
    u64::from(item.entry().hash()) << 32 | u64::from(account_of(item).serial)
}

/// What writes have learned about fair shares. `Relaxed`: these are hints.
#[derive(Default)]
pub(super) struct FairShareHints {
    /// The id of the account that holds the most.
    pub(super) heaviest: AtomicU64,
    /// What the authorities of the policy's victims hold, on average.
    pub(super) level: AtomicU64,
}

pub(crate) struct QuotaTable {
    hasher: DefaultHashBuilder,
    pub(crate) map: Map<AccountTypes>,
    pub(super) default_quota: SharedQuota,
    /// Set by the first quota that has a floor, and never cleared.
    has_floors: AtomicBool,
    /// What one account takes, if the limit is in bytes.
    account_bytes: u64,
    /// The sum of the floors in authorities' own quotas, and the number of those. `Relaxed`: they only
    /// serve a warning.
    pub(super) own_quotas: [Gauge; 2],
    pub(super) has_fair_shares: bool,
    pub(super) fair_shares: CachePadded<FairShareHints>,
    /// The next serial number, and the number of open accounts. `Relaxed`: they publish nothing.
    counts: CachePadded<(AtomicU32, AtomicI64)>,
}

impl QuotaTable {
    pub(crate) fn new(default_quota: Quota, has_fair_shares: bool, config: ReclaimConfig) -> Self {
        let table = Self {
            hasher: DefaultHashBuilder::default(),
            map: Map::new(config),
            default_quota: SharedQuota::default(),
            has_floors: AtomicBool::new(false),
            account_bytes: 0,
            own_quotas: Default::default(),
            has_fair_shares,
            fair_shares: CachePadded::default(),
            counts: CachePadded::default(),
        };
        table.note_quota(&default_quota);
        table.default_quota.set(&default_quota);
        table
    }

    /// For a limit in bytes, and authorities that take `authority_bytes` inline.
    pub(crate) fn count_bytes(&mut self, authority_bytes: usize) {
        let queue = u64::from(self.default_quota.needs_queue()) * QUEUE_BYTES;
        let authority = ARC_BYTES + authority_bytes as u64;
        self.account_bytes = self.map.table().node_bytes(0) + BUCKET_BYTES + authority + queue;
    }

    /// A quick estimate of what the accounts take, if the limit is in bytes.
    pub(crate) fn counted_bytes(&self) -> u64 {
        self.open_accounts() * self.account_bytes
    }

    /// Must be called before a quota comes into force.
    pub(super) fn note_quota(&self, quota: &Quota) {
        if quota.floor > 0 {
            self.has_floors.store(true, SeqCst);
        }
    }

    #[inline]
    pub(crate) fn has_floors(&self) -> bool {
        self.has_floors.load(SeqCst)
    }

    #[inline]
    pub(crate) fn hash(&self, authority: &impl Authority) -> u32 {
        spread(self.hasher.hash_one(authority))
    }

    pub(crate) fn open_accounts(&self) -> u64 {
        self.counts.1.load(Relaxed).max(0) as u64
    }

    /// Shows `read` the account of `authority`, if it has one.
    pub(super) fn read<A: Authority, R>(
        &self,
        authority: &A,
        read: impl FnOnce(&Account) -> R,
    ) -> Option<R> {
        let (hash, mut reader) = (self.hash(authority), Reader::new(&self.map));
        let found = reader.find(hash, |item| downcast::<A>(item.key()) == authority);
        found.map(|found| read(account_of(found.item)))
    }

    /// The authority of the account with this `id`, while that is open.
    pub(crate) fn authority<A: Authority>(&self, id: u64) -> Option<A> {
        let mut reader = Reader::new(&self.map);
        let found = reader.find((id >> 32) as u32, |item| id_of(item) == id);
        found.map(|found| downcast::<A>(found.item.key()).clone())
    }

    /// Whether `authority` can take `weight` more without a refusal or an eviction of its own.
    #[cfg(feature = "serde")]
    pub(crate) fn has_room<A: Authority>(&self, authority: &A, weight: u64) -> bool {
        let fits = |quota: &SharedQuota, held: u64| {
            quota.is(crate::types::OverCeiling::Report) || held + weight <= quota.ceiling()
        };
        let quota_fits =
            |account: &Account| fits(account.quota_or(&self.default_quota), account.weight());
        (self.read(authority, quota_fits)).unwrap_or_else(|| fits(&self.default_quota, 0))
    }

    /// Shows `visit` each account, with its authority and its id.
    pub(super) fn for_each(&self, visit: &mut dyn FnMut(&ErasedAuthority, u64, &Account)) {
        let mut rest = HashRange::ALL;
        while Reader::new(&self.map).visit_run(&mut rest, |found| {
            visit(found.item.key(), id_of(found.item), account_of(found.item))
        }) {}
    }

    fn resize_a_little(&self, guard: &Guard<'_>) -> bool {
        Resized::step_if_wanted(guard, self.open_accounts())
    }

    /// Does this thread's share of freeing closed accounts, or all of it.
    pub(crate) fn collect(&self, is_thorough: bool) {
        let mut guard = self.map.enter();
        (self.map.table().allowance())
            .set((self.open_accounts() / 4).max(LEAST_ALLOWANCE), u64::MAX);
        guard.collect();
        if is_thorough {
            guard.collect_all();
            while self.resize_a_little(&guard) {}
            guard.collect_all();
        }
    }

    /// An estimate of its memory, for entries whose authorities take `authority_bytes` inline.
    pub(crate) fn bytes(&self, authority_bytes: usize) -> u64 {
        let table = self.map.table();
        let mut queues = 0;
        self.for_each(&mut |_, _, account| {
            queues += account.queue.get().map_or(0, |queue| queue.bytes())
        });
        let account = table.node_bytes(0) + ARC_BYTES + authority_bytes as u64;
        (self.open_accounts() + table.backlog().nodes) * account
            + queues
            + self.map.enter().bucket_bytes()
            + self.map.thread_bytes()
    }
}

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
    fn handle<'a>(&'a self, held: Held<'a, AccountTypes>) -> AccountHandle<'a> {
        AccountHandle {
            accounts: self,
            held,
            has_ref: Cell::new(false),
        }
    }

    #[inline(always)]
    pub(super) fn by_id(&self, id: u64) -> Option<AccountHandle<'_>> {
        Some(self.handle(self.table.map.hold(self.find_by_id(id)?)))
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
        Some(self.handle(self.find_hashed(self.table.hash(authority), authority)?))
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
        AccountHandle {
            accounts: self,
            held,
            has_ref: Cell::new(has_ref),
        }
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
