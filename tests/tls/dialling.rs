//! Finding or dialling, verification, timeouts and back-off.

use std::sync::Arc;
use std::time::Duration;

use rainbarrel::tls::rustls::{self, CertificateError};
use rainbarrel::tls::tokio_rustls::TlsAcceptor;
use rainbarrel::tls::{ClientIdentity, CloseReason, Endpoint, Error, Pool, PoolBuilder};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::support::*;

async fn get_together(
    pool: &Pool,
    endpoint: &Endpoint,
) -> Vec<Result<Arc<rainbarrel::tls::Connection>, Error>> {
    let callers: JoinSet<_> = (0..100)
        .map(|_| (pool.clone(), endpoint.clone()))
        .map(|(pool, endpoint)| async move { pool.get(&endpoint).await })
        .collect();
    soon(callers.join_all()).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_hundred_callers_who_miss_together_cause_one_handshake() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    for round in 1..=20 {
        let endpoint = server.endpoint(&format!("host{round}"));
        assert!(pool.find(&endpoint).is_none());
        let results = get_together(&pool, &endpoint).await;
        let connection = pool.find(&endpoint).unwrap();
        assert!(
            results
                .iter()
                .all(|result| Arc::ptr_eq(result.as_ref().unwrap(), &connection))
        );
        ping(&connection).await;
        assert_eq!(server.dials(), round);
    }
}

#[tokio::test]
async fn callers_who_miss_together_share_a_failure() {
    let server = Server::echo_with(Authority::new("other").issue().server_config()).await;
    let pool = pool()
        .backoff(Duration::ZERO, Duration::ZERO)
        .build()
        .unwrap();
    let results = get_together(&pool, &server.endpoint("a")).await;
    assert!(
        results
            .iter()
            .all(|result| matches!(result, Err(Error::Tls(_))))
    );
    assert_eq!(server.dials(), 1);

    // With the back-off turned off, the failure is not remembered.
    assert!(matches!(
        pool.get(&server.endpoint("a")).await,
        Err(Error::Tls(_))
    ));
    assert_eq!(server.dials(), 2);
}

#[tokio::test]
async fn a_waiter_gets_the_dial_of_a_caller_that_is_aborted() {
    let ((listener, endpoint), pool) = (unanswered("a").await, pool().build().unwrap());
    let (mut first, mut second) = (Box::pin(pool.get(&endpoint)), Box::pin(pool.get(&endpoint)));
    assert!(is_pending(first.as_mut()).await && is_pending(second.as_mut()).await);
    drop(first);
    let server = Server::on(listener, server_config(), true);
    ping(&soon(second).await.unwrap()).await;
    assert_eq!(server.dials(), 1);
}

#[tokio::test]
async fn the_key_covers_address_name_alpn_and_identity() {
    let mut config = server_config();
    config.alpn_protocols = vec![b"one".to_vec(), b"two".to_vec()];
    let (mut server, other_server) = (Server::start(config, false).await, Server::echo().await);
    let (alice, bob) = (CA.issue(), CA.issue());
    let plain = server.endpoint("a");
    let cases = [
        (plain.clone(), "a", None, None),
        (server.endpoint("b"), "b", None, None),
        (
            plain.clone().with_alpn(["one"]),
            "a",
            Some(&b"one"[..]),
            None,
        ),
        (
            plain.clone().with_alpn(["two"]),
            "a",
            Some(&b"two"[..]),
            None,
        ),
        (
            plain.clone().with_identity(alice.identity()),
            "a",
            None,
            Some(alice.chain()),
        ),
        (
            plain.clone().with_identity(bob.identity()),
            "a",
            None,
            Some(bob.chain()),
        ),
    ];
    let pool = pool().build().unwrap();
    let mut streams = Vec::new();
    for (endpoint, host, alpn, chain) in &cases {
        let connection = pool.get(endpoint).await.unwrap();
        assert_eq!(
            (connection.endpoint(), connection.alpn()),
            (Some(endpoint), *alpn)
        );
        let stream = server.next_stream().await;
        let seen = stream.get_ref().1;
        assert_eq!(seen.server_name(), Some(&*format!("{host}.example.test")));
        assert_eq!(seen.peer_certificates(), chain.as_deref());
        streams.push(stream);
    }
    let elsewhere = pool.get(&other_server.endpoint("a")).await.unwrap();
    assert_eq!(elsewhere.peer_addr(), other_server.address);
    assert_eq!(pool.peer_count(), 7);

    // Equal endpoints share, however they were made.
    assert!(
        pool.find(&server.endpoint("a").with_identity(alice.identity()))
            .is_some()
    );
    assert!(
        pool.find(&server.endpoint("a").with_alpn([b"one".to_vec()]))
            .is_some()
    );
}

