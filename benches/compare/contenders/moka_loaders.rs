//! moka, set up for the deployed workloads. It has no quotas.

use std::sync::Arc;

use moka::sync::SegmentedCache;

use super::async_loaders::AsyncLoader;
use crate::workloads::deployed::{BYTES, ENTRIES, Loader, Records, TIME_TO_LIVE};
use crate::workloads::keys::Numbers;
use crate::workloads::{Hasher, Settings};

/// The same settings for moka's two builders, which share no trait.
macro_rules! build {
    (by count, $builder:expr, $settings:expr) => {
        ($builder.initial_capacity(ENTRIES))
            .max_capacity(ENTRIES as u64)
            .build_with_hasher($settings.hasher())
    };
    (by weight, $builder:expr, $settings:expr) => {
        ($builder.initial_capacity(ENTRIES))
            .max_capacity(BYTES)
            .weigher(|name: &String, value: &Arc<[u8]>| Records::weight(name, value))
            .time_to_live(TIME_TO_LIVE)
            .build_with_hasher($settings.hasher())
    };
}

pub(crate) struct ByCount(SegmentedCache<u64, u64, Hasher>);

impl Loader<Numbers> for ByCount {
    fn build(settings: &Settings) -> Self {
        ByCount(build!(by count, SegmentedCache::builder(settings.shards(4)), settings))
    }

    #[inline]
    fn get_or_load(&self, key: &u64, load: impl FnOnce() -> u64) -> u64 {
        self.0.get_with(*key, load)
    }
}

pub(crate) struct ByWeight(SegmentedCache<String, Arc<[u8]>, Hasher>);

impl Loader<Records> for ByWeight {
    fn build(settings: &Settings) -> Self {
        ByWeight(build!(by weight, SegmentedCache::builder(settings.shards(4)), settings))
    }

    #[inline]
    fn get_or_load(&self, name: &str, load: impl FnOnce() -> Arc<[u8]>) -> Arc<[u8]> {
        self.0.get_with_by_ref(name, load)
    }
}

pub(crate) struct AsyncByCount(moka::future::Cache<u64, u64, Hasher>);

impl AsyncLoader<Numbers> for AsyncByCount {
    fn build(settings: &Settings) -> Self {
        AsyncByCount(build!(by count, moka::future::Cache::builder(), settings))
    }

    async fn get_or_load(&self, key: &u64, load: impl Future<Output = u64> + Send) -> u64 {
        self.0.get_with(*key, load).await
    }
}

pub(crate) struct AsyncByWeight(moka::future::Cache<String, Arc<[u8]>, Hasher>);

impl AsyncLoader<Records> for AsyncByWeight {
    fn build(settings: &Settings) -> Self {
        AsyncByWeight(build!(by weight, moka::future::Cache::builder(), settings))
    }

    async fn get_or_load(
        &self,
        name: &str,
        load: impl Future<Output = Arc<[u8]>> + Send,
    ) -> Arc<[u8]> {
        self.0.get_with_by_ref(name, load).await
    }
}
