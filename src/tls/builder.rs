//! The settings of a pool.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};

use super::addresses::Resolver;
use super::backoff::Backoff;
use super::dial::Dialer;
use super::driver::Timeouts;
use super::provider::default_provider;
use super::{ClientSessions, Destination, Endpoint, Error, HostEndpoint, Pool};
use crate::MonotonicClock;

const NO_PROVIDER: &str = "rustls has no crypto provider: call CryptoProvider::install_default \
    first, or pass one to PoolBuilder::crypto_provider";

/// Makes a [`Pool`]. Servers are verified against its [`roots`](Self::roots), or as your
/// [`client_config`](Self::client_config) says.
#[derive(Clone, Debug)]
#[must_use]
pub struct PoolBuilder {
    roots: Arc<RootCertStore>,
    provider: Option<Arc<CryptoProvider>>,
    versions: Option<Vec<&'static SupportedProtocolVersion>>,
    client_config: Option<Arc<ClientConfig>>,
    resolver: Resolver,
    resumption: Option<Resumption>,
    connect_timeout: Duration,
    handshake_timeout: Duration,
    first_backoff: Duration,
    longest_backoff: Duration,
    limits: Limits,
}

/// The settings that the pool itself goes on using.
#[derive(Clone, Debug)]
pub(super) struct Limits {
    pub(super) max_connections: u64,
    pub(super) max_per_peer: u64,
    pub(super) max_waiting: u64,
    pub(super) wait_timeout: Duration,
    pub(super) max_age: Option<Duration>,
    pub(super) timeouts: Timeouts,
    pub(super) pinned: HashSet<Destination>,
}

impl PoolBuilder {
    pub(super) fn new() -> Self {
        Self {
            roots: Arc::new(RootCertStore::empty()),
            provider: None,
            versions: None,
            client_config: None,
            resolver: Resolver::system(),
            resumption: None,
            connect_timeout: Duration::from_secs(10),
            handshake_timeout: Duration::from_secs(10),
            first_backoff: Duration::from_millis(250),
            longest_backoff: Duration::from_secs(2),
            limits: Limits {
                max_connections: 1024,
                max_per_peer: 32,
                max_waiting: 1024,
                wait_timeout: Duration::from_secs(30),
                max_age: None,
                timeouts: Timeouts {
                    idle: None,
                    write: Duration::from_secs(30),
                    half_close: Duration::from_secs(30),
                    close: Duration::from_secs(5),
                },
                pinned: HashSet::new(),
            },
        }
    }

    /// The authorities that a server's certificate must chain to. A pool with neither these nor
    /// a [`client_config`](Self::client_config) can only accept connections.
    pub fn roots(mut self, roots: impl Into<Arc<RootCertStore>>) -> Self {
        self.roots = roots.into();
        self
    }

    /// Dials with your own configuration: for the platform's verifier, revocation lists, or
    /// anything else that rustls can do. It takes the place of [`roots`](Self::roots),
    /// [`protocol_versions`](Self::protocol_versions) and
    /// [`crypto_provider`](Self::crypto_provider).
    ///
    /// Its ALPN list and client certificate apply to endpoints that have none of their own, and
    /// its session store unless you set [`resumption`](Self::resumption).
    pub fn client_config(mut self, config: impl Into<Arc<ClientConfig>>) -> Self {
        self.client_config = Some(config.into());
        self
    }

    /// Finds the addresses of a [`HostEndpoint`], given its host and port. Default: the system's
    /// resolver, on tokio's blocking threads.
    pub fn resolver<F>(mut self, resolve: impl Fn(String, u16) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Vec<SocketAddr>>> + Send + 'static,
    {
        self.resolver = Resolver::new(resolve);
        self
    }

    /// The most connections in the pool. Default: 1,024.
    pub fn max_connections(mut self, limit: u64) -> Self {
        self.limits.max_connections = limit;
        self
    }

    /// The most connections to one endpoint, and from one IP address. A further one closes the
    /// oldest that is not in use. Default: 32.
    pub fn max_per_peer(mut self, limit: u64) -> Self {
        self.limits.max_per_peer = limit;
        self
    }

    /// The most callers who wait for one endpoint while every connection is in use. A further one
    /// fails with [`Error::Busy`]. Default: 1,024.
    pub fn max_waiting(mut self, limit: u64) -> Self {
        self.limits.max_waiting = limit;
        self
    }

    /// How long a caller waits while every connection is in use. The time of its dial does not
    /// count. Default: 30 s.
    pub fn wait_timeout(mut self, timeout: Duration) -> Self {
        self.limits.wait_timeout = timeout;
        self
    }

    /// Closes a connection that has not been in use, carried data or been handed out for this long.
    /// Default: never.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeouts.idle = Some(timeout);
        self
    }

