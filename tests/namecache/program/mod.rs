//! The programs, run as an operator or ARM would run them.

mod commands;
mod durability;
mod start_up;

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::support::*;

const SERVICE: &str = env!("CARGO_BIN_EXE_rainbarrel-namecache");

/// A folder that is all the programs can see: their home, `TMPDIR` and GNUnet's defaults.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(TempDir::new().unwrap());
        fs::create_dir(site.path("config.d")).unwrap();
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// `arguments` are split at spaces.
    fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path())
            .env_clear();
        command.envs([("HOME", self.0.path()), ("TMPDIR", self.0.path())]);
        command.env("GNUNET_BASE_CONFIG", self.path("config.d"));
        command
    }

    /// The service, started by a shell that runs `setup` first.
    fn after(&self, setup: &str, arguments: &str) -> Command {
        let mut command = self.command("/bin/sh", "-c");
        command
            .arg(format!("{setup}; exec \"$0\" {arguments}"))
            .arg(SERVICE);
        command
    }

    fn start(&self, arguments: &str) -> Process {
        Process::spawn(&mut self.command(SERVICE, arguments))
    }

    fn client(&self, socket: &str) -> Raw {
        Raw::connect(&self.path(socket))
    }
}

/// Killed when dropped.
struct Process(Child);

impl Process {
    fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    fn wait(&mut self) -> ExitStatus {
        wait_for("the process to end", || self.0.try_wait().unwrap())
    }

    fn stop(&mut self, signal: Signal) -> ExitStatus {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
