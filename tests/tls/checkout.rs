//! Sole use of a connection: when it comes back, and when it does not.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use rainbarrel::tls::rustls::HandshakeKind;
use rainbarrel::tls::{Checkout, Error};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::support::*;

#[tokio::test]
async fn a_released_connection_is_reused_and_a_dropped_one_is_not() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let endpoint = server.endpoint("a");
    for round in 0..5 {
        let mut checkout = pool.checkout(&endpoint).await.unwrap();
        assert_eq!(checkout.is_reused(), round > 0);
        assert_eq!(checkout.peer_addr(), server.address);
        exchange(&mut checkout, round).await;
        checkout.release();
    }
    assert_eq!((server.dials(), pool.connection_count()), (1, 1));

    drop(pool.checkout(&endpoint).await.unwrap());
    assert_eq!((pool.connection_count(), pool.peer_count()), (0, 0));
    let next = pool.checkout(&endpoint).await.unwrap();
    assert!(!next.is_reused());
    assert_eq!(next.tls().handshake_kind(), Some(HandshakeKind::Resumed));
}

#[tokio::test]
async fn shared_and_checked_out_connections_are_never_the_same() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let endpoint = server.endpoint("a");
    pool.checkout(&endpoint).await.unwrap().release();
    assert!(pool.find(&endpoint).is_none());
    ping(&pool.get(&endpoint).await.unwrap()).await;
    let both = (
        pool.checkout(&endpoint).await,
        pool.checkout(&endpoint).await,
    );
    assert!(both.0.unwrap().is_reused() && !both.1.unwrap().is_reused());
    assert_eq!(server.dials(), 3);
}

#[tokio::test]
async fn data_that_belongs_to_no_request_reaches_no_caller() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let (mut checkout, mut stream) = server.checkout(&pool, "a").await;
    stream.write_all(b"ab").await.unwrap();
    assert_eq!(soon(checkout.read_u8()).await.unwrap(), b'a');
    checkout.release();
    assert_eq!(pool.connection_count(), 0, "left unread");

    let (checkout, mut stream) = server.checkout(&pool, "a").await;
    checkout.release();
    stream.write_all(b"408").await.unwrap();
    assert_eq!(read_to_close_notify(stream).await, b"", "sent while idle");
    assert_eq!(pool.connection_count(), 0);
}

/// Nothing here yields, so neither tokio nor the connection's task can be the one who noticed.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_check_out_asks_the_kernel_whether_the_server_has_closed() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let (mut checkout, mut stream) = server.checkout(&pool, "a").await;
    stream.write_all(b"x").await.unwrap();
    soon(checkout.read_u8()).await.unwrap();
    checkout.release();
    let socket = stream.into_inner().0.into_std().unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    std::thread::sleep(SHORT);
    assert!(!server.checkout(&pool, "a").await.0.is_reused());
}

#[tokio::test]
async fn an_idle_connection_that_the_server_closes_leaves_no_socket() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let before = live_tasks();
    for rounds in [1, 3] {
        let (checkout, stream) = server.checkout(&pool, "a").await;
        checkout.release();
        for _ in 1..rounds {
            let mut checkout = pool.checkout(&server.endpoint("a")).await.unwrap();
            // This read takes the socket's wake-up away from the connection's task.
            assert!(is_pending(std::pin::pin!(checkout.read_u8())).await);
            checkout.release();
        }
        drop(stream);
        until(|| live_tasks() == before).await;
        assert_eq!(pool.connection_count(), 0);
    }
}

#[tokio::test]
async fn a_greeting_waits_for_the_first_caller() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let endpoint = server.endpoint("a");
    assert!(is_pending(std::pin::pin!(pool.checkout(&endpoint))).await);
    let mut stream = server.next_stream().await;
    stream.write_u8(220).await.unwrap();
    tokio::time::sleep(SHORT).await;

    let mut checkout = pool.checkout(&endpoint).await.unwrap();
    assert_eq!(server.dials(), 1);
    assert_eq!(soon(checkout.read_u8()).await.unwrap(), 220);
}

#[tokio::test]
async fn a_rejected_client_certificate_reaches_the_caller() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let stranger = Authority::new("other").issue().identity();
    let endpoint = server.endpoint("a").with_identity(stranger);
    let mut checkout = pool.checkout(&endpoint).await.unwrap();
    let error = soon(checkout.read_u8()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidData);
    checkout.release();
    assert_eq!((server.dials(), pool.connection_count()), (1, 0));
}

#[tokio::test]
async fn a_request_that_was_not_all_sent_spoils_the_connection() {
    let (mut deaf, pool) = (Server::manual().await, pool().build().unwrap());
    let (mut checkout, _unread) = deaf.checkout(&pool, "a").await;
    let request = vec![0; 64 << 20];
    assert!(is_pending(std::pin::pin!(checkout.write_all(&request))).await);
    checkout.release();
    assert_eq!(pool.connection_count(), 0);
}