    /// Closes a connection this long after its handshake: a shared one however busy it is, and one
    /// that is checked out when it is released. Default: never.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.limits.max_age = Some(age);
        self
    }

    /// Never closes this endpoint's connections to make room for another peer's. They count
    /// toward the limit, and the idle timeout and the maximum age apply to them.
    pub fn pin(mut self, endpoint: Endpoint) -> Self {
        self.limits.pinned.insert((&endpoint).into());
        self
    }

    /// As [`pin`](Self::pin), by host name.
    pub fn pin_host(mut self, endpoint: HostEndpoint) -> Self {
        self.limits.pinned.insert((&endpoint).into());
        self
    }

    /// How long resolving a name may take, and the TCP connection to each address. Default: 10 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// How long the TLS handshake may take, dialled or accepted. Default: 10 s.
    pub fn handshake_timeout(mut self, timeout: Duration) -> Self {
        self.handshake_timeout = timeout;
        self
    }

    /// Closes a shared connection whose peer has taken none of the waiting data for this long.
    /// Default: 30 s.
    pub fn write_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeouts.write = timeout;
        self
    }

    /// Closes an accepted connection whose client has half-closed it, once nothing has been sent
    /// for this long. Default: 30 s.
    pub fn half_close_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeouts.half_close = timeout;
        self
    }

    /// How long a closed connection may go on sending what was queued and receiving replies.
    /// Default: 5 s.
    pub fn close_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeouts.close = timeout;
        self
    }

    /// After a failed dial, the endpoint is not dialled for `first`. Each further failure doubles
    /// the delay, up to `longest`. A `first` of zero turns this off. Default: 250 ms and 2 s.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        (self.first_backoff, self.longest_backoff) = (first, longest);
        self
    }

    /// How dials resume sessions. Default: a [`ClientSessions`] for as many servers as the pool
    /// has connections, which keeps a session for a day.
    pub fn resumption(mut self, resumption: Resumption) -> Self {
        self.resumption = Some(resumption);
        self
    }

    /// The versions that dials offer. Default: TLS 1.3 and 1.2.
    pub fn protocol_versions(mut self, versions: &[&'static SupportedProtocolVersion]) -> Self {
        self.versions = Some(versions.to_vec());
        self
    }

    /// The cryptography that dials use. Default: the provider installed for the process, or else,
    /// with the `tls` feature, *ring*, which has no post-quantum key exchange.
    pub fn crypto_provider(mut self, provider: Arc<CryptoProvider>) -> Self {
        self.provider = Some(provider);
        self
    }

    /// Makes the pool. This needs no runtime and starts nothing.
    ///
    /// # Errors
    /// If a limit or a timeout is zero, the back-off's delays are in the wrong order, there are
    /// roots but no crypto provider, the provider supports none of the protocol versions, or a
    /// `client_config` is given beside a setting that it replaces.
    pub fn build(self) -> Result<Pool, Error> {
        self.validate()?;
        let max_connections = self.limits.max_connections;
        let dialer = Dialer {
            config: self.dial_config()?,
            resolver: self.resolver,
            connect_timeout: self.connect_timeout,
            handshake_timeout: self.handshake_timeout,
            backoff: Backoff::new(
                self.first_backoff,
                self.longest_backoff,
                max_connections,
                MonotonicClock::new(),
            ),
        };
        Ok(Pool::new(&self.limits, dialer))
    }

    /// `None` for a pool that can only accept.
    fn dial_config(&self) -> Result<Option<ClientConfig>, Error> {
        if let Some(config) = &self.client_config {
            let mut config = ClientConfig::clone(config);
            config.resumption = self.resumption.clone().unwrap_or(config.resumption);
            return Ok(Some(config));
        }
        let can_verify = !self.roots.is_empty();
        let provider = match self.provider.clone().or_else(default_provider) {
            Some(provider) => provider,
            None if can_verify => return Err(Error::Config(NO_PROVIDER)),
            None => return Ok(None),
        };
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(self.versions.as_deref().unwrap_or(rustls::DEFAULT_VERSIONS))
            .map_err(Error::Tls)?
            .with_root_certificates(Arc::clone(&self.roots))
            .with_no_client_auth();
        config.resumption = self
            .resumption
            .clone()
            .unwrap_or_else(|| Resumption::store(ClientSessions::new(self.limits.max_connections)));
        Ok(can_verify.then_some(config))
    }

    fn validate(&self) -> Result<(), Error> {
        let limits = &self.limits;
        let problems = [
            (
                limits.max_connections == 0,
                "max_connections must be at least 1",
            ),
            (limits.max_per_peer == 0, "max_per_peer must be at least 1"),
            (
                limits.max_age == Some(Duration::ZERO),
                "max_age must not be zero",
            ),
            (
                limits.timeouts.idle == Some(Duration::ZERO),
                "idle_timeout must not be zero",
            ),
            (
                limits.timeouts.write.is_zero(),
                "write_timeout must not be zero",
            ),
            (
                limits.wait_timeout.is_zero(),
                "wait_timeout must not be zero",
            ),
            (
                self.client_config.is_some()
                    && (!self.roots.is_empty()
                        || self.versions.is_some()
                        || self.provider.is_some()),
                "client_config replaces roots, protocol_versions and crypto_provider; set those in it",
            ),
            (
                self.connect_timeout.is_zero(),
                "connect_timeout must not be zero",
            ),
            (
                self.handshake_timeout.is_zero(),
                "handshake_timeout must not be zero",
            ),
            (
                self.first_backoff > self.longest_backoff,
                "the first backoff must not exceed the longest",
            ),
        ];
        match problems.into_iter().find(|&(found, _)| found) {
            Some((_, problem)) => Err(Error::Config(problem)),
            None => Ok(()),
        }
    }
}
