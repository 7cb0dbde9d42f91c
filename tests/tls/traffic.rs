//! Many tasks on one connection.

use std::sync::Arc;

use rainbarrel::tls::SendError;
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;

use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn messages_of_racing_senders_arrive_whole_and_in_order() {
    const SENDERS: u8 = 8;
    const LENGTHS: [usize; 6] = [1, 300_000, 17, 16_384, 70_000, 2];
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let connection = pool.get(&server.endpoint("a")).await.unwrap();
    for sender in 0..SENDERS {
        let connection = Arc::clone(&connection);
        tokio::spawn(async move {
            for length in LENGTHS {
                connection.send(vec![sender; length]).await.unwrap();
                connection.send([]).await.unwrap();
            }
        });
    }

    let mut reader = connection.try_reader().unwrap();
    assert!(connection.try_reader().is_none());
    let mut received = [0; SENDERS as usize];
    for _ in 0..received.len() * LENGTHS.len() {
        let sender = soon(reader.read_u8()).await.unwrap();
        let count = &mut received[usize::from(sender)];
        let mut rest = vec![0; LENGTHS[*count] - 1];
        soon(reader.read_exact(&mut rest)).await.unwrap();
        assert!(
            rest == vec![sender; rest.len()],
            "a message of sender {sender} was interrupted"
        );
        *count += 1;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn callers_who_hold_the_reader_get_their_own_replies() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let callers: JoinSet<_> = (0..100_u64)
        .map(|request| (request, pool.clone(), server.endpoint("a")))
        .map(|(request, pool, endpoint)| async move {
            let connection = pool.get(&endpoint).await.unwrap();
            let mut reader = connection.reader().await;
            connection.send(request.to_be_bytes()).await.unwrap();
            assert_eq!(reader.read_u64().await.unwrap(), request);
        })
        .collect();
    soon(callers.join_all()).await;
    assert_eq!(server.dials(), 1);
}

#[tokio::test]
async fn even_empty_messages_fill_the_queue() {
    let (server, pool) = (Server::echo().await, pool().build().unwrap());
    let connection = pool.get(&server.endpoint("a")).await.unwrap();
    // The connection's task cannot run during this loop.
    let refusal = (0..100_000).find_map(|_| connection.try_send([]).err());
    assert_eq!(refusal, Some(SendError::Full));
    soon(ping(&connection)).await;
}
