use super::super::PredicateError;
use super::{Cache, CacheBuilder, Iter};
use std::hash::{BuildHasher, Hash, RandomState};
use std::ops::Deref;
use std::sync::Arc;

/// A [`Cache`] by another name, since every cache here is segmented.
pub struct SegmentedCache<K, V, S = RandomState>(pub(super) Cache<K, V, S>);

impl<K, V> SegmentedCache<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// A cache of up to `max_capacity` entries that never expire.
    pub fn new(max_capacity: u64, num_segments: usize) -> Self {
        Self::builder(num_segments)
            .max_capacity(max_capacity)
            .build()
    }

    /// Starts setting up a cache.
    pub fn builder(num_segments: usize) -> CacheBuilder<K, V, Self> {
        Cache::builder().segments(num_segments)
    }
}

impl<K, V, S> SegmentedCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Clone + Send + Sync + 'static,
{
    /// Like [`Cache::invalidate_entries_if`].
    ///
    /// # Errors
    /// Without [`CacheBuilder::support_invalidation_closures`].
    pub fn invalidate_entries_if<F>(&self, predicate: F) -> Result<(), PredicateError>
    where
        F: Fn(&K, &V) -> bool + Send + Sync + 'static,
    {
        self.0.invalidate_entries_if(predicate).map(drop)
    }
}

impl<K, V, S> Deref for SegmentedCache<K, V, S> {
    type Target = Cache<K, V, S>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<K, V, S> Clone for SegmentedCache<K, V, S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

iteration_and_debug!(SegmentedCache);
