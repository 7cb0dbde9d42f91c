//! The near cache's public calls.

use super::load::{Load, Loaded};
use super::local::{Entry, LocalTier};
use super::read::Reader;
use super::settings::Settings;
use super::shared::{self, SharedTier};
use super::stored::Format;
use super::{Error, LoadError, NearCacheBuilder, ServerUrl, Stats};
use crate::{NoAuthority, QuotaCache};
use futures_util::TryFutureExt;
use std::fmt::{self, Debug};
use std::hash::Hash;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

/// A cache in this process that a Valkey or Redis server keeps coherent with those in others.
/// Clones are cheap handles to the same cache, and its connections close with the last.
///
/// The [module](super) lists what is guaranteed. A hit clones the value, so put a large one in
/// an `Arc`. Every call may be cancelled.
///
/// ```
/// use rainbarrel::fleet::NearCache;
/// use std::io;
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
///
/// // With no URL it needs no server.
/// let prices: NearCache<u32> = NearCache::builder(None).connect().await?;
/// assert_eq!(prices.try_get_with("tea", async { io::Result::Ok(3) }).await?, 3);
/// assert_eq!(prices.get("tea").await?, Some(3));
/// prices.invalidate("tea").await?;
/// assert_eq!(prices.get("tea").await?, None);
/// # Ok::<_, Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
pub struct NearCache<V, A = NoAuthority> {
    pub(super) local: Arc<LocalTier<V, A>>,
    pub(super) shared: Option<Arc<SharedTier>>,
    pub(super) format: Arc<Format<V>>,
    pub(super) settings: Arc<Settings>,
}

impl<V> NearCache<V> {
    /// Starts setting up a near cache over the servers at [`url`](ServerUrl), or with `None` over
    /// its local tier alone.
    pub fn builder(url: impl Into<ServerUrl>) -> NearCacheBuilder<V> {
        NearCacheBuilder::new(url.into())
    }
}

