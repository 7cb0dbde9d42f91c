//! The settings of a pool.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};

use super::dial::{Backoff, Dialer};
use super::driver::Timeouts;
use super::provider::default_provider;
use super::{ClientSessions, Endpoint, Error, Pool};
use crate::MonotonicClock;

const NO_PROVIDER: &str = "rustls has no crypto provider: call CryptoProvider::install_default \
    first, or pass one to PoolBuilder::crypto_provider";

/// Makes a [`Pool`]. No setting turns off the verification of certificates.
#[derive(Clone, Debug)]
#[must_use]
pub struct PoolBuilder {
    roots: Arc<RootCertStore>,
    provider: Option<Arc<CryptoProvider>>,
    versions: Vec<&'static SupportedProtocolVersion>,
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
    pub(super) max_age: Option<Duration>,
    pub(super) timeouts: Timeouts,
    pub(super) pinned: HashSet<Endpoint>,
}

impl PoolBuilder {
    pub(super) fn new() -> Self {
        Self {
            roots: Arc::new(RootCertStore::empty()),
            provider: None,
            versions: rustls::DEFAULT_VERSIONS.to_vec(),
            resumption: None,
            connect_timeout: Duration::from_secs(10),
            handshake_timeout: Duration::from_secs(10),
            first_backoff: Duration::from_millis(250),
            longest_backoff: Duration::from_secs(30),
            limits: Limits {
                max_connections: 1024,
                max_per_peer: 32,
                max_age: None,
                timeouts: Timeouts {
                    idle: None,
                    write: Duration::from_secs(30),
                    close: Duration::from_secs(5),
                },
                pinned: HashSet::new(),
            },
        }
    }

    /// The authorities that a server's certificate must chain to. A pool with none can only
    /// accept connections.
    pub fn roots(mut self, roots: impl Into<Arc<RootCertStore>>) -> Self {
        self.roots = roots.into();
        self
    }

    /// The most connections in the pool. Default: 1,024.
    pub fn max_connections(mut self, limit: u64) -> Self {
        self.limits.max_connections = limit;
        self
    }

    /// The most connections to one endpoint, and from one IP address. A further one closes the
    /// oldest. Default: 32.
    pub fn max_per_peer(mut self, limit: u64) -> Self {
        self.limits.max_per_peer = limit;
        self
    }

    /// Closes a connection that has carried no data and not been handed out for this long.
    /// Default: never.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeouts.idle = Some(timeout);
        self
    }

    /// Closes a connection this long after its handshake, however busy it is. Default: never.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.limits.max_age = Some(age);
        self
    }

    /// Never closes this endpoint's connections to make room for another peer's. They count
    /// toward the limit, and the idle timeout and the maximum age apply to them.
    pub fn pin(mut self, endpoint: Endpoint) -> Self {
        self.limits.pinned.insert(endpoint);
        self
    }

    /// How long the TCP connection may take. Default: 10 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// How long the TLS handshake may take, dialled or accepted. Default: 10 s.
    pub fn handshake_timeout(mut self, timeout: Duration) -> Self {
        self.handshake_timeout = timeout;
        self
    }

    /// Closes a connection whose peer has taken none of the waiting data for this long.
    /// Default: 30 s.
    pub fn write_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeouts.write = timeout;
        self
    }

    /// How long a closed connection may go on sending what was queued and receiving replies.
    /// Default: 5 s.
    pub fn close_timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeouts.close = timeout;
        self
    }

    /// After a failed dial, the endpoint is not dialled for `first`. Each further failure doubles
    /// the delay, up to `longest`. A `first` of zero turns this off. Default: 250 ms and 30 s.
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
        self.versions = versions.to_vec();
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
    /// roots but no crypto provider, or the provider supports none of the protocol versions.
    pub fn build(self) -> Result<Pool, Error> {
        self.validate()?;
        let max_connections = self.limits.max_connections;
        let dialer = Dialer {
            config: self.dial_config()?,
            connect_timeout: self.connect_timeout,
            handshake_timeout: self.handshake_timeout,
            backoff: Backoff::new(
                self.first_backoff,
                self.longest_backoff,
                max_connections,
                MonotonicClock::new(),
            ),
        };
        Ok(Pool::new(self.limits, dialer))
    }

    /// `None` for a pool that can only accept.
    fn dial_config(&self) -> Result<Option<ClientConfig>, Error> {
        let can_verify = !self.roots.is_empty();
        let provider = match self.provider.clone().or_else(default_provider) {
            Some(provider) => provider,
            None if can_verify => return Err(Error::Config(NO_PROVIDER)),
            None => return Ok(None),
        };
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&self.versions)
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
