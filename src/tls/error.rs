//! What can go wrong in the pool.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::CloseReason;
use crate::Refusal;

/// Why there is no connection. It is `Clone`, because callers who share a dial share its error.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting of the pool or of the endpoint cannot work. The text names it.
    #[error("{0}")]
    Config(&'static str),
    /// The TCP connection could not be made.
    #[error("cannot connect: {0}")]
    Connect(Arc<io::Error>),
    /// The TCP connection was not made within the connect timeout.
    #[error("timed out while connecting")]
    ConnectTimeout,
    /// rustls or the peer rejected the handshake, for example over a certificate.
    #[error("TLS failed: {0}")]
    Tls(rustls::Error),
    /// The socket failed or was closed during the handshake.
    #[error("the TLS handshake was cut off: {0}")]
    Handshake(Arc<io::Error>),
    /// The handshake did not end within the handshake timeout.
    #[error("timed out during the TLS handshake")]
    HandshakeTimeout,
    /// The last dial failed, and it is too early for another.
    #[non_exhaustive]
    #[error("not dialling for another {retry_in:.1?}, because the last dial failed: {last}")]
    BackingOff {
        /// How long until the endpoint may be dialled again.
        retry_in: Duration,
        /// Why the last dial failed.
        last: Arc<Error>,
    },
    /// The pool has no room, as when connections to pinned peers fill it.
    #[error("no room in the pool: {0}")]
    Refused(Refusal),
    /// Connections were made, but closed before they could be handed out.
    #[error("the connection closed right after its handshake")]
    ClosedAtOnce,
    /// The pool has been shut down.
    #[error("the pool has been shut down")]
    ShutDown,
    /// A host name gave no address within the connect timeout.
    #[non_exhaustive]
    #[error("cannot resolve {host}: {error}")]
    Resolve {
        /// The name.
        host: Arc<str>,
        /// What the resolver said.
        error: Arc<io::Error>,
    },
    /// Every connection is in use and the caller cannot wait: the peer's queue is full, or the
    /// connection was an accepted one.
    #[error("every connection is in use, and no more callers may wait")]
    Busy,
    /// Every connection stayed in use for the wait timeout.
    #[error("timed out waiting for a connection, because all are in use")]
    WaitTimeout,
}

impl Error {
    /// tokio-rustls wraps the errors of rustls in I/O errors.
    pub(super) fn from_handshake(error: io::Error) -> Self {
        error
            .downcast()
            .map_or_else(|error| Self::Handshake(Arc::new(error)), Self::Tls)
    }
}

/// Why a message was not queued. None of it has been sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The connection is closed.
    #[error("the connection is closed: {0}")]
    Closed(CloseReason),
    /// The queue is full, because the peer reads too slowly. Only `try_send` says this.
    #[error("the connection's send queue is full")]
    Full,
}

impl From<SendError> for io::Error {
    fn from(error: SendError) -> Self {
        let kind = match error {
            SendError::Closed(_) => io::ErrorKind::BrokenPipe,
            SendError::Full => io::ErrorKind::WouldBlock,
        };
        Self::new(kind, error)
    }
}
