//! Lookups whose cache misses overlap, for `get_many`.

use super::typed::Engine;
use crate::raw::Reader;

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

    /// One of the keys last taken, with its hash.
    #[inline(always)]
    pub(crate) fn get(&self, index: usize) -> Option<(u32, &'k Q)> {
        Some((self.hashes[index % SIZE], self.keys[index % SIZE]?))
    }
}
