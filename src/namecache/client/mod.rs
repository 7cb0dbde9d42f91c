//! Calling a NAMECACHE service.

mod transport;

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use self::transport::Transport;
use super::wire::{self, Response, WireError};
use super::{Block, BlockError, Query, lock};

/// An async client for this crate's service, or GNUnet's own.
///
/// Clones share one connection, and any number of calls may be in flight on it. When it is lost,
/// every pending call fails and the next call connects again. Nothing is retried, and nothing times
/// out: wrap a call in [`tokio::time::timeout`] for that.
///
/// ```no_run
/// use rainbarrel::namecache::{Block, Client};
///
/// # async fn example(block: Block) -> Result<(), rainbarrel::namecache::ClientError> {
/// let client = Client::connect("/run/namecache.sock").await?;
/// client.cache_block(&block).await?;
/// assert_eq!(client.lookup_block(&block.query()).await?, Some(block));
/// client.disconnect();
/// # Ok(())
/// # }
/// ```
///
/// # Cancel safety
///
/// Dropping a call's future cancels it and disturbs no other call. Its reply is discarded. A
/// cancelled store may still be carried out.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    verify_signatures: bool,
}

struct Shared {
    socket: PathBuf,
    transport: Mutex<Option<Arc<Transport>>>,
    /// Held while connecting. It is fair, so calls go out in the order they were first polled.
    dialing: tokio::sync::Mutex<()>,
}

impl Client {
    /// Connects to the Unix socket at `socket`. It must be called within a tokio runtime.
    pub async fn connect(socket: impl AsRef<Path>) -> Result<Self, ClientError> {
        let shared = Shared {
            socket: socket.as_ref().to_owned(),
            transport: Mutex::default(),
            dialing: tokio::sync::Mutex::default(),
        };
        let client = Self {
            shared: Arc::new(shared),
            verify_signatures: true,
        };
        client.transport().await?;
        Ok(client)
    }

    /// Whether this handle checks the signature of each hit. It does by default, like GNUnet's
    /// client, because a service may keep whatever it was sent.
    #[must_use]
    pub fn verify_signatures(mut self, verify: bool) -> Self {
        self.verify_signatures = verify;
        self
    }

    /// Stores `block`. It succeeds too if the service keeps a block that expires later instead.
    pub async fn cache_block(&self, block: &Block) -> Result<(), ClientError> {
        let transport = self.transport().await?;
        match transport
            .call(|out, id| wire::write_store(out, id, block))
            .await?
        {
            Response::Store {
                result: wire::STORED,
                ..
            } => Ok(()),
            Response::Store { result, .. } => Err(ClientError::Refused(result)),
            Response::Lookup { .. } => Err(ClientError::WrongReply),
        }
    }

    /// Finds the block under `query`. An expired one, which GNUnet's service does return, is a miss.
    pub async fn lookup_block(&self, query: &Query) -> Result<Option<Block>, ClientError> {
        let transport = self.transport().await?;
        let response = transport
            .call(|out, id| wire::write_lookup(out, id, query))
            .await?;
        let Response::Lookup { block, .. } = response else {
            return Err(ClientError::WrongReply);
        };
        match block.map_err(ClientError::BadBlock)? {
            Some(block) if block.query() != *query => Err(ClientError::WrongReply),
            Some(block) if block.deadline() <= SystemTime::now().into() => Ok(None),
            Some(block) if self.verify_signatures && !block.has_valid_signature() => {
                Err(ClientError::BadSignature)
            }
            found => Ok(found),
        }
    }

    /// Closes the connection, for all clones, and fails the calls that are pending on it.
    /// A later call connects again. Dropping the last clone closes it too.
    pub fn disconnect(&self) {
        if let Some(transport) = lock(&self.shared.transport).take() {
            transport.close(ClientError::Disconnected);
        }
    }

    async fn transport(&self) -> Result<Arc<Transport>, ClientError> {
        let _dialing = self.shared.dialing.lock().await;
        let open = lock(&self.shared.transport)
            .clone()
            .filter(|transport| transport.is_open());
        if let Some(transport) = open {
            return Ok(transport);
        }
        let socket = &self.shared.socket;
        let transport = Transport::open(socket)
            .await
            .map_err(|error| ClientError::Connect(socket.clone(), Arc::new(error)))?;
        Ok(Arc::clone(
            lock(&self.shared.transport).insert(Arc::new(transport)),
        ))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("socket", &self.shared.socket)
            .finish_non_exhaustive()
    }
}

/// Why a call of a [`Client`] failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The socket at this path could not be reached.
    #[error("cannot connect to {0:?}: {1}")]
    Connect(PathBuf, Arc<io::Error>),
    /// The connection ended before the reply came. A store may or may not have been carried out.
    #[error("the connection to the service was lost")]
    ConnectionLost,
    /// [`Client::disconnect`] was called before the reply came.
    #[error("the client was disconnected")]
    Disconnected,
    /// The service broke the protocol, so the connection was closed.
    #[error("the service broke the protocol: {0}")]
    Protocol(WireError),
    /// The service answered a store with this result: -1 for a failure, 0 for a busy database.
    #[error(fmt = describe_refusal)]
    Refused(i32),
    /// The reply was of the wrong kind, or held the block of another query.
    #[error("the service's reply does not fit the request")]
    WrongReply,
    /// The service returned a malformed block.
    #[error("the service returned a malformed block: {0}")]
    BadBlock(BlockError),
    /// The service returned a block whose signature is bad.
    #[error("the service returned a block with a bad signature")]
    BadSignature,
}

fn describe_refusal(result: &i32, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match result {
        0 => f.write_str("the service's database is busy"),
        _ => write!(f, "the service refused the block (result {result})"),
    }
}
