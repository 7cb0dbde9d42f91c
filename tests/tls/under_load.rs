//! What a proxy meets: callers who give up, crowds, slow peers and peers that come back.

use std::pin::pin;
use std::time::Duration;

use rainbarrel::tls::{CloseReason, Error};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::support::*;

#[tokio::test]
async fn a_caller_who_gives_up_between_request_and_reply_takes_the_connection_along() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let (mut impatient, mut late) = server.checkout(&pool, "a").await;
    impatient.write_u8(1).await.unwrap();
    assert_eq!(soon(late.read_u8()).await.unwrap(), 1);
    drop(impatient);

    let (mut next, mut stream) = server.checkout(&pool, "a").await;
    let _ = late.write_u8(1).await;
    stream.write_u8(2).await.unwrap();
    assert_eq!(soon(next.read_u8()).await.unwrap(), 2);
    assert!(soon(late.read_to_end(&mut Vec::new())).await.is_err());
}

#[tokio::test]
async fn a_thousand_callers_fill_the_peers_limit_and_the_rest_wait_in_order() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let endpoint = server.endpoint("a");
    let mut callers = Vec::new();
    for _ in 0..1000 {
        let mut caller = Box::pin(pool.checkout(&endpoint));
        assert!(is_pending(caller.as_mut()).await);
        callers.push(caller);
    }
    // One connection is released at a time, so giving it to any but the next caller would hang.
    let mut held = std::collections::VecDeque::new();
    for (number, caller) in callers.into_iter().enumerate() {
        let mut checkout = soon(caller).await.unwrap();
        exchange(&mut checkout, number as u64).await;
        held.push_back(checkout);
        if held.len() == 32 {
            held.pop_front().unwrap().release();
        }
    }
    assert_eq!((server.dials(), pool.connection_count()), (32, 32));
}

#[tokio::test]
async fn a_hundred_callers_each_connect_and_none_is_closed_under_its_reader() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let callers: JoinSet<_> = (0..100_u64)
        .map(|request| (request, pool.clone(), server.endpoint("a")))
        .map(|(request, pool, endpoint)| async move {
            let connection = pool.connect(&endpoint).await.unwrap();
            let mut reader = connection.reader().await;
            tokio::time::sleep(2 * SHORT).await;
            connection.send(request.to_be_bytes()).await.unwrap();
            assert_eq!(reader.read_u64().await.unwrap(), request);
            assert!(!connection.is_closed() && pool.connection_count() <= 32);
        })
        .collect();
    soon(callers.join_all()).await;
}

#[tokio::test]
async fn with_every_connection_in_use_the_caller_waits() {
    for (builder, newcomer) in [
        (pool().max_per_peer(2), "a"),
        (pool().max_connections(2), "b"),
    ] {
        let (server, pool) = (Server::echo().await, builder.build().unwrap());
        let (a, newcomer) = (server.endpoint("a"), server.endpoint(newcomer));
        let mut checkout = pool.checkout(&a).await.unwrap();
        let shared = pool.get(&a).await.unwrap();
        let reader = shared.reader().await;

        let mut waiting = pin!(pool.connect(&newcomer));
        assert!(stays_pending(waiting.as_mut()).await && !shared.is_closed());
        assert_eq!(server.dials(), 2);
        drop(reader);
        ping(&soon(waiting).await.unwrap()).await;
        assert_eq!(shared.closed().await, CloseReason::Evicted);
        exchange(&mut checkout, 1).await;
    }
}

#[tokio::test]
async fn a_server_that_closes_after_each_reply_gives_each_check_out_a_new_connection() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let callers: JoinSet<_> = (0..100)
        .map(|request| (request, pool.clone(), server.endpoint("a")))
        .map(|(request, pool, endpoint)| async move {
            let mut checkout = pool.checkout(&endpoint).await.unwrap();
            assert!(!checkout.is_reused());
            exchange(&mut checkout, request).await;
            checkout.release();
        })
        .collect();
    let mut streams = Vec::new();
    for _ in 0..100 {
        let mut stream = server.next_stream().await;
        let request = soon(stream.read_u64()).await.unwrap();
        // The reply and `close_notify` leave together, so no caller can come between them.
        let tls = stream.get_mut().1;
        std::io::Write::write_all(&mut tls.writer(), &request.to_be_bytes()).unwrap();
        tls.send_close_notify();
        stream.flush().await.unwrap();
        streams.push(stream);
    }
    soon(callers.join_all()).await;
    assert_eq!(server.dials(), 100);
}

#[tokio::test]
async fn a_dial_outlives_its_callers_and_serves_the_next() {
    for method in ["checkout", "get", "connect"] {
        let ((listener, endpoint), pool) = (unanswered("a").await, pool().build().unwrap());
        let call = || async {
            match method {
                "checkout" => pool.checkout(&endpoint).await.map(drop),
                "get" => pool.get(&endpoint).await.map(drop),
                _ => pool.connect(&endpoint).await.map(drop),
            }
        };
        for _ in 0..200 {
            assert!(is_pending(pin!(call())).await);
            tokio::task::yield_now().await;
        }
        let mut last = pin!(call());
        assert!(is_pending(last.as_mut()).await);
        let server = Server::on(listener, server_config(), true);
        soon(last).await.unwrap();
        assert_eq!(server.dials(), 1, "{method}");
    }
}

