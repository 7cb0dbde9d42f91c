//! rainbarrel itself.

use std::borrow::Borrow;
use std::sync::Arc;
use std::time::Duration;

use rainbarrel::{Cache, CacheBuilder, CoarseClock, NoAuthority, OverCeiling, Quota};

use super::deployed::{BYTES, ENTRIES, Loader, Records, TIME_TO_LIVE, ZONES};
use super::keys::{Numbers, Types};
use super::{Access, Ceilings, Contender, Hasher, Settings, Tally};

fn builder<K: Types>(settings: &Settings) -> CacheBuilder<K::Key, K::Value> {
    let mut builder = Cache::builder()
        .max_capacity(settings.capacity as u64)
        .eviction_policy(settings.policy);
    if let Some(ttl) = settings.time_to_live {
        builder = builder.time_to_live(ttl);
    }
    if settings.unequal_weights {
        builder = builder
            .max_capacity(100 * settings.capacity as u64)
            .weigher(|_, value| (K::touch(value) % 199) as u32 + 1);
    }
    if settings.prompt_drop {
        builder = builder.prompt_drop();
    }
    if settings.coarse_clock {
        let clock = CoarseClock::start(Duration::from_millis(1)).expect("a thread");
        builder = builder.clock(clock);
    }
    builder
}

pub(crate) struct Ours<K: Types> {
    pub(crate) cache: Cache<K::Key, K::Value, Hasher>,
    access: Access,
}

impl<K: Types> Contender<K> for Ours<K> {
    fn build(settings: &Settings) -> Self {
        Ours {
            cache: builder::<K>(settings).build_with_hasher(settings.hasher()),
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

pub(crate) struct WithQuota(Cache<u64, u64, Hasher, u32>);

impl Contender<Numbers> for WithQuota {
    fn build(settings: &Settings) -> Self {
        let Ceilings {
            authorities,
            ceiling,
        } = settings.quota.expect("a quota");
        let builder = builder::<Numbers>(settings)
            .authority(move |key: &u64, _: &u64| (key % authorities) as u32);
        let builder = match ceiling {
            Some(most) => builder.default_quota(Quota::new().ceiling(most, OverCeiling::EvictOwn)),
            None => builder.fair_shares(),
        };
        WithQuota(builder.build_with_hasher(settings.hasher()))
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

/// For `loader`.
pub(crate) struct ByCount(pub(crate) Cache<u64, u64, Hasher>);

impl Loader<Numbers> for ByCount {
    fn build(settings: &Settings) -> Self {
        let builder = Cache::builder().max_capacity(ENTRIES as u64);
        ByCount(builder.build_with_hasher(settings.hasher()))
    }

    #[inline]
    fn get_or_load(&self, key: &u64, load: impl FnOnce() -> u64) -> u64 {
        self.0.get_with(*key, load)
    }
}

/// For `resolver`, and with the zone as the authority `A` for `quotas` and `flood`.
pub(crate) struct ByWeight<A = NoAuthority>(pub(crate) Cache<String, Arc<[u8]>, Hasher, A>);

fn by_weight() -> CacheBuilder<String, Arc<[u8]>> {
    Cache::builder()
        .max_capacity(BYTES)
        .weigher(|name: &String, value: &Arc<[u8]>| Records::weight(name, value))
        .time_to_live(TIME_TO_LIVE)
}

impl Loader<Records> for ByWeight {
    fn build(settings: &Settings) -> Self {
        ByWeight(by_weight().build_with_hasher(settings.hasher()))
    }

    #[inline]
    fn get_or_load(&self, name: &str, load: impl FnOnce() -> Arc<[u8]>) -> Arc<[u8]> {
        self.0.get_with_by_ref(name, load)
    }
}

impl Loader<Records> for ByWeight<u32> {
    fn build(settings: &Settings) -> Self {
        let ceiling = 2 * BYTES / u64::from(ZONES);
        let builder = by_weight()
            .authority(|name: &String, _: &Arc<[u8]>| Records::zone(name))
            .default_quota(Quota::new().ceiling(ceiling, OverCeiling::EvictOwn))
            .fullness_alarm(BYTES / 10 * 9, BYTES / 10);
        ByWeight(builder.build_with_hasher(settings.hasher()))
    }

    #[inline]
    fn get_or_load(&self, name: &str, load: impl FnOnce() -> Arc<[u8]>) -> Arc<[u8]> {
        self.0.get_with_by_ref(name, load)
    }
}
