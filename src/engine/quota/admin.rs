//! The calls that ask about authorities or change their quotas.

use super::account::{Account, SharedQuota};
use super::accounts::AccountRef;
use super::queue::EntryQueue;
use super::self_eviction::{enforce_ceiling_once, review_alarm};
use super::table::QuotaTable;
use crate::engine::alarms::queue::{ErasedAuthority, downcast};
use crate::engine::maintenance::{for_each_range, remove_entries};
use crate::engine::parts::{Parts, Writable};
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::raw::run_user_code;
use crate::sync::Relaxed;
use crate::types::{Authority, Quota, RemovalCause, Usage};
use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;

/// One write builds this many pieces of the summary at most.
const SUMMARY_STEPS: u64 = 16;

pub(crate) fn usage<K, V, A: Authority>(engine: &Engine<K, V, A>, authority: &A) -> Usage {
    let table = engine.parts.quotas.as_ref();
    table
        .and_then(|table| table.read(authority, Account::usage))
        .unwrap_or_default()
}

pub(crate) fn authority_count(table: Option<&QuotaTable>) -> u64 {
    let mut count = 0;
    if let Some(table) = table {
        table.for_each(&mut |_, _, account| count += u64::from(account.entries() > 0));
    }
    count
}

pub(crate) fn heaviest<A: Authority>(table: Option<&QuotaTable>, count: usize) -> Vec<(A, Usage)> {
    let erased = table
        .map(|table| heaviest_erased(table, count))
        .unwrap_or_default();
    (erased.iter())
        .map(|(authority, usage)| (downcast::<A>(authority).clone(), *usage))
        .collect()
}

fn heaviest_erased(table: &QuotaTable, count: usize) -> Vec<(ErasedAuthority, Usage)> {
    let mut heaviest = Vec::new();
    let keep_heaviest = |list: &mut Vec<(ErasedAuthority, Usage)>| {
        list.sort_by_key(|(_, usage)| Reverse((usage.weight, usage.entries)));
        list.truncate(count);
    };
    table.for_each(&mut |authority, _, account| {
        if account.entries() > 0 {
            heaviest.push((Arc::clone(authority), account.usage()));
        }
        if heaviest.len() > count.saturating_mul(2) {
            keep_heaviest(&mut heaviest);
        }
    });
    keep_heaviest(&mut heaviest);
    heaviest
}

/// Runs `step` on the account of `id`, while that is open and the step returns true. A write ends
/// whenever there is something to free, so that the backlog stays within its allowance.
fn repeat_on_account(
    engine: &dyn Writable,
    id: u64,
    mut step: impl FnMut(&WriteTxn<'_>, AccountRef<'_>) -> bool,
) {
    while engine.write_erased(&mut |txn| {
        let Some(handle) = txn.accounts.and_then(|accounts| accounts.by_id(id)) else {
            return false;
        };
        while step(txn, handle.get()) {
            if txn.cx.guard.has_deferred_work() {
                return true;
            }
        }
        false
    }) {}
}

fn id_of<K, V, A: Authority>(engine: &Engine<K, V, A>, authority: &A) -> Option<u64> {
    engine.write(|txn| Some(txn.accounts?.find(authority)?.get().id()))
}

/// Removes the entries of `authority`, and returns how many were fresh.
pub(crate) fn purge<K: Eq, V, A: Authority>(engine: &Engine<K, V, A>, authority: &A) -> u64 {
    if let Some(table) = &engine.parts.quotas {
        engine.parts.purges.begin(table.hash(authority));
    }
    let Some(id) = id_of(engine, authority) else {
        return 0;
    };
    let removed = purge_queue(&engine.erased(), id, usage(engine, authority).entries);
    // The account may have closed, and another been opened.
    match id_of(engine, authority).filter(|_| usage(engine, authority).entries > 0) {
        Some(id) => {
            removed
                + remove_entries(engine, &mut |item| {
                    item.entry()
                        .owner()
                        .is_some_and(|owner| owner.account == id)
                })
        }
        None => removed,
    }
}

/// The queue leads to most entries, or all, at no cost that depends on the cache's size.
fn purge_queue(engine: &dyn Writable, id: u64, entries: u64) -> u64 {
    let (mut removed, mut ids_left) = (0, entries.saturating_mul(4) + 16);
    repeat_on_account(engine, id, |txn, account| {
        let queue = account.queue().get().map(|_| EntryQueue::of(account));
        let Some((queue, id)) = queue.and_then(|queue| queue.pop().map(|id| (queue, id))) else {
            return false;
        };
        for position in std::iter::repeat_with(|| queue.locate(id))
            .take_while(|position| position.entry().is_some())
        {
            removed += u64::from(txn.remove(&position, RemovalCause::Explicit) == Some(true));
        }
        ids_left -= 1;
        ids_left > 0
    });
    removed
}

