use super::Cache;
use crate::engine::read::visit_fresh;
use crate::raw::HashRange;
use crate::types::{DefaultHashBuilder, NoAuthority};
use std::fmt;

/// See [`Cache::iter`].
pub struct Iter<'c, K, V, S = DefaultHashBuilder, A = NoAuthority> {
    cache: &'c Cache<K, V, S, A>,
    rest: HashRange,
    /// More than one only where hashes collide.
    cloned: Vec<(K, V)>,
}

impl<K: Clone, V: Clone, S, A> Cache<K, V, S, A> {
    /// Clones of the fresh entries, in no particular order. This is no use of them.
    ///
    /// A key that is there throughout appears exactly once; one that comes or goes meanwhile may
    /// or may not. Between its steps the iterator holds nothing back.
    /// [`View::iter`](crate::View::iter) needs no clones.
    pub fn iter(&self) -> Iter<'_, K, V, S, A> {
        Iter {
            cache: self,
            rest: HashRange::ALL,
            cloned: Vec::new(),
        }
    }
}

impl<K: Clone, V: Clone, S, A> Iterator for Iter<'_, K, V, S, A> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        while self.cloned.is_empty()
            && visit_fresh(self.cache.engine(), &mut self.rest, |found| {
                let value = found.item.value();
                self.cloned
                    .extend(value.map(|value| (found.item.key().clone(), value.clone())));
            })
        {}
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
