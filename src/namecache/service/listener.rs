//! The sockets that clients arrive on.

use std::fmt;
use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};

/// A listening socket for a [`Service`](super::Service). Make one from a [`UnixListener`] with `into`.
pub struct Listener(Socket);

enum Socket {
    Unix(UnixListener),
    Tcp(TcpListener, Box<dyn Fn(IpAddr) -> bool + Send + Sync>),
}

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Who is behind a connection, as far as the system tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Peer {
    Process(Option<i32>),
    Host(IpAddr),
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Process(Some(id)) => write!(f, "process {id}"),
            Self::Process(None) => f.write_str("an unknown process"),
            Self::Host(address) => write!(f, "host {address}"),
        }
    }
}

/// `None` stands for a client that was turned away.
type Accepted = io::Result<Option<(Box<dyn Stream>, Peer)>>;

impl Listener {
    /// Serves TCP clients whose address `admits` approves. The protocol has no other protection.
    pub fn tcp(
        listener: TcpListener,
        admits: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self(Socket::Tcp(listener, Box::new(admits)))
    }

    fn poll_accept(&self, context: &mut Context<'_>) -> Poll<Accepted> {
        Poll::Ready(Ok(match &self.0 {
            Socket::Unix(listener) => {
                let (stream, _) = ready!(listener.poll_accept(context))?;
                let process = stream.peer_cred().ok().and_then(|peer| peer.pid());
                Some((Box::new(stream), Peer::Process(process)))
            }
            Socket::Tcp(listener, admits) => {
                let (stream, address) = ready!(listener.poll_accept(context))?;
                let address = address.ip().to_canonical();
                if admits(address) {
                    // Replies are batched already. Without this they are only later.
                    _ = stream.set_nodelay(true);
                    Some((Box::new(stream), Peer::Host(address)))
                } else {
                    tracing::debug!("turned away a client at {address}");
                    None
                }
            }
        }))
    }
}

impl From<UnixListener> for Listener {
    fn from(listener: UnixListener) -> Self {
        Self(Socket::Unix(listener))
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Socket::Unix(listener) => listener.fmt(f),
            Socket::Tcp(listener, _) => listener.fmt(f),
        }
    }
}

/// Waits for a client on any listener. The one that had it goes to the back, so none is starved.
pub(super) async fn accept_any(listeners: &mut [Listener]) -> Accepted {
    poll_fn(|context| {
        for index in 0..listeners.len() {
            if let Poll::Ready(accepted) = listeners[index].poll_accept(context) {
                listeners.rotate_left(index + 1);
                return Poll::Ready(accepted);
            }
        }
        Poll::Pending
    })
    .await
}