#[tokio::test]
async fn a_bad_certificate_is_refused_by_name() {
    async fn problem(leaf: Leaf) -> CertificateError {
        let (server, pool) = (
            Server::echo_with(leaf.server_config()).await,
            pool().build().unwrap(),
        );
        let error = pool.get(&server.endpoint("a")).await.unwrap_err();
        assert_eq!(pool.connection_count(), 0);
        match error {
            Error::Tls(rustls::Error::InvalidCertificate(problem)) => problem,
            other => panic!("{other}"),
        }
    }

    assert_eq!(
        problem(Authority::new("other").issue()).await,
        CertificateError::UnknownIssuer
    );
    assert_eq!(
        problem(Authority::new("trusted").issue()).await,
        CertificateError::BadSignature
    );
    let expired = CA.issue_with(|params| params.not_after = rcgen::date_time_ymd(2001, 1, 1));
    assert!(matches!(
        problem(expired).await,
        CertificateError::ExpiredContext { .. }
    ));
    let misnamed = CA.issue_with(|params| {
        params.subject_alt_names = vec![rcgen::SanType::DnsName(
            "b.example.test".try_into().unwrap(),
        )];
    });
    assert!(matches!(
        problem(misnamed).await,
        CertificateError::NotValidForNameContext { .. }
    ));
}

#[tokio::test]
async fn a_rejected_client_certificate_reaches_the_reader() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let stranger = Authority::new("other").issue().identity();
    let connection = pool
        .connect(&server.endpoint("a").with_identity(stranger))
        .await
        .unwrap();
    assert_eq!(soon(connection.closed()).await, CloseReason::Failed);
    let error = connection.reader().await.read_u8().await.unwrap_err();
    assert!(matches!(
        error.downcast(),
        Ok(rustls::Error::AlertReceived(_))
    ));
}

#[test]
fn an_identity_needs_a_chain_and_its_own_key() {
    let (one, other) = (CA.issue(), CA.issue());
    assert!(ClientIdentity::new(one.chain(), other.private_key()).is_err());
    assert!(ClientIdentity::new(Vec::new(), one.private_key()).is_err());
}

#[tokio::test]
async fn what_cannot_work_is_not_dialled() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let rootless = Pool::builder().build().unwrap();
    let error = rootless.get(&server.endpoint("a")).await.unwrap_err();
    assert!(
        error.to_string().contains("no root certificates"),
        "{error}"
    );
    for alpn in [
        vec![vec![]],
        vec![vec![b'x'; 256]],
        vec![vec![b'x'; 255]; 300],
    ] {
        let error = pool
            .get(&server.endpoint("a").with_alpn(alpn))
            .await
            .unwrap_err();
        assert!(error.to_string().contains("ALPN"), "{error}");
    }
    ping(&pool.get(&server.endpoint("a")).await.unwrap()).await;
    assert_eq!(server.dials(), 1);
}

#[test]
fn a_bad_setting_is_named() {
    let problem = |builder: PoolBuilder| builder.build().unwrap_err().to_string();
    assert!(problem(pool().max_connections(0)).contains("max_connections"));
    assert!(problem(pool().max_per_peer(0)).contains("max_per_peer"));
    assert!(problem(pool().max_age(Duration::ZERO)).contains("max_age"));
    assert!(problem(pool().idle_timeout(Duration::ZERO)).contains("idle_timeout"));
    assert!(problem(pool().write_timeout(Duration::ZERO)).contains("write_timeout"));
    assert!(problem(pool().wait_timeout(Duration::ZERO)).contains("wait_timeout"));
    assert!(problem(pool().connect_timeout(Duration::ZERO)).contains("connect_timeout"));
    assert!(problem(pool().handshake_timeout(Duration::ZERO)).contains("handshake_timeout"));
    assert!(problem(pool().backoff(NEVER, SHORT)).contains("backoff"));
    assert!(problem(pool().protocol_versions(&[])).contains("cipher suites"));
}

