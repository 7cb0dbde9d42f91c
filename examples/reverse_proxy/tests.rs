//! A thousand callers, many of whom give up, and an upstream that restarts under them.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http_body_util::{BodyExt, Empty};
use hyper::body::Bytes;
use hyper::client::conn::http1;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use rainbarrel::tls::rustls::pki_types::PrivateKeyDer;
use rainbarrel::tls::rustls::{RootCertStore, ServerConfig};
use rainbarrel::tls::tokio_rustls::TlsAcceptor;
use rainbarrel::tls::{HostEndpoint, Pool};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::proxy;
use crate::upstream::Upstream;

const CALLERS: usize = 1000;
const REQUESTS_EACH: usize = 4;
const LIMIT: usize = 32;
const PATIENCE: Duration = Duration::from_secs(240);

/// What the upstream's runs have in common, and what the test sees of them.
struct Origin {
    acceptor: TlsAcceptor,
    address: Mutex<SocketAddr>,
    /// Told when the request for this path has arrived.
    watchers: Mutex<HashMap<String, oneshot::Sender<()>>>,
    requests: AtomicUsize,
    dials: AtomicUsize,
    open: AtomicUsize,
}

impl Origin {
    /// Aborting the task closes every socket, as a crash does. Each run has a new port, since
    /// another process may take the old one.
    async fn start(self: &Arc<Self>) -> JoinHandle<()> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        *self.address.lock().unwrap() = listener.local_addr().unwrap();
        let origin = Arc::clone(self);
        tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (socket, _) = listener.accept().await.unwrap();
                origin.dials.fetch_add(1, SeqCst);
                connections.spawn(Arc::clone(&origin).answer(socket));
            }
        })
    }

    /// Answers with the path, late and in two parts, whether or not anybody still wants it.
    async fn answer(self: Arc<Self>, socket: TcpStream) -> io::Result<()> {
        struct Open<'a>(&'a AtomicUsize);
        impl Drop for Open<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, SeqCst);
            }
        }
        self.open.fetch_add(1, SeqCst);
        let _open = Open(&self.open);
        socket.set_nodelay(true)?;
        let mut lines = BufReader::new(self.acceptor.accept(socket).await?).lines();
        while let Some(line) = lines.next_line().await? {
            let path = line.split(' ').nth(1).unwrap().to_owned();
            while lines
                .next_line()
                .await?
                .is_some_and(|line| !line.is_empty())
            {}
            self.requests.fetch_add(1, SeqCst);
            drop(self.watchers.lock().unwrap().remove(&path));
            let head = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n", path.len());
            for part in [head, path] {
                sleep(Duration::from_millis(2)).await;
                lines.get_mut().write_all(part.as_bytes()).await?;
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum End {
    Answered,
    Failed,
    CancelledAtAnyTime,
    CancelledBeforeTheHead,
    CancelledInTheBody,
}

/// One request through the proxy. The client's leg is in memory, to stay under the usual limit of
/// 1,024 descriptors.
async fn request(upstream: &Upstream, path: &str, reads_body: bool) -> End {
    let (client, server) = tokio::io::duplex(4096);
    let upstream = upstream.clone();
    tokio::spawn(proxy::serve(server, move |request| {
        upstream.clone().send(request)
    }));
    let (mut sender, connection) = http1::handshake(TokioIo::new(client)).await.unwrap();
    tokio::spawn(connection);
    let request = Request::get(path).body(Empty::<Bytes>::new()).unwrap();
    let response = match sender.send_request(request).await {
        Ok(response) if response.status() == StatusCode::OK => response,
        _ => return End::Failed,
    };
    if !reads_body {
        return End::CancelledInTheBody;
    }
    let Ok(body) = response.into_body().collect().await else {
        return End::Failed;
    };
    assert_eq!(body.to_bytes(), path, "a reply went to the wrong caller");
    End::Answered
}

async fn fickle_caller(origin: Arc<Origin>, upstream: Upstream, caller: usize) -> Vec<End> {
    let (mut random, mut ends) = (fastrand::Rng::with_seed(caller as u64), Vec::new());
    for number in 0..REQUESTS_EACH {
        let path = format!("/{caller}/{number}");
        let whole = request(&upstream, &path, true);
        ends.push(match random.u8(..12) {
            0 => timeout(Duration::from_millis(random.u64(..500)), whole)
                .await
                .unwrap_or(End::CancelledAtAnyTime),
            1 => {
                let (watcher, arrived) = oneshot::channel();
                origin
                    .watchers
                    .lock()
                    .unwrap()
                    .insert(path.clone(), watcher);
                tokio::select! {
                    biased;
                    _ = arrived => End::CancelledBeforeTheHead,
                    end = whole => end,
                }
            }
            2 => request(&upstream, &path, false).await,
            _ => whole.await,
        });
    }
    ends
}

async fn until(what: &str, condition: impl Fn() -> bool) {
    let met = async {
        while !condition() {
            sleep(Duration::from_millis(2)).await;
        }
    };
    timeout(PATIENCE, met).await.expect(what);
}

/// The sockets of this process, where the system lists them.
fn sockets() -> usize {
    let descriptors = std::fs::read_dir("/proc/self/fd").into_iter().flatten();
    descriptors
        .filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok())
        .filter(|target| target.to_string_lossy().starts_with("socket:"))
        .count()
}

#[allow(deprecated, reason = "any crypto provider will do here")]
fn origin_and_upstream() -> (Arc<Origin>, Upstream) {
    let leaf = rcgen::generate_simple_self_signed(["origin.test".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(leaf.signing_key.serialize_der().into());
    let config = ServerConfig::builder()
        .with_no_client_auth()
        .with_single_cert(vec![leaf.cert.der().clone()], key);
    let origin = Arc::new(Origin {
        acceptor: Arc::new(config.unwrap()).into(),
        address: Mutex::new((Ipv4Addr::LOCALHOST, 0).into()),
        watchers: Mutex::default(),
        requests: AtomicUsize::new(0),
        dials: AtomicUsize::new(0),
        open: AtomicUsize::new(0),
    });
    let mut roots = RootCertStore::empty();
    roots.add(leaf.cert.der().clone()).unwrap();
    let resolved = Arc::clone(&origin);
    let pool = Pool::builder()
        .roots(roots)
        .resolver(move |_, _| std::future::ready(Ok(vec![*resolved.address.lock().unwrap()])))
        .max_per_peer(LIMIT as u64)
        .max_waiting(u64::MAX)
        .wait_timeout(PATIENCE)
        .connect_timeout(PATIENCE)
        .handshake_timeout(PATIENCE)
        // Or the callers would spend all their requests on one back-off.
        .backoff(Duration::ZERO, Duration::ZERO)
        .build()
        .unwrap();
    let endpoint = HostEndpoint::new("origin.test", 443).unwrap();
    (origin, Upstream { pool, endpoint })
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_reply_goes_to_the_wrong_caller_and_no_socket_leaks() {
    let sockets_before = sockets();
    let (origin, upstream) = origin_and_upstream();
    let mut run = origin.start().await;

    let callers: JoinSet<_> = (0..CALLERS)
        .map(|caller| fickle_caller(Arc::clone(&origin), upstream.clone(), caller))
        .collect();
    for restart in 1..=2 {
        let is_due = || origin.requests.load(SeqCst) >= restart * CALLERS;
        until("the requests stalled", is_due).await;
        std::mem::replace(&mut run, origin.start().await).abort();
    }
    let ends = timeout(PATIENCE, callers.join_all())
        .await
        .unwrap()
        .concat();
    let count = |end| ends.iter().filter(|&&other| other == end).count();
    assert!(count(End::Answered) > ends.len() / 2);
    assert!(count(End::CancelledBeforeTheHead) > 100 && count(End::CancelledInTheBody) > 100);
    // A restart fails only the requests that had one of its connections or dials.
    assert!(count(End::Failed) < ends.len() / 4);
    assert!(
        origin.dials.load(SeqCst) < ends.len() / 2,
        "too few were reused"
    );

    // Every slot can still be had, and every socket that is left is one that the pool knows.
    let mut all = Vec::new();
    for _ in 0..LIMIT {
        all.push(upstream.pool.checkout(&upstream.endpoint).await.unwrap());
    }
    until("a socket leaked", || origin.open.load(SeqCst) == LIMIT).await;
    all.into_iter().for_each(|checkout| checkout.release());
    assert_eq!(request(&upstream, "/last", true).await, End::Answered);

    upstream.pool.shutdown().await;
    until("a socket outlived the pool", || {
        origin.open.load(SeqCst) == 0
    })
    .await;
    run.abort();
    until("a descriptor leaked", || sockets() == sockets_before).await;
}
