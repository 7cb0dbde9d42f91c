//! Making a verified connection, and not trying too often.

use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{Endpoint, Error};
use crate::{Cache, Clock, EntryOptions, EvictionPolicy, Op, Timestamp};

/// The list of protocols has a 16-bit length on the wire, and shares it with other extensions.
const MAX_ALPN_BYTES: usize = 16 * 1024;

/// How long a failure still doubles the next delay, beyond the longest delay. It leaves time for
/// a slow dial to fail.
const FAILURE_MEMORY: Duration = Duration::from_secs(60);

pub(super) struct Dialer {
    /// `None` in a pool that trusts no root, and so can only accept.
    pub(super) config: Option<ClientConfig>,
    pub(super) connect_timeout: Duration,
    pub(super) handshake_timeout: Duration,
    pub(super) backoff: Backoff,
}

impl Dialer {
    pub(super) async fn dial(&self, endpoint: &Endpoint) -> Result<TlsStream<TcpStream>, Error> {
        let config = self.config_for(endpoint)?;
        self.backoff.check(endpoint)?;
        let result = self.connect(endpoint, config).await;
        match &result {
            Ok(_) => self.backoff.forget(endpoint),
            Err(error) => {
                tracing::debug!(peer = %endpoint.address(), %error, "dial failed");
                self.backoff.record(endpoint, error);
            }
        }
        result
    }

    async fn connect(
        &self,
        endpoint: &Endpoint,
        config: ClientConfig,
    ) -> Result<TlsStream<TcpStream>, Error> {
        let socket = timeout(self.connect_timeout, TcpStream::connect(endpoint.address()))
            .await
            .map_err(|_| Error::ConnectTimeout)?
            .map_err(|error| Error::Connect(Arc::new(error)))?;
        send_without_delay(&socket);
        let handshake =
            TlsConnector::from(Arc::new(config)).connect(endpoint.server_name().clone(), socket);
        self.shake_hands(handshake).await
    }

    pub(super) async fn shake_hands<S>(
        &self,
        handshake: impl Future<Output = std::io::Result<S>>,
    ) -> Result<S, Error> {
        timeout(self.handshake_timeout, handshake)
            .await
            .map_err(|_| Error::HandshakeTimeout)?
            .map_err(Error::from_handshake)
    }

    /// The clone shares the verifier and the session store, which is what lets it resume.
    fn config_for(&self, endpoint: &Endpoint) -> Result<ClientConfig, Error> {
        let mut config = self.config.clone().ok_or(Error::Config(
            "the pool has no root certificates to verify a server with",
        ))?;
        let alpn = endpoint.alpn();
        if alpn.iter().any(|name| !(1..=255).contains(&name.len())) {
            return Err(Error::Config(
                "an ALPN protocol name must have 1 to 255 bytes",
            ));
        }
        if alpn.iter().map(|name| 1 + name.len()).sum::<usize>() > MAX_ALPN_BYTES {
            return Err(Error::Config("the ALPN list must fit in 16 KiB"));
        }
        config.alpn_protocols = alpn.to_vec();
        if let Some(identity) = endpoint.identity() {
            config.client_auth_cert_resolver = identity.resolver();
        }
        Ok(config)
    }
}

/// Messages are written whole, so Nagle's algorithm would only delay them. If the socket is
/// already broken, its first use says so.
pub(super) fn send_without_delay(socket: &TcpStream) {
    let _ = socket.set_nodelay(true);
}

/// The endpoints whose last dial failed.
pub(super) struct Backoff {
    failures: Cache<Endpoint, Failure>,
    first: Duration,
    longest: Duration,
}

#[derive(Clone)]
struct Failure {
    error: Arc<Error>,
    delay: Duration,
    retry_at: Timestamp,
}

impl Backoff {
    pub(super) fn new(
        first: Duration,
        longest: Duration,
        max_endpoints: u64,
        clock: impl Clock,
    ) -> Self {
        let failures = Cache::builder()
            .name("tls-failed-dials")
            .max_capacity(max_endpoints)
            .clock(clock)
            .eviction_policy(EvictionPolicy::Clock)
            .build();
        Self {
            failures,
            first,
            longest,
        }
    }

    fn check(&self, endpoint: &Endpoint) -> Result<(), Error> {
        let Some(failure) = self.failures.get(endpoint) else {
            return Ok(());
        };
        match failure
            .retry_at
            .saturating_duration_since(self.failures.now())
        {
            Duration::ZERO => Ok(()),
            retry_in => Err(Error::BackingOff {
                retry_in,
                last: failure.error,
            }),
        }
    }

    pub(super) fn record(&self, endpoint: &Endpoint, error: &Error) {
        if self.first.is_zero() {
            return;
        }
        let now = self.failures.now();
        self.failures.compute(endpoint.clone(), |earlier| {
            let delay = match earlier.map(|entry| entry.value()) {
                // Dials that ran side by side count as one failure.
                Some(failure) if now < failure.retry_at => return Op::Keep,
                Some(failure) => failure.delay.saturating_mul(2).min(self.longest),
                None => self.first,
            };
            let retry_at = now + delay;
            let failure = Failure {
                error: Arc::new(error.clone()),
                delay,
                retry_at,
            };
            Op::PutWith(
                failure,
                EntryOptions::new().deadline(retry_at + self.longest + FAILURE_MEMORY),
            )
        });
    }

    pub(super) fn forget(&self, endpoint: &Endpoint) {
        self.failures.invalidate(endpoint);
    }
}

#[cfg(all(test, not(rainbarrel_loom)))]
mod tests {
    use super::*;
    use crate::ManualClock;

    const SECOND: Duration = Duration::from_secs(1);

    fn endpoint(port: u16) -> Endpoint {
        Endpoint::new(
            ([127, 0, 0, 1], port).into(),
            "example.test".try_into().unwrap(),
        )
    }

    fn delay_after_failure(backoff: &Backoff) -> Duration {
        backoff.record(&endpoint(1), &Error::ConnectTimeout);
        match backoff.check(&endpoint(1)) {
            Err(Error::BackingOff { retry_in, .. }) => retry_in,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn the_delay_doubles_up_to_the_longest_and_starts_over() {
        let clock = ManualClock::new();
        let backoff = Backoff::new(SECOND, 5 * SECOND, 10, clock.clone());
        for seconds in [1, 2, 4, 5, 5] {
            assert_eq!(delay_after_failure(&backoff), seconds * SECOND);
            assert_eq!(
                delay_after_failure(&backoff),
                seconds * SECOND,
                "a dial that ran alongside"
            );
            clock.advance(seconds * SECOND);
            assert!(backoff.check(&endpoint(1)).is_ok());
        }
        clock.advance(5 * SECOND + FAILURE_MEMORY);
        assert_eq!(delay_after_failure(&backoff), SECOND);
    }

    #[test]
    fn failures_are_bounded() {
        let backoff = Backoff::new(SECOND, SECOND, 10, ManualClock::new());
        (0..1000).for_each(|port| backoff.record(&endpoint(port), &Error::ConnectTimeout));
        assert_eq!(backoff.failures.entry_count(), 10);
    }
}
