//! Situations in which users of other pools were hurt.

use std::sync::Arc;
use std::time::Instant;

use rainbarrel::tls::rustls::client::{ClientSessionStore, Resumption};
use rainbarrel::tls::{ClientSessions, CloseReason};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn the_server_closed_an_idle_connection_so_the_caller_gets_a_new_one() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    for politely in [true, false] {
        let endpoint = server.endpoint(&format!("politely-{politely}"));
        let old = pool.get(&endpoint).await.unwrap();
        let mut stream = server.next_stream().await;
        if politely {
            stream.shutdown().await.unwrap();
        }
        drop(stream);
        if cfg!(target_os = "linux") {
            // This blocks the runtime, so the connection's task cannot be the one who noticed.
            let start = Instant::now();
            while !old.is_closed() {
                assert!(start.elapsed() < PATIENCE);
                std::thread::yield_now();
            }
        } else {
            soon(old.closed()).await;
        }

        let new = pool.get(&endpoint).await.unwrap();
        assert!(!Arc::ptr_eq(&old, &new));
        new.send([9]).await.unwrap();
        assert_eq!(soon(server.next_stream().await.read_u8()).await.unwrap(), 9);
    }
}

#[tokio::test]
async fn a_connection_that_is_never_idle_retires_at_its_maximum_age() {
    let server = Server::echo().await;
    let (endpoint, age) = (server.endpoint("a"), 3 * SHORT);
    let pool = pool()
        .idle_timeout(PATIENCE)
        .max_age(age)
        .pin(endpoint.clone())
        .build()
        .unwrap();
    let start = Instant::now();
    let old = pool.connect(&endpoint).await.unwrap();
    let mut reader = old.reader().await;
    // Every request that was accepted is answered, also the one in flight at the end.
    while old.send([1]).await.is_ok() {
        assert_eq!(soon(reader.read_u8()).await.unwrap(), 1);
        assert!(start.elapsed() < PATIENCE);
    }
    assert!(start.elapsed() >= age);
    assert_eq!(old.closed().await, CloseReason::MaxAge);
    assert!(!Arc::ptr_eq(&old, &pool.get(&endpoint).await.unwrap()));
}

/// Handshakes are too slow for a million. The table's own tests go through more peers.
#[tokio::test]
async fn nothing_stays_for_hosts_with_no_connection() {
    let (server, sessions) = (Server::echo().await, ClientSessions::new(16));
    let pool = pool()
        .max_connections(16)
        .resumption(Resumption::store(sessions.clone()))
        .build()
        .unwrap();
    let before = live_tasks();
    let mut connections = Vec::new();
    for host in 0..200 {
        let connection = pool
            .get(&server.endpoint(&format!("host{host}")))
            .await
            .unwrap();
        ping(&connection).await;
        assert!(pool.peer_count() <= 16);
        connections.push(Arc::downgrade(&connection));
    }
    for connection in connections
        .iter()
        .filter_map(|connection| connection.upgrade())
    {
        connection.close();
    }

    until(|| live_tasks() == before).await;
    assert_eq!(
        (
            pool.connection_count(),
            pool.peer_count(),
            sessions.server_count()
        ),
        (0, 0, 16)
    );
    let kept = connections
        .iter()
        .filter(|connection| connection.strong_count() > 0);
    assert_eq!(kept.count(), 0);
}

#[tokio::test]
async fn of_thousands_of_tickets_a_few_are_kept_and_those_of_other_servers_stay() {
    let mut config = server_config();
    // A rustls server sends its tickets in one flight, which must fit the client's 64 KiB buffer.
    config.send_tls13_tickets = 500;
    let (lavish, modest) = (Server::echo_with(config).await, Server::echo().await);
    let sessions = ClientSessions::new(2);
    let pool = pool()
        .resumption(Resumption::store(sessions.clone()))
        .build()
        .unwrap();
    ping(&pool.get(&modest.endpoint("modest")).await.unwrap()).await;
    for round in 0..6 {
        let connection = pool.connect(&lavish.endpoint("lavish")).await.unwrap();
        ping(&connection).await;
        // The server remembers only its last 256, so this shows that the newest were kept.
        assert_eq!(connection.is_resumed(), round > 0);
    }

    let name = lavish.endpoint("lavish").server_name().clone();
    assert_eq!(
        std::iter::from_fn(|| sessions.take_tls13_ticket(&name)).count(),
        8
    );
    assert!(
        pool.connect(&modest.endpoint("modest"))
            .await
            .unwrap()
            .is_resumed()
    );
}
