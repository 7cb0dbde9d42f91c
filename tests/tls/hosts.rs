//! Endpoints by host name, and the user's own `ClientConfig`.

use std::future::{pending, ready};
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use rainbarrel::tls::rustls::client::{Resumption, WebPkiServerVerifier};
use rainbarrel::tls::rustls::{self, CertificateError};
use rainbarrel::tls::{Error, HostEndpoint, Pool, PoolBuilder};
use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, date_time_ymd};

use crate::support::*;

fn host() -> HostEndpoint {
    HostEndpoint::new("a.example.test", 443).unwrap()
}

fn resolving_to(addresses: &[SocketAddr]) -> PoolBuilder {
    let addresses = addresses.to_vec();
    pool().resolver(move |_, _| ready(Ok(addresses.clone())))
}

#[tokio::test]
async fn the_system_resolves_localhost() {
    let leaf = CA.issue_with(|params| {
        params.subject_alt_names = vec![rcgen::SanType::DnsName("localhost".try_into().unwrap())];
    });
    let (server, pool) = (
        Server::echo_with(leaf.server_config()).await,
        pool().build().unwrap(),
    );
    let endpoint = HostEndpoint::new("localhost", server.address.port()).unwrap();
    exchange(&mut soon(pool.checkout(&endpoint)).await.unwrap(), 1).await;
}

#[tokio::test]
async fn each_dial_resolves_the_name_and_callers_share_by_name() {
    let (old, new) = (Server::echo().await, Server::echo().await);
    let answers = Mutex::new(vec![new.address, old.address]);
    let pool = pool().resolver(move |host, port| {
        assert_eq!((&*host, port), ("a.example.test", 443));
        ready(Ok(vec![answers.lock().unwrap().pop().unwrap()]))
    });
    let pool = pool.build().unwrap();
    let first = pool.get_host(&host()).await.unwrap();
    assert_eq!(first.endpoint(), Some(&old.endpoint("a")));
    let shouted = HostEndpoint::new("A.Example.TEST", 443).unwrap();
    assert!(Arc::ptr_eq(&first, &pool.get_host(&shouted).await.unwrap()));

    assert_eq!(pool.disconnect_host(&host()), 1);
    assert_eq!(
        pool.get_host(&host()).await.unwrap().peer_addr(),
        new.address
    );
}

#[tokio::test]
async fn addresses_that_refuse_or_fail_the_handshake_are_passed_over() {
    let (_port, refusing) = closed_port();
    let impostor = Server::echo_with(Authority::new("other").issue().server_config()).await;
    let server = Server::echo().await;
    let pool = resolving_to(&[refusing, impostor.address, server.address]);
    let checkout = soon(pool.build().unwrap().checkout(&host())).await.unwrap();
    assert_eq!(checkout.peer_addr(), server.address);

    let pool = resolving_to(&[impostor.address, refusing]).backoff(NEVER, NEVER);
    let pool = pool.build().unwrap();
    assert!(matches!(pool.checkout(&host()).await, Err(Error::Tls(_))));
    assert!(matches!(
        pool.checkout(&host()).await,
        Err(Error::BackingOff { .. })
    ));
}

/// Linux drops the SYNs for a listener whose queue is full.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_silent_address_does_not_hold_up_the_next() {
    let (socket, silent) = closed_port();
    let _listener = socket.listen(1).unwrap();
    let connect = || tokio::net::TcpStream::connect(silent);
    let _queue = (connect().await.unwrap(), connect().await.unwrap());
    let server = Server::echo().await;
    let pool = resolving_to(&[silent, server.address]).build().unwrap();
    assert_eq!(
        soon(pool.checkout(&host())).await.unwrap().peer_addr(),
        server.address
    );
}

