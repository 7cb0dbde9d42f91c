//! The handle to a shared connection. The socket and the TLS state belong to its driver.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use rustls::pki_types::CertificateDer;
use rustls::{HandshakeKind, ProtocolVersion};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};

use super::lifecycle::Lifecycle;
use super::reader::{self, Feed, Inbound, Reader, Role, Usage};
use super::{CloseReason, Endpoint, SendError, socket};
use crate::peers::{ConnectionHandle, ConnectionId};

/// Bytes that may wait to be sent. A larger message waits until the queue is empty.
const SEND_QUEUE: u32 = 256 * 1024;
/// What a message costs beyond its bytes, so that empty ones cannot queue without bound.
const MESSAGE_OVERHEAD: u32 = 64;

/// A TLS connection that many tasks share. Any of them may [`send`](Self::send), and one at a
/// time holds the [`reader`](Self::reader).
///
/// Dropping a handle does not close the connection, and holding one does not keep it open.
pub struct Connection {
    lifecycle: Arc<Lifecycle>,
    endpoint: Option<Endpoint>,
    alpn: Option<Vec<u8>>,
    certificates: Vec<CertificateDer<'static>>,
    version: Option<ProtocolVersion>,
    resumed: bool,

    /// Weak, so that the socket closes with its driver, whoever still holds a handle.
    socket: Weak<TcpStream>,
    outbound: mpsc::UnboundedSender<Message>,
    /// Closed once nothing more may be sent.
    send_room: Arc<Semaphore>,
    inbound: Arc<Mutex<Inbound>>,
}

/// A queued message, which holds its share of the queue until rustls has taken all of it.
pub(super) struct Message {
    pub(super) bytes: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

/// The driver's ends of a connection's channels.
pub(super) struct Channels {
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) send_room: Arc<Semaphore>,
    pub(super) outbound: mpsc::UnboundedReceiver<Message>,
    pub(super) inbound: Feed,
}

impl Connection {
    pub(super) fn new(
        lifecycle: Arc<Lifecycle>,
        endpoint: Option<Endpoint>,
        socket: &Arc<TcpStream>,
        tls: &rustls::Connection,
    ) -> (Arc<Self>, Channels) {
        let (outbound, driver_outbound) = mpsc::unbounded_channel();
        let (feed, inbound) = reader::channel();
        let connection = Self {
            lifecycle,
            endpoint,
            alpn: tls.alpn_protocol().map(<[u8]>::to_vec),
            certificates: tls.peer_certificates().unwrap_or_default().to_vec(),
            version: tls.protocol_version(),
            resumed: tls.handshake_kind() == Some(HandshakeKind::Resumed),
            socket: Arc::downgrade(socket),
            outbound,
            send_room: Arc::new(Semaphore::new(SEND_QUEUE as usize)),
            inbound: Arc::new(Mutex::new(inbound)),
        };
        let channels = Channels {
            lifecycle: Arc::clone(&connection.lifecycle),
            send_room: Arc::clone(&connection.send_room),
            outbound: driver_outbound,
            inbound: feed,
        };
        (Arc::new(connection), channels)
    }

    /// Queues a message, waiting while the queue is full. Messages go out whole and in order,
    /// whichever tasks send them. As with TCP, success does not say that the peer has it.
    ///
    /// # Errors
    /// If the connection is closed, or closes during the wait. A client that has only half-closed
    /// an accepted connection can still be sent its reply.
    ///
    /// # Cancel safety
    /// A call that is dropped has sent nothing.
    pub async fn send(&self, message: impl Into<Vec<u8>>) -> Result<(), SendError> {
        let bytes = message.into();
        let room = Arc::clone(&self.send_room)
            .acquire_many_owned(queue_cost(&bytes))
            .await;
        self.enqueue(bytes, room.ok())
    }

    /// Queues a message without waiting, for a task that serves many peers.
    ///
    /// # Errors
    /// If the connection is closed or its queue is full.
    pub fn try_send(&self, message: impl Into<Vec<u8>>) -> Result<(), SendError> {
        let bytes = message.into();
        let room = Arc::clone(&self.send_room).try_acquire_many_owned(queue_cost(&bytes));
        self.enqueue(bytes, room.ok())
    }

