//! What can go wrong in the pool.

use std::sync::Arc;
use std::time::Duration;
use std::{error, fmt, io};

use super::CloseReason;
use crate::Refusal;

/// Why there is no connection. It is `Clone`, because callers who share a dial share its error.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Error {
    /// A setting of the pool or of the endpoint cannot work. The text names it.
    Config(&'static str),
    /// The TCP connection could not be made.
    Connect(Arc<io::Error>),
    /// The TCP connection was not made within the connect timeout.
    ConnectTimeout,
    /// rustls or the peer rejected the handshake, for example over a certificate.
    Tls(rustls::Error),
    /// The socket failed or was closed during the handshake.
    Handshake(Arc<io::Error>),
    /// The handshake did not end within the handshake timeout.
    HandshakeTimeout,
    /// The last dial failed, and it is too early for another.
    #[non_exhaustive]
    BackingOff {
        /// How long until the endpoint may be dialled again.
        retry_in: Duration,
        /// Why the last dial failed.
        last: Arc<Error>,
    },
    /// The pool has no room, as when connections to pinned peers fill it.
    Refused(Refusal),
    /// Connections were made, but closed before they could be handed out.
    ClosedAtOnce,
    /// The pool has been shut down.
    ShutDown,
}

impl Error {
    /// tokio-rustls wraps the errors of rustls in I/O errors.
    pub(super) fn from_handshake(error: io::Error) -> Self {
        error
            .downcast()
            .map_or_else(|error| Self::Handshake(Arc::new(error)), Self::Tls)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Config(problem) => f.write_str(problem),
            Self::Connect(error) => write!(f, "cannot connect: {error}"),
            Self::ConnectTimeout => f.write_str("timed out while connecting"),
            Self::Tls(error) => write!(f, "TLS failed: {error}"),
            Self::Handshake(error) => write!(f, "the TLS handshake was cut off: {error}"),
            Self::HandshakeTimeout => f.write_str("timed out during the TLS handshake"),
            Self::BackingOff { retry_in, last } => {
                write!(
                    f,
                    "not dialling for another {retry_in:.1?}, because the last dial failed: {last}"
                )
            }
            Self::Refused(refusal) => write!(f, "no room in the pool: {refusal}"),
            Self::ClosedAtOnce => f.write_str("the connection closed right after its handshake"),
            Self::ShutDown => f.write_str("the pool has been shut down"),
        }
    }
}

impl error::Error for Error {}

/// Why a message was not queued. None of it has been sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SendError {
    /// The connection is closed.
    Closed(CloseReason),
    /// The queue is full, because the peer reads too slowly. Only `try_send` says this.
    Full,
}

impl fmt::Display for SendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed(reason) => write!(f, "the connection is closed: {reason}"),
            Self::Full => f.write_str("the connection's send queue is full"),
        }
    }
}

impl error::Error for SendError {}

impl From<SendError> for io::Error {
    fn from(error: SendError) -> Self {
        let kind = match error {
            SendError::Closed(_) => io::ErrorKind::BrokenPipe,
            SendError::Full => io::ErrorKind::WouldBlock,
        };
        Self::new(kind, error)
    }
}
