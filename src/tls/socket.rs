//! Non-blocking use of a socket through a shared reference.

use std::io::{self, IoSlice};

use tokio::net::TcpStream;

use super::CloseReason;

/// Lets rustls read and write a tokio socket. It fails with `WouldBlock` instead of waiting.
pub(super) struct Nonblocking<'a>(pub(super) &'a TcpStream);

impl io::Read for Nonblocking<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.try_read(buf)
    }
}

impl io::Write for Nonblocking<'_> {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        self.0.try_write(buf)
    }

    fn write_vectored(&mut self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write_vectored(bufs)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads without waiting. On Linux it asks the kernel even if tokio has not yet heard that the
/// socket is readable.
pub(super) struct Direct<'a>(pub(super) &'a TcpStream);

impl io::Read for Direct<'_> {
    #[cfg(target_os = "linux")]
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        Ok(rustix::io::read(self.0, buf)?)
    }

    #[cfg(not(target_os = "linux"))]
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.try_read(buf)
    }
}

/// Whether the kernel has seen the peer's FIN or reset. It knows before the driver has run, and
/// also when unread data stands in the way.
#[cfg(target_os = "linux")]
pub(super) fn has_hung_up(socket: &TcpStream) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};

    let mut sockets = [PollFd::new(socket, PollFlags::RDHUP)];
    poll(&mut sockets, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

/// Elsewhere, only the driver finds out.
#[cfg(not(target_os = "linux"))]
pub(super) fn has_hung_up(_: &TcpStream) -> bool {
    false
}

pub(super) fn reason_for(error: &io::Error) -> CloseReason {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};

    match error.kind() {
        BrokenPipe | ConnectionReset | UnexpectedEof => CloseReason::Peer,
        _ => CloseReason::Failed,
    }
}