    fn enqueue(&self, bytes: Vec<u8>, room: Option<OwnedSemaphorePermit>) -> Result<(), SendError> {
        let reason = self.lifecycle.close_reason();
        let may_reply = !self.is_dialled() && !self.send_room.is_closed();
        if let Some(reason) = reason.filter(|&reason| reason != CloseReason::Peer || !may_reply) {
            return Err(SendError::Closed(reason));
        }
        let message = Message {
            bytes,
            _room: room.ok_or(SendError::Full)?,
        };
        if self.is_dialled() {
            self.lifecycle.set_unanswered(true);
        }
        let reason = || self.lifecycle.close_reason().unwrap_or(CloseReason::Failed);
        let closed = |_| SendError::Closed(reason());
        self.outbound.send(message).map_err(closed)
    }

    fn is_dialled(&self) -> bool {
        self.endpoint.is_some()
    }

    /// Waits for the sole right to read. Callers get it in the order they asked.
    ///
    /// While it is held, the connection is [in use](super#limits-and-waiting). What one holder
    /// leaves unread goes to the next, so requests and replies that carry no id are better served
    /// by [`Pool::checkout`](super::Pool::checkout).
    pub async fn reader(&self) -> Reader {
        let role = if self.is_dialled() {
            Role::Requester
        } else {
            Role::Listener
        };
        let usage = Usage::begin(&self.lifecycle, role);
        Reader::new(usage, Arc::clone(&self.inbound).lock_owned().await)
    }

    /// The reader, unless somebody holds it. Where one task reads all that arrives, whoever gets
    /// `Some` starts that task.
    ///
    /// While that task waits for data, the connection is [in use](super#limits-and-waiting) only
    /// if it was dialled and you have sent something since the peer last did.
    pub fn try_reader(&self) -> Option<Reader> {
        let inbound = Arc::clone(&self.inbound).try_lock_owned().ok()?;
        let usage = Usage::begin(&self.lifecycle, Role::Listener);
        Some(Reader::new(usage, inbound))
    }

    /// Closes the connection for all its holders, and returns at once. Queued messages still go
    /// out, followed by `close_notify`.
    pub fn close(&self) {
        self.lifecycle.close(CloseReason::Requested);
        // The client may have half-closed it before, and then this ends the other half.
        self.send_room.close();
        self.lifecycle.notify();
    }

    /// Whether either side has closed the connection, or it has reached its maximum age.
    pub fn is_closed(&self) -> bool {
        self.lifecycle.close_reason().is_some() || self.lifecycle.is_retired() || self.has_hung_up()
    }

    /// Waits until the connection is closed, and says why.
    pub async fn closed(&self) -> CloseReason {
        self.lifecycle.closed().await
    }

    /// The address of the other side.
    pub fn peer_addr(&self) -> SocketAddr {
        self.lifecycle.address
    }

    /// What was dialled, with the address that answered, or `None` for an accepted connection.
    pub fn endpoint(&self) -> Option<&Endpoint> {
        self.endpoint.as_ref()
    }

    /// The application protocol that was agreed on, if any.
    pub fn alpn(&self) -> Option<&[u8]> {
        self.alpn.as_deref()
    }

    /// The peer's chain, its own certificate first. Empty for a client that presented none.
    pub fn peer_certificates(&self) -> &[CertificateDer<'static>] {
        &self.certificates
    }

    /// The version of TLS that was agreed on.
    pub fn protocol_version(&self) -> Option<ProtocolVersion> {
        self.version
    }

    /// Whether the handshake resumed an earlier session.
    pub fn is_resumed(&self) -> bool {
        self.resumed
    }

    pub(super) fn lifecycle(&self) -> &Arc<Lifecycle> {
        &self.lifecycle
    }

    fn has_hung_up(&self) -> bool {
        self.socket
            .upgrade()
            .is_none_or(|socket| socket::has_hung_up(&socket))
    }
}

fn queue_cost(bytes: &Vec<u8>) -> u32 {
    let held = u32::try_from(bytes.capacity()).unwrap_or(u32::MAX);
    held.saturating_add(MESSAGE_OVERHEAD).min(SEND_QUEUE)
}

impl ConnectionHandle for Arc<Connection> {
    fn id(&self) -> ConnectionId {
        ConnectionId::of::<Connection>(self)
    }

    fn is_closed(&self) -> bool {
        Connection::is_closed(self)
    }

    fn close(&self) {
        // A lookup may find a connection dead before its driver does.
        self.lifecycle.close(if self.lifecycle.is_retired() {
            CloseReason::MaxAge
        } else if self.has_hung_up() {
            CloseReason::Peer
        } else {
            CloseReason::Evicted
        });
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("peer_addr", &self.peer_addr())
            .field("endpoint", &self.endpoint)
            .field("close_reason", &self.lifecycle.close_reason())
            .finish_non_exhaustive()
    }
}