#[tokio::test]
async fn a_resolver_that_fails_is_named() {
    let broken = || -> io::Result<Vec<SocketAddr>> { panic!("a bug in the resolver") };
    for (builder, expected) in [
        (
            resolving_to(&[]),
            "cannot resolve a.example.test: it has no address",
        ),
        (
            pool().resolver(|_, _| ready(Err(io::Error::other("no zone")))),
            "no zone",
        ),
        (
            pool().resolver(|_, _| pending()).connect_timeout(SHORT),
            "timed out",
        ),
        (pool().resolver(move |_, _| ready(broken())), "panicked"),
    ] {
        let error = soon(builder.build().unwrap().checkout(&host()))
            .await
            .unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[tokio::test]
async fn an_ip_address_is_not_resolved_and_the_server_name_can_differ() {
    let (mut server, pool) = (Server::manual().await, resolving_to(&[]).build().unwrap());
    let endpoint = HostEndpoint::new("127.0.0.1", server.address.port()).unwrap();
    assert!(matches!(pool.checkout(&endpoint).await, Err(Error::Tls(_))));

    let identity = CA.issue();
    let endpoint = endpoint
        .with_server_name("b.example.test".try_into().unwrap())
        .with_identity(identity.identity());
    let _checkout = pool.checkout(&endpoint).await.unwrap();
    let stream = server.next_stream().await;
    assert_eq!(stream.get_ref().1.server_name(), Some("b.example.test"));
    assert_eq!(
        stream.get_ref().1.peer_certificates(),
        Some(&identity.chain()[..])
    );
}

#[test]
fn a_host_is_a_name_or_an_address() {
    let parse = |host| HostEndpoint::new(host, 443);
    assert_eq!(parse("[::1]").unwrap(), parse("::1").unwrap());
    assert_eq!(parse("Example.TEST.").unwrap().host(), "example.test.");
    for bad in [
        "",
        "a b",
        "a.test:443",
        "https://a.test",
        "[a.test]",
        "ä.test",
        "a\n",
    ] {
        assert!(matches!(parse(bad), Err(Error::Config(_))), "{bad:?}");
    }
}

#[tokio::test]
async fn a_host_can_be_pinned() {
    let server = Server::echo().await;
    let pool = resolving_to(&[server.address])
        .max_connections(1)
        .pin_host(host());
    let pool = pool.build().unwrap();
    pool.checkout(&host()).await.unwrap().release();
    let other = pool.checkout(&server.endpoint("b")).await;
    assert!(matches!(other, Err(Error::Refused(_))));
}

#[tokio::test]
async fn the_users_config_can_check_revocation() {
    let revoked = CA.issue_with(|params| params.serial_number = Some(7.into()));
    let list = CertificateRevocationListParams {
        this_update: date_time_ymd(2020, 1, 1),
        next_update: date_time_ymd(2999, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: vec![RevokedCertParams {
            serial_number: 7.into(),
            revocation_time: date_time_ymd(2020, 1, 1),
            reason_code: None,
            invalidity_date: None,
        }],
        key_identifier_method: KeyIdMethod::Sha256,
    };
    let mut config = client_config();
    let provider = Arc::clone(config.crypto_provider());
    let verifier = WebPkiServerVerifier::builder_with_provider(CA.roots().into(), provider)
        .with_crls([list.signed_by(&CA.0).unwrap().into()]);
    config
        .dangerous()
        .set_certificate_verifier(verifier.build().unwrap());
    let pool = own_config(config).build().unwrap();

    let (good, bad) = (
        Server::echo().await,
        Server::echo_with(revoked.server_config()).await,
    );
    pool.checkout(&good.endpoint("a")).await.unwrap();
    assert!(matches!(
        pool.checkout(&bad.endpoint("b")).await,
        Err(Error::Tls(rustls::Error::InvalidCertificate(
            CertificateError::Revoked
        )))
    ));
}

fn own_config(config: rustls::ClientConfig) -> PoolBuilder {
    Pool::builder()
        .client_config(config)
        .handshake_timeout(NEVER)
}

#[tokio::test]
async fn the_users_alpn_list_and_session_store_apply_unless_replaced() {
    let (mut config, mut theirs) = (client_config(), server_config());
    config.alpn_protocols = vec![b"one".to_vec()];
    theirs.alpn_protocols = vec![b"one".to_vec(), b"two".to_vec()];
    let server = Server::echo_with(theirs).await;
    let (plain, two) = (
        server.endpoint("a"),
        server.endpoint("a").with_alpn(["two"]),
    );
    for (builder, resumes) in [
        (own_config(config.clone()), true),
        (own_config(config).resumption(Resumption::disabled()), false),
    ] {
        let pool = builder.build().unwrap();
        let first = pool.connect(&plain).await.unwrap();
        ping(&first).await;
        assert_eq!(first.alpn(), Some(&b"one"[..]));
        assert_eq!(pool.connect(&plain).await.unwrap().is_resumed(), resumes);
        assert_eq!(pool.get(&two).await.unwrap().alpn(), Some(&b"two"[..]));
    }
}

#[test]
fn a_setting_that_the_users_config_would_silence_is_refused() {
    let provider = Arc::clone(client_config().crypto_provider());
    for builder in [
        own_config(client_config()).roots(CA.roots()),
        own_config(client_config()).protocol_versions(rustls::ALL_VERSIONS),
        own_config(client_config()).crypto_provider(provider),
    ] {
        assert!(
            builder
                .build()
                .unwrap_err()
                .to_string()
                .contains("client_config")
        );
    }
}
