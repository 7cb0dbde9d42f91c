//! A build with `tls-no-provider` and without `tls`, which `.ci/tls.sh` makes.

#![cfg(all(
    feature = "tls-no-provider",
    not(feature = "tls"),
    not(rainbarrel_loom)
))]

use std::sync::Arc;

use rainbarrel::tls::rustls::crypto::{CryptoProvider, GetRandomFailed, KeyProvider, SecureRandom};
use rainbarrel::tls::rustls::pki_types::PrivateKeyDer;
use rainbarrel::tls::rustls::sign::SigningKey;
use rainbarrel::tls::rustls::{self, RootCertStore};
use rainbarrel::tls::{ClientIdentity, Error, Pool};

/// Can do nothing, so its errors show that it was the one asked.
#[derive(Debug)]
struct Useless;

impl SecureRandom for Useless {
    fn fill(&self, _: &mut [u8]) -> Result<(), GetRandomFailed> {
        Err(GetRandomFailed)
    }
}

impl KeyProvider for Useless {
    fn load_private_key(
        &self,
        _: PrivateKeyDer<'static>,
    ) -> Result<Arc<dyn SigningKey>, rustls::Error> {
        Err(rustls::Error::General("useless".into()))
    }
}

fn useless() -> CryptoProvider {
    CryptoProvider {
        cipher_suites: Vec::new(),
        kx_groups: Vec::new(),
        signature_verification_algorithms: rustls::crypto::WebPkiSupportedAlgorithms {
            all: &[],
            mapping: &[],
        },
        secure_random: &Useless,
        key_provider: &Useless,
    }
}

/// One test, because a process can install a provider only once.
#[test]
fn the_provider_is_the_given_one_or_the_installed_one_or_an_error() {
    let leaf = rcgen::generate_simple_self_signed(["example.test".to_owned()]).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(leaf.cert.der().clone()).unwrap();
    let builder = Pool::builder().roots(roots);
    let identity_error = || {
        let key = PrivateKeyDer::Pkcs8(leaf.signing_key.serialize_der().into());
        let identity = ClientIdentity::new(vec![leaf.cert.der().clone()], key);
        identity.unwrap_err().to_string()
    };

    let error = builder.clone().build().unwrap_err();
    assert!(matches!(error, Error::Config(text) if text.contains("install_default")));
    assert!(identity_error().contains("install_default"));
    Pool::builder()
        .build()
        .expect("accepting needs no provider");

    let given = builder.clone().crypto_provider(useless().into()).build();
    assert!(given.unwrap_err().to_string().contains("cipher suites"));
    assert!(CryptoProvider::get_default().is_none());

    useless().install_default().unwrap();
    let installed = builder.build();
    assert!(installed.unwrap_err().to_string().contains("cipher suites"));
    assert!(identity_error().contains("useless"));
}
