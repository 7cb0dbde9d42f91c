//! Recounts everything that the engine keeps track of. Only in checking builds.

use super::quota::validate::{totals, validate_accounts};
use super::stats::stats;
use super::typed::Engine;
use crate::raw::{HashRange, Lender, Reader};
use crate::types::Authority;

pub(crate) fn validate<K: Eq, V, A: Authority>(
    engine: &Engine<K, V, A>,
    hash_of: impl Fn(&K) -> u32,
) {
    let linked = engine.map.table().validate(stats(engine).loads_in_flight);
    let (lender, mut items, mut rest) = (Lender::new(&engine.map), Vec::new(), HashRange::ALL);
    while Reader::new(&engine.map).visit_run(&mut rest, |found| items.push(lender.lend(found))) {}
    for item in &items {
        let hash = item.entry().hash();
        assert_eq!(hash, hash_of(item.key()), "a node's hash");
        let mut reader = Reader::new(&engine.map);
        let first = reader.find(hash, |other| other.key() == item.key());
        assert!(
            first.is_some_and(|first| first.item.entry() == item.entry()),
            "a key is in the map twice"
        );
    }
    let entries: Vec<_> = items
        .iter()
        .map(|item| item.entry())
        .filter(|entry| !entry.is_placeholder())
        .collect();
    assert!(
        linked - entries.len() as u64 <= stats(engine).loads_in_flight,
        "a placeholder has outlived its load"
    );

    let (parts, [count, weight, pinned]) = (&engine.parts, totals(&entries));
    let [counts @ .., floor_weight] = parts.shared.capacity.unclamped();
    assert_eq!(counts, [count, weight, pinned], "entries, weight and pins");
    let max = parts.shared.capacity.max();
    assert!(
        weight as u64 <= max || weight == pinned,
        "the cache weighs {weight} ({pinned} pinned), over its limit of {max}"
    );
    if let Some(quotas) = &parts.quotas {
        assert_eq!(
            quotas.map.table().validate(0),
            quotas.open_accounts(),
            "open accounts"
        );
    }
    let guard = engine.map.enter();
    let cx = engine.context(&guard);
    let accounts =
        (parts.quotas.as_deref()).map(|table| super::quota::accounts::Accounts::new(table, cx));
    let shares = accounts.map_or(0, |accounts| validate_accounts(&accounts, &entries));
    assert_eq!(floor_weight, shares, "the weight that floors protect");
    parts.expiry.index.validate(cx, &entries);
}
