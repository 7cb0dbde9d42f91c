//! The parts of one cache that do not depend on its types, and the frame around each write.

use super::alarms::cache_wide::Alarms;
use super::alarms::log::AlarmLog;
use super::backlog::BacklogLimits;
use super::context::{Context, Shared};
use super::eviction::policy::Policy;
use super::expiry::reap::Expiry;
use super::load::count::LoadCount;
use super::load::purges::Purges;
use super::quota::accounts::Accounts;
use super::quota::floors::is_listed;
use super::quota::table::QuotaTable;
use super::txn::{UnlinkClaimed, WriteTxn};
use crate::raw::{Entry, Resized};
use crate::types::{Outcome, Refusal};
use crate::upkeep::Notifier;
use std::cell::OnceCell;
use std::sync::Arc;

/// After each batch of removals a thread does this many steps of resizing, and one more for every
/// so many entries that it has removed.
const STEPS_PER_PASS: u64 = 4;
const DEPARTURES_PER_STEP: u64 = 4;

/// A search that goes through this many buckets in vain calls for a summary.
const BARREN_BUCKETS: u64 = 1 << 10;
const BUCKETS_PER_STEP: u64 = 64;

pub(crate) struct Parts {
    pub(crate) shared: Shared,
    pub(crate) policy: Policy,
    pub(crate) expiry: Expiry,
    pub(crate) quotas: Option<Box<QuotaTable>>,
    pub(crate) alarms: Alarms,
    pub(crate) log: AlarmLog,
    pub(crate) backlog: BacklogLimits,
    pub(crate) loads: LoadCount,
    pub(crate) purges: Purges,
    /// Under a limit in bytes, the part of each entry's weight that pays for shared structures.
    pub(crate) structure_bytes: Option<u64>,
    pub(crate) notifier: Option<Notifier>,
    pub(crate) name: Option<Arc<str>>,
}

/// A cache of any types, for the work over many entries that needs no key or value.
pub(crate) trait Writable {
    fn parts(&self) -> &Parts;