#[tokio::test]
async fn the_largest_settings_mean_no_limit() {
    let forever = Duration::MAX;
    let pool = pool()
        .max_connections(u64::MAX)
        .max_per_peer(u64::MAX)
        .max_waiting(u64::MAX)
        .wait_timeout(forever)
        .max_age(forever)
        .idle_timeout(forever)
        .write_timeout(forever)
        .close_timeout(forever)
        .connect_timeout(forever)
        .handshake_timeout(forever)
        .backoff(forever, forever)
        .build()
        .unwrap();
    let (server, (_port, refusing)) = (Server::echo().await, closed_port());
    ping(&pool.get(&server.endpoint("a")).await.unwrap()).await;
    pool.checkout(&server.endpoint("a"))
        .await
        .unwrap()
        .release();
    assert!(matches!(
        pool.get(&endpoint(refusing, "a")).await,
        Err(Error::Connect(_))
    ));
    assert!(matches!(
        pool.get(&endpoint(refusing, "a")).await,
        Err(Error::BackingOff { .. })
    ));
    soon(pool.shutdown()).await;
}

/// Linux drops the SYNs for a listener whose queue is full.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn connecting_times_out() {
    let (socket, address) = closed_port();
    let _listener = socket.listen(1).unwrap();
    let _queue = (
        TcpStream::connect(address).await.unwrap(),
        TcpStream::connect(address).await.unwrap(),
    );
    let pool = pool().connect_timeout(SHORT).build().unwrap();
    assert!(matches!(
        soon(pool.get(&endpoint(address, "a"))).await,
        Err(Error::ConnectTimeout)
    ));
}

#[tokio::test]
async fn a_silent_server_times_out_and_holds_up_no_other_dial() {
    let silent = TcpListener::bind(LOOPBACK).await.unwrap();
    let to_silent = endpoint(silent.local_addr().unwrap(), "a");
    let hasty = pool().handshake_timeout(SHORT).build().unwrap();
    assert!(matches!(
        soon(hasty.get(&to_silent)).await,
        Err(Error::HandshakeTimeout)
    ));

    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let to_server = server.endpoint("a");
    tokio::select! {
        biased;
        result = pool.get(&to_silent) => panic!("{result:?}"),
        result = soon(pool.get(&to_server)) => ping(&result.unwrap()).await,
    }
}

#[tokio::test]
async fn a_failed_dial_is_not_repeated_until_disconnect() {
    let ((socket, address), pool) = (closed_port(), pool().backoff(NEVER, NEVER).build().unwrap());
    let endpoint = endpoint(address, "a");
    assert!(matches!(pool.get(&endpoint).await, Err(Error::Connect(_))));

    let server = Server::on(socket.listen(16).unwrap(), server_config(), true);
    for result in [pool.get(&endpoint).await, pool.connect(&endpoint).await] {
        let Err(Error::BackingOff { retry_in, last, .. }) = result else {
            panic!("{result:?}")
        };
        assert!(NEVER / 2 < retry_in && retry_in <= NEVER);
        assert!(matches!(*last, Error::Connect(_)));
    }
    ping(&pool.get(&server.endpoint("b")).await.unwrap()).await;
    assert_eq!(server.dials(), 1);

    assert_eq!(pool.disconnect(&endpoint), 0);
    ping(&pool.get(&endpoint).await.unwrap()).await;
}

#[tokio::test]
async fn the_back_off_ends() {
    let ((socket, address), pool) = (closed_port(), pool().backoff(SHORT, SHORT).build().unwrap());
    let endpoint = endpoint(address, "a");
    assert!(matches!(pool.get(&endpoint).await, Err(Error::Connect(_))));
    let _server = Server::on(socket.listen(16).unwrap(), server_config(), true);
    soon(async {
        while let Err(error) = pool.get(&endpoint).await {
            let Error::BackingOff { retry_in, .. } = error else {
                panic!("{error}")
            };
            tokio::time::sleep(retry_in).await;
        }
    })
    .await;
}

/// In TLS 1.2 the server ends the handshake, so on one thread it has hung up before the client runs.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_server_that_hangs_up_after_each_handshake_is_backed_off_from() {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let endpoint = endpoint(listener.local_addr().unwrap(), "a");
    let acceptor = TlsAcceptor::from(Arc::new(server_config()));
    tokio::spawn(async move {
        loop {
            drop(acceptor.accept(listener.accept().await.unwrap().0).await);
        }
    });
    let pool = pool()
        .protocol_versions(&[&rustls::version::TLS12])
        .resumption(rustls::client::Resumption::disabled())
        .backoff(NEVER, NEVER)
        .build()
        .unwrap();
    // A busy kernel may deliver a FIN late, and that connection is then rightly handed out.
    let error = soon(async {
        loop {
            match pool.get(&endpoint).await {
                Ok(connection) => connection.close(),
                Err(error) => break error,
            }
        }
    });
    assert!(matches!(error.await, Error::ClosedAtOnce));
    assert!(matches!(
        pool.get(&endpoint).await,
        Err(Error::BackingOff { .. })
    ));
}
