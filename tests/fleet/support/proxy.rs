//! A TCP proxy that delays, cuts and silences links.

use super::Port;
use std::net::Ipv4Addr;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::sleep;

/// What the proxy does. Bytes that it holds back are delivered when that changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Traffic {
    Flows,
    Delayed(Duration),
    Silent,
    /// Only for every second connection, starting with this one.
    HalfSilent(usize),
    RepliesHeld,
    /// Closes every connection, new ones too.
    Cut,
    /// A fault for a check to find: the server is asked to send no invalidations.
    TrackingOff,
}

pub(crate) struct Proxy {
    pub(crate) port: u16,
    traffic: watch::Sender<Traffic>,
    task: JoinHandle<()>,
}

impl Proxy {
    pub(crate) async fn to(target: &Port) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (port, target) = (listener.local_addr().unwrap().port(), target.number());
        let (traffic, watched) = watch::channel(Traffic::Flows);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            for number in 0.. {
                let (client, _) = listener.accept().await.unwrap();
                connections.spawn(relay(client, target, number, watched.clone()));
                while connections.try_join_next().is_some() {}
            }
        });
        Self {
            port,
            traffic,
            task,
        }
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(crate) fn set(&self, traffic: Traffic) {
        self.traffic.send_replace(traffic);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn relay(
    client: TcpStream,
    target: u16,
    number: usize,
    mut traffic: watch::Receiver<Traffic>,
) {
    let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, target)).await else {
        return;
    };
    _ = (client.set_nodelay(true), server.set_nodelay(true));
    let ((from_client, to_client), (from_server, to_server)) =
        (client.into_split(), server.into_split());
    let requests = copy(from_client, to_server, number, false, traffic.clone());
    let replies = copy(from_server, to_client, number, true, traffic.clone());
    tokio::select! {
        biased;
        _ = async { traffic.wait_for(|&now| now == Traffic::Cut).await.is_ok() } => {}
        _ = requests => {}
        _ = replies => {}
    }
}

async fn copy(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    number: usize,
    is_reply: bool,
    mut traffic: watch::Receiver<Traffic>,
) -> Option<()> {
    let passes = |now: &Traffic| match *now {
        Traffic::Silent | Traffic::Cut => false,
        Traffic::HalfSilent(first) => number % 2 != first,
        Traffic::RepliesHeld => !is_reply,
        Traffic::Flows | Traffic::Delayed(_) | Traffic::TrackingOff => true,
    };
    loop {
        let mut bytes = Vec::with_capacity(1 << 14);
        let length = from.read_buf(&mut bytes).await.unwrap_or(0);
        let now = *traffic.wait_for(passes).await.ok()?;
        // What has piled up meanwhile goes in the same write.
        _ = from.try_read_buf(&mut bytes);
        match now {
            _ if length == 0 => return None,
            Traffic::Delayed(delay) => sleep(delay).await,
            Traffic::TrackingOff if bytes.ends_with(b"TRACKING\r\n$2\r\nON\r\n") => {
                bytes.truncate(bytes.len() - b"2\r\nON\r\n".len());
                bytes.extend(b"3\r\nOFF\r\n");
            }
            _ => {}
        }
        to.write_all(&bytes).await.ok()?;
    }
}
