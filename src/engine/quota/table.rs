//! The accounts of all authorities that hold something, in a map of their own.
//!
//! An entry records its account's hash and serial number. That finds the account again without
//! running user code, and the entry's reference keeps the account open.

use super::account::{Account, SharedQuota};
use crate::engine::alarms::queue::{ErasedAuthority, downcast};
use crate::engine::segments::spread;
use crate::raw::{Guard, HashRange, Item, Map, MapTypes, Reader, ReclaimConfig, Resized};
use crate::sync::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, CHECKING, Gauge, Relaxed, SeqCst};
use crate::types::{Authority, DefaultHashBuilder, Quota};
use crossbeam_utils::CachePadded;
use std::hash::BuildHasher;

/// So many closed accounts may wait to be freed, or a quarter of the open ones.
const LEAST_ALLOWANCE: u64 = if CHECKING { 16 } else { 256 };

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
pub(super) fn account_of(item: AccountItem<'_>) -> &Account {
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
    pub(super) account_bytes: u64,
    /// The sum of the floors in authorities' own quotas, and the number of those. `Relaxed`: they only
    /// serve a warning.
    pub(super) own_quotas: [Gauge; 2],
    pub(super) has_fair_shares: bool,
    pub(super) fair_shares: CachePadded<FairShareHints>,
    /// The next serial number, and the number of open accounts. `Relaxed`: they publish nothing.
    pub(super) counts: CachePadded<(AtomicU32, AtomicI64)>,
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

    pub(super) fn resize_a_little(&self, guard: &Guard<'_>) -> bool {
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
