//! The handle to a pooled connection. The socket and the TLS state belong to its driver.

use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::{HandshakeKind, ProtocolVersion};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, Notify, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;

use super::reader::{self, Feed, Inbound, Reader};
use super::{Endpoint, SendError, socket};
use crate::peers::{ConnectionHandle, ConnectionId};

/// Bytes that may wait to be sent. A larger message waits until the queue is empty.
const SEND_QUEUE: u32 = 256 * 1024;
/// What a message costs beyond its bytes, so that empty ones cannot queue without bound.
const MESSAGE_OVERHEAD: u32 = 64;

/// Why a connection was closed. Of several reasons, the first counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CloseReason {
    /// [`Connection::close`] was called.
    Requested,
    /// The pool dropped it: to make room, on request, or because the pool itself has ended.
    Evicted,
    /// It went unused for the idle timeout.
    Idle,
    /// It reached the maximum age.
    MaxAge,
    /// The peer closed it.
    Peer,
    /// The peer took no data for the write timeout.
    WriteTimeout,
    /// The socket or TLS failed, or the runtime was shut down.
    Failed,
}

impl CloseReason {
    /// In the order of their discriminants.
    const ALL: [Self; 7] = [
        Self::Requested,
        Self::Evicted,
        Self::Idle,
        Self::MaxAge,
        Self::Peer,
        Self::WriteTimeout,
        Self::Failed,
    ];
    /// Stands for no reason yet.
    const OPEN: u8 = u8::MAX;
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Requested => "closed on request",
            Self::Evicted => "dropped by the pool",
            Self::Idle => "idle for too long",
            Self::MaxAge => "reached its maximum age",
            Self::Peer => "closed by the peer",
            Self::WriteTimeout => "the peer stopped reading",
            Self::Failed => "the transport failed",
        })
    }
}

/// A TLS connection that many tasks share. Any of them may [`send`](Self::send), and one at a
/// time holds the [`reader`](Self::reader).
///
/// Dropping a handle does not close the connection, and holding one does not keep it open.
pub struct Connection {
    address: SocketAddr,
    endpoint: Option<Endpoint>,
    alpn: Option<Vec<u8>>,
    certificates: Vec<CertificateDer<'static>>,
    version: Option<ProtocolVersion>,
    resumed: bool,

    /// Weak, so that the socket closes with its driver, whoever still holds a handle.
    socket: Weak<TcpStream>,
    outbound: mpsc::UnboundedSender<Message>,
    send_room: Arc<Semaphore>,
    inbound: Arc<Mutex<Inbound>>,

    opened: Instant,
    retires: Option<Instant>,
    // Neither atomic publishes other data, so both are `Relaxed`. A task that `closing` or
    // `send_room` wakes sees the reason through their own synchronisation.
    last_used_nanos: AtomicU64,
    close_reason: AtomicU8,
    closing: Notify,
}

/// A queued message, which holds its share of the queue until rustls has taken all of it.
pub(super) struct Message {
    pub(super) bytes: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

/// The driver's ends of a connection's channels.
pub(super) struct Channels {
    pub(super) outbound: mpsc::UnboundedReceiver<Message>,
    pub(super) inbound: Feed,
}

impl Connection {
    pub(super) fn new(
        address: SocketAddr,
        endpoint: Option<Endpoint>,
        socket: &Arc<TcpStream>,
        tls: &rustls::Connection,
        max_age: Option<Duration>,
    ) -> (Arc<Self>, Channels) {
        let (outbound, driver_outbound) = mpsc::unbounded_channel();
        let (feed, inbound) = reader::channel();
        let opened = Instant::now();
        let connection = Self {
            address,
            endpoint,
            alpn: tls.alpn_protocol().map(<[u8]>::to_vec),
            certificates: tls.peer_certificates().unwrap_or_default().to_vec(),
            version: tls.protocol_version(),
            resumed: tls.handshake_kind() == Some(HandshakeKind::Resumed),
            socket: Arc::downgrade(socket),
            outbound,
            send_room: Arc::new(Semaphore::new(SEND_QUEUE as usize)),
            inbound: Arc::new(Mutex::new(inbound)),
            opened,
            retires: max_age.and_then(|age| opened.checked_add(age)),
            last_used_nanos: AtomicU64::new(0),
            close_reason: AtomicU8::new(CloseReason::OPEN),
            closing: Notify::new(),
        };
        let channels = Channels {
            outbound: driver_outbound,
            inbound: feed,
        };
        (Arc::new(connection), channels)
    }