#[tokio::test]
async fn the_idle_timeout_and_the_maximum_age_wait_for_the_release() {
    for (builder, comes_back) in [
        (pool().idle_timeout(SHORT), true),
        (pool().max_age(SHORT), false),
    ] {
        let (mut server, pool) = (Server::manual().await, builder.build().unwrap());
        let (mut checkout, mut stream) = server.checkout(&pool, "a").await;
        tokio::time::sleep(3 * SHORT).await;
        stream.write_u8(1).await.unwrap();
        assert_eq!(soon(checkout.read_u8()).await.unwrap(), 1);
        assert_eq!(pool.connection_count(), 1);
        checkout.release();
        assert_eq!(pool.connection_count(), u64::from(comes_back));
        assert_eq!(read_to_close_notify(stream).await, b"");
    }
}

#[tokio::test]
async fn an_idle_connection_retires_at_its_maximum_age() {
    let (mut server, pool) = (Server::manual().await, pool().max_age(SHORT));
    let pool = pool.build().unwrap();
    let (checkout, stream) = server.checkout(&pool, "a").await;
    checkout.release();
    assert_eq!(read_to_close_notify(stream).await, b"");
}

#[tokio::test]
async fn the_shortest_timeouts_still_give_each_caller_one_dial() {
    let instant = Duration::from_nanos(1);
    let pool = pool().idle_timeout(instant).max_age(instant);
    let (server, pool) = (Server::echo().await, pool.build().unwrap());
    for round in 1..=3 {
        let mut checkout = soon(pool.checkout(&server.endpoint("a"))).await.unwrap();
        exchange(&mut checkout, round).await;
        checkout.release();
    }
    assert_eq!(server.dials(), 3);
}

#[tokio::test]
async fn disconnect_and_shutdown_let_an_exchange_finish() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let endpoint = server.endpoint("a");
    let mut first = pool.checkout(&endpoint).await.unwrap();
    pool.checkout(&endpoint).await.unwrap().release();
    assert_eq!(pool.disconnect(&endpoint), 2);
    exchange(&mut first, 1).await;
    first.release();

    let mut second = pool.checkout(&endpoint).await.unwrap();
    assert!(!second.is_reused());
    let mut shutdown = std::pin::pin!(pool.shutdown());
    assert!(is_pending(shutdown.as_mut()).await);
    exchange(&mut second, 2).await;
    assert!(is_pending(shutdown.as_mut()).await);
    second.release();
    soon(shutdown).await;
    assert!(matches!(
        pool.checkout(&endpoint).await,
        Err(Error::ShutDown)
    ));
}

#[tokio::test]
async fn a_check_out_outlives_its_pool_and_holds_up_shutdown_only_for_a_while() {
    let (server, pool) = (Server::echo().await, pool().close_timeout(SHORT));
    let pool = pool.build().unwrap();
    let mut checkout = pool.checkout(&server.endpoint("a")).await.unwrap();
    soon(pool.shutdown()).await;
    drop(pool);
    exchange(&mut checkout, 1).await;
    checkout.release();
}

#[test]
fn a_pool_forgets_the_idle_connections_of_a_runtime_that_has_ended() {
    let pool = pool().build().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let held = runtime.block_on(async {
        let endpoint = Server::echo().await.endpoint("a");
        let held = pool.checkout(&endpoint).await.unwrap();
        pool.checkout(&endpoint).await.unwrap().release();
        held
    });
    drop(runtime);
    held.release();
    assert_eq!(pool.connection_count(), 0);
}

#[tokio::test]
async fn a_failed_dial_fails_its_caller_and_the_back_off_those_behind() {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let endpoint = endpoint(listener.local_addr().unwrap(), "a");
    let pool = pool()
        .max_per_peer(1)
        .backoff(NEVER, NEVER)
        .build()
        .unwrap();
    let hang_up = async { drop(listener.accept().await) };
    let (first, second, ()) = soon(async {
        tokio::join!(biased; pool.checkout(&endpoint), pool.checkout(&endpoint), hang_up)
    })
    .await;
    assert!(matches!(first, Err(Error::Handshake(_))));
    assert!(matches!(second, Err(Error::BackingOff { .. })));
}

#[test]
fn a_check_out_and_its_future_can_move_between_threads() {
    fn assert_send<T: Send>(_: T) {}
    let (pool, endpoint) = (pool().build().unwrap(), endpoint(LOOPBACK, "a"));
    assert_send(pool.checkout(&endpoint));
    assert_send(None::<Arc<Checkout>>);
}
