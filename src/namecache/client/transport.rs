//! One connection, and the calls that wait on it.
//!
//! A task owns the socket and is handed whole messages, so a cancelled call never leaves half of one.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;

use super::ClientError;
use crate::namecache::lock;
use crate::namecache::wire::Response;

/// How many messages may wait for the socket before callers have to.
const QUEUE_LENGTH: usize = 128;
const BUFFER_SIZE: usize = 64 << 10;
const BACKLOG_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Transport {
    calls: Arc<Mutex<Calls>>,
    outgoing: mpsc::Sender<Vec<u8>>,
    task: AbortHandle,
}

#[derive(Default)]
struct Calls {
    next_id: u32,
    pending: HashMap<u32, oneshot::Sender<Response>>,
    ended_by: Option<ClientError>,
}

impl Calls {
    /// Fails every pending call. The first cause stands.
    fn end(&mut self, cause: ClientError) {
        self.ended_by.get_or_insert(cause);
        self.pending.clear();
    }

    fn register(&mut self) -> Result<(u32, oneshot::Receiver<Response>), ClientError> {
        if let Some(cause) = &self.ended_by {
            return Err(cause.clone());
        }
        // Ids wrap round, and a very slow call may still hold one.
        while self.pending.contains_key(&self.next_id) {
            self.next_id = self.next_id.wrapping_add(1);
        }
        let id = self.next_id;
        self.next_id = id.wrapping_add(1);
        let (sender, receiver) = oneshot::channel();
        self.pending.insert(id, sender);
        Ok((id, receiver))
    }
}

/// Forgets a call when its future completes or is dropped.
struct Registration<'a>(&'a Mutex<Calls>, u32);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        lock(self.0).pending.remove(&self.1);
    }
}

/// Fails the calls however the task ends, even with its runtime.
struct EndOnDrop(Arc<Mutex<Calls>>);

impl Drop for EndOnDrop {
    fn drop(&mut self) {
        lock(&self.0).end(ClientError::ConnectionLost);
    }
}

impl Transport {
    pub(super) async fn open(socket: &Path) -> io::Result<Self> {
        let mut stream = loop {
            match UnixStream::connect(socket).await {
                // The service is there, but its backlog is full. A blocking connect would wait too.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    tokio::time::sleep(BACKLOG_PAUSE).await;
                }
                connected => break connected?,
            }
        };
        let calls = Arc::<Mutex<Calls>>::default();
        let (outgoing, queue) = mpsc::channel(QUEUE_LENGTH);
        let guard = EndOnDrop(Arc::clone(&calls));
        let task = tokio::spawn(async move {
            let (reader, writer) = stream.split();
            tokio::select! {
                () = receive(reader, &guard.0) => {}
                () = send(writer, queue) => {}
            }
            drop(guard);
        });
        Ok(Self {
            calls,
            outgoing,
            task: task.abort_handle(),
        })
    }

    pub(super) fn is_open(&self) -> bool {
        lock(&self.calls).ended_by.is_none()
    }

    pub(super) fn close(&self, cause: ClientError) {
        lock(&self.calls).end(cause);
        self.task.abort();
    }

    /// Sends the message that `write` makes for a fresh id, and waits for the reply with that id.
    pub(super) async fn call(
        &self,
        write: impl FnOnce(&mut Vec<u8>, u32),
    ) -> Result<Response, ClientError> {
        let place = self
            .outgoing
            .reserve()
            .await
            .map_err(|_| self.cause_of_end())?;
        let (id, reply) = lock(&self.calls).register()?;
        let _registration = Registration(&self.calls, id);
        let mut message = Vec::new();
        write(&mut message, id);
        place.send(message);
        reply.await.map_err(|_| self.cause_of_end())
    }

    /// A caller can see the task's queue close before the transport is marked as ended.
    fn cause_of_end(&self) -> ClientError {
        lock(&self.calls)
            .ended_by
            .get_or_insert(ClientError::ConnectionLost)
            .clone()
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn send(mut writer: WriteHalf<'_>, mut queue: mpsc::Receiver<Vec<u8>>) {
    while let Some(mut batch) = queue.recv().await {
        while batch.len() < BUFFER_SIZE
            && let Ok(message) = queue.try_recv()
        {
            batch.extend_from_slice(&message);
        }
        if writer.write_all(&batch).await.is_err() {
            break;
        }
    }
}

async fn receive(mut reader: ReadHalf<'_>, calls: &Mutex<Calls>) {
    let mut input = Vec::new();
    loop {
        input.reserve(BUFFER_SIZE);
        if let Ok(0) | Err(_) = reader.read_buf(&mut input).await {
            return;
        }
        let mut consumed = 0;
        loop {
            let (response, length) = match Response::parse(&input[consumed..]) {
                Ok(Some(parsed)) => parsed,
                Ok(None) => break,
                Err(error) => return lock(calls).end(ClientError::Protocol(error)),
            };
            consumed += length;
            // Nobody waits for the reply to a cancelled call.
            let caller = lock(calls).pending.remove(&response.id());
            if let Some(caller) = caller {
                _ = caller.send(response);
            }
        }
        input.drain(..consumed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_wrap_round_and_skip_those_in_use() {
        let mut calls = Calls::default();
        assert_eq!(calls.register().unwrap().0, 0);
        calls.next_id = u32::MAX;
        assert_eq!(calls.register().unwrap().0, u32::MAX);
        assert_eq!(calls.register().unwrap().0, 1);
    }
}