    /// Queues a message, waiting while the queue is full. Messages go out whole and in order,
    /// whichever tasks send them. As with TCP, success does not say that the peer has it.
    ///
    /// # Errors
    /// If the connection is closed, or closes during the wait.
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
        if let Some(reason) = self.close_reason() {
            return Err(SendError::Closed(reason));
        }
        let message = Message {
            bytes,
            _room: room.ok_or(SendError::Full)?,
        };
        let closed = |_| SendError::Closed(self.close_reason().unwrap_or(CloseReason::Failed));
        self.outbound.send(message).map_err(closed)
    }

    /// Waits for the sole right to read. Callers get it in the order they asked.
    ///
    /// For a protocol of requests and replies, take the reader, send, and read the whole reply.
    /// What one holder leaves unread goes to the next, so [`close`](Self::close) the connection
    /// if you give up on a reply.
    pub async fn reader(&self) -> Reader {
        Reader(Arc::clone(&self.inbound).lock_owned().await)
    }

    /// The reader, unless somebody holds it. Where one task reads all that arrives, whoever gets
    /// `Some` starts that task.
    pub fn try_reader(&self) -> Option<Reader> {
        Arc::clone(&self.inbound).try_lock_owned().ok().map(Reader)
    }

    /// Closes the connection for all its holders, and returns at once. Queued messages still go
    /// out, followed by `close_notify`.
    pub fn close(&self) {
        self.close_for(CloseReason::Requested);
    }

    /// Whether either side has closed the connection, or it has reached its maximum age.
    pub fn is_closed(&self) -> bool {
        self.close_reason().is_some()
            || self.retires.is_some_and(|at| at <= Instant::now())
            || self.has_hung_up()
    }

    /// Waits until the connection is closed, and says why.
    pub async fn closed(&self) -> CloseReason {
        loop {
            // Made before the check, so that a close right after the check still wakes it.
            let closing = self.closing.notified();
            if let Some(reason) = self.close_reason() {
                return reason;
            }
            closing.await;
        }
    }

    /// The address of the other side.
    pub fn peer_addr(&self) -> SocketAddr {
        self.address
    }

    /// What was dialled, or `None` for an accepted connection.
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

    pub(super) fn close_reason(&self) -> Option<CloseReason> {
        CloseReason::ALL
            .get(usize::from(self.close_reason.load(Relaxed)))
            .copied()
    }

    pub(super) fn close_for(&self, reason: CloseReason) {
        if self
            .close_reason
            .compare_exchange(CloseReason::OPEN, reason as u8, Relaxed, Relaxed)
            .is_ok()
        {
            tracing::debug!(peer = %self.address, %reason, "closing a connection");
            self.send_room.close();
            self.closing.notify_waiters();
        }
    }

    fn has_hung_up(&self) -> bool {
        self.socket
            .upgrade()
            .is_none_or(|socket| socket::has_hung_up(&socket))
    }

    pub(super) fn retires(&self) -> Option<Instant> {
        self.retires
    }

    /// Restarts the idle timeout.
    pub(super) fn touch(&self) {
        let nanos = u64::try_from(self.opened.elapsed().as_nanos()).unwrap_or(u64::MAX);
        self.last_used_nanos.fetch_max(nanos, Relaxed);
    }

    pub(super) fn last_used(&self) -> Instant {
        self.opened + Duration::from_nanos(self.last_used_nanos.load(Relaxed))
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
        self.close_for(if self.retires.is_some_and(|at| at <= Instant::now()) {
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
            .field("peer_addr", &self.address)
            .field("endpoint", &self.endpoint)
            .field("close_reason", &self.close_reason())
            .finish_non_exhaustive()
    }
}
