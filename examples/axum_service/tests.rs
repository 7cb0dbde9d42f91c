//! Drives the service over loopback. Its clients come from two addresses, which takes Linux.

#![cfg(target_os = "linux")]

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use rainbarrel::ManualClock;
use rainbarrel::authority::IpPrefix;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::service::{CAPACITY, LIFETIME, Pages, Result, Service, new_cache};

const QUIET: [u8; 4] = [127, 0, 0, 1];
const NOISY: [u8; 4] = [127, 0, 0, 2];
/// As the origin's version, it makes every fetch fail.
const DOWN: u64 = 0;

struct Running {
    address: SocketAddr,
    pages: Pages,
    clock: ManualClock,
    stop: oneshot::Sender<()>,
    task: JoinHandle<Result<()>>,
}

impl Running {
    async fn start(version: &Arc<AtomicU64>, metrics: &PrometheusHandle, snapshot: &Path) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, clock) = (listener.local_addr().unwrap(), ManualClock::new());
        let (pages, version) = (new_cache(clock.clone()), Arc::clone(version));
        let origin = move |name: String| match version.load(SeqCst) {
            DOWN => Err("the origin is down".into()),
            _ if name.starts_with("large") => Ok("x".repeat(CAPACITY as usize / 64)),
            version => Ok(format!("{name} {version}")),
        };
        let service = Service {
            pages: pages.clone(),
            origin: Arc::new(move |name| Box::pin(std::future::ready(origin(name)))),
            metrics: metrics.clone(),
        };
        let (stop, stopped) = oneshot::channel();
        let task =
            tokio::spawn(service.run(listener, snapshot.into(), async { _ = stopped.await }));
        Self {
            address,
            pages,
            clock,
            stop,
            task,
        }
    }

    /// The `x-cache` header, or else the status, and the body.
    async fn get(&self, client: [u8; 4], path: &str) -> String {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((client, 0).into()).unwrap();
        let mut stream = socket.connect(self.address).await.unwrap();
        let request =
            format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        let source = head.lines().find_map(|line| line.strip_prefix("x-cache: "));
        format!("{}: {body}", source.unwrap_or(&head[9..12]))
    }

    async fn finish_refreshes(&self) {
        while self.pages.stats().loads_in_flight > 0 {
            tokio::task::yield_now().await;
        }
    }

    async fn stop(self) -> Result<()> {
        _ = self.stop.send(());
        self.task.await.unwrap()
    }
}

async fn scenario() {
    let directory = tempfile::tempdir().unwrap();
    let snapshot = directory.path().join("pages.snapshot");
    let metrics = PrometheusBuilder::new().install_recorder().unwrap();
    let version = Arc::new(AtomicU64::new(1));
    let service = Running::start(&version, &metrics, &snapshot).await;
    assert_eq!(service.get(QUIET, "/pages/home").await, "miss: home 1");

    // One client fetches twice what the cache holds, and pushes out only its own pages.
    for number in 0..128 {
        let page = service.get(NOISY, &format!("/pages/large/{number}")).await;
        assert!(page.starts_with("miss"));
    }
    let noisy = service.pages.usage(&IpPrefix::of(NOISY));
    assert_eq!((noisy.entries, service.pages.stats().evicted), (7, 0));
    assert_eq!(service.get(QUIET, "/pages/home").await, "hit: home 1");

    // An outage shows only on pages that were never fetched.
    version.store(DOWN, SeqCst);
    service.clock.advance(LIFETIME);
    assert_eq!(service.get(QUIET, "/pages/home").await, "stale: home 1");
    assert_eq!(
        service.get(QUIET, "/pages/new").await,
        "502: the origin is down"
    );
    service.finish_refreshes().await;
    version.store(2, SeqCst);
    service.clock.advance(LIFETIME);
    assert_eq!(service.get(QUIET, "/pages/home").await, "stale: home 1");
    service.finish_refreshes().await;
    assert_eq!(service.get(QUIET, "/pages/home").await, "hit: home 2");

    let exported = service.get(QUIET, "/metrics").await;
    for line in [
        "hits_total{cache=\"pages\"} 4\n",
        "load_failures_total{cache=\"pages\"} 2\n",
    ] {
        assert!(exported.contains(line), "{exported}");
    }

    // After a restart the origin is not needed, and each client still has its own pages.
    service.stop().await.unwrap();
    version.store(DOWN, SeqCst);
    let service = Running::start(&version, &metrics, &snapshot).await;
    // It is stale only if the restart took most of a minute.
    assert!(
        service
            .get(QUIET, "/pages/home")
            .await
            .ends_with(": home 2")
    );
    assert_eq!(
        service.pages.usage(&IpPrefix::of(NOISY)).entries,
        noisy.entries
    );
    service.stop().await.unwrap();

    std::fs::write(&snapshot, "something else").unwrap();
    let refused = Running::start(&version, &metrics, &snapshot)
        .await
        .stop()
        .await;
    assert!(refused.unwrap_err().to_string().contains("pages.snapshot"));
    assert_eq!(std::fs::read(&snapshot).unwrap(), b"something else");
}

#[tokio::test]
async fn it_keeps_clients_apart_serves_stale_exports_metrics_and_restarts_warm() {
    tokio::time::timeout(Duration::from_secs(120), scenario())
        .await
        .unwrap();
}
