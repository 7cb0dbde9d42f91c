//! Serving stale values (RFC 8767), and choosing the one caller that refreshes an entry.

use super::claim::Item;
use super::claimed::{ClaimedLoad, NotClaimed};
use crate::engine::expiry::hard_deadline;
use crate::engine::expiry::lifetimes::Freshness;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::time::NEVER;
use crate::types::Authority;

fn is_due_for_refresh<K, V>(txn: &WriteTxn<'_>, item: Item<'_, K, V>, is_stale: bool) -> bool {
    let (deadline, ahead) = (
        hard_deadline(item.entry()),
        txn.cx.shared.lifetimes.refresh_window(item.entry()),
    );
    let is_due = is_stale || (ahead > 0 && deadline != NEVER && txn.now() >= deadline - ahead);
    is_due
        && (item.attachment())
            .is_none_or(|claim| claim.retry_at().is_some_and(|time| txn.now() >= time))
}

/// Gives `serve` a clone of the key's value, whether that is stale, and the refresh if this caller
/// is to make one. It must not panic, since a refresh must be ended.
pub(crate) fn get_or_stale<K: Clone, V: Clone, A: Authority, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    serve: impl FnOnce(V, bool, Option<ClaimedLoad<K, V>>) -> R,
) -> Option<R> {
    engine.write(|txn| {
        loop {
            let mut position = engine.map.locate(txn.cx.guard, hash, &is_key);
            txn.assume_time(None);
            let freshness = |item: Item<'_, K, V>| {
                txn.cx
                    .shared
                    .lifetimes
                    .freshness(item.entry(), || txn.now(), true)
            };
            let (item, is_stale) = match engine
                .map
                .item(&position)
                .map(|item| (item, freshness(item)))
            {
                Some((item, Freshness::Fresh)) => (item, false),
                Some((item, _)) if !item.entry().is_linked() => continue,
                Some((item, Freshness::Stale)) => (item, true),
                _ => {
                    txn.cx.guard.count_read(false);
                    return None;
                }
            };
            let value = item.value()?.clone();
            engine.note_read(item.entry());
            let refresh = match is_due_for_refresh(txn, item, is_stale)
                .then(|| ClaimedLoad::begin(engine, txn, &mut position, false))
            {
                Some(Ok(refresh)) => Some(refresh),
                Some(Err(NotClaimed::Retry)) => continue,
                Some(Err(NotClaimed::AtBound)) | None => None,
            };
            txn.cx.guard.count_read(true);
            return Some(serve(value, is_stale, refresh));
        }
    })
}
