//! The reverse proxy example on our pool and on hyper-util's, over loopback.
//!
//! Callers, proxy and upstream share one process and one runtime. Both pools stay alive and warm,
//! and take turns.

#[path = "../examples/reverse_proxy/proxy.rs"]
mod proxy;
#[path = "../examples/reverse_proxy/upstream.rs"]
mod upstream;

use std::convert::Infallible;
use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Empty, Full};
use hyper::body::{Body, Bytes, Incoming};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::http::uri::{Authority, Scheme};
use hyper::service::service_fn;
use hyper::{Request, Response, Uri, header};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rainbarrel::tls::rustls::pki_types::PrivateKeyDer;
use rainbarrel::tls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use rainbarrel::tls::tokio_rustls::TlsAcceptor;
use rainbarrel::tls::{HostEndpoint, Pool};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::task::JoinSet;

use upstream::Upstream;

const ROUNDS: usize = 31;
/// Of 31 sorted values, those at this index from either end hold the median with 95% confidence.
const INTERVAL: usize = 9;
const TURN: Duration = Duration::from_millis(50);

type BoxError = Box<dyn Error + Send + Sync>;

/// A pool that sends requests whose bodies are `B`.
enum Contender<B> {
    Rainbarrel(Upstream),
    HyperUtil(Client<HttpsConnector<HttpConnector>, B>, Authority),
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static> Contender<B> {
    /// Neither has a limit that the callers reach, nor an idle timeout.
    fn both(origin: SocketAddr, config: &ClientConfig) -> [Arc<Self>; 2] {
        let pool = Pool::builder().client_config(config.clone());
        let ours = Self::Rainbarrel(Upstream {
            pool: pool.max_per_peer(1024).build().unwrap(),
            endpoint: HostEndpoint::new(&origin.ip().to_string(), origin.port()).unwrap(),
        });
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let client = Client::builder(TokioExecutor::new())
            .pool_idle_timeout(None)
            .set_host(false)
            .build(HttpsConnector::from((tcp, config.clone())));
        let theirs = Self::HyperUtil(client, origin.to_string().parse().unwrap());
        [ours, theirs].map(Arc::new)
    }

    async fn send(
        self: Arc<Self>,
        mut request: Request<B>,
    ) -> Result<Response<Incoming>, BoxError> {
        match &*self {
            Self::Rainbarrel(upstream) => upstream.clone().send(request).await,
            Self::HyperUtil(client, authority) => {
                let mut uri = std::mem::take(request.uri_mut()).into_parts();
                (uri.scheme, uri.authority) = (Some(Scheme::HTTPS), Some(authority.clone()));
                *request.uri_mut() = Uri::from_parts(uri)?;
                Ok(client.request(request).await?)
            }
        }
    }
}

enum Caller {
    Direct(Arc<Contender<Empty<Bytes>>>),
    Proxied(SendRequest<Empty<Bytes>>),
}

impl Caller {
    /// A client with its own TCP connection to the proxy.
    async fn proxied(contender: Arc<Contender<Incoming>>) -> Self {
        let (listener, address) = listen().await;
        let client = TcpStream::connect(address).await.unwrap();
        let (server, _) = listener.accept().await.unwrap();
        client.set_nodelay(true).unwrap();
        server.set_nodelay(true).unwrap();
        tokio::spawn(proxy::serve(server, move |request| {
            Arc::clone(&contender).send(request)
        }));
        let (sender, connection) = handshake(TokioIo::new(client)).await.unwrap();
        tokio::spawn(connection);
        Self::Proxied(sender)
    }

