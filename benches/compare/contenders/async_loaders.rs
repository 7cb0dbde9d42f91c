//! The async loading calls of rainbarrel and quick_cache, for the deployed workloads.

use std::convert::Infallible;
use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;

use crate::workloads::deployed::{Loader, Records, TIME_TO_LIVE};
use crate::workloads::keys::{Numbers, Types};
use crate::workloads::quick::Expiring;
use crate::workloads::{Settings, ours, quick};

pub(crate) trait AsyncLoader<K: Types>: Send + Sync + 'static {
    fn build(settings: &Settings) -> Self;

    fn get_or_load(
        &self,
        key: &K::Query,
        load: impl Future<Output = K::Value> + Send,
    ) -> impl Future<Output = K::Value> + Send;
}

impl AsyncLoader<Numbers> for ours::ByCount {
    fn build(settings: &Settings) -> Self {
        Loader::build(settings)
    }

    async fn get_or_load(&self, key: &u64, load: impl Future<Output = u64> + Send) -> u64 {
        self.0.get_with_async(*key, load).await
    }
}

impl<A> AsyncLoader<Records> for ours::ByWeight<A>
where
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
    Self: Loader<Records>,
{
    fn build(settings: &Settings) -> Self {
        Loader::build(settings)
    }

    async fn get_or_load(
        &self,
        name: &str,
        load: impl Future<Output = Arc<[u8]>> + Send,
    ) -> Arc<[u8]> {
        self.0.get_with_by_ref_async(name, load).await
    }
}

impl AsyncLoader<Numbers> for quick::ByCount {
    fn build(settings: &Settings) -> Self {
        Loader::build(settings)
    }

    async fn get_or_load(&self, key: &u64, load: impl Future<Output = u64> + Send) -> u64 {
        let load = async { Ok::<_, Infallible>(load.await) };
        let Ok(value) = self.0.get_or_insert_async(key, load).await;
        value
    }
}

impl AsyncLoader<Records> for quick::ByWeight {
    fn build(settings: &Settings) -> Self {
        Loader::build(settings)
    }

    async fn get_or_load(
        &self,
        name: &str,
        load: impl Future<Output = Arc<[u8]>> + Send,
    ) -> Arc<[u8]> {
        let now = self.clock.now();
        let load = async {
            let (value, deadline) = (load.await, now + TIME_TO_LIVE);
            Ok::<_, Infallible>(Expiring { value, deadline })
        };
        let Ok(record) = self.cache.get_or_insert_async(name, load).await;
        record.unexpired(now)
    }
}
