//! A certificate authority, and servers that owe nothing to the pool.

use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::task::Poll;
use std::time::Duration;

use rainbarrel::tls::rustls::crypto::{CryptoProvider, ring};
use rainbarrel::tls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rainbarrel::tls::rustls::server::WebPkiClientVerifier;
use rainbarrel::tls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use rainbarrel::tls::tokio_rustls::{TlsAcceptor, TlsConnector, client, server};
use rainbarrel::tls::{Checkout, ClientIdentity, Connection, Endpoint, Error, Pool, PoolBuilder};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;

/// How long anything may take on a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
/// Longer than any test.
pub(crate) const NEVER: Duration = Duration::from_secs(3600);
pub(crate) const SHORT: Duration = Duration::from_millis(100);
pub(crate) const LOOPBACK: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// The authority that the tests trust.
pub(crate) static CA: LazyLock<Authority> = LazyLock::new(|| Authority::new("trusted"));

pub(crate) struct Authority(pub(crate) CertifiedIssuer<'static, KeyPair>);

pub(crate) struct Leaf {
    pub(crate) certificate: rcgen::Certificate,
    pub(crate) key: KeyPair,
}

impl Authority {
    pub(crate) fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(crate) fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots
    }

    /// A certificate for every name under `example.test`.
    pub(crate) fn issue(&self) -> Leaf {
        self.issue_with(|_| {})
    }

    pub(crate) fn issue_with(&self, change: impl FnOnce(&mut CertificateParams)) -> Leaf {
        let mut params = CertificateParams::new(["*.example.test".to_owned()]).unwrap();
        change(&mut params);
        let key = KeyPair::generate().unwrap();
        Leaf {
            certificate: params.signed_by(&key, &self.0).unwrap(),
            key,
        }
    }
}

impl Leaf {
    pub(crate) fn chain(&self) -> Vec<CertificateDer<'static>> {
        vec![self.certificate.der().clone()]
    }

    pub(crate) fn private_key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::Pkcs8(self.key.serialize_der().into())
    }

    pub(crate) fn identity(&self) -> ClientIdentity {
        ClientIdentity::new(self.chain(), self.private_key()).unwrap()
    }

    /// Asks for a client certificate, and lets in clients that have none.
    pub(crate) fn server_config(&self) -> ServerConfig {
        let clients = WebPkiClientVerifier::builder_with_provider(CA.roots().into(), provider())
            .allow_unauthenticated();
        ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(clients.build().unwrap())
            .with_single_cert(self.chain(), self.private_key())
            .unwrap()
    }
}

#[allow(deprecated, reason = "post-quantum key exchange does not matter here")]
fn provider() -> Arc<CryptoProvider> {
    // The other groups make an unoptimised handshake several times slower.
    let kx_groups = vec![ring::kx_group::X25519];
    Arc::new(CryptoProvider {
        kx_groups,
        ..ring::default_provider()
    })
}

pub(crate) fn server_config() -> ServerConfig {
    CA.issue().server_config()
}

/// A pool that trusts [`CA`], and in which no timeout can rescue a test.
pub(crate) fn pool() -> PoolBuilder {
    Pool::builder()
        .roots(CA.roots())
        .crypto_provider(provider())
        .wait_timeout(NEVER)
        .connect_timeout(NEVER)
        .handshake_timeout(NEVER)
        .write_timeout(NEVER)
        .close_timeout(NEVER)
}

pub(crate) fn endpoint(address: SocketAddr, host: &str) -> Endpoint {
    Endpoint::new(address, format!("{host}.example.test").try_into().unwrap())
}

pub(crate) type ServerStream = server::TlsStream<TcpStream>;

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    dials: Arc<AtomicUsize>,
    streams: mpsc::UnboundedReceiver<ServerStream>,
}

impl Server {
    /// Makes handshakes, and leaves the streams to the test.
    pub(crate) async fn manual() -> Self {
        Self::start(server_config(), false).await
    }

    /// Sends back what it reads, and closes when the client does.
    pub(crate) async fn echo() -> Self {
        Self::echo_with(server_config()).await
    }

    pub(crate) async fn echo_with(config: ServerConfig) -> Self {
        Self::start(config, true).await
    }

    pub(crate) async fn start(config: ServerConfig, echoes: bool) -> Self {
        Self::on(TcpListener::bind(LOOPBACK).await.unwrap(), config, echoes)
    }

    pub(crate) fn on(listener: TcpListener, config: ServerConfig, echoes: bool) -> Self {
        let (hand_over, streams) = mpsc::unbounded_channel();
        let server = Self {
            address: listener.local_addr().unwrap(),
            dials: Arc::default(),
            streams,
        };
        let (acceptor, dials) = (
            TlsAcceptor::from(Arc::new(config)),
            Arc::clone(&server.dials),
        );
        tokio::spawn(async move {
            loop {
                let (socket, _) = listener.accept().await.unwrap();
                socket.set_nodelay(true).unwrap();
                dials.fetch_add(1, SeqCst);
                let (handshake, hand_over) = (acceptor.accept(socket), hand_over.clone());
                tokio::spawn(async move {
                    match handshake.await {
                        Ok(stream) if echoes => echo(stream).await,
                        Ok(stream) => drop(hand_over.send(stream)),
                        Err(_) => {}
                    }
                });
            }
        });
        server
    }

