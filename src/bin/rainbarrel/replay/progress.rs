//! Progress on standard error, for steps that turn out to be long.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish};

/// A terminal gets one line that is rewritten, and cleared on drop. A log gets a line now and then.
pub(super) struct Progress {
    bar: ProgressBar,
    due: Instant,
}

impl Progress {
    pub(super) fn new() -> Self {
        let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
        let quiet = Duration::from_millis(if bar.is_hidden() { 1000 } else { 300 });
        Progress {
            bar,
            due: Instant::now() + quiet,
        }
    }

    pub(super) fn show(&mut self, message: impl FnOnce() -> String) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        if self.bar.is_hidden() {
            self.due = now + Duration::from_secs(5);
            // Progress that cannot be shown is no reason to stop.
            let _ = writeln!(io::stderr(), "{}", message());
        } else {
            self.due = now + Duration::from_millis(100);
            self.bar.set_message(message());
            self.bar.tick();
        }
    }

    /// Takes the line off the terminal while `print` runs.
    pub(super) fn suspend(&self, print: impl FnOnce()) {
        match self.bar.message().is_empty() {
            true => print(),
            false => self.bar.suspend(print),
        }
    }
}
