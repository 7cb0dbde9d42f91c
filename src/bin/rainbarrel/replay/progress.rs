//! Progress on standard error, for steps that turn out to be long.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// A terminal gets one line that is rewritten, and cleared on drop. A log gets a line now and then.
pub(super) struct Progress {
    on_terminal: bool,
    due: Instant,
    /// The width of the line that stands on the terminal.
    width: usize,
}

impl Progress {
    pub(super) fn new() -> Self {
        let on_terminal = io::stderr().is_terminal();
        let quiet = Duration::from_millis(if on_terminal { 300 } else { 1000 });
        Progress {
            on_terminal,
            due: Instant::now() + quiet,
            width: 0,
        }
    }

    pub(super) fn show(&mut self, message: impl FnOnce() -> String) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        let message = message();
        // Progress that cannot be shown is no reason to stop.
        if self.on_terminal {
            self.due = now + Duration::from_millis(100);
            self.width = self.width.max(message.chars().count());
            let _ = write!(io::stderr(), "\r{message:0$}", self.width);
        } else {
            self.due = now + Duration::from_secs(5);
            let _ = writeln!(io::stderr(), "{message}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.width > 0 {
            let _ = write!(io::stderr(), "\r{}\r", " ".repeat(self.width));
        }
    }
}
