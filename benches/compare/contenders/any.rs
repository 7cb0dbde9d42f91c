//! rainbarrel, quick_cache or moka behind one type, for scenarios in which a branch on each call
//! does not matter.

use std::convert::Infallible;
use std::hash::Hash;
use std::time::Duration;

use quick_cache::{Lifecycle, OptionsBuilder, Weighter};
use rainbarrel::EntryOptions;

use super::{Entrant, MOKA, QUICK_CACHE};
use crate::options::Options;
use crate::workloads::Hasher;

/// A value that says how a cache should treat it.
pub(crate) trait Weighed: Clone + Send + Sync + 'static {
    fn weight(&self) -> u32;

    fn is_pinned(&self) -> bool {
        false
    }
}

/// A value that is its own weight.
impl Weighed for u32 {
    fn weight(&self) -> u32 {
        *self
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Setup {
    pub(crate) capacity: u64,
    /// If the limit is by weight, about how many entries will fit. quick_cache needs to know.
    pub(crate) weighted_entries: Option<usize>,
    /// quick_cache ignores these two.
    pub(crate) time_to_live: Option<Duration>,
    pub(crate) time_to_idle: Option<Duration>,
}

impl Setup {
    pub(crate) fn by_count(capacity: u64) -> Self {
        Setup {
            capacity,
            ..Setup::default()
        }
    }

    pub(crate) fn by_weight(capacity: u64, entries: usize) -> Self {
        Setup {
            weighted_entries: Some(entries),
            ..Setup::by_count(capacity)
        }
    }
}

/// Lets quick_cache ask a value for its weight and its pin.
#[derive(Clone)]
pub(crate) struct AskValue;

impl<K, V: Weighed> Weighter<K, V> for AskValue {
    fn weight(&self, _: &K, value: &V) -> u64 {
        value.weight().into()
    }
}

impl<K, V: Weighed> Lifecycle<K, V> for AskValue {
    type RequestState = ();

    fn is_pinned(&self, _: &K, value: &V) -> bool {
        value.is_pinned()
    }
}

pub(crate) enum AnyCache<K: Hash + Eq + Send + Sync + 'static, V: Weighed> {
    Ours(rainbarrel::Cache<K, V, Hasher>),
    Quick(quick_cache::sync::Cache<K, V, AskValue, Hasher, AskValue>),
    /// The flag says whether maintenance follows each insert.
    #[cfg(not(rainbarrel_lean))]
    Moka(moka::sync::Cache<K, V, Hasher>, bool),
}

/// The chosen entrants that can be an [`AnyCache`]: each of our policies, quick_cache and moka.
pub(crate) fn entrants(options: &Options) -> Vec<Entrant> {
    let mut entrants = Entrant::chosen(options, 0);
    entrants.retain(|entrant| entrant.is_ours() || [QUICK_CACHE, MOKA].contains(&entrant.name));
    entrants
}

/// Adds a [`Setup`] to our builder or moka's, whose methods have the same names.
macro_rules! configure {
    ($builder:expr, $setup:expr) => {{
        let mut builder = $builder.max_capacity($setup.capacity);
        if $setup.weighted_entries.is_some() {
            builder = builder.weigher(|_, value: &V| value.weight());
        }
        if let Some(duration) = $setup.time_to_live {
            builder = builder.time_to_live(duration);
        }
        if let Some(duration) = $setup.time_to_idle {
            builder = builder.time_to_idle(duration);
        }
        builder
    }};
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, V: Weighed> AnyCache<K, V> {
    /// In a cache that is limited by count, every value must weigh 1.
    pub(crate) fn build(entrant: &Entrant, setup: Setup) -> Self {
        let (settings, hasher) = (&entrant.settings, entrant.settings.hasher());
        if entrant.is_ours() {
            let builder = rainbarrel::Cache::builder().eviction_policy(settings.policy);
            return Self::Ours(configure!(builder, setup).build_with_hasher(hasher));
        }
        #[cfg(not(rainbarrel_lean))]
        if entrant.id == "moka" {
            let mut builder = configure!(moka::sync::Cache::builder(), setup);
            if settings.moka_lru {
                builder = builder.eviction_policy(moka::policy::EvictionPolicy::lru());
            }
            return Self::Moka(builder.build_with_hasher(hasher), settings.strict);
        }
        let options = OptionsBuilder::new()
            .shards(settings.shards(4))
            .estimated_items_capacity(setup.weighted_entries.unwrap_or(setup.capacity as usize))
            .weight_capacity(setup.capacity)
            .build()
            .expect("valid options");
        Self::Quick(quick_cache::sync::Cache::with_options(
            options, AskValue, hasher, AskValue,
        ))
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        match self {
            Self::Ours(cache) => cache.get(key),
            Self::Quick(cache) => cache.get(key),
            #[cfg(not(rainbarrel_lean))]
            Self::Moka(cache, _) => cache.get(key),
        }
    }

    /// moka has no pins, and ignores one.
    pub(crate) fn insert(&self, key: K, value: V) {
        match self {
            Self::Ours(cache) if value.is_pinned() => {
                cache.insert_with(key, value, EntryOptions::new().pinned(true));
            }
            Self::Ours(cache) => {
                cache.insert(key, value);
            }
            Self::Quick(cache) => cache.insert(key, value),
            #[cfg(not(rainbarrel_lean))]
            Self::Moka(cache, strict) => {
                cache.insert(key, value);
                if *strict {
                    cache.run_pending_tasks();
                }
            }
        }
    }

    pub(crate) fn remove(&self, key: &K) -> Option<V> {
        match self {
            Self::Ours(cache) => cache.remove(key),
            Self::Quick(cache) => cache.remove(key).map(|(_, value)| value),
            #[cfg(not(rainbarrel_lean))]
            Self::Moka(cache, _) => cache.remove(key),
        }
    }

    pub(crate) fn get_or_load(&self, key: K, load: impl FnOnce() -> V) -> V {
        match self {
            Self::Ours(cache) => cache.get_with(key, load),
            Self::Quick(cache) => {
                let Ok(value) = cache.get_or_insert_with(&key, || Ok::<_, Infallible>(load()));
                value
            }
            #[cfg(not(rainbarrel_lean))]
            Self::Moka(cache, _) => cache.get_with(key, load),
        }
    }

    /// Finishes moka's deferred work. Ours is left as a program that never asks would find it.
    pub(crate) fn settle(&self) {
        #[cfg(not(rainbarrel_lean))]
        if let Self::Moka(cache, _) = self {
            cache.run_pending_tasks();
        }
    }
}
