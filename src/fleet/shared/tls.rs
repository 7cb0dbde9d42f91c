//! TLS to the servers. No setting here turns off the verification of certificates.

use crate::fleet::Error;
use crate::fleet::url::Address;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use std::sync::Arc;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

pub(super) struct Tls {
    connector: TlsConnector,
    server_name: Option<ServerName<'static>>,
}

impl Tls {
    pub(super) fn new(
        config: Option<Arc<ClientConfig>>,
        server_name: Option<String>,
    ) -> Result<Self, Error> {
        let server_name = server_name.map(ServerName::try_from).transpose();
        Ok(Self {
            server_name: server_name
                .map_err(|_| Error::config("tls_server_name is not a host name"))?,
            connector: config.map_or_else(default_config, Ok)?.into(),
        })
    }

    pub(super) async fn connect(
        &self,
        address: &Address,
        stream: TcpStream,
    ) -> Result<TlsStream<TcpStream>, Error> {
        let name = self
            .server_name
            .clone()
            .map_or_else(|| address.host.to_string().try_into(), Ok);
        let name =
            name.map_err(|_| Error::unusable(address, "no certificate can have that name"))?;
        let connected = self.connector.connect(name, stream).await;
        connected.map_err(|error| match error.downcast::<rustls::Error>() {
            Ok(error) => Error::unusable(address, format_args!("TLS failed: {error}")),
            Err(error) => Error::unavailable(
                address,
                format_args!("the TLS handshake was cut off: {error}"),
            ),
        })
    }
}

fn default_config() -> Result<Arc<ClientConfig>, Error> {
    let provider = CryptoProvider::get_default().cloned();
    #[cfg(feature = "tls")]
    #[allow(deprecated, reason = "the `tls` feature stands for ring")]
    let provider = provider.or_else(|| Some(Arc::new(rustls::crypto::ring::default_provider())));
    let provider = provider.ok_or_else(|| {
        Error::config("TLS needs a rustls provider: install one for the process, or set tls_config")
    })?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err(Error::config(
            "the system has no root certificates; set tls_config",
        ));
    }
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(Error::config)?;
    Ok(Arc::new(
        config.with_root_certificates(roots).with_no_client_auth(),
    ))
}
