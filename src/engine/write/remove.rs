//! Removing one key, and choosing victims for a caller that evicts in its own way.

use crate::engine::expiry::lifetimes::Freshness;
use crate::engine::load::claim::Item;
use crate::engine::parts::Writable;
use crate::engine::read::inspect;
use crate::engine::typed::Engine;
use crate::raw::Entry;
use crate::types::{Authority, RemovalCause};
use std::collections::HashSet;

/// Whether `item` is to go, if `condition` decides on values. One that cannot be served any more
/// goes unasked, unless that would end a load.
pub(crate) fn judge<K, V, A>(
    engine: &Engine<K, V, A>,
    item: Item<'_, K, V>,
    condition: impl FnOnce(&K, &V) -> bool,
) -> bool {
    let lifetimes = &engine.parts.shared.lifetimes;
    let is_gone = || lifetimes.freshness(item.entry(), || engine.now(), false) == Freshness::Gone;
    (item.value()).is_some_and(|value| {
        (!item.entry().has_attachment() && is_gone()) || condition(item.key(), value)
    })
}

/// Removes the key's entry if it is `doomed`, and shows it to `read` if it was fresh. A load that
/// has no entry is shown as `None`.
#[inline]
pub(crate) fn remove<K, V, A: Authority, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    mut doomed: impl FnMut(Option<Item<'_, K, V>>) -> bool,
    read: impl FnOnce(&K, &V) -> R,
) -> Option<R> {
    engine.write(
        #[inline(always)]
        |txn| loop {
            let position = engine.map.locate(txn.cx.guard, hash, &is_key);
            let item = engine.map.item(&position);
            if item.is_none() {
                engine.parts.policy.on_miss(hash);
            }
            if !doomed(item) {
                return None;
            }
            txn.assume_time(None);
            if let Some(was_fresh) = txn.remove(&position, RemovalCause::Explicit) {
                let item = item.filter(|_| was_fresh)?;
                return item.value().map(|value| read(item.key(), value));
            }
        },
    )
}

/// Offers `choose` the entries that eviction would take, until it returns `Some`.
pub(crate) fn pick_victim<K, V, A: Authority, R>(
    engine: &Engine<K, V, A>,
    mut choose: impl FnMut(Item<'_, K, V>) -> Option<R>,
) -> Option<R> {
    let mut declined = HashSet::new();
    loop {
        let (hash, address) = next_cold(&engine.erased(), &declined)?;
        let chosen = inspect(
            engine,
            hash,
            |item| item.entry().address() == address && item.entry().is_evictable(),
            |found| choose(found.item),
        );
        match chosen {
            Some(Some(chosen)) => return Some(chosen),
            Some(None) => _ = declined.insert((hash, address)),
            None => {}
        }
    }
}

/// The hash and the address of the next victim. The two together tell it from later entries.
fn next_cold(engine: &dyn Writable, declined: &HashSet<(u32, usize)>) -> Option<(u32, usize)> {
    let mut next = None;
    while engine.write_erased(&mut |txn| {
        let is_declined = |entry: Entry<'_>| declined.contains(&(entry.hash(), entry.address()));
        let declined = (!declined.is_empty()).then_some(&is_declined as _);
        let victim = engine.parts().policy.next_cold(txn.cx, declined);
        next = victim
            .as_ref()
            .and_then(|victim| victim.entry())
            .map(|entry| (entry.hash(), entry.address()));
        victim.is_some() && next.is_none()
    }) {}
    next
}