    async fn fetch(&mut self, expected_bytes: usize) {
        let host = header::HeaderValue::from_static("origin.test");
        let mut request = Request::new(Empty::new());
        request.headers_mut().insert(header::HOST, host);
        let mut response = match self {
            Self::Direct(contender) => Arc::clone(contender).send(request).await.unwrap(),
            Self::Proxied(sender) => {
                sender.ready().await.unwrap();
                sender.send_request(request).await.unwrap()
            }
        };
        let mut bytes = 0;
        while let Some(frame) = response.frame().await {
            bytes += frame.unwrap().data_ref().map_or(0, Bytes::len);
        }
        assert_eq!(bytes, expected_bytes);
    }
}

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Starts a server that answers every request with `bytes` bytes.
#[allow(deprecated, reason = "any crypto provider will do here")]
async fn start_origin(bytes: usize) -> (SocketAddr, ClientConfig) {
    let leaf = rcgen::generate_simple_self_signed([Ipv4Addr::LOCALHOST.to_string()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(leaf.signing_key.serialize_der().into());
    let server = ServerConfig::builder()
        .with_no_client_auth()
        .with_single_cert(vec![leaf.cert.der().clone()], key);
    let acceptor = TlsAcceptor::from(Arc::new(server.unwrap()));
    let (body, (listener, address)) = (Bytes::from(vec![b'x'; bytes]), listen().await);
    tokio::spawn(async move {
        loop {
            let (socket, _) = listener.accept().await.unwrap();
            socket.set_nodelay(true).unwrap();
            let (handshake, body) = (acceptor.accept(socket), Full::new(body.clone()));
            let service = service_fn(move |_| {
                std::future::ready(Ok::<_, Infallible>(Response::new(body.clone())))
            });
            tokio::spawn(async move {
                let stream = TokioIo::new(handshake.await?);
                let server = hyper::server::conn::http1::Builder::new();
                Ok::<_, BoxError>(server.serve_connection(stream, service).await?)
            });
        }
    });
    let mut roots = RootCertStore::empty();
    roots.add(leaf.cert.der().clone()).unwrap();
    let client = ClientConfig::builder().with_root_certificates(roots);
    (address, client.with_no_client_auth())
}

/// Thousand requests a second, with each caller making one after another.
async fn take_turn(callers: &mut Vec<Caller>, bytes: usize, length: Duration) -> f64 {
    let begun = Instant::now();
    let run = |mut caller: Caller| async move {
        let mut requests = 0_u32;
        while begun.elapsed() < length {
            caller.fetch(bytes).await;
            requests += 1;
        }
        (caller, requests)
    };
    let tasks: JoinSet<_> = callers.drain(..).map(run).collect();
    let mut total = 0;
    for (caller, requests) in tasks.join_all().await {
        callers.push(caller);
        total += requests;
    }
    f64::from(total) / begun.elapsed().as_secs_f64() / 1e3
}

/// The speeds of the two pools in each round.
async fn measure(is_proxied: bool, callers: usize, bytes: usize) -> Vec<[f64; 2]> {
    let (origin, config) = start_origin(bytes).await;
    let (direct, proxied) = (
        Contender::both(origin, &config),
        Contender::both(origin, &config),
    );
    let mut sides = [Vec::new(), Vec::new()];
    for (index, side) in sides.iter_mut().enumerate() {
        for _ in 0..callers {
            side.push(match is_proxied {
                true => Caller::proxied(Arc::clone(&proxied[index])).await,
                false => Caller::Direct(Arc::clone(&direct[index])),
            });
        }
        take_turn(side, bytes, 4 * TURN).await;
    }
    let mut rounds = vec![[0.0; 2]; ROUNDS];
    for (number, round) in rounds.iter_mut().enumerate() {
        for side in [number % 2, 1 - number % 2] {
            round[side] = take_turn(&mut sides[side], bytes, TURN).await;
        }
    }
    rounds
}

fn print_row(is_proxied: bool, threads: usize, callers: usize, bytes: usize) {
    let mut runtime = Builder::new_multi_thread();
    let runtime = runtime
        .worker_threads(threads)
        .enable_all()
        .build()
        .unwrap();
    let rounds = runtime.block_on(measure(is_proxied, callers, bytes));
    let sorted = |value: fn(&[f64; 2]) -> f64| {
        let mut values: Vec<_> = rounds.iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        values
    };
    let ratios = sorted(|[ours, theirs]| ours / theirs);
    println!(
        "| {} | {threads} | {callers} | {bytes} | {:.1} | {:.1} | {:.2} | {:.2} to {:.2} |",
        if is_proxied { "proxy" } else { "client" },
        sorted(|round| round[0])[ROUNDS / 2],
        sorted(|round| round[1])[ROUNDS / 2],
        ratios[ROUNDS / 2],
        ratios[INTERVAL],
        ratios[ROUNDS - 1 - INTERVAL],
    );
}

fn main() {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    println!(
        "Thousand requests a second: medians of {ROUNDS} rounds, in which each pool has a turn of {TURN:?}. The ratio is the median of the rounds' ratios.\n"
    );
    println!(
        "| Role | Threads | Callers | Reply, bytes | rainbarrel | hyper-util | Ratio | 95% interval |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for is_proxied in [true, false] {
        for (threads, callers, bytes) in [
            (1, 1, 100),
            (1, 64, 100),
            (2, 1, 100),
            (2, 64, 100),
            (2, 64, 65_536),
        ] {
            print_row(is_proxied, threads, callers, bytes);
        }
    }
}
