//! Every way in which a connection ends.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use rainbarrel::tls::{CloseReason, Error, SendError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn close_notify_is_noticed_without_a_write_and_answered() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let (connection, mut stream) = server.connect(&pool, "a").await;
    stream.write_all(b"last words").await.unwrap();
    // The socket stays open, so only TLS says that it is over.
    stream.get_mut().1.send_close_notify();
    stream.flush().await.unwrap();

    assert_eq!(soon(connection.closed()).await, CloseReason::Peer);
    assert!(pool.find(&server.endpoint("a")).is_none());
    assert_eq!(
        connection.send("late").await,
        Err(SendError::Closed(CloseReason::Peer))
    );
    assert_eq!(read_to_close_notify(stream).await, b"");
    until(|| pool.peer_count() == 0).await;
    assert_eq!(
        read_to_close_notify(connection.reader().await).await,
        b"last words"
    );
}

#[tokio::test]
async fn an_end_without_close_notify_is_an_error_after_the_data() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let (connection, mut stream) = server.connect(&pool, "a").await;
    stream.write_all(b"half a rep").await.unwrap();
    stream.flush().await.unwrap();
    drop(stream);

    assert_eq!(soon(connection.closed()).await, CloseReason::Peer);
    let (mut reader, mut bytes) = (connection.reader().await, Vec::new());
    for _ in 0..2 {
        assert_eq!(
            reader.read_to_end(&mut bytes).await.unwrap_err().kind(),
            ErrorKind::UnexpectedEof
        );
    }
    assert_eq!(bytes, b"half a rep");
}

#[tokio::test]
async fn bytes_that_are_not_tls_fail_the_connection() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let (connection, mut stream) = server.connect(&pool, "a").await;
    stream
        .get_mut()
        .0
        .write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        .await
        .unwrap();
    assert_eq!(soon(connection.closed()).await, CloseReason::Failed);
    assert_eq!(
        connection
            .reader()
            .await
            .read_u8()
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::InvalidData
    );
    let alert = soon(stream.read_u8()).await.unwrap_err();
    assert_eq!(alert.kind(), ErrorKind::InvalidData, "{alert}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_close_behind_unread_data_is_noticed_and_loses_none_of_it() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    for length in [33_000, 50_000] {
        let (connection, mut stream) = server.connect(&pool, "a").await;
        stream.write_all(&vec![7; length]).await.unwrap();
        stream.shutdown().await.unwrap();
        until(|| pool.find(&server.endpoint("a")).is_none()).await;
        assert_eq!(
            read_to_close_notify(connection.reader().await).await,
            vec![7; length]
        );
    }
}

#[tokio::test]
async fn a_closed_connection_sends_its_queue_and_still_gets_the_reply() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let (connection, mut stream) = server.connect(&pool, "a").await;
    connection.send(vec![1; 200_000]).await.unwrap();
    connection.close();
    assert!(pool.find(&server.endpoint("a")).is_none());

    assert_eq!(read_to_close_notify(&mut stream).await, vec![1; 200_000]);
    stream.write_all(b"thanks").await.unwrap();
    stream.shutdown().await.unwrap();
    assert_eq!(
        read_to_close_notify(connection.reader().await).await,
        b"thanks"
    );
    assert_eq!(connection.closed().await, CloseReason::Requested);
}

#[tokio::test]
async fn a_peer_that_never_reads_stalls_nobody() {
    let (mut deaf, echo) = (Server::manual().await, Server::echo().await);
    let pool = pool().max_connections(1).build().unwrap();
    let (stuck, _unread) = deaf.connect(&pool, "a").await;
    clog(&stuck).await;
    assert_eq!(stuck.try_send("more"), Err(SendError::Full));

    let to_echo = echo.endpoint("a");
    let (waiting_sender, evictor) =
        soon(async { tokio::join!(stuck.send("more"), pool.get(&to_echo)) }).await;
    assert_eq!(waiting_sender, Err(SendError::Closed(CloseReason::Evicted)));
    ping(&evictor.unwrap()).await;
}

#[tokio::test]
async fn a_peer_that_never_reads_is_dropped_at_the_write_timeout() {
    let (mut deaf, pool) = (
        Server::manual().await,
        pool().write_timeout(SHORT).build().unwrap(),
    );
    let (stuck, mut stream) = deaf.connect(&pool, "a").await;
    clog(&stuck).await;
    assert_eq!(
        soon(stuck.send("more")).await,
        Err(SendError::Closed(CloseReason::WriteTimeout))
    );
    assert_eq!(
        soon(stuck.reader().await.read_u8())
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::ConnectionAborted
    );

    // The message was cut short, and the peer can tell.
    assert!(soon(stream.read_to_end(&mut Vec::new())).await.is_err());
}

