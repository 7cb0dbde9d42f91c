//! A client's certificate.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rustls::client::ResolvesClientCert;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::provider::default_provider;

const NO_PROVIDER: &str = "rustls has no crypto provider: call CryptoProvider::install_default \
    first, or make the identity from a CertifiedKey";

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
