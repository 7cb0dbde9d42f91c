//! Received bytes, on their way from the driver to whoever reads.

use std::io::{self, Cursor};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::{OwnedMutexGuard, oneshot};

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

/// The sole right to read from a [`Connection`](super::Connection), until it is dropped.
///
/// It reaches the end of the stream only at the peer's `close_notify`. Any other end is an
/// error, after the data that came before it, so that a truncated reply never looks complete.
pub struct Reader(pub(super) OwnedMutexGuard<Inbound>);

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Inbound {
            bytes,
            receive_end,
            end,
        } = &mut *self.0;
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
