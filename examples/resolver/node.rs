//! What every participant has: caches, a pool, a listener, and the exchange of capabilities.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rainbarrel::rains::{
    Caches, CapabilityHash, CapabilityList, Config, Environment, Inserted, Notification, Peer,
    Protocol, Token,
};
use rainbarrel::tls::rustls::pki_types::PrivateKeyDer;
use rainbarrel::tls::rustls::{RootCertStore, ServerConfig, crypto};
use rainbarrel::tls::{Connection, Endpoint, Pool, ServerSessions};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::Result;
use crate::section::{Assertion, Section, Shard};
use crate::wire::{Body, Message, frame, new_token};

/// Tells the caches which types this server uses.
pub(crate) struct Types;

impl Protocol for Types {
    type Assertion = Assertion;
    type Negative = Shard;
    type Section = Section;
    type Connection = Connection;
    /// A waiter's sender and token are all that a reply needs.
    type Query = ();
}

/// Every message that is not about capabilities, with its sender.
pub(crate) type Inbox = mpsc::Receiver<(Peer, Message)>;

pub(crate) struct Node {
    pub(crate) address: SocketAddr,
    pub(crate) caches: Caches<Types>,
    pub(crate) pool: Pool,
    /// How often a peer's capability hash was unknown.
    pub(crate) lists_requested: AtomicU64,
    inbox: mpsc::Sender<(Peer, Message)>,
}

impl Node {
    pub(crate) async fn start(
        pki: &Pki,
        config: &Config,
        environment: &Environment,
    ) -> Result<(Arc<Self>, Inbox)> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (inbox, messages) = mpsc::channel(64);
        let node = Arc::new(Self {
            address: listener.local_addr()?,
            caches: Caches::new(config, environment)?,
            pool: Pool::builder()
                .roots(pki.roots()?)
                .max_connections(config.connections)
                .build()?,
            lists_requested: AtomicU64::new(0),
            inbox,
        });
        tokio::spawn(Arc::clone(&node).listen(listener, pki.server_config()?));
        Ok((node, messages))
    }

    async fn listen(self: Arc<Self>, listener: TcpListener, config: Arc<ServerConfig>) {
        while let Ok((socket, _)) = listener.accept().await {
            let (node, config) = (Arc::clone(&self), Arc::clone(&config));
            spawn_logged(async move { node.greet(&node.pool.accept(socket, config).await?) });
        }
    }

    /// Answers a peer on a connection that is open. A peer that does not read holds up nobody.
    pub(crate) fn reply(&self, to: Peer, token: Token, body: Body) -> Result<()> {
        let cached = self
            .caches
            .connections
            .get(&to)
            .pop()
            .ok_or("the peer has gone")?;
        Ok(cached.connection.try_send(frame(token, body))?)
    }

    /// Sends to a server, in the background because that may take a dial.
    pub(crate) fn ask(self: &Arc<Self>, server: Peer, token: Token, body: Body) {
        let node = Arc::clone(self);
        spawn_logged(async move {
            let endpoint = Endpoint::new(server.address, server.address.ip().into());
            let connection = node.pool.get(&endpoint).await?;
            node.greet(&connection)?;
            Ok(connection.send(frame(token, body)).await?)
        });
    }

    /// Caches a connection. If it is new, announces our capabilities and starts to read.
    fn greet(self: &Arc<Self>, connection: &Arc<Connection>) -> Result<()> {
        if self.caches.connections.insert(Arc::clone(connection))? == Inserted::Added {
            let CapabilityHash(hash) = self.caches.capabilities.own().hash();
            connection.try_send(frame(new_token(), Body::CapabilityHash(hash)))?;
            let (node, connection) = (Arc::clone(self), Arc::clone(connection));
            spawn_logged(async move {
                let result = node.read(&connection).await;
                let was_closed = connection.is_closed();
                node.caches.connections.remove(&connection);
                if was_closed { Ok(()) } else { result }
            });
        }
        Ok(())
    }

    async fn read(&self, connection: &Connection) -> Result<()> {
        let Caches {
            capabilities,
            connections,
            ..
        } = &self.caches;
        let mut reader = connection.reader().await;
        loop {
            let message = Message::read(&mut reader).await?;
            let reply = |body| connection.try_send(frame(message.token(), body));
            match &message.body {
                Body::CapabilityHash(hash) => match capabilities.get(&CapabilityHash(*hash)) {
                    Some(list) => _ = connections.set_capabilities(connection, list),
                    None => {
                        self.lists_requested.fetch_add(1, Relaxed);
                        reply(Body::notification(Notification::SendFullCapabilities))?;
                    }
                },
                Body::Notification(code) if *code == Notification::SendFullCapabilities.code() => {
                    reply(Body::Capabilities(capabilities.own().urns().to_vec()))?;
                }
                Body::Capabilities(urns) => {
                    let (list, _) = capabilities.insert(CapabilityList::new(urns)?)?;
                    connections.set_capabilities(connection, list);
                }
                _ => {
                    self.inbox
                        .send((Peer::tls(connection.peer_addr()), message))
                        .await?
                }
            }
        }
    }
}

/// One bad message or peer is no reason to stop.
pub(crate) fn log_failure(result: Result<()>) {
    if let Err(error) = result {
        eprintln!("warning: {error}");
    }
}

fn spawn_logged(task: impl Future<Output = Result<()>> + Send + 'static) {
    tokio::spawn(async { log_failure(task.await) });
}

/// A certificate authority for TLS, made on the spot. It has no say over names.
pub(crate) struct Pki(CertifiedIssuer<'static, KeyPair>);

impl Pki {
    pub(crate) fn new() -> Result<Self> {
        let mut params = CertificateParams::default();
        params
            .distinguished_name
            .push(DnType::CommonName, "resolver example");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Ok(Self(CertifiedIssuer::self_signed(
            params,
            KeyPair::generate()?,
        )?))
    }

    fn roots(&self) -> Result<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone())?;
        Ok(roots)
    }

    fn server_config(&self) -> Result<Arc<ServerConfig>> {
        let key = KeyPair::generate()?;
        let certificate =
            CertificateParams::new([Ipv4Addr::LOCALHOST.to_string()])?.signed_by(&key, &self.0)?;
        #[allow(deprecated, reason = "loopback needs no post-quantum key exchange")]
        let mut config =
            ServerConfig::builder_with_provider(crypto::ring::default_provider().into())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_single_cert(
                    vec![certificate.into()],
                    PrivateKeyDer::Pkcs8(key.serialize_der().into()),
                )?;
        config.session_storage = ServerSessions::new(1000);
        Ok(Arc::new(config))
    }
}
