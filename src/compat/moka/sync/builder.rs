use super::super::notification::RemovalCause;
use super::super::settings::Settings;
use super::super::store::Store;
use super::{Cache, SegmentedCache};
use std::hash::{BuildHasher, Hash, RandomState};
use std::marker::PhantomData;
use std::sync::Arc;

/// Sets up a `C`, which is a [`Cache`] or a [`SegmentedCache`].
#[must_use]
pub struct CacheBuilder<K, V, C> {
    settings: Settings<K, V>,
    cache: PhantomData<C>,
}

impl<K, V, C> CacheBuilder<K, V, C> {
    fn for_other<D>(self) -> CacheBuilder<K, V, D> {
        CacheBuilder {
            settings: self.settings,
            cache: PhantomData,
        }
    }
}

impl<K, V> Default for CacheBuilder<K, V, Cache<K, V>> {
    fn default() -> Self {
        Self {
            settings: Settings::default(),
            cache: PhantomData,
        }
    }
}

builder_methods!();

impl<K, V> CacheBuilder<K, V, Cache<K, V>>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Builds a [`SegmentedCache`] instead. The number only shows in its `policy`.
    pub fn segments(mut self, num_segments: usize) -> CacheBuilder<K, V, SegmentedCache<K, V>> {
        self.settings.policy.num_segments = num_segments;
        self.for_other()
    }

    /// Builds the cache with your own hash function.
    pub fn build_with_hasher<S>(self, hasher: S) -> Cache<K, V, S>
    where
        S: BuildHasher + Clone + Send + Sync + 'static,
    {
        Cache {
            store: Arc::new(Store::new(self.settings, hasher)),
        }
    }
}

impl<K, V> CacheBuilder<K, V, SegmentedCache<K, V>>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Builds the cache, with the standard library's hash function.
    pub fn build(self) -> SegmentedCache<K, V> {
        self.build_with_hasher(RandomState::new())
    }

    /// Builds the cache with your own hash function.
    pub fn build_with_hasher<S>(self, hasher: S) -> SegmentedCache<K, V, S>
    where
        S: BuildHasher + Clone + Send + Sync + 'static,
    {
        SegmentedCache(self.for_other::<Cache<K, V>>().build_with_hasher(hasher))
    }
}
