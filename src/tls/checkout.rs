//! Sole use of a connection, for one exchange.

use std::fmt;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls::ClientConnection;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::CloseReason;
use super::exclusive::{Exclusive, Stream};
use super::slots::Slots;

/// Sole use of a connection, from [`Pool::checkout`](super::Pool::checkout).
///
/// [`release`](Self::release) it when the exchange is complete. Dropping it closes the socket at
/// once, so a reply to a cancelled request reaches nobody. No `close_notify` is sent then, so that
/// the server can tell that a request was cut short.
///
/// As on any TLS stream, `flush` after writing. `shutdown` half-closes: it sends `close_notify`,
/// and reading goes on. A read reaches the end of the stream only at the server's `close_notify`,
/// and any other end is an error. No timeout of the pool applies while you hold it.
pub struct Checkout {
    /// `None` only inside `release`.
    stream: Option<Box<Stream>>,
    connection: Arc<Exclusive>,
    slots: Arc<Slots>,
    is_reused: bool,
    /// Why it cannot serve another caller.
    spoilt: Option<CloseReason>,
}

impl Checkout {
    /// Fails for a connection that has died in the pool, which the caller then closes.
    pub(super) fn begin(
        connection: &Arc<Exclusive>,
        slots: &Arc<Slots>,
        waited: bool,
    ) -> Result<Self, CloseReason> {
        let (stream, is_reused) = connection.take(waited)?;
        Ok(Self {
            stream: Some(stream),
            connection: Arc::clone(connection),
            slots: Arc::clone(slots),
            is_reused,
            spoilt: None,
        })
    }

    /// Says that the exchange is complete, and returns the connection to the pool.
    ///
    /// The pool closes it instead if either side has closed it, a read or write has failed, data
    /// is left unread or unsent, or it has reached its maximum age.
    pub fn release(mut self) {
        let Some(stream) = self.stream.take() else {
            return;
        };
        let lifecycle = &self.connection.lifecycle;
        if let Some(reason) = self.spoilt {
            lifecycle.close(reason);
        }
        match self.connection.park(stream) {
            Ok(()) => self.slots.release(&self.connection),
            Err(reason) => lifecycle.close(reason),
        }
    }

    /// Whether an earlier caller has used this connection. If so, the server may have been closing
    /// it as you wrote, and a request that is safe to repeat deserves another try.
    pub fn is_reused(&self) -> bool {
        self.is_reused
    }

    /// The address of the server.
    pub fn peer_addr(&self) -> SocketAddr {
        self.connection.lifecycle.address
    }

    /// What the handshake agreed on: the application protocol, the certificates and the rest.
    pub fn tls(&self) -> &ClientConnection {
        self.stream.as_ref().expect(HELD).get_ref().1
    }

    fn poll_io<T>(
        &mut self,
        operation: impl FnOnce(Pin<&mut Stream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let result = operation(Pin::new(self.stream.as_deref_mut().expect(HELD)));
        if let Poll::Ready(Err(_)) = result {
            self.spoilt.get_or_insert(CloseReason::Failed);
        }
        result
    }
}

const HELD: &str = "only `release` takes the stream, and it consumes the check-out";

impl AsyncRead for Checkout {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_io(|stream| stream.poll_read(cx, buf))
    }
}

impl AsyncWrite for Checkout {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_io(|stream| stream.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_io(|stream| stream.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_io(|stream| stream.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.spoilt.get_or_insert(CloseReason::Requested);
        self.poll_io(|stream| stream.poll_shutdown(cx))
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        if let Some(stream) = self.stream.take() {
            // The socket goes before its slot does, so that the limit holds for sockets too.
            drop(stream);
            self.connection.abandon(CloseReason::Requested);
        }
    }
}

impl fmt::Debug for Checkout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checkout")
            .field("peer_addr", &self.peer_addr())
            .field("is_reused", &self.is_reused)
            .finish_non_exhaustive()
    }
}
