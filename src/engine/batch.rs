//! Lookups whose cache misses overlap, for `get_many`.

use super::read::{Access, Attempt, Found, finish_read, read_slow, try_read};
use super::typed::Engine;
use crate::raw::{DirectReader, Reader};
use std::borrow::Borrow;

const SIZE: usize = 32;

/// Takes keys some way ahead of their lookups, and starts loading what those will read.
pub(crate) struct Prefetcher<'k, Q: ?Sized> {
    hashes: [u32; SIZE],
    keys: [Option<&'k Q>; SIZE],
}

impl<'k, Q: ?Sized> Prefetcher<'k, Q> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            hashes: [0; SIZE],
            keys: [None; SIZE],
        }
    }

    /// Takes the next keys, and returns how many. The iterator runs while no entry is held.
    #[inline]
    pub(crate) fn refill<K, V, A>(
        &mut self,
        engine: &Engine<K, V, A>,
        keys: &mut impl Iterator<Item = &'k Q>,
        hash: impl Fn(&Q) -> u32,
    ) -> usize {
        let mut len = 0;
        while len < SIZE
            && let Some(key) = keys.next()
        {
            (self.hashes[len], self.keys[len]) = (hash(key), Some(key));
            len += 1;
        }
        if len > 0 {
            Reader::new(&engine.map).prefetch_searches::<SIZE>(&self.hashes[..len]);
        }
        len
    }

    /// Looks up the first `count` keys, and appends clones of their values to `values`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get_all<K: Borrow<Q>, V: Clone, A>(
        &self,
        engine: &Engine<K, V, A>,
        count: usize,
        values: &mut Vec<Option<V>>,
    ) where
        Q: Eq,
    {
        let clone = |_: Found<'_, K, V>, value: &V| value.clone();
        let is_key = |key: &'k Q| move |other: &K| other.borrow() == key;
        let start = values.len();
        values.resize_with(start + count, || None);
        let lookups = values[start..]
            .iter_mut()
            .zip(self.hashes.iter().zip(&self.keys));
        let mut lookups = lookups.map_while(|(value, (&hash, &key))| Some((value, hash, key?)));
        while let Some((mut value, mut hash, mut key)) = lookups.next() {
            let Some(mut reader) = DirectReader::new(&engine.map) else {
                *value = read_slow(engine, hash, is_key(key), Access::Read, clone);
                continue;
            };
            // One reader serves until a lookup needs a call.
            let unusual = loop {
                let is_key = is_key(key);
                match try_read(engine, &mut reader, hash, is_key, Access::Read, None, clone) {
                    Attempt::Hit(hit) => *value = Some(hit),
                    Attempt::Miss => {}
                    Attempt::Found(..) => {
                        break finish_read(engine, reader, is_key, Access::Read, clone);
                    }
                    Attempt::Failed(..) => {
                        break read_slow(
                            engine,
                            hash,
                            is_key,
                            Access::Read,
                            reader.end_with(clone),
                        );
                    }
                }
                match lookups.next() {
                    Some(next) => (value, hash, key) = next,
                    None => return reader.end_with(()),
                }
            };
            *value = unusual;
        }
    }

    /// One of the keys last taken, with its hash.
    #[inline(always)]
    pub(crate) fn get(&self, index: usize) -> Option<(u32, &'k Q)> {
        Some((self.hashes[index % SIZE], self.keys[index % SIZE]?))
    }
}
