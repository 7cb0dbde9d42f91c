//! Removals on the fast path.

use crate::engine::typed::Engine;
use crate::engine::write::remove::remove as remove_if;
use crate::types::{Authority, RemovalCause};

/// Removes the key's entry, and shows it to `read` if it was fresh.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn remove<K, V, A: Authority, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    read: impl FnOnce(&K, &V) -> R,
) -> Option<R> {
    let parts = &engine.parts;
    if parts.quotas.is_none() && !parts.alarms.need_review() && !parts.expiry.index.is_in_use() {
        let guard = engine.map.enter();
        let cx = engine.context(&guard);
        let position = engine.map.locate(&guard, hash, &is_key);
        if let Some(item) = engine.map.item(&position)
            && let Some(value) = item.value_without_deadline()
            && item.entry().is_evictable_value()
            && let Some(unlinked) = position.remove()
        {
            cx.capacity()
                .apply_delta(-1, -i64::from(item.entry().weight()));
            cx.retire(unlinked, RemovalCause::Explicit);
            let result = engine.finish_on_panic(|| read(item.key(), value));
            drop(position);
            engine.finish(guard);
            return Some(result);
        }
        if position.entry().is_none() && position.pending().is_none() {
            parts.policy.on_miss(hash);
            return None;
        }
    }
    remove_slow(engine, hash, is_key, read)
}

#[inline(never)]
fn remove_slow<K, V, A: Authority, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    read: impl FnOnce(&K, &V) -> R,
) -> Option<R> {
    remove_if(engine, hash, is_key, |_| true, read)
}
