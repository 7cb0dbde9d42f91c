//! Callers who find every connection in use.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rainbarrel::tls::{CloseReason, Error};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::support::*;

#[tokio::test]
async fn the_queue_is_bounded_for_each_peer() {
    let pool = pool().max_per_peer(1).max_waiting(1).build().unwrap();
    let server = Server::echo().await;
    let [a, b] = ["a", "b"].map(|host| server.endpoint(host));
    let held = pool.checkout(&a).await.unwrap();
    let mut waiting = Box::pin(pool.checkout(&a));
    assert!(is_pending(waiting.as_mut()).await);
    assert!(matches!(pool.checkout(&a).await, Err(Error::Busy)));
    assert!(matches!(pool.connect(&a).await, Err(Error::Busy)));
    pool.checkout(&b).await.unwrap();

    // A caller who gives up makes room in the queue.
    drop(waiting);
    let mut next = pin!(pool.checkout(&a));
    assert!(is_pending(next.as_mut()).await);
    held.release();
    assert!(soon(next).await.unwrap().is_reused());
}

#[tokio::test]
async fn the_wait_timeout_counts_the_queue_and_not_the_dial() {
    let pool = pool().max_per_peer(1).wait_timeout(SHORT).build().unwrap();
    let (listener, endpoint) = unanswered("a").await;
    let answer_late = async {
        tokio::time::sleep(3 * SHORT).await;
        Server::on(listener, server_config(), true)
    };
    let (held, _server) = soon(async { tokio::join!(pool.checkout(&endpoint), answer_late) }).await;
    let _held = held.unwrap();
    let result = soon(pool.checkout(&endpoint)).await;
    assert!(matches!(result, Err(Error::WaitTimeout)));
}

#[tokio::test]
async fn what_a_cancelled_caller_was_given_passes_to_the_next() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_per_peer(1).build().unwrap(),
    );
    let endpoint = server.endpoint("a");
    let mut held = pool.checkout(&endpoint).await.unwrap();
    for gives_connection in [true, false] {
        let (mut first, mut second) = (
            Box::pin(pool.checkout(&endpoint)),
            pin!(pool.checkout(&endpoint)),
        );
        assert!(is_pending(first.as_mut()).await && is_pending(second.as_mut()).await);
        match gives_connection {
            true => held.release(),
            false => drop(held),
        }
        drop(first);
        held = soon(second).await.unwrap();
        assert_eq!(held.is_reused(), gives_connection);
    }
    assert_eq!(server.dials(), 2);
}

#[tokio::test]
async fn a_caller_who_is_handed_a_dead_connection_keeps_its_turn() {
    let (mut server, pool) = (
        Server::manual().await,
        pool().max_per_peer(1).build().unwrap(),
    );
    let endpoint = server.endpoint("a");
    let (held, stream) = server.checkout(&pool, "a").await;
    let (mut first, mut second) = (
        pin!(pool.checkout(&endpoint)),
        pin!(pool.checkout(&endpoint)),
    );
    assert!(is_pending(first.as_mut()).await && is_pending(second.as_mut()).await);
    held.release();
    // Not yielding leaves the discovery to the first caller.
    drop(stream);
    std::thread::sleep(SHORT);
    tokio::select! {
        biased;
        _ = second => panic!("the later caller was served first"),
        result = soon(first) => assert!(!result.unwrap().is_reused() || !cfg!(target_os = "linux")),
    }
}

#[tokio::test]
async fn a_released_connection_serves_a_caller_whose_dial_is_slow() {
    let (listener, endpoint) = unanswered("a").await;
    let pool = pool().build().unwrap();
    let (held, _stream) =
        soon(async { tokio::join!(pool.checkout(&endpoint), answer_one(&listener)) }).await;
    let mut dialling = pin!(pool.checkout(&endpoint));
    assert!(is_pending(dialling.as_mut()).await);
    held.unwrap().release();
    assert!(soon(dialling).await.unwrap().is_reused());
}

#[tokio::test]
async fn a_busy_peer_cannot_keep_a_full_pool_from_another() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_connections(1).build().unwrap(),
    );
    let [a, b] = ["a", "b"].map(|host| server.endpoint(host));
    let held = pool.checkout(&a).await.unwrap();
    let (mut other, mut same) = (pin!(pool.checkout(&b)), pin!(pool.checkout(&a)));
    assert!(is_pending(other.as_mut()).await && is_pending(same.as_mut()).await);
    held.release();
    let other = soon(other).await.unwrap();
    assert!(is_pending(same.as_mut()).await);
    other.release();
    soon(same).await.unwrap();
    assert_eq!(server.dials(), 3);
}

#[tokio::test]
async fn a_peer_at_its_own_limit_holds_up_no_other() {
    let pool = pool().max_connections(2).max_per_peer(1).build().unwrap();
    let server = Server::echo().await;
    let a = server.endpoint("a");
    let _held = pool.checkout(&a).await.unwrap();
    let mut waiting = pin!(pool.checkout(&a));
    assert!(is_pending(waiting.as_mut()).await);
    for host in ["b", "c"] {
        soon(pool.checkout(&server.endpoint(host)))
            .await
            .unwrap()
            .release();
    }
}

#[tokio::test]
async fn a_dial_that_fails_closes_nothing() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_connections(1).build().unwrap(),
    );
    let kept = pool.get(&server.endpoint("a")).await.unwrap();
    let (_port, refusing) = closed_port();
    assert!(pool.get(&endpoint(refusing, "b")).await.is_err());
    assert!(pool.checkout(&endpoint(refusing, "c")).await.is_err());
    ping(&kept).await;
}

