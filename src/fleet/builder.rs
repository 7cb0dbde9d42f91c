//! Setting up a near cache.

use super::alarm::{AlarmCallback, Alarms};
use super::local::{Entry, LocalTier};
use super::settings::Settings;
use super::shared::{self, Access, SharedTier};
use super::stats::Counters;
use super::stored::Format;
use super::trust::Trust;
use super::url::Credentials;
use super::{Alarm, Cbor, Codec, Error, NearCache, ServerUrl};
use crate::{CacheBuilder, MonotonicClock, NoAuthority};
use std::fmt::{self, Debug};
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

/// Sets up a [`NearCache`].
#[must_use]
pub struct NearCacheBuilder<V, A = NoAuthority, C = Cbor> {
    local: CacheBuilder<String, Entry<V>, A>,
    codec: C,
    general: General,
}

/// What does not depend on the builder's type parameters.
struct General {
    url: ServerUrl,
    access: Access,
    settings: Settings,
    on_alarm: Option<AlarmCallback>,
}

impl<V> NearCacheBuilder<V> {
    pub(super) fn new(url: ServerUrl) -> Self {
        Self {
            local: CacheBuilder::default().max_capacity(10_000),
            codec: Cbor,
            general: General {
                url,
                access: Access::default(),
                settings: Settings::default(),
                on_alarm: None,
            },
        }
    }
}

impl<V, A, C> NearCacheBuilder<V, A, C> {
    /// Goes before each key on the server. Of the caches that share a server, none should have a
    /// prefix that begins another's. Default: none.
    pub fn prefix(mut self, prefix: &str) -> Self {
        self.general.settings.prefix = prefix.to_owned();
        self
    }

    /// Limits the local tier's entries, or their weight if it has a weigher. Default: 10,000.
    pub fn max_capacity(mut self, max_capacity: u64) -> Self {
        self.local = self.local.max_capacity(max_capacity);
        self
    }

    /// Sets up the local tier like any other cache: its weigher, quotas, alarms, listener and so
    /// on. Only its `time_to_live` and `expire_after` have no effect, nor has its `clock` if there
    /// is a URL.
    ///
    /// The listener also runs on the task that reads from the server, and a slow one delays that.
    ///
    /// ```
    /// use rainbarrel::fleet::{Entry, NearCache};
    /// use rainbarrel::{OverCeiling, Quota};
    ///
    /// let pages = NearCache::<String>::builder(None).max_capacity(64 << 20).local(|tier| {
    ///     tier.weigher(|key, entry| (64 + key.len() + entry.value().map_or(0, String::len)) as u32)
    ///         .authority(|key, _| key.split('/').next().unwrap_or("").to_owned())
    ///         .default_quota(Quota::new().ceiling(8 << 20, OverCeiling::EvictOwn))
    /// });
    /// ```
    pub fn local<B>(
        self,
        set_up: impl FnOnce(CacheBuilder<String, Entry<V>, A>) -> CacheBuilder<String, Entry<V>, B>,
    ) -> NearCacheBuilder<V, B, C> {
        NearCacheBuilder {
            local: set_up(self.local),
            codec: self.codec,
            general: self.general,
        }
    }

    /// How values are encoded on the server. Default: serde, in [`Cbor`].
    pub fn codec<D: Codec<V>>(self, codec: D) -> NearCacheBuilder<V, A, D> {
        NearCacheBuilder {
            local: self.local,
            codec,
            general: self.general,
        }
    }

    /// Is stored with each value, and a value with another version is a miss. Change it when old
    /// values would decode but mean something else. Default: 0.
    pub fn value_version(mut self, version: u32) -> Self {
        self.general.settings.value_version = version;
        self
    }

    /// How long a value lives in both tiers, unless its loader or insert says otherwise. This is
    /// also the longest that a value can outlive an invalidation that was lost. Default: 5 minutes.
    pub fn time_to_live(mut self, duration: Duration) -> Self {
        self.general.settings.time_to_live = duration;
        self
    }

    /// How long "not found" is cached. Default: 30 seconds, or `time_to_live` if that is shorter.
    pub fn not_found_time_to_live(mut self, duration: Duration) -> Self {
        self.general.settings.not_found_time_to_live = Some(duration);
        self
    }

    /// How long after an invalidation a node may still serve the old value, if it is cut off from
    /// the server. Default: 1 second.
    ///
    /// A heartbeat is sent every third of this. If the server or this process pauses for the other
    /// two thirds, the local tier is dropped.
    pub fn max_staleness(mut self, bound: Duration) -> Self {
        self.general.settings.max_staleness = bound;
        self
    }

    /// While the server is down, keeps values for [`NearCache::get_stale`] until they may be
    /// `window` staler than `max_staleness` allows. No other call returns them. Default: zero.
    pub fn serve_stale(mut self, window: Duration) -> Self {
        self.general.settings.stale_window = window;
        self
    }

