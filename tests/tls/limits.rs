//! The total limit, the limit per peer, and pins.

use std::sync::Arc;

use rainbarrel::Refusal;
use rainbarrel::tls::{CloseReason, Error};
use tokio::task::JoinSet;

use crate::support::*;

#[tokio::test]
async fn a_full_pool_closes_the_peer_that_was_not_asked_for() {
    let (mut server, pool) = (
        Server::manual().await,
        pool().max_connections(4).build().unwrap(),
    );
    let (cold, cold_stream) = server.connect(&pool, "cold").await;
    let mut warm = Vec::new();
    for host in ["a", "b", "c"] {
        warm.push(server.connect(&pool, host).await);
        pool.find(&server.endpoint(host)).unwrap();
    }
    assert!(!cold.is_closed());

    let (new, _stream) = server.connect(&pool, "new").await;
    assert!(cold.is_closed());
    assert_eq!(cold.closed().await, CloseReason::Evicted);
    assert_eq!(read_to_close_notify(cold_stream).await, b"");
    assert!(!new.is_closed() && warm.iter().all(|(connection, _)| !connection.is_closed()));
    assert_eq!(pool.connection_count(), 4);
}

#[tokio::test]
async fn traffic_protects_a_connection_that_nobody_looks_up() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_connections(4).build().unwrap(),
    );
    let busy = pool.connect(&server.endpoint("busy")).await.unwrap();
    let mut quiet = Vec::new();
    for host in 0..30 {
        ping(&busy).await;
        let endpoint = server.endpoint(&format!("quiet{host}"));
        quiet.push(pool.connect(&endpoint).await.unwrap());
    }
    assert!(!busy.is_closed());
    let open: Vec<_> = (0..30).filter(|&host| !quiet[host].is_closed()).collect();
    assert_eq!(open, [27, 28, 29]);
}

#[tokio::test]
async fn a_peer_at_its_limit_loses_its_oldest() {
    let (mut server, pool) = (
        Server::manual().await,
        pool().max_per_peer(2).build().unwrap(),
    );
    let (other, _stream) = server.connect(&pool, "other").await;
    let (oldest, oldest_stream) = server.connect(&pool, "a").await;
    let kept = [
        server.connect(&pool, "a").await,
        server.connect(&pool, "a").await,
    ];

    assert!(oldest.is_closed() && !other.is_closed());
    assert_eq!(read_to_close_notify(oldest_stream).await, b"");
    assert!(kept.iter().all(|(connection, _)| !connection.is_closed()));
    assert_eq!((pool.connection_count(), pool.peer_count()), (3, 2));
}

#[tokio::test]
async fn callers_are_spread_over_a_peers_connections() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let _both = [
        server.connect(&pool, "a").await,
        server.connect(&pool, "a").await,
    ];
    let [first, second, third] = [(); 3].map(|()| pool.find(&server.endpoint("a")).unwrap());
    assert!(!Arc::ptr_eq(&first, &second) && Arc::ptr_eq(&first, &third));
    assert_eq!(pool.disconnect(&server.endpoint("a")), 2);
    assert!(first.is_closed() && second.is_closed());
}

#[tokio::test]
async fn a_pinned_peer_outlasts_any_number_of_others() {
    let server = Server::echo().await;
    let pool = pool()
        .max_connections(3)
        .pin(server.endpoint("pinned"))
        .build()
        .unwrap();
    let pinned = pool.get(&server.endpoint("pinned")).await.unwrap();
    // Losing one of its connections does not unpin a peer.
    pool.connect(&server.endpoint("pinned"))
        .await
        .unwrap()
        .close();
    until(|| pool.connection_count() == 1).await;

    let mut others = Vec::new();
    for host in 0..30 {
        let endpoint = server.endpoint(&format!("host{host}"));
        others.push(pool.get(&endpoint).await.unwrap());
        ping(&others[host]).await;
    }
    let open: Vec<_> = (0..30).filter(|&host| !others[host].is_closed()).collect();
    assert_eq!(open, [28, 29]);
    ping(&pinned).await;
    assert_eq!(pool.connection_count(), 3);
}

#[tokio::test]
async fn a_pool_full_of_pins_refuses_without_dialling() {
    let server = Server::echo().await;
    let [one, two, three, other] =
        ["one", "two", "three", "other"].map(|host| server.endpoint(host));
    let pool = pool()
        .max_connections(2)
        .pin(one.clone())
        .pin(two.clone())
        .pin(three.clone());
    let pool = pool.build().unwrap();
    let (first, second) = (pool.get(&one).await.unwrap(), pool.get(&two).await.unwrap());

    assert!(matches!(
        pool.get(&other).await,
        Err(Error::Refused(Refusal::FullOfPins))
    ));
    assert_eq!(server.dials(), 2);
    assert!(matches!(
        pool.get(&three).await,
        Err(Error::Refused(Refusal::FullOfPins))
    ));

    // A peer can still exchange a connection of its own.
    ping(&pool.connect(&one).await.unwrap()).await;
    assert!(first.is_closed() && !second.is_closed());

    pool.disconnect(&two);
    ping(&pool.get(&other).await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn racing_dials_leave_no_connection_open_outside_the_pool() {
    let server = Server::echo().await;
    let pool = pool().max_connections(6).max_per_peer(2).build().unwrap();
    let callers: JoinSet<_> = (0..8)
        .map(|caller| (caller, pool.clone(), server.address))
        .map(|(caller, pool, address)| async move {
            let mut dialled = Vec::new();
            for round in 0..25 {
                let endpoint = endpoint(address, &format!("host{}", (caller + round) % 5));
                dialled.push(pool.connect(&endpoint).await.unwrap());
            }
            dialled
        })
        .collect();
    let dialled = soon(callers.join_all()).await.concat();
    let open = dialled
        .iter()
        .filter(|connection| !connection.is_closed())
        .count();
    assert!((1..=6).contains(&open), "{open}");
    assert_eq!(pool.connection_count(), open as u64);
}
