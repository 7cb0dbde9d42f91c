//! The task that owns a connection's socket and TLS state.
//!
//! It reads whether or not anybody is waiting, which is how a close by the peer is noticed
//! without a write. All waiting on the peer happens here, so a slow peer holds up no caller.
//!
//! A connection is *open* until somebody gives a [`CloseReason`]. Then it leaves the pool and
//! *lingers*: queued messages and `close_notify` go out, and replies still come in, until the
//! peer has closed too or the close timeout has passed.

use std::future::{Future, poll_fn};
use std::io::{self, BufRead, Read, Write};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::connection::{Channels, Message};
use super::reader::Feed;
use super::socket::Nonblocking;
use super::{CloseReason, Connection};

/// How long a connection may wait for things.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timeouts {
    pub(super) idle: Option<Duration>,
    pub(super) write: Duration,
    pub(super) close: Duration,
}

pub(super) struct Driver {
    connection: Arc<Connection>,
    socket: Arc<TcpStream>,
    tls: rustls::Connection,
    timeouts: Timeouts,
    /// `None` once `close_notify` has been queued.
    outbound: Option<mpsc::UnboundedReceiver<Message>>,
    /// The message that rustls has taken part of, and how much.
    sending: Option<(Message, usize)>,
    /// Since when the socket has refused what there is to write.
    stalled_since: Option<Instant>,
    /// `None` once the peer's stream has ended.
    inbound: Option<Feed>,
}

impl Driver {
    pub(super) fn new(
        connection: Arc<Connection>,
        channels: Channels,
        socket: Arc<TcpStream>,
        tls: rustls::Connection,
        timeouts: Timeouts,
    ) -> Self {
        Self {
            connection,
            socket,
            tls,
            timeouts,
            outbound: Some(channels.outbound),
            sending: None,
            stalled_since: None,
            inbound: Some(channels.inbound),
        }
    }

    /// Moves bytes until the connection has a reason to close, and calls `on_use` after it was used.
    pub(super) async fn run(&mut self, on_use: impl Fn()) {
        let connection = Arc::clone(&self.connection);
        let mut closed = pin!(connection.closed());
        let mut timer = pin!(sleep_until(Instant::now()));
        let mut reported_use = connection.last_used();
        let reason = poll_fn(|cx| {
            loop {
                if let Poll::Ready(reason) = closed.as_mut().poll(cx) {
                    return Poll::Ready(reason);
                }
                let moved = self.poll_step(cx);
                if reported_use < connection.last_used() {
                    reported_use = connection.last_used();
                    on_use();
                }
                if let Some((deadline, reason)) = self.next_deadline() {
                    if deadline <= Instant::now() {
                        return Poll::Ready(reason);
                    }
                    if moved.is_pending() {
                        timer.as_mut().reset(deadline);
                        ready!(timer.as_mut().poll(cx));
                        continue;
                    }
                }
                ready!(moved);
            }
        })
        .await;
        connection.close_for(reason);
    }

    /// Ends the connection in good order. Unless it `may_wait`, it only does what can be done
    /// at once.
    pub(super) async fn linger(&mut self, may_wait: bool) {
        if self.connection.close_reason() == Some(CloseReason::WriteTimeout) {
            return;
        }
        if let Some(outbound) = &mut self.outbound {
            outbound.close();
        }
        let limit = if may_wait {
            self.timeouts.close
        } else {
            Duration::ZERO
        };
        let both_ends_closed = poll_fn(|cx| {
            while self.outbound.is_some() || self.tls.wants_write() || self.inbound.is_some() {
                ready!(self.poll_step(cx));
            }
            Poll::Ready(())
        });
        let _ = timeout(limit, both_ends_closed).await;
    }

    fn next_deadline(&self) -> Option<(Instant, CloseReason)> {
        let idle = self
            .timeouts
            .idle
            .and_then(|idle| self.connection.last_used().checked_add(idle));
        let stall = self
            .stalled_since
            .and_then(|since| since.checked_add(self.timeouts.write));
        [
            (self.connection.retires(), CloseReason::MaxAge),
            (stall, CloseReason::WriteTimeout),
            (idle, CloseReason::Idle),
        ]
        .into_iter()
        .filter_map(|(deadline, reason)| Some((deadline?, reason)))
        .min_by_key(|&(deadline, _)| deadline)
    }

