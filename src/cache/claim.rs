//! The right, and the duty, to load one key.

use super::Cache;
use crate::engine::{Authority, Condition, Flight, LoadResult};
use crate::sync::Relaxed;
use crate::types::{EntryOptions, Outcome};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

/// However it ends, its flight lands: dropping it passes the load on to another caller.
pub(super) struct Claim<K, V, S, A: Authority> {
    pub(super) cache: Cache<K, V, S, A>,
    pub(super) flight: Arc<Flight<K, V>>,
    hash: u32,
    loaded: bool,
}

impl<K, V, S, A: Authority> Claim<K, V, S, A> {
    pub(super) fn new(cache: &Cache<K, V, S, A>, hash: u32, flight: Arc<Flight<K, V>>) -> Self {
        // `Relaxed`: the count only sizes the table.
        cache.engine().claims.fetch_add(1, Relaxed);
        Self {
            cache: cache.clone(),
            flight,
            hash,
            loaded: false,
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher, A: Authority> Claim<K, V, S, A> {
    /// Stores the value unless a write has taken the key meanwhile, and gives waiters `shared`.
    pub(super) fn complete(
        mut self,
        key: K,
        value: V,
        options: &EntryOptions,
        shared: LoadResult<V>,
    ) -> Outcome {
        self.cache.engine().write(|txn| {
            let outcome = txn.store(
                self.hash,
                key,
                value,
                options,
                Condition::HeldBy(&self.flight),
            );
            txn.settle();
            // Here, so that the waiters do not wait for this thread's listener as well.
            self.flight.land(shared);
            txn.guard.shared().loads.add(1);
            self.loaded = true;
            outcome
        })
    }
}

impl<K, V, S, A: Authority> Drop for Claim<K, V, S, A> {
    fn drop(&mut self) {
        let engine = self.cache.engine();
        engine.claims.fetch_sub(1, Relaxed);
        if !self.loaded {
            self.flight.land(LoadResult::Abandoned);
            engine.write(|txn| {
                txn.unclaim(self.hash, &self.flight);
                txn.guard.shared().load_failures.add(1);
            });
        }
    }
}
