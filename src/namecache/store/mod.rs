//! Where blocks are kept.

mod memory;
#[cfg(feature = "namecache")]
mod sqlite;

use std::sync::Arc;
use std::task::Poll;

pub use memory::MemoryStore;
#[cfg(feature = "namecache")]
pub use sqlite::{SqliteOptions, SqliteStore};

use super::{Block, Query};

/// Keeps at most one block under each [`Query`].
///
/// Every store follows these rules, however calls race:
///
/// - Of two blocks under one key, the later expiry stays. In a tie, the later call wins.
/// - An expired block is never returned, and storing purges expired blocks.
/// - Storing a block that loses, or has expired already, succeeds and changes nothing.
/// - A block comes back byte for byte, unless it has been evicted to make room.
///
/// Only the first two methods are required. The others let a [`Service`](super::Service) go faster.
pub trait Store: Send + Sync + 'static {
    /// Keeps `block` under its own query. It may wait for a disk.
    fn cache_block(&self, block: Block) -> Result<(), StoreError>;

    /// Finds the block under `query`. It may wait for a disk.
    fn lookup_block(&self, query: &Query) -> Result<Option<Block>, StoreError>;

    /// Keeps several blocks, in order. After an error, any of them may or may not have been kept.
    fn cache_blocks(&self, blocks: Vec<Block>) -> Result<(), StoreError> {
        blocks
            .into_iter()
            .try_for_each(|block| self.cache_block(block))
    }

    /// Answers a lookup if that takes no waiting. `Pending` means: ask [`Self::lookup_block`].
    fn lookup_without_waiting(&self, _query: &Query) -> Poll<Option<Block>> {
        Poll::Pending
    }

    /// Whether storing may wait, and so has to be kept off the threads that serve clients.
    fn storing_may_wait(&self) -> bool {
        true
    }
}

impl<S: Store + ?Sized> Store for Arc<S> {
    fn cache_block(&self, block: Block) -> Result<(), StoreError> {
        S::cache_block(self, block)
    }

    fn lookup_block(&self, query: &Query) -> Result<Option<Block>, StoreError> {
        S::lookup_block(self, query)
    }

    fn cache_blocks(&self, blocks: Vec<Block>) -> Result<(), StoreError> {
        S::cache_blocks(self, blocks)
    }

    fn lookup_without_waiting(&self, query: &Query) -> Poll<Option<Block>> {
        S::lookup_without_waiting(self, query)
    }

    fn storing_may_wait(&self) -> bool {
        S::storing_may_wait(self)
    }
}

/// Why a store could not be opened, read or written.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    kind: StoreErrorKind,
    message: String,
}

/// The kinds of [`StoreError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreErrorKind {
    /// The disk, or the store's own budget, has no room.
    Full,
    /// The file is damaged, or is not a NAMECACHE database.
    Damaged,
    /// Another service has the database open.
    InUse,
    /// Anything else, such as a denied permission or a failed write.
    Other,
}

impl StoreError {
    /// Makes an error whose `message` names the cause.
    pub fn new(kind: StoreErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
        }
    }

    /// What went wrong, broadly.
    pub fn kind(&self) -> StoreErrorKind {
        self.kind
    }
}
