//! Signals, limits, users and going into the background.

use std::env;
use std::fs::File;
use std::future::pending;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::process::{Command, ExitCode, Stdio};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::{self, User};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::signal::unix::{SignalKind, signal};

use crate::{CANNOT_START, Result};

/// Kept free for the database, the log, the listeners and connections that are closing.
const SPARE_DESCRIPTORS: u64 = 32;

/// Catches signals from now on. The future completes when one of them, or ARM, asks us to stop.
pub(crate) fn stop_requested(control_pipe: Option<OwnedFd>) -> Result<impl Future<Output = ()>> {
    // Once this is caught, a write past the file size limit fails as on a full disk.
    drop(signal(SignalKind::from_raw(Signal::SIGXFSZ as i32))?);
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut quit = signal(SignalKind::quit())?;
    let control_pipe = (control_pipe.map(pipe::Receiver::from_owned_fd).transpose())
        .map_err(|error| format!("cannot use GNUNET_OS_CONTROL_PIPE: {error}"))?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = hangup.recv() => {}
            _ = quit.recv() => {}
            () = relay_signals(control_pipe) => {}
        }
    })
}

/// Raises each signal whose number ARM writes. It never completes: a closed pipe is no order to stop.
async fn relay_signals(pipe: Option<pipe::Receiver>) {
    if let Some(mut pipe) = pipe {
        while let Ok(number) = pipe.read_u8().await {
            _ = Signal::try_from(i32::from(number)).and_then(nix::sys::signal::raise);
        }
    }
    pending().await
}

/// Raises the limit on open files as far as `wanted` connections need, and says how many fit.
pub(crate) fn room_for_connections(wanted: u32) -> usize {
    let needed = u64::from(wanted) + SPARE_DESCRIPTORS;
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((needed, needed));
    let raised = needed.min(hard).max(soft);
    let limit = if setrlimit(Resource::RLIMIT_NOFILE, raised, hard).is_ok() {
        raised
    } else {
        soft
    };
    limit.min(needed).saturating_sub(SPARE_DESCRIPTORS) as usize
}

pub(crate) fn become_user(name: &str) -> Result<()> {
    let switch = || -> Result<()> {
        let user = User::from_name(name)?.ok_or("there is no such user")?;
        if user.uid != unistd::geteuid() {
            #[cfg(not(target_vendor = "apple"))]
            unistd::initgroups(&std::ffi::CString::new(name)?, user.gid)?;
            unistd::setgid(user.gid)?;
            unistd::setuid(user.uid)?;
        }
        Ok(())
    };
    Ok(switch().map_err(|error| format!("cannot become USERNAME {name:?}: {error}"))?)
}

/// Runs this program again, and returns once that copy is ready or has failed.
pub(crate) fn start_in_background() -> Result<ExitCode> {
    let mut command = Command::new(env::current_exe()?);
    command
        .arg("--detached")
        .args(env::args_os().skip(1))
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    if env::var("LISTEN_PID") == Ok(std::process::id().to_string()) {
        command.env_remove("LISTEN_PID");
    }
    let mut child = command.spawn()?;
    if child
        .stdout
        .take()
        .is_some_and(|mut ready| ready.read_exact(&mut [0]).is_ok())
    {
        return Ok(ExitCode::SUCCESS);
    }
    // It has said why, on the standard error that we share.
    child.wait()?;
    Ok(ExitCode::from(CANNOT_START))
}

/// Leaves the terminal, and tells [`start_in_background`] that we are ready.
pub(crate) fn detach() -> Result<()> {
    unistd::setsid()?;
    let nowhere = File::options().write(true).open("/dev/null")?;
    unistd::dup2_stderr(&nowhere)?;
    io::stdout().write_all(b"\n")?;
    Ok(unistd::dup2_stdout(&nowhere)?)
}
