//! Runs each measurement in a child process, under a timeout and a memory cap.
//!
//! The child is a fork, so it shares the key streams that the parent made, and starts with a heap
//! that no other contender has used.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) time: Duration,
    /// Resident bytes beyond the parent's. Needs Linux's `/proc`.
    pub(crate) memory: u64,
    pub(crate) enforced: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Failure {
    Timeout(Duration),
    Memory(u64),
    Crash,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Failure::Timeout(limit) => write!(f, "over {} s", limit.as_secs()),
            Failure::Memory(limit) => write!(f, "over {} MiB", limit >> 20),
            Failure::Crash => f.write_str("crashed"),
        }
    }
}

/// Takes a measurement's figures one by one, so that those before a failure survive it.
pub(crate) type Emit<'a> = &'a mut dyn FnMut(f64);

// Relaxed: set before the child has a second thread.
static IN_CHILD: AtomicBool = AtomicBool::new(false);

/// Drops a cache, unless the process is about to end anyway.
pub(crate) fn discard<T>(cache: T) {
    if IN_CHILD.load(Ordering::Relaxed) {
        std::mem::forget(cache);
    }
}

/// A size from `/proc/PROCESS/status`, in bytes.
fn status_bytes(process: impl fmt::Display, field: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let rest = status.lines().find_map(|line| line.strip_prefix(field))?;
    Some(rest.split_whitespace().nth(1)?.parse::<u64>().ok()? << 10)
}

/// One of this process's resident sizes, in bytes; NaN where the system does not say.
pub(crate) fn resident(field: &str) -> f64 {
    status_bytes("self", field).map_or(f64::NAN, |bytes| bytes as f64)
}

/// Returns what `measure` emitted, and why it did not finish, if it did not.
pub(crate) fn run(limits: Limits, measure: &dyn Fn(Emit)) -> (Vec<f64>, Option<Failure>) {
    #[cfg(unix)]
    if limits.enforced {
        return unix::fork(limits, measure);
    }
    let mut figures = Vec::new();
    measure(&mut |figure| figures.push(figure));
    (figures, None)
}

#[cfg(unix)]
mod unix {
    use std::io::{ErrorKind, Read, Write};
    use std::os::unix::net::UnixStream;
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::time::Instant;

    use super::*;

    const WATCH_INTERVAL: Duration = Duration::from_millis(100);

    pub(super) fn fork(limits: Limits, measure: &dyn Fn(Emit)) -> (Vec<f64>, Option<Failure>) {
        let (from_child, mut to_parent) = UnixStream::pair().expect("a socket pair");
        // Free pages that stayed resident would hide that much of the child's growth.
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        // SAFETY: it releases only memory that is free.
        unsafe {
            libc::malloc_trim(0)
        };
        // SAFETY: the parent never starts a thread, so the child inherits no held lock.
        let child = unsafe { libc::fork() };
        assert!(child >= 0, "fork: {}", std::io::Error::last_os_error());
        if child == 0 {
            IN_CHILD.store(true, Ordering::Relaxed);
            drop(from_child);
            let mut emit = |figure: f64| {
                to_parent
                    .write_all(&figure.to_ne_bytes())
                    .expect("a parent")
            };
            let panicked = catch_unwind(AssertUnwindSafe(|| measure(&mut emit))).is_err();
            // SAFETY: ends the child at once, so it never returns into the parent's code.
            unsafe { libc::_exit(panicked.into()) }
        }
        drop(to_parent);

        let mut bytes = Vec::new();
        let broken_limit = watch(child, from_child, limits, &mut bytes);
        if broken_limit.is_some() {
            // SAFETY: the child has not been waited for, so the id is still its own.
            unsafe { libc::kill(child, libc::SIGKILL) };
        }
        let mut status = 0;
        // SAFETY: `status` is valid for a write.
        unsafe { libc::waitpid(child, &mut status, 0) };
        let figures = bytes
            .as_chunks()
            .0
            .iter()
            .map(|b| f64::from_ne_bytes(*b))
            .collect();
        (
            figures,
            broken_limit.or((status != 0).then_some(Failure::Crash)),
        )
    }

    /// Collects the child's output until it ends or breaks a limit.
    fn watch(
        child: i32,
        mut output: UnixStream,
        limits: Limits,
        bytes: &mut Vec<u8>,
    ) -> Option<Failure> {
        let started = Instant::now();
        let ceiling = status_bytes("self", "VmRSS").unwrap_or(0) + limits.memory;
        output
            .set_read_timeout(Some(WATCH_INTERVAL))
            .expect("a read timeout");
        loop {
            let mut buffer = [0; 256];
            match output.read(&mut buffer) {
                Ok(0) => return None,
                Ok(length) => bytes.extend(&buffer[..length]),
                Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(_) => return Some(Failure::Crash),
            }
            if status_bytes(child, "VmRSS").is_some_and(|resident| resident > ceiling) {
                return Some(Failure::Memory(limits.memory));
            }
            if started.elapsed() > limits.time {
                return Some(Failure::Timeout(limits.time));
            }
        }
    }
}