#[tokio::test]
async fn a_dial_that_nobody_waits_for_joins_the_pool_or_starts_the_back_off() {
    let (server, patient) = (Server::echo().await, pool().build().unwrap());
    let a = server.endpoint("a");
    assert!(is_pending(pin!(patient.get(&a))).await);
    until(|| patient.find(&a).is_some()).await;

    let (listener, silent) = unanswered("a").await;
    let hasty = pool().handshake_timeout(SHORT).backoff(NEVER, NEVER);
    let hasty = hasty.build().unwrap();
    assert!(is_pending(pin!(hasty.checkout(&silent))).await);
    let (mut socket, _) = soon(listener.accept()).await.unwrap();
    soon(socket.read_to_end(&mut Vec::new())).await.unwrap();
    let result = hasty.checkout(&silent).await;
    assert!(matches!(result, Err(Error::BackingOff { .. })));
}

#[tokio::test]
async fn a_reply_may_take_longer_than_the_idle_timeout() {
    let (mut server, pool) = (
        Server::manual().await,
        pool().idle_timeout(SHORT).build().unwrap(),
    );
    for waits_for_reader in [true, false] {
        let connection = pool.connect(&server.endpoint("a")).await.unwrap();
        let mut reader = match waits_for_reader {
            true => connection.reader().await,
            false => connection.try_reader().unwrap(),
        };
        connection.send([1]).await.unwrap();
        let mut stream = server.next_stream().await;
        let mut reply = Box::pin(async move { reader.read_u8().await });
        assert!(stays_pending(reply.as_mut()).await && !connection.is_closed());
        stream.write_u8(2).await.unwrap();
        assert_eq!(soon(reply).await.unwrap(), 2);
        assert_eq!(soon(connection.closed()).await, CloseReason::Idle);
    }
}

#[tokio::test]
async fn a_caller_half_closes_and_gets_its_reply() {
    let pool = pool().close_timeout(Duration::ZERO).build().unwrap();
    let mut server = Server::manual().await;
    let (mut checkout, mut stream) = server.checkout(&pool, "a").await;
    checkout.write_all(b"question").await.unwrap();
    checkout.shutdown().await.unwrap();
    assert_eq!(read_to_close_notify(&mut stream).await, b"question");
    stream.write_u8(2).await.unwrap();
    assert_eq!(soon(checkout.read_u8()).await.unwrap(), 2);
    checkout.release();
    assert_eq!(pool.connection_count(), 0);
}

#[tokio::test]
async fn a_client_half_closes_and_gets_its_reply() {
    let pool = pool()
        .close_timeout(SHORT)
        .half_close_timeout(NEVER)
        .build()
        .unwrap();
    let (accepted, mut client) = accept(&pool, client_config()).await;
    let accepted = accepted.unwrap();
    client.write_all(b"question").await.unwrap();
    client.shutdown().await.unwrap();
    assert_eq!(
        read_to_close_notify(accepted.reader().await).await,
        b"question"
    );
    assert_eq!(accepted.closed().await, CloseReason::Peer);

    tokio::time::sleep(3 * SHORT).await;
    accepted.send("answer").await.unwrap();
    accepted.close();
    assert!(accepted.send("more").await.is_err());
    assert_eq!(read_to_close_notify(client).await, b"answer");
}

#[tokio::test]
async fn a_peer_that_is_back_can_be_tried_at_once() {
    let ((socket, address), pool) = (closed_port(), pool().backoff(NEVER, NEVER).build().unwrap());
    let endpoint = endpoint(address, "a");
    assert!(matches!(
        pool.checkout(&endpoint).await,
        Err(Error::Connect(_))
    ));
    let _server = Server::on(socket.listen(16).unwrap(), server_config(), true);
    assert!(matches!(
        pool.checkout(&endpoint).await,
        Err(Error::BackingOff { .. })
    ));
    pool.reset_backoff(&endpoint);
    let connection = pool.connect(&endpoint).await.unwrap();
    pool.reset_backoff(&endpoint);
    ping(&connection).await;
}

#[tokio::test]
async fn by_default_a_peer_is_refused_for_two_seconds_at_most() {
    let ((_socket, address), pool) = (closed_port(), pool().build().unwrap());
    let (endpoint, mut failures) = (endpoint(address, "a"), 0);
    // Without the cap, the fifth failure would be followed by four seconds.
    while failures < 5 {
        match pool.get(&endpoint).await.unwrap_err() {
            Error::BackingOff { retry_in, .. } => tokio::time::sleep(retry_in).await,
            _ => failures += 1,
        }
    }
    if let Err(Error::BackingOff { retry_in, .. }) = pool.get(&endpoint).await {
        assert!(retry_in <= Duration::from_secs(2));
    }
}

#[tokio::test]
async fn a_full_pool_closes_exactly_the_least_recently_used() {
    let server = Server::echo().await;
    let peers = [0, 1, 2, 3].map(|peer| server.endpoint(&format!("peer{peer}")));
    for order in [
        [2, 1, 0],
        [0, 1, 2],
        [1, 2, 0],
        [1, 0, 2],
        [0, 2, 1],
        [2, 0, 1],
    ] {
        let (pool, mut connections) = (pool().max_connections(3).build().unwrap(), Vec::new());
        for peer in &peers[..3] {
            connections.push(pool.get(peer).await.unwrap());
        }
        for peer in order {
            pool.find(&peers[peer]).unwrap();
        }
        pool.get(&peers[3]).await.unwrap();
        let closed: Vec<_> = (0..3)
            .filter(|&peer| connections[peer].is_closed())
            .collect();
        assert_eq!(closed, [order[0]], "{order:?}");
    }
}

#[tokio::test]
async fn a_full_pool_closes_exactly_the_least_recently_released() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_connections(3).build().unwrap(),
    );
    for peer in [0, 1, 2, 2, 1, 0, 3] {
        let checkout = pool
            .checkout(&server.endpoint(&format!("peer{peer}")))
            .await;
        checkout.unwrap().release();
    }
    let left = [0, 1, 2, 3].map(|peer| pool.disconnect(&server.endpoint(&format!("peer{peer}"))));
    assert_eq!(left, [1, 1, 0, 1]);
}
