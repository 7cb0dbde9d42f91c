//! Reading the list. Nothing here writes to it, so marked nodes are stepped over.

use crate::raw::table::link::{Link, Target};
use crate::raw::{Entry, Guard, HashRange, MapTypes, prefetch};
use std::hint::select_unpredictable;

impl<T: MapTypes> Guard<'_, T> {
    /// The entry of this hash that `matches`.
    #[inline(always)]
    pub(crate) fn find<'g>(
        &'g self,
        hash: u32,
        mut matches: impl FnMut(Entry<'g, T>) -> bool,
    ) -> Option<Entry<'g, T>> {
        let buckets = &self.map.buckets;
        let mut link = Link::load(buckets.of(hash));
        if let Some(first) = link.first_node() {
            let fields = Entry::new(self, first).fields();
            // No branch chooses between the first two nodes. A wrong guess would throw away the
            // work that the processor has begun on the caller's next lookups.
            link = select_unpredictable(
                fields.hash < hash,
                Link::load(&fields.next),
                Link::to_node(first),
            );
            if let Some(entry) = link.next_node().map(|node| Entry::new(self, node))
                && entry.hash() == hash
            {
                link = Link::load(&entry.fields().next);
                if !link.is_marked() && matches(entry) {
                    return Some(entry);
                }
            }
        } else if !link.is_ready() {
            std::hint::cold_path();
            link = buckets.start(hash).1;
        }
        std::hint::cold_path();
        loop {
            match link.target() {
                Target::Node(node) => {
                    let entry = Entry::new(self, node);
                    link = Link::load(&entry.fields().next);
                    if entry.hash() == hash {
                        if !link.is_marked() && matches(entry) {
                            return Some(entry);
                        }
                    } else if entry.hash() > hash {
                        return None;
                    }
                }
                Target::Bucket(position) if position > u64::from(hash) => return None,
                Target::Bucket(position) => {
                    std::hint::cold_path();
                    // SAFETY: a link only leads to a bucket that is allocated.
                    link = Link::load(unsafe { buckets.at(position as u32) });
                }
            }
        }
    }

    /// Starts loading what [`Self::find`] will read for up to `N` hashes. All searches take one
    /// step before any takes the next, so their cache misses overlap.
    #[inline]
    pub(crate) fn prefetch_searches<const N: usize>(&self, hashes: &[u32]) {
        let hashes = &hashes[..hashes.len().min(N)];
        let buckets = &self.map.buckets;
        let mut cells = [buckets.of(0); N];
        for (cell, &hash) in cells.iter_mut().zip(hashes) {
            *cell = buckets.of(hash);
            prefetch(*cell);
        }
        let mut links = [Link::END; N];
        for (link, cell) in links.iter_mut().zip(&cells[..hashes.len()]) {
            *link = Link::load(cell);
            prefetch(link.raw());
        }
        for (link, &hash) in links.iter().zip(hashes) {
            if let Some(first) = link.first_node() {
                // No branch here depends on the node, which may still be on its way.
                let fields = Entry::<T>::new(self, first).fields();
                let next = Link::load(&fields.next);
                prefetch(select_unpredictable(fields.hash < hash, next, *link).raw());
            }
        }
    }

    /// The entries of `range` in hash order. Each that stays in the map throughout is seen
    /// exactly once, even if it is replaced meanwhile.
    #[inline]
    pub(crate) fn walk(&self, range: HashRange) -> Walk<'_, T> {
        Walk {
            guard: self,
            link: self.map.buckets.start(range.start as u32).1,
            range,
        }
    }
}

/// See [`Guard::walk`].
pub(crate) struct Walk<'g, T: MapTypes> {
    guard: &'g Guard<'g, T>,
    /// Read together with the mark of the entry last seen, so it skips that entry's replacement.
    link: Link,
    range: HashRange,
}

impl<'g, T: MapTypes> Iterator for Walk<'g, T> {
    type Item = Entry<'g, T>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.link.target() {
                Target::Node(node) => {
                    let entry = Entry::new(self.guard, node);
                    let hash = u64::from(entry.hash());
                    if hash >= self.range.end {
                        return None;
                    }
                    self.link = Link::load(&entry.fields().next);
                    if hash >= self.range.start && !self.link.is_marked() {
                        return Some(entry);
                    }
                }
                Target::Bucket(position) if position >= self.range.end.min(1 << 32) => return None,
                Target::Bucket(position) => {
                    // SAFETY: a link only leads to a bucket that is allocated.
                    self.link = Link::load(unsafe { self.guard.map.buckets.at(position as u32) });
                }
            }
        }
    }
}
