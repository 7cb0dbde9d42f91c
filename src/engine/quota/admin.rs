//! The calls that ask about authorities or change their quotas.

use super::account::Account;
use super::accounts::{AccountRef, QuotaTable};
use super::queue::EntryQueue;
use super::self_eviction::{enforce_ceiling_once, review_alarm};
use crate::engine::alarms::queue::{ErasedAuthority, downcast};
use crate::engine::maintenance::{for_each_range, remove_entries};
use crate::engine::parts::Writable;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::types::{Authority, Quota, RemovalCause, Usage};
use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;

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
    let changed = engine.write(|txn| {
        let accounts = txn.accounts?;
        let mut attempts = std::iter::repeat_with(|| accounts.find_or_open(authority.clone()));
        let handle = attempts.find(|handle| handle.take_ref())?;
        let account = handle.get();
        account.set_own_quota(quota.as_ref());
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
    }
}

pub(crate) fn set_default_quota(engine: &dyn Writable, quota: Quota) {
    let Some(table) = &engine.parts().quotas else {
        return;
    };
    table.note_quota(&quota);
    table.default_quota.set(&quota);
    let (mut all, mut unqueued) = (Vec::new(), HashSet::new());
    table.for_each(&mut |_, id, account| {
        all.push(id);
        if account
            .own_quota()
            .unwrap_or(&table.default_quota)
            .needs_queue()
            && account.begin_keeping_queue()
        {
            unqueued.insert(id);
        }
    });
    if !unqueued.is_empty() {
        enqueue_entries(engine, &unqueued);
    }
    all.into_iter().for_each(|id| apply_quota(engine, id));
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
