//! A Valkey or Redis server of our own, on a free loopback port. The tests and the benchmark use
//! it too. `FLEET_SERVER` names the program, and the default is `valkey-server`.

use std::ffi::OsString;
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};
use tempfile::TempDir;
use tokio::net::TcpSocket;

/// A port that nobody else is given, even while nothing listens on it.
pub(crate) struct Port(TcpSocket);

impl Port {
    pub(crate) fn reserve() -> Self {
        // The server can bind beside this socket, since both allow it and this one never listens.
        let socket = TcpSocket::new_v4().expect("a socket");
        socket.set_reuseaddr(true).expect("SO_REUSEADDR");
        socket
            .bind((Ipv4Addr::LOCALHOST, 0).into())
            .expect("a free port");
        Self(socket)
    }

    pub(crate) fn number(&self) -> u16 {
        self.0.local_addr().expect("a bound socket").port()
    }
}

/// It saves nothing unless told to, and is killed when dropped.
pub(crate) struct Server {
    pub(crate) port: Port,
    folder: TempDir,
    is_sentinel: bool,
    process: Option<Child>,
}

impl Server {
    /// `config` has more lines for its configuration file.
    pub(crate) fn start(config: &str) -> Self {
        let (port, folder) = (Port::reserve(), TempDir::new().expect("a temporary folder"));
        let is_sentinel = config.contains("sentinel monitor");
        let saving = if is_sentinel { "" } else { "save \"\"\n" };
        let text = format!(
            "bind 127.0.0.1\nport {}\nlogfile log\n{saving}{config}\n",
            port.number()
        );
        fs::write(folder.path().join("server.conf"), text).expect("a configuration file");
        let mut server = Self {
            port,
            folder,
            is_sentinel,
            process: None,
        };
        server.restart();
        server
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port.number())
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = process.kill();
            _ = process.wait();
        }
    }

    /// Kills it if it runs, starts it on the same port, and waits until it listens.
    pub(crate) fn restart(&mut self) {
        self.kill();
        let program =
            env::var_os("FLEET_SERVER").unwrap_or_else(|| OsString::from("valkey-server"));
        let spawned = Command::new(&program)
            .arg(self.folder.path().join("server.conf"))
            .args(self.is_sentinel.then_some("--sentinel"))
            .current_dir(self.folder.path())
            .stdout(Stdio::null())
            .spawn();
        let process = self.process.insert(spawned.unwrap_or_else(|error| {
            panic!(
                "cannot run {program:?}: {error}; install Valkey, or set FLEET_SERVER=redis-server"
            )
        }));
        let began = Instant::now();
        while TcpStream::connect((Ipv4Addr::LOCALHOST, self.port.number())).is_err() {
            if !matches!(process.try_wait(), Ok(None)) || began.elapsed() > Duration::from_secs(60)
            {
                let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
                panic!("{program:?} did not start:\n{log}");
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
