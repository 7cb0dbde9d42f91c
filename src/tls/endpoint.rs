//! What makes two dialled connections interchangeable.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::client::ResolvesClientCert;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::provider::default_provider;

const NO_PROVIDER: &str = "rustls has no crypto provider: call CryptoProvider::install_default \
    first, or make the identity from a CertifiedKey";

/// A peer to dial. Callers share a connection only if their endpoints agree in address, server
/// name, ALPN list and client identity.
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
    server_name: ServerName<'static>,
    alpn: Vec<Vec<u8>>,
    identity: Option<ClientIdentity>,
}

impl Endpoint {
    /// The server at `address`, whose certificate must be valid for `server_name`.
    pub fn new(address: SocketAddr, server_name: ServerName<'static>) -> Self {
        Self(Arc::new(Fields {
            address,
            server_name,
            alpn: Vec::new(),
            identity: None,
        }))
    }

    /// Offers these application protocols, the preferred one first.
    #[must_use]
    pub fn with_alpn(mut self, protocols: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> Self {
        Arc::make_mut(&mut self.0).alpn = protocols.into_iter().map(Into::into).collect();
        self
    }

    /// Presents this certificate if the server asks for one.
    #[must_use]
    pub fn with_identity(mut self, identity: ClientIdentity) -> Self {
        Arc::make_mut(&mut self.0).identity = Some(identity);
        self
    }

    /// Where to connect.
    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// The name that the server's certificate is checked against.
    pub fn server_name(&self) -> &ServerName<'static> {
        &self.0.server_name
    }

    /// The application protocols on offer.
    pub fn alpn(&self) -> &[Vec<u8>] {
        &self.0.alpn
    }

    /// The client's certificate, if it has one.
    pub fn identity(&self) -> Option<&ClientIdentity> {
        self.0.identity.as_ref()
    }
}

/// A client certificate with its key. Two are equal if their certificate chains are.
///
/// Make one and clone it: rustls resumes a session only for the value that began it.
#[derive(Clone)]
pub struct ClientIdentity {
    key: Arc<CertifiedKey>,
    resolver: Arc<SingleCertAndKey>,
}

impl ClientIdentity {
    /// Loads a chain, the client's own certificate first, and its private key.
    ///
    /// # Errors
    /// If the chain is empty, the key is unreadable or belongs to another certificate, or there
    /// is no default crypto provider to load it with.
    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Result<Self, rustls::Error> {
        let provider =
            default_provider().ok_or_else(|| rustls::Error::General(NO_PROVIDER.to_owned()))?;
        CertifiedKey::from_der(chain, key, &provider).map(Self::from)
    }

    pub(super) fn resolver(&self) -> Arc<dyn ResolvesClientCert> {
        self.resolver.clone()
    }
}

/// For a key that another provider or a hardware module holds.
impl From<CertifiedKey> for ClientIdentity {
    fn from(key: CertifiedKey) -> Self {
        let key = Arc::new(key);
        Self {
            resolver: Arc::new(Arc::clone(&key).into()),
            key,
        }
    }
}

impl PartialEq for ClientIdentity {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.key, &other.key) || self.key.cert == other.key.cert
    }
}

impl Eq for ClientIdentity {}

impl Hash for ClientIdentity {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.cert.first().map(AsRef::<[u8]>::as_ref).hash(state);
    }
}

impl fmt::Debug for ClientIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientIdentity").finish_non_exhaustive()
    }
}
