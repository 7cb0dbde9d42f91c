use super::Cache;
use crate::raw::HashRange;
use crate::types::{DefaultHashBuilder, NoAuthority};
use std::fmt;

/// See [`Cache::iter`].
pub struct Iter<'c, K, V, S = DefaultHashBuilder, A = NoAuthority> {
    cache: &'c Cache<K, V, S, A>,
    next_range: Option<HashRange>,
    cloned: Vec<(K, V)>,
}

impl<K: Clone, V: Clone, S, A> Cache<K, V, S, A> {
    /// Clones of the fresh entries, in no particular order. This is no use of them.
    ///
    /// A key that is there throughout appears exactly once; one that comes or goes meanwhile may
    /// or may not. Entries are cloned about a hundred at a time, and between those the iterator
    /// holds nothing back. [`View::iter`](crate::View::iter) needs no clones.
    pub fn iter(&self) -> Iter<'_, K, V, S, A> {
        Iter {
            cache: self,
            next_range: self.engine().next_range(None),
            cloned: Vec::new(),
        }
    }
}

impl<K: Clone, V: Clone, S, A> Iterator for Iter<'_, K, V, S, A> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        let engine = self.cache.engine();
        while self.cloned.is_empty() {
            let range = self.next_range?;
            self.next_range = engine.next_range(Some(range));
            let guard = engine.map.enter();
            engine.map.prefetch_range(range);
            let fresh = self.cache.inner.fresh_in(&guard, range);
            self.cloned
                .extend(fresh.map(|entry| (entry.key().clone(), entry.value().clone())));
        }
        self.cloned.pop()
    }
}

impl<'c, K: Clone, V: Clone, S, A> IntoIterator for &'c Cache<K, V, S, A> {
    type Item = (K, V);
    type IntoIter = Iter<'c, K, V, S, A>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K, V, S, A> fmt::Debug for Iter<'_, K, V, S, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
