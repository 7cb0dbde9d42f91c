//! The other end of a connection.

use std::fmt;
use std::net::SocketAddr;

/// How a peer is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// TLS over TCP.
    TlsTcp,
    /// SCION.
    Scion {
        /// The isolation domain (top 16 bits) and the AS within which the address holds.
        isd_as: u64,
    },
}

/// A server or client. The same address on two transports is two peers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Peer {
    /// How it is reached.
    pub transport: Transport,
    /// Its address and port.
    pub address: SocketAddr,
}

impl Peer {
    /// The peer at `address` on `transport`.
    pub const fn new(transport: Transport, address: SocketAddr) -> Self {
        Self { transport, address }
    }

    /// The peer at `address`, by TLS over TCP.
    pub const fn tls(address: SocketAddr) -> Self {
        Self::new(Transport::TlsTcp, address)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.transport {
            Transport::TlsTcp => write!(f, "tls:{}", self.address),
            Transport::Scion { isd_as } => {
                let [isd, high, middle, low] = [48, 32, 16, 0].map(|by| (isd_as >> by) as u16);
                write!(
                    f,
                    "scion:{isd}-{high:x}:{middle:x}:{low:x},{}",
                    self.address
                )
            }
        }
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
