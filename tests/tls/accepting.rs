//! The pool on the server's side.

use std::sync::Arc;

use rainbarrel::tls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use rainbarrel::tls::{CloseReason, Error, Pool, SendError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

#[tokio::test]
async fn an_accepted_connection_is_found_by_its_address_and_never_by_an_endpoint() {
    let (pool, leaf) = (pool().build().unwrap(), CA.issue());
    let mut config = client_config();
    let key = CertifiedKey::from_der(leaf.chain(), leaf.private_key(), config.crypto_provider());
    config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(key.unwrap()));
    let (accepted, mut client) = accept(&pool, config).await;
    let (accepted, address) = (accepted.unwrap(), client.get_ref().0.local_addr().unwrap());
    assert_eq!((accepted.peer_addr(), accepted.endpoint()), (address, None));
    assert_eq!(accepted.peer_certificates(), leaf.chain());
    assert!(pool.find(&endpoint(address, "a")).is_none());

    let mapped = "::ffff:127.0.0.1".parse().unwrap();
    for (ip, byte) in [(address.ip(), 1), (mapped, 2)] {
        pool.accepted_from(ip)[0].send([byte]).await.unwrap();
        assert_eq!(soon(client.read_u8()).await.unwrap(), byte);
    }
    client.shutdown().await.unwrap();
    until(|| pool.peer_count() == 0).await;
}

#[tokio::test]
async fn a_stream_accepted_elsewhere_keeps_what_it_had_buffered() {
    let (mut server, pool) = (Server::manual().await, Pool::builder().build().unwrap());
    let mut client = dial(server.address, client_config()).await;
    client.write_all(b"abc").await.unwrap();
    client.shutdown().await.unwrap();
    let mut stream = server.next_stream().await;
    assert_eq!(stream.read_u8().await.unwrap(), b'a');

    let connection = pool.add(stream).unwrap();
    assert_eq!(read_to_close_notify(connection.reader().await).await, b"bc");
}

#[tokio::test]
async fn one_address_cannot_take_the_pool_by_changing_ports() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_connections(4).max_per_peer(2).build().unwrap(),
    );
    let dialled = pool.get(&server.endpoint("a")).await.unwrap();
    let mut clients = Vec::new();
    for _ in 0..10 {
        clients.push(accept(&pool, client_config()).await.1);
    }
    assert_eq!(pool.accepted_from(LOOPBACK.ip()).len(), 2);
    ping(&dialled).await;
    for client in clients.drain(..8) {
        assert_eq!(read_to_close_notify(client).await, b"");
    }
}

#[tokio::test]
async fn a_client_for_whom_there_is_no_room_gets_close_notify() {
    let server = Server::echo().await;
    let pool = pool()
        .max_connections(1)
        .pin(server.endpoint("a"))
        .build()
        .unwrap();
    let pinned = pool.get(&server.endpoint("a")).await.unwrap();
    let (accepted, client) = accept(&pool, client_config()).await;
    assert!(matches!(accepted, Err(Error::Refused(_))));
    assert_eq!(read_to_close_notify(client).await, b"");
    ping(&pinned).await;
}

#[tokio::test]
async fn a_client_that_makes_no_handshake_is_turned_away() {
    async fn error(pool: Pool, says: &[u8], hangs_up: bool) -> Error {
        let listener = TcpListener::bind(LOOPBACK).await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        client.write_all(says).await.unwrap();
        if hangs_up {
            client.shutdown().await.unwrap();
        }
        let (socket, _) = listener.accept().await.unwrap();
        soon(pool.accept(socket, server_config().into()))
            .await
            .unwrap_err()
    }

    let (hasty, patient) = (
        pool().handshake_timeout(SHORT).build().unwrap(),
        pool().build().unwrap(),
    );
    assert!(matches!(
        error(hasty, b"", false).await,
        Error::HandshakeTimeout
    ));
    assert!(matches!(
        error(patient.clone(), b"GET / HTTP/1.1\r\n\r\n", false).await,
        Error::Tls(_)
    ));
    assert!(matches!(
        error(patient, b"", true).await,
        Error::Handshake(_)
    ));
}

#[tokio::test]
async fn a_silent_client_cannot_keep_its_slot_by_making_the_server_wait() {
    for (builder, reason) in [
        (pool().idle_timeout(SHORT), CloseReason::Idle),
        (pool().max_connections(1), CloseReason::Evicted),
    ] {
        let pool = builder.build().unwrap();
        let (silent, mut client) = accept(&pool, client_config()).await;
        let silent = silent.unwrap();
        let mut reader = silent.reader().await;
        let _ = client.write_u8(1).await;
        let _ = soon(reader.read_u8()).await;
        assert!(is_pending(std::pin::pin!(reader.read_u8())).await);
        accept(&pool, client_config()).await.0.unwrap();
        assert_eq!(soon(silent.closed()).await, reason);
    }
}

#[tokio::test]
async fn a_client_whose_request_is_being_worked_on_is_not_closed_for_another() {
    let pool = pool().max_connections(1).build().unwrap();
    let (served, _client) = accept(&pool, client_config()).await;
    let served = served.unwrap();
    let _reader = served.reader().await;
    let (refused, client) = accept(&pool, client_config()).await;
    assert!(matches!(refused, Err(Error::Busy)) && !served.is_closed());
    assert_eq!(read_to_close_notify(client).await, b"");
}

#[tokio::test]
async fn a_half_closed_connection_ends_with_its_handles_its_timeout_or_the_pool() {
    for end in ["handles", "timeout", "shutdown", "pool"] {
        let timeout = if end == "timeout" { SHORT } else { NEVER };
        let pool = pool().half_close_timeout(timeout).build().unwrap();
        let (accepted, mut client) = accept(&pool, client_config()).await;
        let accepted = accepted.unwrap();
        client.shutdown().await.unwrap();
        assert_eq!(soon(accepted.closed()).await, CloseReason::Peer);
        let kept = (end != "handles").then_some(accepted);
        match end {
            "shutdown" => soon(pool.shutdown()).await,
            "pool" => drop(pool),
            _ => {}
        }
        assert_eq!(read_to_close_notify(client).await, b"", "{end}");
        if let Some(kept) = kept {
            assert_eq!(
                kept.try_send("late"),
                Err(SendError::Closed(CloseReason::Peer))
            );
        }
    }
}
