//! One client's requests, answered in order.
//!
//! A connection reads only when it has answered all it holds, and answers only while its replies
//! are being taken. So it buffers at most one read, one unfinished message and one round of replies.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};

use super::backend::Backend;
use super::listener::Stream;
use super::registry::Slot;
use crate::namecache::wire::{self, Request};
use crate::namecache::{Block, Query};

const READ_SIZE: usize = 64 << 10;
/// Replies are sent once they reach this size, even if more requests are waiting.
const FLUSH_SIZE: usize = 32 << 10;
/// After a read of this size the other connections get a turn.
const LONG_READ: usize = 16 << 10;

thread_local! {
    /// Reads go here first, so that a connection allocates only what has arrived.
    static READ_BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_SIZE].into());
}

struct Connection {
    stream: Box<dyn Stream>,
    slot: Slot,
    backend: Arc<Backend>,
    input: Vec<u8>,
    output: Vec<u8>,
    /// The stores since the last lookup, which will share a commit. `None` is a malformed block.
    stores: Vec<(u32, Option<Block>)>,
}

pub(super) async fn serve(stream: Box<dyn Stream>, slot: Slot, backend: Arc<Backend>) {
    let mut connection = Connection {
        stream,
        slot,
        backend,
        input: Vec::new(),
        output: Vec::new(),
        stores: Vec::new(),
    };
    if let Err(error) = connection.run().await {
        tracing::debug!("closed a connection of {}: {error}", connection.slot.peer);
    }
}

impl Connection {
    async fn run(&mut self) -> io::Result<()> {
        loop {
            let received = self.receive().await?;
            if received == 0 {
                return Ok(());
            }
            self.answer_all().await?;
            self.slot.update(self.buffered_bytes(), false);
            if received >= LONG_READ {
                tokio::task::yield_now().await;
            }
        }
    }

    async fn receive(&mut self) -> io::Result<usize> {
        poll_fn(|context| {
            READ_BUFFER.with_borrow_mut(|buffer| {
                let mut buffer = ReadBuf::new(buffer);
                ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer))?;
                self.input.reserve_exact(buffer.filled().len());
                self.input.extend_from_slice(buffer.filled());
                Poll::Ready(Ok(buffer.filled().len()))
            })
        })
        .await
    }

    /// Answers every whole request in `input`, including those before a broken one.
    async fn answer_all(&mut self) -> io::Result<()> {
        let mut consumed = 0;
        let outcome = loop {
            let (request, length) = match Request::parse(&self.input[consumed..]) {
                Ok(Some(parsed)) => parsed,
                Ok(None) => break Ok(()),
                Err(error) => break Err(io::Error::new(io::ErrorKind::InvalidData, error)),
            };
            consumed += length;
            match request {
                Request::Store { id, block } => {
                    let block =
                        block.inspect_err(|error| tracing::debug!("refused a block: {error}"));
                    self.stores.push((id, block.ok()));
                }
                Request::Lookup { id, query } => {
                    self.answer_stores().await;
                    self.answer_lookup(id, query).await;
                }
            }
            if self.output.len() >= FLUSH_SIZE {
                self.flush().await?;
                tokio::task::yield_now().await;
            }
        };
        if consumed > 0 {
            self.input = self.input[consumed..].to_vec();
        }
        self.answer_stores().await;
        self.flush().await?;
        outcome
    }

    async fn answer_lookup(&mut self, id: u32, query: Query) {
        let block = match self.backend.lookup_without_waiting(&query) {
            Poll::Ready(block) => block,
            Poll::Pending => {
                self.slot.update(self.buffered_bytes(), false);
                self.backend.lookup(&self.slot, query).await
            }
        };
        wire::write_lookup_response(&mut self.output, id, block.as_ref());
    }

    async fn answer_stores(&mut self) {
        if self.stores.is_empty() {
            return;
        }
        self.slot.update(self.buffered_bytes(), false);
        let (ids, blocks): (Vec<_>, _) = mem::take(&mut self.stores).into_iter().unzip();
        let results = self.backend.store(&self.slot, blocks).await;
        for (id, result) in ids.into_iter().zip(results) {
            wire::write_store_response(&mut self.output, id, result);
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        if self.output.is_empty() {
            return Ok(());
        }
        self.slot.update(self.buffered_bytes(), true);
        self.stream.write_all(&mem::take(&mut self.output)).await
    }

    fn buffered_bytes(&self) -> usize {
        let blocks = self.stores.iter().filter_map(|(_, block)| block.as_ref());
        self.input.capacity()
            + self.output.capacity()
            + size_of_val(self.stores.as_slice())
            + blocks.map(|block| block.as_bytes().len()).sum::<usize>()
    }
}