    /// Takes one step each way, so that neither direction can starve the other. Ready if
    /// anything changed.
    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let sent = self
            .poll_send(cx)
            .map(|result| result.unwrap_or_else(|error| self.stop_sending(&error)));
        let received = self
            .poll_receive(cx)
            .map(|result| result.unwrap_or_else(|error| self.stop_receiving(Err(error))));
        if sent.is_ready() { sent } else { received }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.tls.wants_write() {
            // Messages that are waiting already can share the system call.
            while let Poll::Ready(1..) = self.poll_encrypt(cx)? {}
            self.stalled_since.get_or_insert_with(Instant::now);
            ready!(self.socket.poll_write_ready(cx))?;
            if would_not_block(self.tls.write_tls(&mut Nonblocking(&self.socket)))? {
                self.stalled_since = None;
                self.connection.touch();
            }
            return Poll::Ready(Ok(()));
        }
        self.poll_encrypt(cx).map_ok(drop)
    }

    /// Gives rustls as much of the next message as it takes, and says how much that was.
    fn poll_encrypt(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let Some(outbound) = &mut self.outbound else {
            return Poll::Pending;
        };
        let (message, done) = match self.sending.take() {
            Some(sending) => sending,
            None => match ready!(outbound.poll_recv(cx)) {
                Some(message) => (message, 0),
                None => {
                    self.outbound = None;
                    self.tls.send_close_notify();
                    return Poll::Ready(Ok(0));
                }
            },
        };
        let taken = self.tls.writer().write(&message.bytes[done..])?;
        if done + taken < message.bytes.len() {
            self.sending = Some((message, done + taken));
        }
        Poll::Ready(Ok(taken))
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(inbound) = &mut self.inbound else {
            return Poll::Pending;
        };
        let mut plaintext = self.tls.reader();
        match plaintext.fill_buf() {
            Ok([]) => self.stop_receiving(Ok(())),
            Ok(bytes) => {
                let taken = ready!(inbound.poll_write(cx, bytes))?;
                plaintext.consume(taken);
                self.connection.touch();
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                ready!(self.poll_decrypt(cx))?
            }
            Err(error) => return Poll::Ready(Err(error)),
        }
        Poll::Ready(Ok(()))
    }

    fn poll_decrypt(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.socket.poll_read_ready(cx))?;
        if would_not_block(self.tls.read_tls(&mut Nonblocking(&self.socket)))? {
            match self.tls.process_new_packets() {
                Ok(state) if state.peer_has_closed() => self.stop_receiving(Ok(())),
                Ok(_) => {}
                Err(error) => {
                    // Only the alert that rustls has queued may still go out.
                    self.stop_receiving(Err(io::Error::new(io::ErrorKind::InvalidData, error)));
                    self.outbound = None;
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Gives up on writing. What the peer sent before it went away can still be read.
    fn stop_sending(&mut self, error: &io::Error) {
        tracing::debug!(peer = %self.connection.peer_addr(), %error, "cannot write");
        self.connection.close_for(reason_for(error));
        self.outbound = None;
        while matches!(self.tls.write_tls(&mut io::sink()), Ok(1..)) {}
    }

    fn stop_receiving(&mut self, end: io::Result<()>) {
        self.connection
            .close_for(end.as_ref().map_or_else(reason_for, |()| CloseReason::Peer));
        if let Some(inbound) = self.inbound.take() {
            let mut rest = Vec::new();
            // An error only says that there is no more.
            let _ = self.tls.reader().read_to_end(&mut rest);
            inbound.finish(rest, end);
        }
    }
}

impl Drop for Driver {
    /// Makes one last try, also when the runtime shuts down.
    fn drop(&mut self) {
        self.connection.close_for(CloseReason::Failed);
        // After a message that was cut short or left out, `close_notify` would tell the peer
        // that it has everything.
        if self.sending.is_none()
            && self
                .outbound
                .as_ref()
                .is_some_and(mpsc::UnboundedReceiver::is_empty)
        {
            self.tls.send_close_notify();
        }
        let _ = self.tls.write_tls(&mut Nonblocking(&self.socket));
    }
}

fn would_not_block(result: io::Result<usize>) -> io::Result<bool> {
    match result {
        Ok(_) => Ok(true),
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
            ) =>
        {
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

fn reason_for(error: &io::Error) -> CloseReason {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};

    match error.kind() {
        BrokenPipe | ConnectionReset | UnexpectedEof => CloseReason::Peer,
        _ => CloseReason::Failed,
    }
}
