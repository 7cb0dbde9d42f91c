//! Calls into the store, made so that a slow one delays only those who need it.

use std::sync::Arc;
use std::task::Poll;

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Semaphore;
use tokio::task;

use super::Throttle;
use super::registry::Slot;
use crate::namecache::{Block, Query, Store, wire};
use crate::unwind::catch_and_log;

/// How many threads may wait for the store at once.
const MAX_WAITING_THREADS: usize = 32;

pub(super) struct Backend {
    store: Box<dyn Store>,
    verify_signatures: bool,
    threads: Semaphore,
    failures: Throttle,
    forgeries: Throttle,
}

impl Backend {
    pub(super) fn new(store: Box<dyn Store>, verify_signatures: bool) -> Self {
        Self {
            store,
            verify_signatures,
            threads: Semaphore::new(MAX_WAITING_THREADS),
            failures: Throttle::default(),
            forgeries: Throttle::default(),
        }
    }

    pub(super) fn lookup_without_waiting(&self, query: &Query) -> Poll<Option<Block>> {
        self.store.lookup_without_waiting(query)
    }

    /// The protocol cannot say that a lookup failed, and hanging up would strand the client's
    /// other calls. So a failure is logged, and answered as a miss.
    pub(super) async fn lookup(self: &Arc<Self>, slot: &Slot, query: Query) -> Option<Block> {
        let lookup = move |backend: &Self| {
            backend.store.lookup_block(&query).unwrap_or_else(|error| {
                backend
                    .failures
                    .warn(format_args!("a lookup failed: {error}"));
                None
            })
        };
        self.run_blocking(slot, lookup).await.flatten()
    }

    /// Returns the result for each of `blocks`, in which `None` stands for a malformed one.
    pub(super) async fn store(
        self: &Arc<Self>,
        slot: &Slot,
        blocks: Vec<Option<Block>>,
    ) -> Vec<i32> {
        if !self.verify_signatures && !self.store.storing_may_wait() {
            return self.store_here(blocks);
        }
        let count = blocks.len();
        let results = self
            .run_blocking(slot, |backend| backend.store_here(blocks))
            .await;
        results.unwrap_or_else(|| vec![wire::FAILED; count])
    }

    fn store_here(&self, blocks: Vec<Option<Block>>) -> Vec<i32> {
        let blocks = blocks
            .into_iter()
            .map(|block| block.filter(|block| self.accepts(block)));
        if !self.store.storing_may_wait() {
            // With no commit to share, each block can have a result of its own.
            return blocks
                .map(|block| block.map_or(wire::FAILED, |block| self.keep(vec![block])))
                .collect();
        }
        let blocks: Vec<_> = blocks.collect();
        let result = self.keep(blocks.iter().flatten().cloned().collect());
        blocks
            .iter()
            .map(|block| {
                if block.is_some() {
                    result
                } else {
                    wire::FAILED
                }
            })
            .collect()
    }

    fn accepts(&self, block: &Block) -> bool {
        let accepted = !self.verify_signatures || block.has_valid_signature();
        if !accepted {
            self.forgeries.warn(format_args!(
                "refused a block with a bad signature under {}",
                block.query()
            ));
        }
        accepted
    }

    fn keep(&self, blocks: Vec<Block>) -> i32 {
        match self.store.cache_blocks(blocks) {
            Ok(()) => wire::STORED,
            Err(error) => {
                self.failures.warn(format_args!("a store failed: {error}"));
                wire::FAILED
            }
        }
    }

    /// Runs slow `work` while other threads serve the other connections. `None` if it panicked.
    async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        slot: &Slot,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        let _permit = slot.permits.acquire().await.ok()?;
        let _thread = self.threads.acquire().await.ok()?;
        let work = move |backend: &Self| {
            let log = || backend.failures.warn(format_args!("the store panicked"));
            catch_and_log(|| work(backend), log)
        };
        if Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread {
            // Staying on this thread spares the client two wake-ups, which cost as much as a commit.
            task::block_in_place(|| work(self))
        } else {
            let backend = Arc::clone(self);
            task::spawn_blocking(move || work(&backend)).await.ok()?
        }
    }
}
