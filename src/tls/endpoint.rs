//! What makes two dialled connections interchangeable.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use rustls::pki_types::ServerName;

use super::{ClientIdentity, Error};

/// A peer to dial at one address. Callers share a connection only if their endpoints agree in
/// address, server name, ALPN list and client identity.
///
/// ```
/// use rainbarrel::tls::Endpoint;
///
/// let plain = Endpoint::new("192.0.2.1:443".parse()?, "example.ch".try_into()?);
/// assert_ne!(plain.clone().with_alpn(["h2"]), plain);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint(Arc<Fields>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Fields {
    address: SocketAddr,
    offer: Offer,
}

/// What a handshake says and checks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Offer {
    pub(super) server_name: ServerName<'static>,
    pub(super) alpn: Vec<Vec<u8>>,
    pub(super) identity: Option<ClientIdentity>,
}

impl Offer {
    fn new(server_name: ServerName<'static>) -> Self {
        Self {
            server_name,
            alpn: Vec::new(),
            identity: None,
        }
    }
}

impl Endpoint {
    /// The server at `address`, whose certificate must be valid for `server_name`.
    pub fn new(address: SocketAddr, server_name: ServerName<'static>) -> Self {
        let offer = Offer::new(server_name);
        Self(Arc::new(Fields { address, offer }))
    }

    /// Offers these application protocols, the preferred one first.
    #[must_use]
    pub fn with_alpn(mut self, protocols: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> Self {
        Arc::make_mut(&mut self.0).offer.alpn = protocols.into_iter().map(Into::into).collect();
        self
    }

    /// Presents this certificate if the server asks for one.
    #[must_use]
    pub fn with_identity(mut self, identity: ClientIdentity) -> Self {
        Arc::make_mut(&mut self.0).offer.identity = Some(identity);
        self
    }

    /// Where to connect.
    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// The name that the server's certificate is checked against.
    pub fn server_name(&self) -> &ServerName<'static> {
        &self.0.offer.server_name
    }

    /// The application protocols on offer.
    pub fn alpn(&self) -> &[Vec<u8>] {
        &self.0.offer.alpn
    }

    /// The client's certificate, if it has one.
    pub fn identity(&self) -> Option<&ClientIdentity> {
        self.0.offer.identity.as_ref()
    }
}

/// A peer to dial by host name. Each dial resolves the name anew, and tries its addresses.
///
/// ```
/// use rainbarrel::tls::HostEndpoint;
///
/// let server = HostEndpoint::new("example.ch", 443)?.with_alpn(["http/1.1"]);
/// assert!(HostEndpoint::new("https://example.ch", 443).is_err());
/// # Ok::<(), rainbarrel::tls::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostEndpoint(Arc<HostFields>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct HostFields {
    /// In lower case, and without brackets.
    host: String,
    port: u16,
    offer: Offer,
}

impl HostEndpoint {
    /// The server at `host`, whose certificate must be valid for that name. As in a URL, the host
    /// may also be an IP address, with or without the brackets of IPv6.
    ///
    /// # Errors
    /// If `host` is neither a DNS name in ASCII nor an IP address.
    pub fn new(host: &str, port: u16) -> Result<Self, Error> {
        let bracketed = host
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'));
        let host = bracketed
            .filter(|address| address.contains(':'))
            .unwrap_or(host)
            .to_ascii_lowercase();
        let name = ServerName::try_from(host.clone()).map_err(|_| {
            Error::Config(
                "a host must be a DNS name in ASCII or an IP address, with no scheme or port",
            )
        })?;
        let offer = Offer::new(name);
        Ok(Self(Arc::new(HostFields { host, port, offer })))
    }

    /// Asks for and checks this name in the handshake, in place of the host's.
    #[must_use]
    pub fn with_server_name(mut self, server_name: ServerName<'static>) -> Self {
        self.offer_mut().server_name = server_name;
        self
    }

    /// As [`Endpoint::with_alpn`].
    #[must_use]
    pub fn with_alpn(mut self, protocols: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> Self {
        self.offer_mut().alpn = protocols.into_iter().map(Into::into).collect();
        self
    }

    /// As [`Endpoint::with_identity`].
    #[must_use]
    pub fn with_identity(mut self, identity: ClientIdentity) -> Self {
        self.offer_mut().identity = Some(identity);
        self
    }

    /// The name that is resolved, in lower case.
    pub fn host(&self) -> &str {
        &self.0.host
    }

    /// The TCP port.
    pub fn port(&self) -> u16 {
        self.0.port
    }

    fn offer_mut(&mut self) -> &mut Offer {
        &mut Arc::make_mut(&mut self.0).offer
    }
}

/// Either kind of endpoint. Where one is asked for, pass an `&Endpoint` or a `&HostEndpoint`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Destination(Kind);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Address(Endpoint),
    Host(HostEndpoint),
}

impl From<&Endpoint> for Destination {
    fn from(endpoint: &Endpoint) -> Self {
        Self(Kind::Address(endpoint.clone()))
    }
}

impl From<&HostEndpoint> for Destination {
    fn from(endpoint: &HostEndpoint) -> Self {
        Self(Kind::Host(endpoint.clone()))
    }
}

impl From<&Destination> for Destination {
    fn from(destination: &Self) -> Self {
        destination.clone()
    }
}

impl Destination {
    pub(super) fn offer(&self) -> &Offer {
        match &self.0 {
            Kind::Address(endpoint) => &endpoint.0.offer,
            Kind::Host(endpoint) => &endpoint.0.offer,
        }
    }

    pub(super) fn location(&self) -> Location<'_> {
        match &self.0 {
            Kind::Address(endpoint) => Location::Address(endpoint.address()),
            Kind::Host(endpoint) => match endpoint.host().parse::<IpAddr>() {
                Ok(ip) => Location::Address((ip, endpoint.port()).into()),
                Err(_) => Location::Name(endpoint.host(), endpoint.port()),
            },
        }
    }

    /// The same peer, at the address that answered.
    pub(super) fn at(&self, address: SocketAddr) -> Endpoint {
        let offer = self.offer().clone();
        Endpoint(Arc::new(Fields { address, offer }))
    }
}

/// Where to connect.
pub(super) enum Location<'a> {
    Address(SocketAddr),
    Name(&'a str, u16),
}

impl fmt::Display for Location<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

/// What the limit for each peer counts by. An accepted connection proves nothing about who listens
/// at its address, so it is never filed where a dialled one is looked for.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Peer {
    Dialled(Destination),
    /// Without the port, since a client has a new one for each connection.
    Accepted(IpAddr),
}
