//! Received bytes, on their way from the driver to whoever reads.

use std::io::{self, Cursor};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::{OwnedMutexGuard, oneshot};

use super::lifecycle::Lifecycle;

/// Bytes that are read ahead of the reader.
const RECEIVE_BUFFER: usize = 32 * 1024;

pub(super) fn channel() -> (Feed, Inbound) {
    let (write, read) = tokio::io::duplex(RECEIVE_BUFFER);
    let (send_end, receive_end) = oneshot::channel();
    (
        Feed {
            bytes: write,
            send_end,
        },
        Inbound {
            bytes: read,
            receive_end,
            end: None,
        },
    )
}

/// The driver's side. Dropped without [`finish`](Self::finish), it gives the reader an error.
pub(super) struct Feed {
    bytes: DuplexStream,
    send_end: oneshot::Sender<End>,
}

impl Feed {
    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.bytes).poll_write(cx, bytes)
    }

    /// Ends the stream without waiting for the reader to make room for the `rest` of it. The end
    /// is sent before `bytes` is dropped, which is when the reader looks for it.
    pub(super) fn finish(self, rest: Vec<u8>, result: io::Result<()>) {
        let _ = self.send_end.send(End {
            rest: Cursor::new(rest),
            result,
        });
    }
}

/// The reader's side.
pub(super) struct Inbound {
    bytes: DuplexStream,
    receive_end: oneshot::Receiver<End>,
    end: Option<End>,
}

struct End {
    rest: Cursor<Vec<u8>>,
    result: io::Result<()>,
}

impl End {
    fn cut_short() -> Self {
        let error = io::Error::new(
            io::ErrorKind::ConnectionAborted,
            "the connection was closed before the peer had finished",
        );
        Self {
            rest: Cursor::default(),
            result: Err(error),
        }
    }

    /// The error itself the first time, and its kind and text from then on.
    fn take_result(&mut self) -> io::Result<()> {
        let Err(error) = &mut self.result else {
            return Ok(());
        };
        let copy = io::Error::new(error.kind(), error.to_string());
        Err(mem::replace(error, copy))
    }
}

/// Why somebody holds the reader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// For a reply, however long it takes.
    Requester,
    /// For whatever the peer may send. If that wait counted as use, the peer could keep its slot
    /// for ever by saying nothing.
    Listener,
}

/// Counts a holder of the reader, or a caller who waits for it, as a use of the connection.
pub(super) struct Usage {
    lifecycle: Arc<Lifecycle>,
    role: Role,
    is_listening: bool,
}

impl Usage {
    pub(super) fn begin(lifecycle: &Arc<Lifecycle>, role: Role) -> Self {
        lifecycle.add_reader();
        Self {
            lifecycle: Arc::clone(lifecycle),
            role,
            is_listening: false,
        }
    }

    fn set_waiting(&mut self, is_waiting: bool) {
        if self.role == Role::Listener && self.is_listening != is_waiting {
            self.is_listening = is_waiting;
            self.lifecycle.set_listening(is_waiting);
        }
    }
}

impl Drop for Usage {
    fn drop(&mut self) {
        if !self.is_listening {
            self.lifecycle.touch();
        }
        self.lifecycle.remove_reader(self.is_listening);
    }
}

/// The sole right to read from a [`Connection`](super::Connection), until it is dropped.
///
/// It reaches the end of the stream only at the peer's `close_notify`. Any other end is an
/// error, after the data that came before it, so that a truncated reply never looks complete.
pub struct Reader {
    /// Dropped first, so that two holders are never listening at once.
    usage: Usage,
    inbound: OwnedMutexGuard<Inbound>,
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = self.poll_inbound(cx, buf);
        self.usage.set_waiting(result.is_pending());
        result
    }
}

impl Reader {
    pub(super) fn new(usage: Usage, inbound: OwnedMutexGuard<Inbound>) -> Self {
        Self { usage, inbound }
    }

    fn poll_inbound(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Inbound {
            bytes,
            receive_end,
            end,
        } = &mut *self.inbound;
        let room = buf.remaining();
        ready!(Pin::new(bytes).poll_read(cx, buf))?;
        if room == 0 || buf.remaining() < room {
            return Poll::Ready(Ok(()));
        }
        let end =
            end.get_or_insert_with(|| receive_end.try_recv().unwrap_or_else(|_| End::cut_short()));
        ready!(Pin::new(&mut end.rest).poll_read(cx, buf))?;
        Poll::Ready(if buf.remaining() < room {
            Ok(())
        } else {
            end.take_result()
        })
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").finish_non_exhaustive()
    }
}
