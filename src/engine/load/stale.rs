//! Serving stale values (RFC 8767), and choosing the one caller that refreshes an entry.

use super::claim::Item;
use super::claimed::{ClaimedLoad, NotClaimed, Purpose};
use crate::engine::expiry::hard_deadline;
use crate::engine::expiry::lifetimes::{Freshness, Lifetimes};
use crate::engine::typed::Engine;
use crate::raw::Reader;
use crate::time::NEVER;
use crate::types::Authority;
use std::cell::OnceCell;

/// A refresh, with the authority that was named for its entry. The new value keeps that, or else a
/// client could take others' entries into its own quota by reading them, and evict them there.
pub(crate) type Due<K, V, A> = (ClaimedLoad<K, V>, Option<A>);

fn is_due_for_refresh<K, V>(
    lifetimes: &Lifetimes,
    item: Item<'_, K, V>,
    is_stale: bool,
    now: impl Fn() -> i64,
) -> bool {
    let (deadline, ahead) = (
        hard_deadline(item.entry()),
        lifetimes.refresh_window(item.entry()),
    );
    let is_due = is_stale || (ahead > 0 && deadline != NEVER && now() >= deadline - ahead);
    is_due
        && (item.attachment())
            .is_none_or(|claim| claim.retry_at().is_some_and(|time| now() >= time))
}

/// The usual case, which needs no write: a fresh value that is not due for a refresh.
#[inline]
fn get_if_not_due<K, V: Clone, A>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
) -> Option<V> {
    let (lifetimes, mut reader) = (&engine.parts.shared.lifetimes, Reader::new(&engine.map));
    let (counter, time) = (reader.counter(), OnceCell::new());
    let item = reader.find(hash, |item| is_key(item.key()))?.item;
    let now = || *time.get_or_init(|| engine.now());
    if !lifetimes.is_fresh(item.entry(), now, true)
        || is_due_for_refresh(lifetimes, item, false, now)
    {
        return None;
    }
    let value = item.value()?.clone();
    engine.note_read(item.entry());
    counter.count(true);
    Some(value)
}

/// Gives `serve` a clone of the key's value, whether that is stale, and the refresh if this caller
/// is to make one. It must not panic, since a refresh must be ended.
pub(crate) fn get_or_stale<K: Clone, V: Clone, A: Authority, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    serve: impl FnOnce(V, bool, Option<Due<K, V, A>>) -> R,
) -> Option<R> {
    if let Some(value) = get_if_not_due(engine, hash, &is_key) {
        return Some(serve(value, false, None));
    }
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
            let is_due = is_due_for_refresh(&txn.cx.shared.lifetimes, item, is_stale, || txn.now());
            let named = is_due.then(|| engine.named_authority(item)).flatten();
            let refresh = match is_due
                .then(|| ClaimedLoad::on_value(engine, txn, &mut position, Purpose::Refresh))
            {
                Some(Ok(refresh)) => Some((refresh, named)),
                Some(Err(NotClaimed::Retry)) => continue,
                Some(Err(NotClaimed::AtBound)) | None => None,
            };
            txn.cx.guard.count_read(true);
            return Some(serve(value, is_stale, refresh));
        }
    })
}
