//! moka's blocking and async types have some methods in common. These macros write them once.

/// For a `CacheBuilder` with the field `settings`, and the `Cache` beside it.
macro_rules! builder_methods {
    () => {
        impl<K, V> CacheBuilder<K, V, Cache<K, V>>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
        {
            /// Starts with a limit.
            pub fn new(max_capacity: u64) -> Self {
                Self::default().max_capacity(max_capacity)
            }

            /// Builds the cache, with the standard library's hash function.
            pub fn build(self) -> Cache<K, V> {
                self.build_with_hasher(std::hash::RandomState::new())
            }
        }

        impl<K, V, C> CacheBuilder<K, V, C> {
            /// Names the cache in logs and metrics.
            pub fn name(mut self, name: &str) -> Self {
                self.settings.name = Some(name.to_owned());
                self
            }

            /// Limits the number of entries, or their weight if there is a weigher.
            pub fn max_capacity(mut self, max_capacity: u64) -> Self {
                self.settings.policy.max_capacity = Some(max_capacity);
                self
            }

            /// Has no effect: the table grows in small steps.
            pub fn initial_capacity(self, _number_of_entries: usize) -> Self {
                self
            }

            /// Chooses how victims are picked.
            pub fn eviction_policy(mut self, policy: super::super::policy::EvictionPolicy) -> Self {
                self.settings.eviction_policy = policy.0;
                self
            }

            /// Gives each entry a weight, once, when it is stored.
            pub fn weigher(
                mut self,
                weigher: impl Fn(&K, &V) -> u32 + Send + Sync + 'static,
            ) -> Self {
                self.settings.weigher = Some(Box::new(weigher));
                self
            }

            /// Hears of every value that leaves, or that was given and could not be stored, during
            /// the call that causes it. Calls on different threads are in no order, even for one key.
            pub fn eviction_listener<F>(mut self, listener: F) -> Self
            where
                F: Fn(Arc<K>, V, RemovalCause) + Send + Sync + 'static,
            {
                self.settings.listener = Some(Arc::new(listener));
                self
            }

            /// Expires entries this long after they were written.
            pub fn time_to_live(mut self, duration: std::time::Duration) -> Self {
                self.settings.policy.time_to_live = Some(duration);
                self
            }

            /// Expires entries this long after they were last written or read.
            pub fn time_to_idle(mut self, duration: std::time::Duration) -> Self {
                self.settings.policy.time_to_idle = Some(duration);
                self
            }

            /// Gives each entry a lifetime of its own.
            pub fn expire_after(
                mut self,
                expiry: impl super::super::Expiry<K, V> + Send + Sync + 'static,
            ) -> Self {
                self.settings.expiry = Some(Box::new(expiry));
                self
            }

            /// Allows [`Cache::invalidate_entries_if`].
            pub fn support_invalidation_closures(mut self) -> Self {
                self.settings.takes_predicates = true;
                self
            }
        }
    };
}

/// For a `Cache` with the field `store`.
macro_rules! cache_methods {
    () => {
        impl<K, V> Cache<K, V>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
        {
            /// A cache of up to `max_capacity` entries that never expire.
            pub fn new(max_capacity: u64) -> Self {
                CacheBuilder::new(max_capacity).build()
            }

            /// Starts setting up a cache.
            pub fn builder() -> CacheBuilder<K, V, Self> {
                CacheBuilder::default()
            }
        }

        impl<K, V, S> Cache<K, V, S> {
            /// The name given to the builder.
            pub fn name(&self) -> Option<&str> {
                self.store.cache.name()
            }

            /// The limits given to the builder.
            pub fn policy(&self) -> super::Policy {
                self.store.policy.clone()
            }

            /// The number of entries, including expired ones that are not yet reaped.
            pub fn entry_count(&self) -> u64 {
                self.store.cache.entry_count()
            }

            /// The weight of those entries.
            pub fn weighted_size(&self) -> u64 {
                self.store.cache.weighted_size()
            }
        }

        impl<K, V, S> Cache<K, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            /// Whether the key has a value. This is no use of it.
            pub fn contains_key<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> bool {
                self.store.contains_key(key)
            }

            /// Chooses a key, to insert, load or compute its value.
            pub fn entry(&self, key: K) -> OwnedKeyEntrySelector<'_, K, V, S> {
                OwnedKeyEntrySelector { cache: self, key }
            }

            /// [`entry`](Self::entry) with a borrowed key.
            pub fn entry_by_ref<'a, Q>(&'a self, key: &'a Q) -> RefKeyEntrySelector<'a, K, Q, V, S>
            where
                Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
            {
                RefKeyEntrySelector { cache: self, key }
            }

            /// Clones of the entries. This is no use of them.
            pub fn iter(&self) -> Iter<'_, K, V> {
                self.store.iter()
            }
        }

        iteration_and_debug!(Cache);
    };
}

/// For a cache with the method `iter`.
macro_rules! iteration_and_debug {
    ($cache:ident) => {
        impl<'c, K, V, S> IntoIterator for &'c $cache<K, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            type Item = (Arc<K>, V);
            type IntoIter = Iter<'c, K, V>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }

        impl<K, V, S> std::fmt::Debug for $cache<K, V, S>
        where
            K: std::fmt::Debug + Hash + Eq + Send + Sync + 'static,
            V: std::fmt::Debug + Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_map().entries(self).finish()
            }
        }
    };
}

/// Defines the two entry selectors of a `Cache`, and gives both the `$methods`. Those can call
/// `self.query()` for the key to look up, and `self.into_key()` for the key to store.
macro_rules! entry_selectors {
    ($($methods:tt)*) => {
        /// One key of a cache, from [`Cache::entry`].
        pub struct OwnedKeyEntrySelector<'a, K, V, S> {
            pub(super) cache: &'a Cache<K, V, S>,
            pub(super) key: K,
        }

        /// One key of a cache, from [`Cache::entry_by_ref`].
        pub struct RefKeyEntrySelector<'a, K, Q: ?Sized, V, S> {
            pub(super) cache: &'a Cache<K, V, S>,
            pub(super) key: &'a Q,
        }

        impl<K, V, S> OwnedKeyEntrySelector<'_, K, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            fn query(&self) -> &K {
                &self.key
            }

            fn into_key(self) -> Arc<K> {
                Arc::new(self.key)
            }

            $($methods)*
        }

        impl<K, Q, V, S> RefKeyEntrySelector<'_, K, Q, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            fn query(&self) -> &Q {
                self.key
            }

            fn into_key(self) -> Arc<K> {
                Arc::new(self.key.to_owned())
            }

            $($methods)*
        }
    };
}