impl<V, A> NearCache<V, A>
where
    V: Clone + Send + Sync + 'static,
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
{
    /// The key's value, from the local tier or else from the server. It is `None` if neither has
    /// one, "not found" is cached, another node is still loading it, or the server is down.
    ///
    /// # Errors
    /// If the key is too long.
    #[inline]
    pub async fn get(&self, key: &str) -> Result<Option<V>, Error> {
        self.settings.check_key(key)?;
        // With the `await` in a `match` on this, a hit would be copied through the future's state.
        if let Some(answer) = self.local.get(key, |_| true) {
            return Ok(answer);
        }
        Ok(boxed(|| self.get_from_server(key)).await)
    }

    async fn get_from_server(&self, key: &str) -> Option<V> {
        self.reader()?
            .read(key, self.local.trust.now())
            .await
            .ok()?
    }

    /// [`get`](Self::get) for each key, in order. Those that the local tier lacks are read in one
    /// round trip for every 128, from all primaries at once.
    ///
    /// # Errors
    /// If a key is too long. Nothing is read then.
    pub async fn get_many<K: AsRef<str>>(&self, keys: &[K]) -> Result<Vec<Option<V>>, Error> {
        let keys: Vec<&str> = keys.iter().map(K::as_ref).collect();
        keys.iter()
            .try_for_each(|key| self.settings.check_key(key))?;
        let began = self.local.trust.now();
        let mut values = Vec::with_capacity(keys.len());
        let mut missing = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            let answer = self.local.get(key, |_| true);
            missing.extend(answer.is_none().then_some(index));
            values.push(answer.flatten());
        }
        let Some(reader) = self.reader() else {
            return Ok(values);
        };
        for indices in missing.chunks(shared::MAX_PIPELINE) {
            let keys: Vec<&str> = indices.iter().map(|&index| keys[index]).collect();
            for (&index, value) in indices.iter().zip(reader.read_many(&keys, began).await) {
                values[index] = value;
            }
        }
        Ok(values)
    }

    /// The key's value, which one caller in the whole fleet loads if no tier has it. The others
    /// wait for that. If its loader fails, panics or is cancelled, or its process dies, one of
    /// them takes over.
    ///
    /// While the server is down, one caller in each process loads, and the value is kept for
    /// [`max_staleness`](NearCacheBuilder::max_staleness) at most. A value that is too large or
    /// cannot be encoded is returned but not cached, and raises an alarm.
    ///
    /// # Errors
    /// The loader's error, which is not cached; or if the key is too long.
    ///
    /// # Panics
    /// A loader must not ask for its own key. That panics, or waits until its lease has run out.
    #[inline]
    pub async fn try_get_with<E: Send + Sync + 'static>(
        &self,
        key: &str,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, LoadError<E>> {
        self.settings.check_key(key)?;
        if let Some(Some(value)) = self.local.get(key, Option::is_some) {
            return Ok(value);
        }
        let load = load.map_ok(|value| (Some(value), self.settings.time_to_live));
        let answer = boxed(|| self.load(key, false, load)).await?;
        Ok(answer.expect("this load does not accept \"not found\""))
    }

    /// [`try_get_with`](Self::try_get_with) for a loader that may find nothing. That answer is
    /// cached too, for [`not_found_time_to_live`](NearCacheBuilder::not_found_time_to_live).
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub async fn try_optionally_get_with<E: Send + Sync + 'static>(
        &self,
        key: &str,
        load: impl Future<Output = Result<Option<V>, E>>,
    ) -> Result<Option<V>, LoadError<E>> {
        let load = load.map_ok(|answer| {
            let time_to_live = self.settings.lifetime_of(&answer);
            (answer, time_to_live)
        });
        self.try_get_with_ttl(key, load).await
    }

    /// [`try_optionally_get_with`](Self::try_optionally_get_with) for a loader that says how long
    /// its answer lives. Zero caches nothing, and the server keeps nothing for more than a year.
    ///
    /// # Errors
    /// As for `try_get_with`.
    #[inline]
    pub async fn try_get_with_ttl<E: Send + Sync + 'static>(
        &self,
        key: &str,
        load: impl Future<Output = Result<(Option<V>, Duration), E>>,
    ) -> Result<Option<V>, LoadError<E>> {
        self.settings.check_key(key)?;
        if let Some(answer) = self.local.get(key, |_| true) {
            return Ok(answer);
        }
        boxed(|| self.load(key, true, load)).await
    }

    async fn load<E: Send + Sync + 'static>(
        &self,
        key: &str,
        accepts_not_found: bool,
        loader: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<Option<V>, LoadError<E>> {
        let loader = pin!(loader);
        let load = Load {
            local: &self.local,
            key,
            began: self.local.trust.now(),
            accepts_not_found,
            loader,
        };
        let outcome = match self.reader() {
            Some(reader) => load.with_server(reader).await,
            None => load.without_server().await,
        };
        outcome.map_err(LoadError::Loader)
    }

    /// A value that may be **stale**: one that the other calls no longer return, because the
    /// server is down. It is `None` unless [`serve_stale`](NearCacheBuilder::serve_stale) is set.
    ///
    /// Ask this before a loading call, which replaces the value. Then either serve it, to spare
    /// the source, or keep it in case the loader fails.
    pub fn get_stale(&self, key: &str) -> Option<V> {
        self.settings.check_key(key).ok()?;
        self.shared.as_ref()?.check_route(key).err()?;
        self.local.get_stale(key)
    }

    /// Removes the key on every node, and keeps running loads of it from being stored. Call it
    /// after changing the source of truth.
    ///
    /// # Errors
    /// If the key is too long, too few replicas confirm, or the server does not acknowledge the
    /// delete. In the last case, as when the call is cancelled, the key is removed in this process
    /// and the delete is retried in the background. Other nodes may serve the old value until then.
    pub async fn invalidate(&self, key: &str) -> Result<(), Error> {
        self.settings.check_key(key)?;
        match &self.shared {
            Some(shared) => shared.delete(key).await,
            None => {
                self.local.cache.invalidate(key);
                Ok(())
            }
        }
    }

    /// Replaces the key's value on every node. After a change to the source of truth, prefer
    /// [`invalidate`](Self::invalidate): two inserts can reach the server in the wrong order.
    ///
    /// # Errors
    /// As for `invalidate`, or if the value is too large or cannot be encoded. An insert that
    /// fails is not repeated. The key is invalidated instead, so that the older value goes.
    pub async fn insert(&self, key: &str, value: V) -> Result<(), Error> {
        self.insert_with_ttl(key, value, self.settings.time_to_live)
            .await
    }

    /// [`insert`](Self::insert), with a time to live in place of the cache's own.
    ///
    /// # Errors
    /// As for `insert`.
    pub async fn insert_with_ttl(&self, key: &str, value: V, ttl: Duration) -> Result<(), Error> {
        self.settings.check_key(key)?;
        let Some(shared) = &self.shared else {
            let entry = Entry {
                answer: Some(value),
                generation: self.local.trust.unshared(),
                loaded_at: self.local.trust.now(),
            };
            self.local.cache.insert_with_ttl(key.to_owned(), entry, ttl);
            return Ok(());
        };
        match self.format.encode(Some(&value)) {
            Ok(bytes) => shared.set(key, &bytes, ttl).await,
            Err(error) => {
                // If this fails it is retried, and the first error is the one to act on.
                _ = shared.delete(key).await;
                Err(error)
            }
        }
    }

    /// Catches up with the fleet, in one round trip. Reads that start afterwards see every
    /// invalidation and insert that had succeeded, on any node, before this call. During a
    /// failover that this node has yet to hear of, only `max_staleness` holds.
    ///
    /// # Errors
    /// If the server, or a primary of the cluster, is down.
    pub async fn synchronize(&self) -> Result<(), Error> {
        match &self.shared {
            Some(shared) => shared.synchronize().await,
            None => Ok(()),
        }
    }

    /// Whether there is a trusted connection to every primary. It is false with no URL.
    pub fn is_connected(&self) -> bool {
        self.shared
            .as_ref()
            .is_some_and(|shared| shared.is_connected())
    }

    /// Hits and misses in both tiers, loads, and deletes that wait to be retried.
    pub fn stats(&self) -> Stats {
        let pending = self
            .shared
            .as_ref()
            .map_or(0, |shared| shared.pending_deletes());
        self.local
            .counters
            .snapshot(self.local.cache.stats(), pending as u64)
    }

    /// The local tier, for its size, usage, quotas and maintenance. Do not read or write entries
    /// through it: it also holds those that are no longer trusted.
    pub fn local(&self) -> &QuotaCache<String, Entry<V>, A> {
        &self.local.cache
    }

    fn reader(&self) -> Option<Reader<'_, V, A>> {
        Some(Reader {
            local: &self.local,
            shared: self.shared.as_ref()?,
            format: &self.format,
        })
    }
}

/// Makes a miss's future out of line, so that a hit pays for its size in neither stack nor state.
#[cold]
#[inline(never)]
fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::pin(make())
}

impl<V, A> Clone for NearCache<V, A> {
    fn clone(&self) -> Self {
        Self {
            local: Arc::clone(&self.local),
            shared: self.shared.clone(),
            format: Arc::clone(&self.format),
            settings: Arc::clone(&self.settings),
        }
    }
}

impl<V, A> Debug for NearCache<V, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NearCache")
            .field("local", &self.local.cache)
            .field("has_server", &self.shared.is_some())
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
