//! Lookups that are in flight together, for `get_many`.

use super::Inner;
use super::read::Access;
use crate::engine::Guard;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

const SIZE: usize = 32;

pub(super) struct Prefetcher<'k, Q: ?Sized> {
    pub(super) len: usize,
    hashes: [u32; SIZE],
    keys: [Option<&'k Q>; SIZE],
}

impl<'k, Q: Hash + Eq + ?Sized> Prefetcher<'k, Q> {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            len: 0,
            hashes: [0; SIZE],
            keys: [None; SIZE],
        }
    }

    /// Takes the next keys and prefetches their entries. Returns whether there were any.
    #[inline]
    pub(super) fn refill<K, V, S: BuildHasher, A>(
        &mut self,
        cache: &Inner<K, V, S, A>,
        guard: &Guard<'_, K, V, A>,
        keys: &mut impl Iterator<Item = &'k Q>,
    ) -> bool {
        let mut len = 0;
        while len < SIZE
            && let Some(key) = keys.next()
        {
            (self.hashes[len], self.keys[len]) = (cache.hash(key), Some(key));
            len += 1;
        }
        self.len = len;
        if len > 0 && cache.engine.map.is_large() {
            guard.prefetch_searches::<SIZE>(&self.hashes[..len]);
        }
        len > 0
    }

    #[inline(always)]
    pub(super) fn lookup<'g, K: Borrow<Q>, V, S, A>(
        &self,
        cache: &Inner<K, V, S, A>,
        guard: &'g Guard<'_, K, V, A>,
        index: usize,
    ) -> Option<&'g V> {
        let (hash, key) = (self.hashes[index % SIZE], self.keys[index % SIZE]?);
        Some(cache.lookup(guard, hash, key, Access::Read)?.1)
    }
}
