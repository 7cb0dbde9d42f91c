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
    read_at(engine, hash, is_key, access, None, with)
}

/// [`read`], for a call that may have read the clock already.
#[inline(always)]
pub(crate) fn read_at<K, V, A, R>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    access: Access,
    now: Option<i64>,
    with: impl FnOnce(Found<'_, K, V>, &V) -> R,
) -> Option<R> {
    read_then(engine, hash, is_key, (access, now), with, |result, _| {
        result
    })
}

/// The same, and gives `then` the result and the hash. A caller that needs the hash after a miss
/// thus does not keep it in a register during a hit.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn read_then<K, V, A, R, T>(
    engine: &Engine<K, V, A>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    (access, now): (Access, Option<i64>),
    with: impl FnOnce(Found<'_, K, V>, &V) -> R,
    then: impl FnOnce(Option<R>, u32) -> T,
) -> T {
    if let Some(mut reader) = DirectReader::new(&engine.map) {
        // Each case ends the reader itself, so that the compiler keeps the cases apart.
        match try_read(engine, &mut reader, hash, &is_key, access, now, with) {
            Attempt::Hit(result) => return reader.end_with(then(Some(result), hash)),
            Attempt::Miss => return reader.end_with(then(None, hash)),
            Attempt::Found(with, hash) => {
                let rest = move |reader| finish_read(engine, reader, is_key, access, with);
                return then(reader.continue_apart(rest), hash);
            }
            Attempt::Failed(with, hash) => {
                let rest = move |reader: DirectReader<'_, _>| {
                    read_slow(engine, hash, is_key, access, reader.end_with(with))
                };
                return then(reader.continue_apart(rest), hash);
            }
        }
    }
    cold_path();
    then(read_slow(engine, hash, is_key, access, with), hash)
}

/// What came of [`try_read`]. The last two hand its function and the hash back.
pub(super) enum Attempt<R, W> {
    Hit(R),
    Miss,
    /// The reader has the key's entry, for [`finish_read`].
    Found(W, u32),
    Failed(W, u32),
}

/// The cases of [`read`] that need no call.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn try_read<K, V, A, R, W: FnOnce(Found<'_, K, V>, &V) -> R>(
    engine: &Engine<K, V, A>,
    reader: &mut DirectReader<'_, Entries<K, V>>,
    hash: u32,
    is_key: impl Fn(&K) -> bool,
    access: Access,
    now: Option<i64>,
    with: W,
) -> Attempt<R, W> {
    if !reader.search(hash) {
        cold_path();
        return Attempt::Failed(with, hash);
    }
    let Some(found) = reader.found() else {
        if access == Access::Read {
            engine.parts.policy.on_miss(hash);
            reader.counter().count(false);
        }
        return Attempt::Miss;
    };
    if !is_key(found.item.key()) {
        cold_path();
        return Attempt::Failed(with, found.item.entry().hash());
    }
    // Made anew, so that its flags take no register while keys are compared.
    let found = reader.found().expect("the search has found the key");
    match surely_fresh_value(engine, found.item, now) {
        Some(value) if access == Access::Peek => Attempt::Hit(with(found, value)),
        Some(value) if engine.parts.policy.try_on_read(found.item.entry()) => {
            reader.counter().count(true);
            Attempt::Hit(with(found, value))
        }
        _ => {
            cold_path();
            Attempt::Found(with, found.item.entry().hash())
        }
    }
}

/// Goes on from the key's entry, so that an idle time or a custom clock needs no second search.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn finish_read<K, V, A, R>(
    engine: &Engine<K, V, A>,
    reader: DirectReader<'_, Entries<K, V>>,
    is_key: impl Fn(&K) -> bool,
    access: Access,
    with: impl FnOnce(Found<'_, K, V>, &V) -> R,
) -> Option<R> {
    let found = reader.found().expect("the search has found the key");
    let entry = found.item.entry();
    let value = fresh_value(engine, found.item, access);
    // An entry that was replaced in time, and has expired since, is no miss.
    if value.is_none() && !entry.is_linked() {
        let hash = entry.hash();
        return read_slow(engine, hash, is_key, access, reader.end_with(with));
    }
    if access == Access::Read {
        value.inspect(|_| engine.note_read(entry));
        reader.counter().count(value.is_some());
    }
    let result = value.map(|value| with(found, value));
    reader.end_with(result)
}

#[inline(always)]
fn surely_fresh_value<'a, K, V, A>(
    engine: &Engine<K, V, A>,
    item: Item<'a, K, V>,
    now: Option<i64>,
) -> Option<&'a V> {
    if let Some(value) = item.value_without_deadline() {
        return Some(value);
    }
    let (value, deadline) = item.value_with_fixed_deadline()?;
    let now = now.or_else(|| engine.parts.shared.clock.upper_bound())?;
    (now < deadline.load(SeqCst)).then_some(value)
}

#[inline(always)]
fn fresh_value<'a, K, V, A>(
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
        if let Some(value) = fresh_value(engine, found.item, access) {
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
        engine.parts.policy.on_miss(hash);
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
