//! The client, against our service and against a scripted one.

use std::io::Write;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rainbarrel::namecache::wire::{self, Request, WireError};
use rainbarrel::namecache::{Block, BlockError, Client, ClientError};
use tempfile::TempDir;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::service::{Running, in_memory};
use crate::support::*;

/// The far end of a connection, which does what a test says.
struct Script(UnixStream);

impl Script {
    fn accept(listener: &UnixListener) -> Self {
        let stream = listener.accept().unwrap().0;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    fn request(&mut self) -> Option<Request> {
        read_message(&mut self.0).map(|bytes| Request::parse(&bytes).unwrap().unwrap().0)
    }

    fn id(&mut self) -> u32 {
        match self.request() {
            Some(Request::Lookup { id, .. } | Request::Store { id, .. }) => id,
            other => panic!("not a request: {other:?}"),
        }
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    fn hit(&mut self, id: u32, block: &Block) {
        let mut bytes = Vec::new();
        wire::write_lookup_response(&mut bytes, id, Some(block));
        self.send(&bytes);
    }
}

struct Scripted {
    client: Client,
    socket: PathBuf,
    thread: JoinHandle<()>,
    _folder: TempDir,
}

async fn scripted(script: impl FnOnce(UnixListener) + Send + 'static) -> Scripted {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("socket");
    let listener = UnixListener::bind(&socket).unwrap();
    let thread = thread::spawn(|| script(listener));
    let client = Client::connect(&socket)
        .await
        .unwrap()
        .verify_signatures(false);
    Scripted {
        client,
        socket,
        thread,
        _folder: folder,
    }
}

async fn finish(thread: JoinHandle<()>) {
    tokio::task::spawn_blocking(|| thread.join().unwrap())
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_tasks_share_one_client() {
    let service = Running::start(in_memory());
    let client = Client::connect(&service.socket)
        .await
        .unwrap()
        .verify_signatures(false);
    let mut tasks = JoinSet::new();
    for key in 0..400 {
        let client = client.clone();
        tasks.spawn(async move {
            let block = sized_block(key, if key % 4 == 0 { Block::MAX_LEN } else { 200 });
            let query = block.query();
            // Polled in this order, so the lookup is pipelined behind the store.
            let (stored, found) =
                tokio::join!(biased; client.cache_block(&block), client.lookup_block(&query));
            stored.unwrap();
            assert_eq!(found.unwrap(), Some(block));
        });
    }
    timeout(PATIENCE, tasks.join_all()).await.unwrap();
}

#[tokio::test]
async fn replies_are_matched_by_id_in_any_order() {
    let test = scripted(|listener| {
        let mut script = Script::accept(&listener);
        let ids = [script.id(), script.id(), script.id()];
        script.hit(12_345, &block(9, FAR));
        [2, 0, 1]
            .into_iter()
            .for_each(|key| script.hit(ids[key], &block(key as u64, FAR)));
    })
    .await;
    let get = async |key| {
        test.client
            .lookup_block(&query(key))
            .await
            .unwrap()
            .unwrap()
    };
    assert_eq!(
        tokio::join!(biased; get(0), get(1), get(2)),
        (block(0, FAR), block(1, FAR), block(2, FAR))
    );
}

#[tokio::test]
async fn cancelled_calls_leave_whole_messages_and_their_replies_are_dropped() {
    let (go, wait) = std::sync::mpsc::channel();
    let test = scripted(move |listener| {
        let mut script = Script::accept(&listener);
        // Not reading yet, so the socket fills up in the middle of a message.
        wait.recv().unwrap();
        while let Some(request) = script.request() {
            match request {
                Request::Store { id, block: Ok(_) } => script.send(&message(434, id, &[0xff; 4])),
                Request::Lookup { id, .. } => script.hit(id, &block(1, FAR)),
                other => panic!("a torn message: {other:?}"),
            }
        }
    })
    .await;
    for key in 0..20 {
        let block = sized_block(key, Block::MAX_LEN);
        assert!(
            timeout(Duration::from_millis(1), test.client.cache_block(&block))
                .await
                .is_err()
        );
    }
    go.send(()).unwrap();
    assert_eq!(
        test.client.lookup_block(&query(1)).await.unwrap(),
        Some(block(1, FAR))
    );
    drop(test.client);
    finish(test.thread).await;
}

#[tokio::test]
async fn a_lost_connection_fails_every_pending_call_and_the_next_call_reconnects() {
    let test = scripted(|listener| {
        let mut script = Script::accept(&listener);
        _ = [script.id(), script.id()];
        script.send(&message(432, 0, &[0; 8])[..10]);
        drop(script);
        let mut script = Script::accept(&listener);
        let id = script.id();
        script.hit(id, &block(1, FAR));
        script.id();
    })
    .await;
    let (client, block, query) = (&test.client, block(1, FAR), query(1));
    let (stored, found) = timeout(PATIENCE, async {
        tokio::join!(client.cache_block(&block), client.lookup_block(&query))
    })
    .await
    .unwrap();
    assert!(matches!(
        (stored, found),
        (
            Err(ClientError::ConnectionLost),
            Err(ClientError::ConnectionLost)
        )
    ));
    assert_eq!(client.lookup_block(&query).await.unwrap(), Some(block));

    assert!(matches!(
        client.lookup_block(&query).await,
        Err(ClientError::ConnectionLost)
    ));
    finish(test.thread).await;
    std::fs::remove_file(&test.socket).unwrap();
    let error = client.lookup_block(&query).await.unwrap_err();
    assert!(
        matches!(&error, ClientError::Connect(path, _) if *path == test.socket),
        "{error}"
    );
}

#[tokio::test]
async fn disconnecting_fails_pending_calls_and_closes_the_socket() {
    let (arrived, has_arrived) = tokio::sync::oneshot::channel();
    let test = scripted(|listener| {
        let mut script = Script::accept(&listener);
        script.id();
        arrived.send(()).unwrap();
        assert_eq!(script.request(), None);
    })
    .await;
    let query = query(1);
    let (found, ()) = tokio::join!(test.client.lookup_block(&query), async {
        has_arrived.await.unwrap();
        test.client.disconnect();
    });
    assert!(matches!(found, Err(ClientError::Disconnected)));
    finish(test.thread).await;
}

#[tokio::test]
async fn bad_replies_fail_their_own_call_only() {
    let [real, _] = genuine_blocks();
    let replies = [block(2, FAR), block(1, SECOND), forged(&real), real.clone()];
    let test = scripted(move |listener| {
        let mut script = Script::accept(&listener);
        for (kind, body) in [(434, &[0; 4][..]), (434, &[0, 0, 0, 1]), (432, &[0; 9])] {
            let id = script.id();
            script.send(&message(kind, id, body));
        }
        for block in &replies {
            let id = script.id();
            script.hit(id, block);
        }
        let id = script.id();
        script.send(&message(999, id, &[]));
        assert_eq!(script.request(), None);
    })
    .await;
    let client = test.client.verify_signatures(true);
    let get = async |query| client.lookup_block(&query).await;
    assert!(matches!(
        client.cache_block(&real).await,
        Err(ClientError::Refused(0))
    ));
    assert!(matches!(get(query(1)).await, Err(ClientError::WrongReply)));
    assert!(matches!(
        get(query(1)).await,
        Err(ClientError::BadBlock(BlockError::TooShort(1)))
    ));
    assert!(matches!(get(query(1)).await, Err(ClientError::WrongReply)));
    assert!(
        matches!(get(query(1)).await, Ok(None)),
        "an expired block is a miss"
    );
    assert!(matches!(
        get(real.query()).await,
        Err(ClientError::BadSignature)
    ));
    assert_eq!(get(real.query()).await.unwrap(), Some(real));
    assert!(matches!(
        get(query(1)).await,
        Err(ClientError::Protocol(WireError::UnexpectedType(999)))
    ));
    finish(test.thread).await;
}