#[tokio::test]
async fn a_connection_that_comes_into_use_during_a_dial_is_not_closed_for_it() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_connections(1).build().unwrap(),
    );
    let (kept, b) = (
        pool.get(&server.endpoint("a")).await.unwrap(),
        server.endpoint("b"),
    );
    let mut dialling = pin!(pool.checkout(&b));
    assert!(is_pending(dialling.as_mut()).await);
    let reader = kept.reader().await;
    until(|| server.dials() == 2).await;
    assert!(stays_pending(dialling.as_mut()).await && !kept.is_closed());

    drop(reader);
    exchange(&mut soon(dialling).await.unwrap(), 1).await;
    assert_eq!(kept.closed().await, CloseReason::Evicted);
}

#[tokio::test]
async fn a_waiting_get_shares_what_another_call_has_dialled() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_per_peer(1).build().unwrap(),
    );
    let endpoint = server.endpoint("a");
    let both = async { tokio::join!(biased; pool.connect(&endpoint), pool.get(&endpoint)) };
    let (dialled, shared) = soon(both).await;
    assert!(Arc::ptr_eq(&dialled.unwrap(), &shared.unwrap()));
}

#[tokio::test]
async fn a_new_connection_that_nobody_reads_gives_way_in_the_end() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_per_peer(1).build().unwrap(),
    );
    let endpoint = server.endpoint("a");
    let both = async { tokio::join!(biased; pool.connect(&endpoint), pool.connect(&endpoint)) };
    let (first, second) = soon(both).await;
    assert!(first.unwrap().is_closed() && !second.unwrap().is_closed());
}

#[tokio::test]
async fn a_task_that_reads_all_replies_keeps_its_connection_only_while_one_is_due() {
    let (mut server, pool) = (
        Server::manual().await,
        pool().max_connections(1).build().unwrap(),
    );
    let (connection, mut stream) = server.connect(&pool, "a").await;
    let mut reader = connection.try_reader().unwrap();
    let dispatcher = tokio::spawn(async move { reader.read_to_end(&mut Vec::new()).await });
    connection.send("question").await.unwrap();

    let b = server.endpoint("b");
    let mut other = pin!(pool.get(&b));
    assert!(stays_pending(other.as_mut()).await && !connection.is_closed());
    stream.write_all(b"answer").await.unwrap();
    soon(other).await.unwrap();
    stream.shutdown().await.unwrap();
    assert_eq!(soon(dispatcher).await.unwrap().unwrap(), "answer".len());
}

#[tokio::test]
async fn shutdown_fails_those_who_wait() {
    let pool = pool().max_per_peer(1).close_timeout(Duration::ZERO);
    let (server, pool) = (Server::echo().await, pool.build().unwrap());
    let endpoint = server.endpoint("a");
    let _held = pool.checkout(&endpoint).await.unwrap();
    let all = async {
        tokio::join!(biased; pool.checkout(&endpoint), pool.get(&endpoint), pool.shutdown())
    };
    assert!(matches!(
        soon(all).await,
        (Err(Error::ShutDown), Err(Error::ShutDown), ())
    ));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn racing_callers_of_every_kind_keep_to_the_limits_and_lose_no_slot() {
    const LIMIT: u64 = 6;
    let server = Server::echo().await;
    let hosts = ["a", "b", "c", "d"].map(|host| server.endpoint(host));
    let pool = pool()
        .max_connections(LIMIT)
        .max_per_peer(3)
        .build()
        .unwrap();
    let caller = |seed| {
        let (pool, hosts) = (pool.clone(), hosts.clone());
        async move {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..40 {
                let (endpoint, number) = (&hosts[random.usize(..hosts.len())], random.u64(..));
                let patience = [Duration::ZERO, Duration::from_millis(5), NEVER, NEVER];
                let (patience, kind) = (patience[random.usize(..4)], random.u8(..8));
                let call = async {
                    if kind == 0 {
                        // It may be closed before its reader is taken, but not after.
                        let connection = pool.connect(endpoint).await.unwrap();
                        let mut reader = connection.reader().await;
                        if connection.send([1]).await.is_ok() {
                            reader.read_u8().await.unwrap();
                            assert!(!connection.is_closed());
                        }
                    } else {
                        let mut checkout = pool.checkout(endpoint).await.unwrap();
                        exchange(&mut checkout, number).await;
                        checkout.release();
                    }
                };
                let _ = tokio::time::timeout(patience, call).await;
                assert!(pool.connection_count() <= LIMIT);
            }
        }
    };
    soon((0..24).map(caller).collect::<JoinSet<_>>().join_all()).await;

    let mut all = Vec::new();
    for endpoint in hosts[..2].iter().cycle().take(LIMIT as usize) {
        all.push(soon(pool.checkout(endpoint)).await.unwrap());
    }
    assert!(stays_pending(pin!(pool.checkout(&hosts[2]))).await);
}

/// The reader is taken without the pool's lock, so this races it with the search for a victim.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn taking_the_reader_and_eviction_never_both_succeed() {
    let (server, pool) = (
        Server::echo().await,
        pool().max_connections(1).build().unwrap(),
    );
    let mut connection = pool.connect(&server.endpoint("a")).await.unwrap();
    for _ in 0..30 {
        let (victim, stop) = (Arc::clone(&connection), Arc::new(AtomicBool::new(false)));
        let stopped = Arc::clone(&stop);
        let user = std::thread::spawn(move || {
            while !stopped.load(SeqCst) {
                let reader = victim.try_reader();
                let was_open = !victim.is_closed();
                assert!(!was_open || !victim.is_closed(), "closed under its reader");
                drop(reader);
            }
        });
        connection = soon(pool.connect(&server.endpoint("a"))).await.unwrap();
        stop.store(true, SeqCst);
        user.join().unwrap();
    }
}
