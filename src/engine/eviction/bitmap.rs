//! A set of equal spans of the hashes, in which the next member is found in a few steps.
//!
//! It is a tree of bitmaps: a bit of one level says that a word of the level below may have one.
//! Accesses are `SeqCst`, and whoever clears a bit then looks again at what it stood for. So of a
//! thread that clears and one that inserts, at least one sees the other.

use crate::raw::{HashRange, zeroed_slice};
use crate::sync::{AtomicU64, Gauge, Relaxed, SeqCst};

pub(super) struct Bitmap {
    /// There are `2^depth` spans.
    depth: u32,
    /// The spans' own bits come first. The last level is one word.
    levels: Vec<Box<[AtomicU64]>>,
    /// `Relaxed`: it publishes nothing.
    len: Gauge,
}

impl Bitmap {
    pub(super) fn new(depth: u32) -> Self {
        let above = |&words: &usize| (words > 1).then(|| words.div_ceil(64));
        let words = std::iter::successors(Some(1 << depth.saturating_sub(6)), above);
        Self {
            depth,
            levels: words.map(zeroed_slice).collect(),
            len: Gauge::default(),
        }
    }

    pub(super) fn depth(&self) -> u32 {
        self.depth
    }

    pub(super) fn len(&self) -> u64 {
        (self.len.load(Relaxed) as i64).max(0) as u64
    }

    pub(super) fn bytes(&self) -> u64 {
        self.levels.iter().map(|level| 8 * level.len() as u64).sum()
    }

    fn index(&self, hash: u64) -> usize {
        (hash >> (32 - self.depth)) as usize
    }

    /// Adds the span of `hash`.
    pub(super) fn insert(&self, hash: u32) {
        self.set(0, self.index(hash.into()));
    }

    fn set(&self, first_level: usize, mut index: usize) {
        for (number, level) in self.levels.iter().enumerate().skip(first_level) {
            let (word, bit) = (&level[index / 64], 1 << (index % 64));
            if word.load(SeqCst) & bit == 0 && word.fetch_or(bit, SeqCst) & bit == 0 && number == 0
            {
                self.len.fetch_add(1, Relaxed);
            }
            index /= 64;
        }
    }

    /// Takes `span` out, unless it `is_needed` after all.
    pub(super) fn remove(&self, span: HashRange, is_needed: impl FnOnce() -> bool) {
        self.clear(0, self.index(span.start), is_needed);
    }

    fn clear(&self, level: usize, index: usize, is_needed: impl FnOnce() -> bool) {
        let bit = 1 << (index % 64);
        if self.levels[level][index / 64].fetch_and(!bit, SeqCst) & bit != 0 && level == 0 {
            self.len.fetch_sub(1, Relaxed);
        }
        if is_needed() {
            self.set(level, index);
        }
    }

    /// The first member that ends after `hash`.
    pub(super) fn next(&self, hash: u64) -> Option<HashRange> {
        let index = self.next_bit(0, self.index(hash))?;
        Some(HashRange::part(self.depth, index as u64))
    }

    fn next_bit(&self, level: usize, mut from: usize) -> Option<usize> {
        let words = self.levels.get(level)?;
        loop {
            let word = words.get(from / 64)?.load(SeqCst) >> (from % 64);
            if word != 0 {
                return Some(from + word.trailing_zeros() as usize);
            }
            let index = self.next_bit(level + 1, from / 64 + 1)?;
            let has_bits = || words[index].load(SeqCst) != 0;
            if !has_bits() {
                self.clear(level + 1, index, has_bits);
            }
            from = index * 64;
        }
    }
}
