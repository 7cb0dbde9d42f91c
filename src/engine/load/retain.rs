//! Removal by key alone, which can therefore end loads too.

use crate::engine::maintenance::{for_each_range, remove_entries};
use crate::engine::typed::Engine;
use crate::raw::pending_hashes;
use crate::types::{Authority, RemovalCause};

pub(crate) fn retain_keys<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    keep: &mut dyn FnMut(&K) -> bool,
) {
    // Pending nodes first, or a load could complete behind the one walk and ahead of the other.
    let mut hashes = Vec::new();
    for_each_range(&engine.erased(), &mut |txn, range| {
        hashes.extend(pending_hashes(txn.cx.guard, range));
    });
    for hash in hashes {
        while engine.write(|txn| {
            let position = engine.map.locate(txn.cx.guard, hash, |key| !keep(key));
            txn.remove(&position, RemovalCause::Explicit);
            position.entry().is_some() || position.pending().is_some()
        }) {}
    }
    remove_entries(engine, &mut |item| !keep(item.key()));
}