    /// Runs one write, and returns what `change` does.
    fn write_erased(&self, change: &mut dyn FnMut(&WriteTxn<'_>) -> bool) -> bool;

    /// Frees all that no thread is using, whichever thread removed it.
    fn collect_all(&self);
}

impl Parts {
    /// The same context, made so that the compiler knows whose it is.
    #[inline(always)]
    pub(crate) fn rebind<'g>(&'g self, cx: Context<'g>) -> Context<'g> {
        Context {
            shared: &self.shared,
            ..cx
        }
    }

    /// Runs `change` in a transaction. The caller does the work that it defers.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn transact<R>(
        &self,
        cx: Context<'_>,
        claims: &dyn UnlinkClaimed,
        change: impl FnOnce(&WriteTxn<'_>) -> R,
    ) -> R {
        let accounts = self.quotas.as_deref().map(|table| Accounts::new(table, cx));
        let txn = WriteTxn::new(cx, accounts.as_ref(), claims);
        let result = change(&txn);
        if self.alarms.need_review() {
            self.review_alarms(&txn);
        }
        drop(txn);
        if let Some(accounts) = accounts {
            accounts.finish();
        }
        result
    }

    #[inline(never)]
    fn review_alarms(&self, txn: &WriteTxn<'_>) {
        self.alarms
            .review(txn, || self.expiry.reap_some_and_flush(txn));
    }

    pub(crate) fn refuse(&self, txn: &WriteTxn<'_>, refusal: Refusal) -> Outcome {
        self.alarms.refuse(txn, refusal)
    }

    /// Whether so much waits to be freed that nothing more may be added.
    #[inline(always)]
    pub(crate) fn backlog_is_full(&self, cx: Context<'_>) -> bool {
        self.backlog.looks_full() && self.review_backlog(cx)
    }

    /// Brings the backlog's alarm up to date, and returns whether it is full.
    #[inline(never)]
    pub(crate) fn review_backlog(&self, cx: Context<'_>) -> bool {
        let (shared, table) = (&self.shared, cx.guard.table());
        let is_full = self.backlog.is_full(shared, table);
        (self.alarms).review_backlog(cx, self.backlog.max, || BacklogLimits::level(shared, table));
        is_full
    }

    /// Does up to `steps` toward a table that fits the entries and the running loads. Returns
    /// whether it did them all.
    #[inline(always)]
    pub(crate) fn resize(&self, cx: Context<'_>, steps: u64) -> bool {
        Resized::is_wanted(cx.guard, self.nodes()) && self.resize_now(cx, steps)
    }

    #[inline(always)]
    fn nodes(&self) -> u64 {
        self.shared.capacity.entries() + self.loads.estimate()
    }

    #[cold]
    fn resize_now(&self, cx: Context<'_>, steps: u64) -> bool {
        (0..steps).all(|_| {
            let Some(resized) = Resized::step(cx.guard, self.nodes()) else {
                return false;
            };
            self.expiry.on_resize(cx, &resized);
            if let Resized::Shrank(..) = resized {
                self.policy.on_shrink(cx);
            }
            self.update_summary(cx, 1, false);
            true
        })
    }

    /// Does up to `steps` toward a summary of the evictable entries, if those are scarce or the caller
    /// `insists`. Returns whether it did them all.
    #[inline(never)]
    pub(crate) fn update_summary(&self, cx: Context<'_>, steps: u64, insists: bool) -> bool {
        let accounts = OnceCell::new();
        let floors = || (self.quotas.as_deref()).filter(|table| table.has_floors());
        let is_listed = |entry: Entry<'_>, enough| {
            let accounts = accounts.get_or_init(|| floors().map(|table| Accounts::new(table, cx)));
            is_listed(accounts.as_ref(), entry, enough)
        };
        (self.policy).update_summary(cx, (self.nodes(), steps), insists, &is_listed)
    }

    /// For after a search for a victim. One that has gone far in vain builds as much of a summary.
    #[inline]
    pub(crate) fn review_search(&self, cx: Context<'_>) {
        let barren = cx.thread().eviction.barren_buckets.take();
        if barren >= BARREN_BUCKETS {
            self.update_summary(cx, barren / BUCKETS_PER_STEP, true);
        }
    }

    /// The work that a thread does once for each batch of removals.
    #[inline(never)]
    pub(crate) fn after_pass(&self, cx: Context<'_>) {
        let departures = cx.counters().departures();
        let since = departures - cx.thread().departures_at_resize.replace(departures);
        self.resize(cx, STEPS_PER_PASS + since / DEPARTURES_PER_STEP);
        if self.policy.watches_links()
            || cx.capacity().has_unevictable()
            || Resized::is_wanted(cx.guard, self.nodes())
        {
            self.update_summary(cx, since, false);
        }
        self.backlog
            .update_allowance(&self.shared, cx.guard.table());
        self.review_backlog(cx);
        if let Some(each) = self.structure_bytes {
            self.count_uncharged_bytes(cx, each);
        }
    }

    /// Slabs and arrays shrink only after their entries have gone, and accounts are in no weight.
    fn count_uncharged_bytes(&self, cx: Context<'_>, charged_for_each: u64) {
        let (guard, capacity) = (cx.guard, cx.capacity());
        let structures = guard.table().slab_bytes().unwrap_or(0)
            + guard.bucket_bytes()
            + self.policy.bytes(guard)
            + self.expiry.index.bytes(guard);
        let accounts = self.quotas.as_deref().map_or(0, QuotaTable::counted_bytes);
        // A little is let pass, so that the usual cache may fill to its limit.
        let charged = capacity.entries() * charged_for_each + capacity.max() / 32;
        capacity.set_structures(structures + accounts, charged);
    }
}
