//! A connection that one caller at a time checks out, and the task that minds it in between.
//!
//! The caller takes the TLS stream itself, so its reads and writes pass through no channel. The
//! task sleeps through check-outs and releases. It wakes only when the socket of a parked stream
//! becomes readable, a deadline passes, or the connection is closed.

use std::future::poll_fn;
use std::io::{self, Read};
use std::mem;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use rustls::ClientConnection;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};

use super::lifecycle::{CloseReason, Lifecycle};
use super::socket::{Direct, Nonblocking, reason_for};

/// Enough for any flight of session tickets. A server that never stops cannot hold the thread.
const MAX_READS: usize = 64;

pub(super) type Stream = tokio_rustls::client::TlsStream<TcpStream>;

pub(super) struct Exclusive {
    pub(super) lifecycle: Arc<Lifecycle>,
    state: Mutex<State>,
}

struct State {
    place: Place,
    /// False until its first release. Till then, data from the server is its greeting.
    is_reused: bool,
    task: Option<Waker>,
}

enum Place {
    Parked(Box<Stream>),
    CheckedOut,
    Gone,
}

impl Exclusive {
    pub(super) fn new(lifecycle: Arc<Lifecycle>, stream: Stream) -> Arc<Self> {
        let state = Mutex::new(State {
            place: Place::Parked(Box::new(stream)),
            is_reused: false,
            task: None,
        });
        Arc::new(Self { lifecycle, state })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The stream and whether it has been used before, or why the caller must close it instead.
    ///
    /// A caller who `waited` for a new connection gets it in any state: its read then says why a
    /// server hangs up at once, where another dial would only hide that.
    pub(super) fn take(&self, waited: bool) -> Result<(Box<Stream>, bool), CloseReason> {
        let mut state = self.state();
        let is_reused = state.is_reused;
        if let Some(reason) = self.lifecycle.close_reason() {
            return Err(reason);
        }
        let Place::Parked(stream) = &mut state.place else {
            return Err(CloseReason::Failed);
        };
        if is_reused || !waited {
            if self.lifecycle.is_retired() {
                return Err(CloseReason::MaxAge);
            }
            let (socket, tls) = stream.get_mut();
            let mut reads = 0;
            while read_more(tls, &mut Direct(socket), is_reused)? {
                reads += 1;
                if reads == MAX_READS {
                    return Err(CloseReason::Failed);
                }
            }
        }
        match mem::replace(&mut state.place, Place::CheckedOut) {
            Place::Parked(stream) => Ok((stream, is_reused)),
            _ => Err(CloseReason::Failed),
        }
    }

    /// Takes the stream back. After an error the caller closes the connection.
    pub(super) fn park(&self, mut stream: Box<Stream>) -> Result<(), CloseReason> {
        self.lifecycle.touch();
        let mut state = self.state();
        if matches!(state.place, Place::Gone) {
            return Err(CloseReason::Evicted);
        }
        let verdict = if let Some(reason) = self.lifecycle.close_reason() {
            Err(reason)
        } else if self.lifecycle.is_retired() {
            Err(CloseReason::MaxAge)
        } else if stream.get_ref().1.wants_write() {
            // The server has not had all of a request, so the exchange was not complete.
            Err(CloseReason::Requested)
        } else {
            // With the task's waker, so that the task need not run to begin watching the socket.
            let task = state.task.as_ref().unwrap_or(Waker::noop());
            watch_socket(&mut stream, &mut Context::from_waker(task), true)
        };
        state.is_reused = true;
        state.place = Place::Parked(stream);
        if verdict.is_err() {
            wake_task(state);
        }
        verdict
    }

    /// Says that the stream will not come back, and closes the connection.
    pub(super) fn abandon(&self, reason: CloseReason) {
        let mut state = self.state();
        state.place = Place::Gone;
        wake_task(state);
        self.lifecycle.close(reason);
    }

    /// Returns once the connection is closed, for whatever reason.
    pub(super) async fn mind(&self, idle_timeout: Option<Duration>) {
        let lifecycle = &self.lifecycle;
        let mut timer = pin!(sleep_until(Instant::now()));
        let mut closed = pin!(lifecycle.closed());
        let reason = poll_fn(|cx| {
            if let Poll::Ready(reason) = closed.as_mut().poll(cx) {
                return Poll::Ready(reason);
            }
            loop {
                match self.check(cx, idle_timeout) {
                    Err(reason) => return Poll::Ready(reason),
                    Ok(None) => return Poll::Pending,
                    Ok(Some(deadline)) => timer.as_mut().reset(deadline),
                }
                ready!(timer.as_mut().poll(cx));
            }
        })
        .await;
        lifecycle.close(reason);
    }

    /// Says when to check again, or why to close.
    fn check(
        &self,
        cx: &mut Context<'_>,
        idle_timeout: Option<Duration>,
    ) -> Result<Option<Instant>, CloseReason> {
        let (lifecycle, now) = (&self.lifecycle, Instant::now());
        let mut state = self.state();
        state.task = Some(cx.waker().clone());
        let is_reused = state.is_reused;
        let idle_at = |since: Instant| idle_timeout.and_then(|idle| since.checked_add(idle));
        let idle_at = match &mut state.place {
            Place::Parked(stream) if is_reused || !lifecycle.is_lent() => {
                watch_socket(stream, cx, is_reused)?;
                let idle_at = idle_at(lifecycle.last_used());
                if lifecycle.retires.is_some_and(|at| at <= now) {
                    return Err(CloseReason::MaxAge);
                } else if idle_at.is_some_and(|at| at <= now) {
                    return Err(CloseReason::Idle);
                }
                idle_at
            }
            // No release wakes the task, so it looks again when one made now would be idle.
            _ => idle_at(now),
        };
        let retires = lifecycle.retires.filter(|&at| at > now);
        Ok(idle_at.into_iter().chain(retires).min())
    }

    /// Sends `close_notify` on a closed connection, once its stream is back.
    pub(super) async fn finish(&self, limit: Duration) {
        let goodbye = async {
            let stream = poll_fn(|cx| {
                let mut state = self.state();
                if matches!(state.place, Place::CheckedOut) {
                    state.task = Some(cx.waker().clone());
                    return Poll::Pending;
                }
                Poll::Ready(mem::replace(&mut state.place, Place::Gone))
            });
            if let Place::Parked(mut stream) = stream.await {
                let _ = stream.shutdown().await;
            }
        };
        let _ = timeout(limit, goodbye).await;
    }
}

fn wake_task(mut state: MutexGuard<'_, State>) {
    let task = state.task.take();
    drop(state);
    task.into_iter().for_each(Waker::wake);
}

/// Reads what has arrived on a parked stream, and has `cx` woken when there is more.
fn watch_socket(
    stream: &mut Stream,
    cx: &mut Context<'_>,
    is_reused: bool,
) -> Result<(), CloseReason> {
    let (socket, tls) = stream.get_mut();
    check_quiet(tls, is_reused)?;
    while let Poll::Ready(ready) = socket.poll_read_ready(cx) {
        ready.map_err(|error| reason_for(&error))?;
        read_more(tls, &mut Nonblocking(socket), is_reused)?;
    }
    Ok(())
}

/// Reads once from a parked stream, which may get session tickets. False if nothing was there.
fn read_more(
    tls: &mut ClientConnection,
    socket: &mut dyn Read,
    is_reused: bool,
) -> Result<bool, CloseReason> {
    let has_read = match tls.read_tls(socket) {
        Ok(0) => return Err(CloseReason::Peer),
        Ok(_) => true,
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => false,
        Err(error) => return Err(reason_for(&error)),
    };
    check_quiet(tls, is_reused).map(|()| has_read)
}

/// Data between two exchanges belongs to no request, and must not reach the next caller.
fn check_quiet(tls: &mut ClientConnection, is_reused: bool) -> Result<(), CloseReason> {
    match tls.process_new_packets() {
        Ok(state) if state.peer_has_closed() => Err(CloseReason::Peer),
        Ok(state) if !is_reused || state.plaintext_bytes_to_read() == 0 => Ok(()),
        _ => Err(CloseReason::Failed),
    }
}
