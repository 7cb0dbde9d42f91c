//! quick_cache, the yardstick: the fastest peer with a good hit ratio.

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, UnitWeighter};

use super::{Contender, Hasher, Settings, hasher};
use crate::keys::Types;

pub(super) struct Quick<K: Types>(Cache<K::Key, K::Value, UnitWeighter, Hasher>);

impl<K: Types> Contender<K> for Quick<K> {
    fn build(settings: &Settings) -> Self {
        let options = OptionsBuilder::new()
            .shards(settings.shards(32))
            .estimated_items_capacity(settings.capacity)
            .weight_capacity(settings.capacity as u64)
            .build()
            .expect("valid options");
        Quick(Cache::with_options(
            options,
            UnitWeighter,
            hasher(),
            DefaultLifecycle::default(),
        ))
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
