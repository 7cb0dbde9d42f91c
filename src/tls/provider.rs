//! Which cryptography is used when the caller names none.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

/// The provider installed for the process, or else *ring* if the `tls` feature is on.
pub(super) fn default_provider() -> Option<Arc<CryptoProvider>> {
    CryptoProvider::get_default().cloned().or_else(built_in)
}

#[cfg(feature = "tls")]
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is quick to build"
)]
fn built_in() -> Option<Arc<CryptoProvider>> {
    Some(Arc::new(rustls::crypto::ring::default_provider()))
}

#[cfg(not(feature = "tls"))]
fn built_in() -> Option<Arc<CryptoProvider>> {
    None
}
