//! Descriptors that `gnunet-arm`, or systemd, passes down.

use std::env;
use std::net::TcpListener;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::os::unix::net::UnixListener;

use filedescriptor::FileDescriptor;
use nix::sys::socket::{SockType, getsockopt, sockopt};
use rainbarrel::namecache::Listener;

use crate::Result;
use crate::tcp::Access;

const FIRST_DESCRIPTOR: RawFd = 3;
const MAX_SOCKETS: RawFd = 1024;

pub(crate) struct Inherited {
    pub(crate) sockets: Vec<OwnedFd>,
    pub(crate) control_pipe: Option<OwnedFd>,
}

impl Inherited {
    pub(crate) fn take() -> Result<Self> {
        let sockets = socket_numbers()?;
        let control_pipe = variable("GNUNET_OS_CONTROL_PIPE")
            .map(|hex| {
                RawFd::from_str_radix(&hex, 16).map_err(|_| {
                    format!("GNUNET_OS_CONTROL_PIPE is {hex:?}, but must be a hexadecimal number")
                })
            })
            .transpose()?;
        // A copy could land on a number that is listed but not open, so try each one by itself first.
        sockets
            .iter()
            .chain(&control_pipe)
            .try_for_each(|&number| copy(number).map(drop))?;
        Ok(Self {
            sockets: sockets.into_iter().map(copy).collect::<Result<_>>()?,
            control_pipe: control_pipe.map(copy).transpose()?,
        })
    }
}

fn variable(name: &str) -> Option<String> {
    env::var_os(name)
        .filter(|value| !value.is_empty())
        .map(|value| value.to_string_lossy().into_owned())
}

fn socket_numbers() -> Result<Vec<RawFd>> {
    // ARM sets no LISTEN_PID. Where one is set, it may show that the sockets were meant for a parent.
    let ours = variable("LISTEN_PID").is_none_or(|pid| pid.parse() == Ok(std::process::id()));
    let Some(count) = variable("LISTEN_FDS").filter(|_| ours) else {
        return Ok(Vec::new());
    };
    let count = (count
        .parse()
        .ok()
        .filter(|count| (0..=MAX_SOCKETS).contains(count)))
    .ok_or_else(|| format!("LISTEN_FDS is {count:?}, but must be a number up to {MAX_SOCKETS}"))?;
    // Newer versions of ARM list the numbers where systemd lists names.
    let listed = variable("LISTEN_FDNAMES").and_then(|names| {
        names
            .split_terminator(':')
            .map(|name| name.parse().ok())
            .collect::<Option<Vec<RawFd>>>()
    });
    let listed = listed.filter(|numbers| numbers.len() == count as usize);
    Ok(listed.unwrap_or_else(|| (FIRST_DESCRIPTOR..FIRST_DESCRIPTOR + count).collect()))
}

/// Owning a duplicate, and leaving the original open, needs no `unsafe`.
fn copy(number: RawFd) -> Result<OwnedFd> {
    let not_open =
        || format!("descriptor {number} was announced in the environment, but is not open");
    if number < 0 {
        return Err(not_open().into());
    }
    Ok(FileDescriptor::dup(&number)
        .map_err(|_| not_open())?
        .as_fd()
        .try_clone_to_owned()?)
}

pub(crate) fn listener(socket: OwnedFd, access: &Access) -> Result<Listener> {
    let is_stream = getsockopt(&socket, sockopt::SockType) == Ok(SockType::Stream);
    // Not every system can tell whether a socket is listening.
    if !is_stream || getsockopt(&socket, sockopt::AcceptConn) == Ok(false) {
        return Err("a descriptor in LISTEN_FDS is not a listening stream socket".into());
    }
    let socket = UnixListener::from(socket);
    if socket.local_addr().is_err() {
        return access.guard(TcpListener::from(OwnedFd::from(socket)));
    }
    socket.set_nonblocking(true)?;
    Ok(tokio::net::UnixListener::from_std(socket)?.into())
}
