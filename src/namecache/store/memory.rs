//! Blocks in the engine, under a byte budget.

use std::fmt;
use std::task::Poll;

use super::{Store, StoreError, StoreErrorKind};
use crate::namecache::{Block, Query};
use crate::{Cache, Clock, EntryOptions, Op, Refusal, SystemClock};

/// What a block costs beyond its bytes: its key, the engine's entry and two allocations.
const ENTRY_OVERHEAD: u32 = 192;

/// A lock-free [`Store`] that forgets everything when it is dropped.
///
/// When the budget is used up, expired blocks go first, and then those that were read least.
/// Clones share their blocks.
///
/// ```
/// use rainbarrel::namecache::{MemoryStore, Query, Store};
///
/// let store = MemoryStore::new(64 << 20);
/// assert_eq!(store.lookup_block(&Query::from([7; 64]))?, None);
/// # Ok::<(), rainbarrel::namecache::StoreError>(())
/// ```
#[derive(Clone)]
pub struct MemoryStore {
    blocks: Cache<Query, Block>,
}

impl MemoryStore {
    /// Makes a store of at most `max_bytes`. Each block counts 192 bytes more than its length.
    pub fn new(max_bytes: u64) -> Self {
        Self::with_clock(max_bytes, SystemClock::new())
    }

    /// The same, with a clock of the caller's, whose origin stands for 1970.
    pub fn with_clock(max_bytes: u64, clock: impl Clock) -> Self {
        Self {
            blocks: block_cache(max_bytes, clock),
        }
    }

    /// How many blocks it holds, with those that have expired and are not purged yet.
    pub fn block_count(&self) -> u64 {
        self.blocks.entry_count()
    }

    /// How much of the budget they take.
    pub fn used_bytes(&self) -> u64 {
        self.blocks.weighted_size()
    }
}

impl Store for MemoryStore {
    fn cache_block(&self, block: Block) -> Result<(), StoreError> {
        purge_expired(&self.blocks);
        let options = EntryOptions::new().deadline(block.deadline());
        let outcome = self.blocks.compute(block.query(), |held| match held {
            Some(held) if held.value().expiry_micros() > block.expiry_micros() => Op::Keep,
            _ => Op::PutWith(block.clone(), options),
        });
        match outcome.refusal() {
            None | Some(Refusal::Expired) => Ok(()),
            Some(refusal) => Err(StoreError::new(
                StoreErrorKind::Full,
                format!(
                    "no room for a block of {} bytes: {refusal}",
                    block.as_bytes().len()
                ),
            )),
        }
    }

    fn lookup_block(&self, query: &Query) -> Result<Option<Block>, StoreError> {
        Ok(self.blocks.get(query))
    }

    fn lookup_without_waiting(&self, query: &Query) -> Poll<Option<Block>> {
        Poll::Ready(self.blocks.get(query))
    }

    fn storing_may_wait(&self) -> bool {
        false
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("block_count", &self.block_count())
            .field("used_bytes", &self.used_bytes())
            .finish()
    }
}

/// A cache that weighs blocks by the memory they take.
pub(super) fn block_cache(max_bytes: u64, clock: impl Clock) -> Cache<Query, Block> {
    Cache::builder()
        .name("namecache")
        .max_capacity(max_bytes)
        .weigher(|_: &Query, block: &Block| block.as_bytes().len() as u32 + ENTRY_OVERHEAD)
        .clock(clock)
        .build()
}

/// By itself the engine reaps only a little with each write.
pub(super) fn purge_expired(blocks: &Cache<Query, Block>) {
    if blocks
        .next_deadline()
        .is_some_and(|deadline| deadline <= blocks.now())
    {
        blocks.run_pending_tasks();
    }
}
