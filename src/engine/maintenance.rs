//! Work over the whole cache, in small writes, so that what it removes is freed as it goes.

use super::load::claim::Item;
use super::parts::Writable;
use super::txn::WriteTxn;
use super::typed::Engine;
use super::write::room::Room;
use crate::raw::{HashRange, Reader, remove_all_pending};
use crate::types::{Authority, RemovalCause};

/// A piece of a walk covers up to `2^8` buckets.
const PIECE_BITS: u32 = 8;
/// One write of a long job does this much at most: evictions, scans or steps of resizing.
const STEPS_PER_WRITE: u64 = 64;

/// Runs `step` until it returns false, in as few writes as the backlog's allowance permits.
fn repeat(engine: &dyn Writable, mut step: impl FnMut(&WriteTxn<'_>) -> bool) {
    while engine.write_erased(&mut |txn| {
        for _ in 0..STEPS_PER_WRITE {
            if !step(txn) {
                return false;
            }
            if txn.cx.guard.has_deferred_work() {
                break;
            }
        }
        true
    }) {}
}

pub(super) fn for_each_range(
    engine: &dyn Writable,
    work: &mut dyn FnMut(&WriteTxn<'_>, HashRange),
) {
    let mut start = 0;
    while engine.write_erased(&mut |txn| {
        let end = HashRange::ALL
            .end
            .min(start + (1 << (32 - txn.cx.guard.depth().saturating_sub(PIECE_BITS))));
        txn.cx.guard.prefetch_range(HashRange { start, end });
        work(txn, HashRange { start, end });
        start = end;
        end < HashRange::ALL.end
    }) {}
}

/// Removes the entries and placeholders that are `doomed`, and returns how many were fresh. One
/// that is replaced in between is judged again. `doomed` holds back only what it is shown.
pub(crate) fn remove_entries<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    doomed: &mut dyn FnMut(Item<'_, K, V>) -> bool,
) -> u64 {
    let (erased, mut removed, mut rest) = (engine.erased(), 0, HashRange::ALL);
    // Returns whether the entry is settled: kept, or removed by this call.
    let mut settle = |item: Item<'_, K, V>| {
        !doomed(item)
            || erased.write_erased(&mut |txn| {
                let was_fresh = txn.remove_entry(item.entry(), RemovalCause::Explicit);
                was_fresh
                    .inspect(|&was_fresh| removed += u64::from(was_fresh))
                    .is_some()
            })
    };
    while Reader::new(&engine.map).visit_run(&mut rest, |found| {
        let (hash, key) = (found.item.entry().hash(), found.item.key());
        let mut is_settled = settle(found.item);
        while !is_settled {
            let mut reader = Reader::new(&engine.map);
            is_settled = (reader.find(hash, |other| other.key() == key))
                .is_none_or(|successor| settle(successor.item));
        }
    }) {}
    if removed > STEPS_PER_WRITE {
        release_memory(&erased);
    }
    removed
}

/// Removes every entry, and keeps running loads from storing their results.
pub(crate) fn remove_all<K: Eq, V, A: Authority>(engine: &Engine<K, V, A>) {
    // First, or a load could complete behind the one walk and ahead of the other.
    for_each_range(&engine.erased(), &mut |txn, range| {
        remove_all_pending(txn.cx.guard, range)
    });
    remove_entries(engine, &mut |_| true);
}

pub(crate) fn set_capacity(engine: &dyn Writable, max: u64) {
    let parts = engine.parts();
    let evict_down = || {
        for respects_floors in [true, false] {
            repeat(engine, |txn| {
                Room::new(parts, txn, None, respects_floors).reduce_overshoot()
            });
        }
    };
    let is_lower = max < parts.shared.capacity.max();
    let shrinking = parts.shared.capacity.set_max(max);
    evict_down();
    drop(shrinking);
    // Inserts left their overshoot to us meanwhile.
    evict_down();
    if is_lower || parts.shared.capacity.bound().is_none() {
        release_memory(engine);
    }
}

/// Frees what has been removed, and shrinks the table to what is left.
fn release_memory(engine: &dyn Writable) {
    let parts = engine.parts();
    parts.shared.capacity.release_all_spare();
    engine.collect_all();
    // A table that was still growing can only begin to shrink in a second round.
    for _ in 0..2 {
        let mut has_resized = false;
        while engine.write_erased(&mut |txn| {
            let has_more = parts.resize(txn.cx, STEPS_PER_WRITE);
            has_resized |= has_more || txn.cx.guard.table().has_deferred_arrays();
            has_more
        }) {}
        if !has_resized {
            break;
        }
        engine.collect_all();
    }
    if let Some(quotas) = &parts.quotas {
        quotas.collect(true);
    }
    parts.shared.unfreed.collect();
}

/// Reaps what has expired and frees what has been removed.
pub(crate) fn run_pending_tasks(engine: &dyn Writable) {
    let parts = engine.parts();
    if parts.expiry.index.is_in_use() {
        let started = parts.shared.clock.now();
        repeat(engine, |txn| parts.expiry.reap_chunk(txn, started));
    }
    release_memory(engine);
}

/// When [`run_pending_tasks`] next has an entry to reap.
pub(crate) fn next_deadline(engine: &dyn Writable) -> Option<i64> {
    let mut confirmed = None;
    while engine.write_erased(&mut |txn| {
        confirmed = engine.parts().expiry.confirm_next_deadline(txn.cx);
        confirmed.is_none()
    }) {}
    confirmed.flatten()
}

/// Whether a later [`run_pending_tasks`] has work even if nothing expires.
pub(crate) fn has_unfinished_work<K, V, A>(engine: &Engine<K, V, A>) -> bool {
    let table = engine.map.table();
    table.backlog().nodes > 0 || table.has_deferred_arrays() || engine.parts.alarms.await_quiet()
}