/// Gives `authority` a quota of its own, or with `None` the default again.
pub(crate) fn set_quota<K, V, A: Authority>(
    engine: &Engine<K, V, A>,
    authority: &A,
    quota: Option<Quota>,
) {
    let Some(table) = &engine.parts.quotas else {
        return;
    };
    quota.iter().for_each(|quota| table.note_quota(quota));
    let mut has_less_floor = false;
    let changed = engine.write(|txn| {
        let accounts = txn.accounts?;
        let mut attempts = std::iter::repeat_with(|| accounts.find_or_open(authority.clone()));
        let handle = attempts.find(|handle| handle.take_ref())?;
        let account = handle.get();
        let floor = account.quota().floor();
        let share = |floor: Option<u64>| [floor.unwrap_or(0), floor.is_some().into()];
        let old = share(account.own_quota().map(SharedQuota::floor));
        for ((sum, old), new) in
            (table.own_quotas.iter().zip(old)).zip(share(quota.map(|it| it.floor)))
        {
            sum.fetch_add(new.wrapping_sub(old), Relaxed);
        }
        account.set_own_quota(quota.as_ref());
        has_less_floor = account.quota().floor() < floor && account.entries() > 1;
        let needs_walk =
            account.quota().needs_queue() && account.begin_keeping_queue() && account.entries() > 1;
        account.release();
        Some((account.id(), needs_walk))
    });
    if let Some((id, needs_walk)) = changed {
        if needs_walk {
            enqueue_entries(&engine.erased(), &HashSet::from([id]));
        }
        apply_quota(&engine.erased(), id);
        follow_floors(&engine.erased(), table, has_less_floor);
    }
}

pub(crate) fn set_default_quota(engine: &dyn Writable, quota: Quota) {
    let Some(table) = &engine.parts().quotas else {
        return;
    };
    table.note_quota(&quota);
    let has_less_floor = quota.floor < table.default_quota.floor();
    table.default_quota.set(&quota);
    let (mut all, mut unqueued) = (Vec::new(), HashSet::new());
    table.for_each(&mut |_, id, account| {
        all.push(id);
        if account.quota_or(&table.default_quota).needs_queue() && account.begin_keeping_queue() {
            unqueued.insert(id);
        }
    });
    if !unqueued.is_empty() {
        enqueue_entries(engine, &unqueued);
    }
    all.into_iter().for_each(|id| apply_quota(engine, id));
    follow_floors(engine, table, has_less_floor);
}

/// Brings the summary of evictable entries in line with floors that have just changed.
fn follow_floors(engine: &dyn Writable, table: &QuotaTable, has_less_floor: bool) {
    let parts = engine.parts();
    if !table.has_floors() {
        return;
    }
    parts.policy.watch_links();
    if has_less_floor {
        engine.write_erased(&mut |txn| {
            parts.policy.forget_summary(txn.cx.guard);
            true
        });
    }
    // Enough for a whole build. The bound is for when other threads keep calling for another.
    for _ in 0..=parts.shared.capacity.entries() / SUMMARY_STEPS {
        if !engine.write_erased(&mut |txn| parts.update_summary(txn.cx, SUMMARY_STEPS, false)) {
            break;
        }
    }
}

/// Logs a warning if the floors of the authorities that have accounts cannot all be kept.
pub(crate) fn warn_of_excess_floors(parts: &Parts) {
    let Some(table) = parts.quotas.as_ref().filter(|table| table.has_floors()) else {
        return;
    };
    let [own_floors, own_quotas] = table.own_quotas.each_ref().map(|sum| sum.load(Relaxed));
    let others = table.open_accounts().saturating_sub(own_quotas);
    let floors = own_floors.saturating_add(others.saturating_mul(table.default_quota.floor()));
    let capacity = parts.shared.capacity.max();
    if floors > capacity {
        let cache = parts.name.as_deref();
        run_user_code(
            "logging a warning",
            || tracing::warn!(target: "rainbarrel", cache, floors, capacity, "the floors add up to more than the capacity"),
        );
    }
}

/// Ends the alarms of fair shares in a cache that is no longer full.
pub(crate) fn release_held_back(engine: &dyn Writable) {
    let (parts, mut ids) = (engine.parts(), Vec::new());
    if let Some(table) = parts.quotas.as_ref().filter(|table| table.has_fair_shares)
        && !parts.shared.capacity.is_nearly_full()
    {
        table.for_each(&mut |_, id, account| {
            ids.extend(account.held_back.is_raised().then_some(id))
        });
    }
    for id in ids {
        repeat_on_account(engine, id, |_, account| {
            // `Relaxed`: a hint.
            account.pressure.store(0, Relaxed);
            account.set_held_back(false);
            false
        });
    }
}

/// Walks the cache to put the entries of the accounts with these `ids` into their queues.
fn enqueue_entries(engine: &dyn Writable, ids: &HashSet<u64>) {
    for_each_range(engine, &mut |txn, range| {
        let mut walk = txn.cx.guard.walk(range);
        while let Some(entry) = walk.next_entry() {
            let id = entry
                .owner()
                .map(|owner| owner.account)
                .filter(|id| ids.contains(id));
            if let Some(handle) = id.and_then(|id| txn.accounts?.by_id(id)) {
                EntryQueue::of(handle.get()).add(entry);
            }
        }
    });
}

/// Brings an account in line with a quota that has just changed.
fn apply_quota(engine: &dyn Writable, id: u64) {
    let (expiry, mut at_ceiling) = (&engine.parts().expiry, false);
    repeat_on_account(engine, id, |txn, account| {
        account.update_floor_weight();
        let step = enforce_ceiling_once(txn, expiry, account, None);
        at_ceiling |= step == Some(true);
        if step.is_none() {
            txn.flush();
            review_alarm(txn, expiry, account, at_ceiling);
        }
        step.is_some()
    });
}