#[tokio::test]
async fn peers_that_never_close_cannot_pile_up_sockets() {
    let (mut server, pool) = (
        Server::manual().await,
        pool().max_connections(2).build().unwrap(),
    );
    let before = live_tasks();
    let mut streams = Vec::new();
    for host in 0..20 {
        streams.push(server.connect(&pool, &format!("host{host}")).await);
    }
    until(|| live_tasks() == before + 4).await;
    for (_, stream) in streams
        .into_iter()
        .filter(|(connection, _)| connection.is_closed())
    {
        assert_eq!(read_to_close_notify(stream).await, b"");
    }
}

#[tokio::test]
async fn an_idle_connection_is_closed() {
    let (mut server, pool) = (
        Server::manual().await,
        pool().idle_timeout(SHORT).build().unwrap(),
    );
    let start = Instant::now();
    let (connection, stream) = server.connect(&pool, "a").await;
    assert_eq!(read_to_close_notify(stream).await, b"");
    assert!(start.elapsed() >= SHORT);
    assert_eq!(connection.closed().await, CloseReason::Idle);
    assert_eq!(pool.connection_count(), 0);
}

#[tokio::test]
async fn sending_receiving_and_lookups_each_restart_the_idle_timeout() {
    let idle = Duration::from_millis(400);
    let (mut server, pool) = (
        Server::manual().await,
        pool().idle_timeout(idle).build().unwrap(),
    );
    for activity in ["send", "receive", "find"] {
        let (connection, mut stream) = server.connect(&pool, activity).await;
        tokio::time::sleep(idle / 4).await;
        let used = Instant::now();
        let in_time = match activity {
            "send" => connection.send("x").await.is_ok(),
            "receive" => {
                let _ = stream.write_all(b"x").await;
                let mut reader = connection.reader().await;
                let arrived = tokio::time::timeout(idle, reader.read_u8()).await;
                arrived.is_ok() && !connection.is_closed()
            }
            _ => pool.find(&server.endpoint(activity)).is_some(),
        };
        assert_eq!(soon(connection.closed()).await, CloseReason::Idle);
        // On a stalled machine the connection is rightly gone before it is used.
        assert!(!in_time || used.elapsed() >= idle, "{activity}");
    }
}

#[tokio::test]
async fn shutdown_waits_for_the_goodbyes_and_refuses_newcomers() {
    let (mut server, pool) = (
        Server::manual().await,
        pool().close_timeout(SHORT).build().unwrap(),
    );
    let before = live_tasks();
    let (polite, polite_stream) = server.connect(&pool, "a").await;
    let (stuck, _unread) = server.connect(&pool, "b").await;
    polite.send("bye").await.unwrap();
    clog(&stuck).await;

    soon(pool.shutdown()).await;
    assert_eq!(live_tasks(), before);
    assert_eq!(read_to_close_notify(polite_stream).await, b"bye");
    assert!(matches!(
        pool.get(&server.endpoint("a")).await,
        Err(Error::ShutDown)
    ));
    assert_eq!(server.dials(), 2);
}

#[tokio::test]
async fn a_dial_that_ends_after_shutdown_is_closed() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let endpoint = server.endpoint("a");
    let (dialled, ()) =
        soon(async { tokio::join!(biased; pool.get(&endpoint), pool.shutdown()) }).await;
    assert!(matches!(dialled, Err(Error::ShutDown)));
    assert_eq!(read_to_close_notify(server.next_stream().await).await, b"");
    assert_eq!(pool.connection_count(), 0);
}

#[tokio::test]
async fn dropping_the_last_handle_closes_every_connection() {
    let (mut server, pool) = (Server::manual().await, pool().build().unwrap());
    let (connection, stream) = server.connect(&pool, "a").await;
    drop(pool.clone());
    assert!(!connection.is_closed());
    drop(pool);
    assert!(connection.is_closed());
    assert_eq!(read_to_close_notify(stream).await, b"");
}

#[test]
fn a_pool_outlives_the_runtime_of_its_connections() {
    let pool = pool().build().unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let connection =
        runtime.block_on(async { pool.get(&Server::echo().await.endpoint("a")).await.unwrap() });
    drop(runtime);
    assert_eq!(
        connection.try_send("late"),
        Err(SendError::Closed(CloseReason::Failed))
    );
    assert_eq!(pool.connection_count(), 0);
}
