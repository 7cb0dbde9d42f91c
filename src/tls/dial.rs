//! Making a verified connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::addresses::{Resolver, connect_any};
use super::backoff::Backoff;
use super::endpoint::{Location, Offer};
use super::{Destination, Endpoint, Error};

/// The list of protocols has a 16-bit length on the wire, and shares it with other extensions.
const MAX_ALPN_BYTES: usize = 16 * 1024;

pub(super) struct Dialer {
    /// `None` in a pool that trusts no root, and so can only accept.
    pub(super) config: Option<ClientConfig>,
    pub(super) resolver: Resolver,
    pub(super) connect_timeout: Duration,
    pub(super) handshake_timeout: Duration,
    pub(super) backoff: Backoff,
}

impl Dialer {
    /// A connection, and the endpoint with the address that answered.
    pub(super) async fn dial(
        &self,
        to: &Destination,
    ) -> Result<(Endpoint, TlsStream<TcpStream>), Error> {
        let config = self.config_for(to.offer())?;
        self.backoff.check(to)?;
        let result = self.connect(to, Arc::new(config)).await;
        match &result {
            Ok(_) => self.backoff.forget(to),
            Err(error) => {
                tracing::debug!(peer = %to.location(), %error, "dial failed");
                self.backoff.record(to, error);
            }
        }
        result
    }

    async fn connect(
        &self,
        to: &Destination,
        config: Arc<ClientConfig>,
    ) -> Result<(Endpoint, TlsStream<TcpStream>), Error> {
        let mut addresses = self.addresses(to.location()).await?;
        let connector = TlsConnector::from(config);
        // A bad certificate at one address says more than a closed port at the next.
        let mut handshake_error = None;
        loop {
            let (address, socket) = match connect_any(&mut addresses, self.connect_timeout).await {
                Ok(connected) => connected,
                Err(error) => return Err(handshake_error.unwrap_or(error)),
            };
            send_without_delay(&socket);
            let handshake = connector.connect(to.offer().server_name.clone(), socket);
            match self.shake_hands(handshake).await {
                Ok(stream) => return Ok((to.at(address), stream)),
                Err(error) => _ = handshake_error.get_or_insert(error),
            }
        }
    }

    async fn addresses(&self, location: Location<'_>) -> Result<Vec<SocketAddr>, Error> {
        match location {
            Location::Address(address) => Ok(vec![address]),
            Location::Name(host, port) => {
                let limit = self.connect_timeout;
                self.resolver.resolve(host, port, limit).await
            }
        }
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
    fn config_for(&self, offer: &Offer) -> Result<ClientConfig, Error> {
        let mut config = self.config.clone().ok_or(Error::Config(
            "the pool has no root certificates to verify a server with",
        ))?;
        let alpn = &offer.alpn;
        if alpn.iter().any(|name| !(1..=255).contains(&name.len())) {
            return Err(Error::Config(
                "an ALPN protocol name must have 1 to 255 bytes",
            ));
        }
        if alpn.iter().map(|name| 1 + name.len()).sum::<usize>() > MAX_ALPN_BYTES {
            return Err(Error::Config("the ALPN list must fit in 16 KiB"));
        }
        if !alpn.is_empty() {
            config.alpn_protocols.clone_from(alpn);
        }
        if let Some(identity) = &offer.identity {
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
