//! The task that owns a shared connection's socket and TLS state.
//!
//! It reads whether or not anybody is waiting, which is how a close by the peer is noticed
//! without a write. All waiting on the peer happens here, so a slow peer holds up no caller.
//!
//! A connection is *open* until somebody gives a [`CloseReason`]. Then it leaves the pool and
//! *lingers*: queued messages and `close_notify` go out, and replies still come in, until the
//! peer has closed too or the close timeout has passed. In between, an accepted connection whose
//! client has sent `close_notify` is *half-closed*: it has left the pool, but can still reply.

use std::future::{Future, poll_fn};
use std::io::{self, BufRead, Read, Write};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep_until, timeout};

use super::connection::{Channels, Message};
use super::lifecycle::{CloseReason, Lifecycle};
use super::reader::Feed;
use super::socket::{Nonblocking, reason_for};

/// How long a connection may wait for things.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timeouts {
    pub(super) idle: Option<Duration>,
    pub(super) write: Duration,
    pub(super) half_close: Duration,
    pub(super) close: Duration,
}

pub(super) struct Driver {
    lifecycle: Arc<Lifecycle>,
    send_room: Arc<Semaphore>,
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
    /// Whether it ended with `close_notify`.
    ended_cleanly: bool,
}

impl Driver {
    pub(super) fn new(
        channels: Channels,
        socket: Arc<TcpStream>,
        tls: rustls::Connection,
        timeouts: Timeouts,
    ) -> Self {
        Self {
            lifecycle: channels.lifecycle,
            send_room: channels.send_room,
            socket,
            tls,
            timeouts,
            outbound: Some(channels.outbound),
            sending: None,
            stalled_since: None,
            inbound: Some(channels.inbound),
            ended_cleanly: false,
        }
    }

    /// Moves bytes until the connection has a reason to close.
    pub(super) async fn run(&mut self) {
        let lifecycle = Arc::clone(&self.lifecycle);
        let mut closed = pin!(async { _ = lifecycle.closed_after_grace().await });
        while let Some(reason) = self.run_until(closed.as_mut(), self.timeouts.idle).await {
            if reason != CloseReason::Idle {
                lifecycle.close(reason);
            } else if !lifecycle.close_unless_in_use(reason) {
                lifecycle.touch();
                // A very short timeout has passed again already, and must not starve other tasks.
                tokio::task::coop::consume_budget().await;
            }
        }
        lifecycle.log_closing();
    }

    /// If a client has half-closed, sends replies until the connection is closed on this side or
    /// has no handle left, or the pool ends.
    pub(super) async fn reply_after_half_close(&mut self, pool_ends: impl Future<Output = ()>) {
        let is_half_closed = self.ended_cleanly
            && matches!(self.tls, rustls::Connection::Server(_))
            && self.lifecycle.close_reason() == Some(CloseReason::Peer);
        if !is_half_closed {
            return;
        }
        let (lifecycle, send_room) = (Arc::clone(&self.lifecycle), Arc::clone(&self.send_room));
        let mut closed = pin!(lifecycle.until(|| send_room.is_closed().then_some(())));
        let mut pool_ends = pin!(pool_ends);
        let either = poll_fn(|cx| match pool_ends.as_mut().poll(cx) {
            Poll::Pending => closed.as_mut().poll(cx),
            ended => ended,
        });
        lifecycle.touch();
        self.run_until(pin!(either), Some(self.timeouts.half_close))
            .await;
    }

    /// Moves bytes until `end`, or until a deadline passes, which it then names.
    async fn run_until(
        &mut self,
        mut end: Pin<&mut impl Future<Output = ()>>,
        idle: Option<Duration>,
    ) -> Option<CloseReason> {
        let mut timer = pin!(sleep_until(Instant::now()));
        poll_fn(|cx| {
            while end.as_mut().poll(cx).is_pending() && self.outbound.is_some() {
                let moved = self.poll_step(cx);
                if let Some((deadline, reason)) = self.next_deadline(idle) {
                    if deadline <= Instant::now() {
                        return Poll::Ready(Some(reason));
                    }
                    if moved.is_pending() {
                        timer.as_mut().reset(deadline);
                        ready!(timer.as_mut().poll(cx));
                        continue;
                    }
                }
                ready!(moved);
            }
            Poll::Ready(None)
        })
        .await
    }

    /// Ends the connection in good order. Unless it `may_wait`, it only does what can be done
    /// at once.
    pub(super) async fn linger(&mut self, may_wait: bool) {
        self.send_room.close();
        if self.lifecycle.close_reason() == Some(CloseReason::WriteTimeout) {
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

    fn next_deadline(&self, idle: Option<Duration>) -> Option<(Instant, CloseReason)> {
        let idle = idle.and_then(|idle| self.lifecycle.last_used().checked_add(idle));
        let stall = self
            .stalled_since
            .and_then(|since| since.checked_add(self.timeouts.write));
        [
            (self.lifecycle.retires, CloseReason::MaxAge),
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
                self.lifecycle.touch();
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
                // First, since the reader may answer these bytes with its next request at once.
                self.lifecycle.set_unanswered(false);
                let taken = ready!(inbound.poll_write(cx, bytes))?;
                plaintext.consume(taken);
                self.lifecycle.touch();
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
        tracing::debug!(peer = %self.lifecycle.address, %error, "cannot write");
        self.lifecycle.close(reason_for(error));
        self.outbound = None;
        while matches!(self.tls.write_tls(&mut io::sink()), Ok(1..)) {}
    }

    fn stop_receiving(&mut self, end: io::Result<()>) {
        self.ended_cleanly = end.is_ok();
        self.lifecycle
            .close(end.as_ref().map_or_else(reason_for, |()| CloseReason::Peer));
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
        self.lifecycle.close(CloseReason::Failed);
        self.send_room.close();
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
