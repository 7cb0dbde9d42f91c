//! Lookups, and walks that only read.

use super::load::claim::{Entries, Item};
use super::typed::Engine;
use crate::hint::cold_path;
use crate::raw::{self, DirectReader, HashRange, Reader};
use crate::sync::SeqCst;

pub(crate) type Found<'a, K, V> = raw::Found<'a, Entries<K, V>>;

/// Whether a lookup counts as a use of the entry, and in the statistics.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    Peek,
}

/// Shows `with` the fresh entry of the key, if there is one.
#[inline(always)]
pub(crate) fn read<K, V, A, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    access: Access,
    with: impl FnOnce(Found<'_, K, V>, &V) -> R,
) -> Option<R> {
    let with = match DirectReader::new(&engine.map) {
        // Each case ends the reader itself, so that the compiler keeps the cases apart.
        Some(mut reader) => match try_read(engine, &mut reader, hash, &is_key, access, with) {
            Ok(Some(result)) => return reader.end_with(Some(result)),
            Ok(None) => return reader.end_with(None),
            Err(with) => reader.end_with(with),
        },
        None => with,
    };
    cold_path();
    read_slow(engine, hash, is_key, access, with)
}

/// The usual cases of [`read`]. In the others this hands `with` back, for [`read_slow`].
#[inline(always)]
pub(super) fn try_read<K, V, A, R, W: FnOnce(Found<'_, K, V>, &V) -> R>(
    engine: &Engine<K, V, A>,
    reader: &mut DirectReader<'_, Entries<K, V>>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    access: Access,
    with: W,
) -> Result<Option<R>, W> {
    let counter = reader.counter();
    match reader.first(hash) {
        Some(None) => {
            if access == Access::Read {
                counter.count(false);
            }
            return Ok(None);
        }
        Some(Some(found)) if is_key(found.item.key()) => {
            if let Some(value) = fresh_value(engine, found.item, access) {
                if access == Access::Read {
                    engine.note_read(found.item.entry());
                    counter.count(true);
                }
                return Ok(Some(with(found, value)));
            }
        }
        _ => {}
    }
    cold_path();
    Err(with)
}

#[inline(always)]
fn fresh_value<'a, K, V, A>(
    engine: &Engine<K, V, A>,
    item: Item<'a, K, V>,
    access: Access,
) -> Option<&'a V> {
    if let Some(value) = item.value_without_deadline() {
        return Some(value);
    }
    cold_path();
    match (
        item.value_with_fixed_deadline(),
        engine.parts.shared.clock.now_inline(),
    ) {
        (Some((value, deadline)), Some(now)) if now < deadline.load(SeqCst) => Some(value),
        _ => fresh_value_slow(engine, item, access),
    }
}

/// For an idle time, a custom clock, a shared value, or an entry that is not fresh.
#[inline(never)]
fn fresh_value_slow<'a, K, V, A>(
    engine: &Engine<K, V, A>,
    item: Item<'a, K, V>,
    access: Access,
) -> Option<&'a V> {
    let lifetimes = &engine.parts.shared.lifetimes;
    (lifetimes.is_fresh(item.entry(), || engine.now(), access == Access::Read))
        .then(|| item.value())?
}

/// Apart, so that the common case stays small.
#[inline(never)]
pub(super) fn read_slow<K, V, A, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    access: Access,
    with: impl FnOnce(Found<'_, K, V>, &V) -> R,
) -> Option<R> {
    let mut reader = Reader::new(&engine.map);
    let counter = reader.counter();
    while let Some(found) = reader.find(hash, |item| is_key(item.key())) {
        if let Some(value) = fresh_value_slow(engine, found.item, access) {
            if access == Access::Read {
                engine.note_read(found.item.entry());
                counter.count(true);
            }
            return Some(with(found, value));
        }
        // An entry that was replaced in time, and has expired since, is no miss.
        if found.item.entry().is_linked() {
            break;
        }
    }
    if access == Access::Read {
        counter.count(false);
    }
    None
}

/// Shows `with` the entry of this hash that `matches`, fresh or not. This is no use of it.
pub(crate) fn inspect<K, V, A, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    matches: impl FnMut(Item<'_, K, V>) -> bool,
    with: impl FnOnce(Found<'_, K, V>) -> R,
) -> Option<R> {
    Reader::new(&engine.map).find(hash, matches).map(with)
}

/// Whether a lookup would return `item`.
pub(crate) fn is_fresh<K, V, A>(engine: &Engine<K, V, A>, item: Item<'_, K, V>) -> bool {
    (engine.parts.shared.lifetimes).is_fresh(item.entry(), || engine.now(), false)
}

/// Shows `visit` the fresh entries of the next hash in `rest`. Returns false at the end.
pub(crate) fn visit_fresh<K, V, A>(
    engine: &Engine<K, V, A>,
    rest: &mut HashRange,
    mut visit: impl FnMut(Found<'_, K, V>),
) -> bool {
    Reader::new(&engine.map).visit_run(rest, |found| {
        if is_fresh(engine, found.item) {
            visit(found);
        }
    })
}
