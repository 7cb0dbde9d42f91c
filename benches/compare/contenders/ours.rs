//! rainbarrel itself.

use std::borrow::Borrow;
use std::time::Duration;

use rainbarrel::{Cache, CacheBuilder, CoarseClock, EvictionPolicy, OverCeiling, Quota};

use super::{Access, Ceilings, Contender, Hasher, Settings, hasher};
use crate::keys::{Numbers, Types};
use crate::workload::Tally;

fn builder<K: Types>(settings: &Settings) -> CacheBuilder<K::Key, K::Value> {
    let mut builder = Cache::builder().max_capacity(settings.capacity as u64);
    if settings.plain_clock {
        builder = builder.eviction_policy(EvictionPolicy::Clock);
    }
    if let Some(ttl) = settings.time_to_live {
        builder = builder.time_to_live(ttl);
    }
    if settings.unequal_weights {
        builder = builder
            .max_capacity(100 * settings.capacity as u64)
            .weigher(|_, value| (K::touch(value) % 199) as u32 + 1);
    }
    if settings.coarse_clock {
        let clock = CoarseClock::start(Duration::from_millis(1)).expect("a thread");
        builder = builder.clock(clock);
    }
    builder
}

pub(super) struct Ours<K: Types> {
    cache: Cache<K::Key, K::Value, Hasher>,
    access: Access,
}

impl<K: Types> Contender<K> for Ours<K> {
    fn build(settings: &Settings) -> Self {
        Ours {
            cache: builder::<K>(settings).build_with_hasher(hasher()),
            access: settings.access,
        }
    }

    #[inline]
    fn get(&self, key: &K::Query) -> Option<K::Value> {
        self.cache.get(key)
    }

    #[inline]
    fn insert(&self, key: &K::Query) {
        self.cache.insert(K::key(key), K::value(key));
    }

    #[inline]
    fn read_batch(&self, keys: &[impl Borrow<K::Query>], tally: &mut Tally) {
        let keys = keys.iter().map(|key| -> &K::Query { key.borrow() });
        let mut count = |found: Option<&K::Value>| {
            tally.read::<K>(found);
        };
        match self.access {
            Access::Get => keys.for_each(|key| count(self.cache.get(key).as_ref())),
            Access::View => {
                let view = self.cache.view();
                keys.for_each(|key| count(view.get(key)));
            }
            Access::Many => self
                .cache
                .get_many(keys)
                .iter()
                .for_each(|found| count(found.as_ref())),
            Access::ViewMany => self.cache.view().get_many(keys).for_each(count),
        }
    }

    fn settle(&self) {
        self.cache.run_pending_tasks();
    }
}

pub(super) struct WithQuota(Cache<u64, u64, Hasher, u32>);

impl Contender<Numbers> for WithQuota {
    fn build(settings: &Settings) -> Self {
        let Ceilings {
            authorities,
            ceiling,
        } = settings.quota.expect("a quota");
        let cache = builder::<Numbers>(settings)
            .authority(move |key: &u64, _: &u64| (key % authorities) as u32)
            .default_quota(Quota::new().ceiling(ceiling, OverCeiling::EvictOwn))
            .build_with_hasher(hasher());
        WithQuota(cache)
    }

    #[inline]
    fn get(&self, key: &u64) -> Option<u64> {
        self.0.get(key)
    }

    #[inline]
    fn insert(&self, key: &u64) {
        self.0.insert(*key, *key);
    }

    fn settle(&self) {
        self.0.run_pending_tasks();
    }
}