    /// How long connecting, a heartbeat, or waiting for replicas may take. A call waits for a
    /// silent server for twice this, or for `max_staleness` if that is shorter. Default: 2 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.general.settings.timeout = timeout;
        self
    }

    /// How long others wait for a loader whose process has died. A running loader's lease is
    /// renewed every third of this. Default: 3 seconds.
    pub fn lease_time(mut self, duration: Duration) -> Self {
        self.general.settings.lease_time = duration;
        self
    }

    /// Stops renewing the lease of a loader that has run for this long, so that one that hangs does
    /// not hold up the fleet. It is not cancelled. Default: 1 minute.
    pub fn max_load_time(mut self, duration: Duration) -> Self {
        self.general.settings.max_load_time = duration;
        self
    }

    /// Refuses longer keys, in bytes and without the prefix. Default: 1,024.
    pub fn max_key_size(mut self, bytes: usize) -> Self {
        self.general.settings.max_key_size = bytes;
        self
    }

    /// Neither sends nor decodes values whose encoding is longer, in bytes. With no URL nothing is
    /// encoded. Default: 1 MiB.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.general.settings.max_value_size = bytes;
        self
    }

    /// Bounds the number of keys whose delete waits to be retried. Default: 65,536.
    pub fn max_pending_deletes(mut self, keys: usize) -> Self {
        self.general.settings.max_pending_deletes = keys;
        self
    }

    /// Makes `invalidate` and `insert` wait until this many replicas have dropped the old value,
    /// so that promoting one of them does not bring it back. Default: 0.
    pub fn wait_for_replicas(mut self, count: u32) -> Self {
        self.general.settings.replicas = count;
        self
    }

    /// Logs in with these, in place of the URL's. For a password alone, the user is `default`.
    pub fn credentials(mut self, user: &str, password: &str) -> Self {
        self.general.access.credentials = Some(Credentials::new(user, password));
        self
    }

    /// Logs in to the sentinels with these. Default: they need no login.
    pub fn sentinel_credentials(mut self, user: &str, password: &str) -> Self {
        self.general.access.sentinel_credentials = Some(Credentials::new(user, password));
        self
    }

    /// The roots, client certificate and cryptography for a `rediss://` URL. Default: the system's
    /// roots, and the provider that is installed for the process, or else *ring* if the `tls`
    /// feature is on.
    pub fn tls_config(mut self, config: impl Into<Arc<rustls::ClientConfig>>) -> Self {
        self.general.access.tls_config = Some(config.into());
        self
    }

    /// The name that certificates must have, for when sentinels or a cluster give IP addresses.
    /// Default: each server's host.
    pub fn tls_server_name(mut self, name: &str) -> Self {
        self.general.access.tls_server_name = Some(name.to_owned());
        self
    }

    /// Hears each alarm begin and end, on a background task. Alarms also go to `tracing`, with or
    /// without this. A panic in it is caught and logged.
    pub fn on_alarm(mut self, callback: impl Fn(&Alarm) + Send + Sync + 'static) -> Self {
        self.general.on_alarm = Some(Box::new(callback));
        self
    }
}

impl<V, A, C> NearCacheBuilder<V, A, C>
where
    V: Clone + Send + Sync + 'static,
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
    C: Codec<V>,
{
    /// Builds the cache, and waits for its first attempt to reach the server. A server that is
    /// down is no error: the cache starts without it, raises an alarm and keeps trying.
    ///
    /// With a URL, this starts tasks on the current tokio runtime, which needs I/O and timers.
    ///
    /// # Errors
    /// If the URL or a setting is wrong, or the server answers but cannot be used: see
    /// [`Error::Unusable`] and [`Error::TrackingDenied`].
    pub async fn connect(self) -> Result<NearCache<V, A>, Error> {
        let General {
            url,
            access,
            settings,
            on_alarm,
        } = self.general;
        settings.validate()?;
        let (settings, servers) = (Arc::new(settings), url.parse()?);
        let trust = Arc::new(Trust::new(
            servers.as_ref().map_or(0, shared::max_links),
            &settings,
        ));
        let tier = match servers {
            // A hit reads the time once, for its deadline and for `trust`.
            Some(_) => self.local.clock(MonotonicClock::new()),
            None => self.local,
        };
        let local = Arc::new(LocalTier {
            cache: tier.try_build().map_err(Error::config)?,
            trust: Arc::clone(&trust),
            counters: Counters::default(),
        });
        let mut shared = None;
        if let Some(servers) = servers {
            let alarms = Alarms::new(&settings.prefix, on_alarm);
            let tier = Arc::downgrade(&local);
            shared = Some(
                SharedTier::start(servers, access, Arc::clone(&settings), trust, tier, alarms)
                    .await?,
            );
        }
        Ok(NearCache {
            local,
            shared,
            format: Arc::new(Format::new(self.codec, &settings)),
            settings,
        })
    }
}

impl<V, A, C> Debug for NearCacheBuilder<V, A, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NearCacheBuilder")
            .field("local", &self.local)
            .field("settings", &self.general.settings)
            .finish_non_exhaustive()
    }
}