    pub(crate) fn endpoint(&self, host: &str) -> Endpoint {
        endpoint(self.address, host)
    }

    /// How many TCP connections it has accepted.
    pub(crate) fn dials(&self) -> usize {
        self.dials.load(SeqCst)
    }

    pub(crate) async fn next_stream(&mut self) -> ServerStream {
        soon(self.streams.recv()).await.unwrap()
    }

    /// Both ends of a new connection.
    pub(crate) async fn connect(
        &mut self,
        pool: &Pool,
        host: &str,
    ) -> (Arc<Connection>, ServerStream) {
        let connection = soon(pool.connect(&self.endpoint(host))).await.unwrap();
        (connection, self.next_stream().await)
    }

    /// Both ends of a check-out that has to dial.
    pub(crate) async fn checkout(&mut self, pool: &Pool, host: &str) -> (Checkout, ServerStream) {
        let checkout = soon(pool.checkout(&self.endpoint(host))).await.unwrap();
        (checkout, self.next_stream().await)
    }
}

async fn echo(stream: ServerStream) {
    let (mut from, mut to) = tokio::io::split(stream);
    let _ = tokio::io::copy(&mut from, &mut to).await;
    let _ = to.shutdown().await;
}

/// A port of our own that refuses connections until the socket listens.
pub(crate) fn closed_port() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(LOOPBACK).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// A port that takes TCP connections, and makes no handshake until the test does.
pub(crate) async fn unanswered(host: &str) -> (TcpListener, Endpoint) {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let endpoint = endpoint(listener.local_addr().unwrap(), host);
    (listener, endpoint)
}

pub(crate) async fn answer_one(listener: &TcpListener) -> ServerStream {
    let (socket, _) = listener.accept().await.unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(server_config()));
    acceptor.accept(socket).await.unwrap()
}

/// Both ends of a connection that the pool accepts.
pub(crate) async fn accept(
    pool: &Pool,
    client: ClientConfig,
) -> (Result<Arc<Connection>, Error>, client::TlsStream<TcpStream>) {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let accepted = async {
        pool.accept(listener.accept().await.unwrap().0, server_config().into())
            .await
    };
    soon(async { tokio::join!(accepted, dial(listener.local_addr().unwrap(), client)) }).await
}

pub(crate) fn client_config() -> ClientConfig {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(CA.roots())
        .with_no_client_auth()
}

/// Dials without the pool.
pub(crate) async fn dial(
    address: SocketAddr,
    config: ClientConfig,
) -> client::TlsStream<TcpStream> {
    let socket = TcpStream::connect(address).await.unwrap();
    let name = "a.example.test".try_into().unwrap();
    TlsConnector::from(Arc::new(config))
        .connect(name, socket)
        .await
        .unwrap()
}

/// One exchange with an echo server. Afterwards its session tickets have arrived too.
pub(crate) async fn ping(connection: &Connection) {
    let mut reader = soon(connection.reader()).await;
    connection.send("ping").await.unwrap();
    let mut reply = [0; 4];
    soon(reader.read_exact(&mut reply)).await.unwrap();
    assert_eq!(&reply, b"ping");
}

/// One exchange with an echo server.
pub(crate) async fn exchange(checkout: &mut Checkout, request: u64) {
    checkout.write_u64(request).await.unwrap();
    checkout.flush().await.unwrap();
    assert_eq!(soon(checkout.read_u64()).await.unwrap(), request);
}

/// Polls a future once.
pub(crate) async fn is_pending(mut future: Pin<&mut impl Future>) -> bool {
    std::future::poll_fn(|cx| Poll::Ready(future.as_mut().poll(cx).is_pending())).await
}

/// Gives a future that should not end the time to do so. A slow machine cannot make this false.
pub(crate) async fn stays_pending(future: Pin<&mut impl Future>) -> bool {
    tokio::time::timeout(3 * SHORT, future).await.is_err()
}

/// All that is left to read. Fails unless the stream ends with `close_notify`.
pub(crate) async fn read_to_close_notify(mut stream: impl AsyncReadExt + Unpin) -> Vec<u8> {
    let mut bytes = Vec::new();
    soon(stream.read_to_end(&mut bytes))
        .await
        .expect("close_notify");
    bytes
}

/// Queues more than the socket's buffers hold, for a peer that does not read.
pub(crate) async fn clog(connection: &Connection) {
    soon(connection.send(vec![0; 64 << 20])).await.unwrap();
}

pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future)
        .await
        .expect("it took too long")
}

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

/// The tasks of this test's runtime. Each socket of a pool has one.
pub(crate) fn live_tasks() -> usize {
    tokio::runtime::Handle::current()
        .metrics()
        .num_alive_tasks()
}
