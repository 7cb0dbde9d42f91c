//! quick_cache, the yardstick: the fastest peer with a good hit ratio.

use std::convert::Infallible;
use std::hash::Hash;
use std::sync::Arc;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, UnitWeighter, Weighter};

use super::deployed::{BYTES, ENTRIES, Loader, Records, TIME_TO_LIVE};
use super::keys::{Numbers, Types};
use super::{Contender, Hasher, Settings};

/// A cache that expects this many entries, and has room for this much weight.
fn build<K: Hash + Eq, V: Clone, W: Weighter<K, V> + Clone>(
    settings: &Settings,
    entries: usize,
    weight: u64,
    weighter: W,
) -> Cache<K, V, W, Hasher> {
    let options = OptionsBuilder::new()
        .shards(settings.shards(32))
        .estimated_items_capacity(entries)
        .weight_capacity(weight)
        .build()
        .expect("valid options");
    let lifecycle = DefaultLifecycle::default();
    Cache::with_options(options, weighter, settings.hasher(), lifecycle)
}

pub(crate) struct Quick<K: Types>(pub(crate) Cache<K::Key, K::Value, UnitWeighter, Hasher>);

impl<K: Types> Contender<K> for Quick<K> {
    fn build(settings: &Settings) -> Self {
        let capacity = settings.capacity;
        Quick(build(settings, capacity, capacity as u64, UnitWeighter))
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        self.0.get(key)
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        self.0.insert(K::key(key), K::value(key));
    }
}

/// For `loader`.
pub(crate) struct ByCount(pub(crate) Cache<u64, u64, UnitWeighter, Hasher>);

impl Loader<Numbers> for ByCount {
    fn build(settings: &Settings) -> Self {
        ByCount(build(settings, ENTRIES, ENTRIES as u64, UnitWeighter))
    }

    #[inline]
    fn get_or_load(&self, key: &u64, load: impl FnOnce() -> u64) -> u64 {
        let Ok(value) = self
            .0
            .get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }
}

/// quick_cache has no expiry, so the value carries its deadline.
#[derive(Clone)]
pub(crate) struct Expiring {
    pub(crate) value: Arc<[u8]>,
    pub(crate) deadline: quanta::Instant,
}

impl Expiring {
    #[inline]
    pub(crate) fn unexpired(self, now: quanta::Instant) -> Arc<[u8]> {
        assert!(now < self.deadline, "no run lasts as long as the TTL");
        self.value
    }
}

#[derive(Clone)]
pub(crate) struct RecordWeighter;

impl Weighter<String, Expiring> for RecordWeighter {
    #[inline]
    fn weight(&self, name: &String, record: &Expiring) -> u64 {
        Records::weight(name, &record.value).into()
    }
}

/// For `resolver`, `quotas` and `flood` alike: quick_cache has no quotas.
pub(crate) struct ByWeight {
    pub(crate) cache: Cache<String, Expiring, RecordWeighter, Hasher>,
    pub(crate) clock: quanta::Clock,
}

impl Loader<Records> for ByWeight {
    fn build(settings: &Settings) -> Self {
        ByWeight {
            cache: build(settings, ENTRIES, BYTES, RecordWeighter),
            clock: quanta::Clock::new(),
        }
    }

    #[inline]
    fn get_or_load(&self, name: &str, load: impl FnOnce() -> Arc<[u8]>) -> Arc<[u8]> {
        let now = self.clock.now();
        let Ok(record) = self.cache.get_or_insert_with(name, || {
            let (value, deadline) = (load(), now + TIME_TO_LIVE);
            Ok::<_, Infallible>(Expiring { value, deadline })
        });
        record.unexpired(now)
    }
}
