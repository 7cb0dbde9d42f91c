//! Loading on a miss, blocking or async, with one loader for each key.

use super::Cache;
use super::claim::Claim;
use crate::engine::{Authority, Flight, LoadResult};
use crate::sync::thread;
use crate::types::EntryOptions;
use std::convert::Infallible;
use std::fmt::Debug;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

/// The error by which an optional loader says that there is no value.
struct NoValue;

enum Turn<K, V, S, A: Authority> {
    Hit(V),
    Wait(Arc<Flight<K, V>>),
    Load(Claim<K, V, S, A>),
}

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

/// What a waiter makes of a landing. `None` sends it to load for itself.
fn shared_result<V: Clone, E: Send + Sync + 'static>(
    landing: &LoadResult<V>,
) -> Option<Result<V, Arc<E>>> {
    match landing {
        LoadResult::Value(value) => Some(Ok(value.clone())),
        LoadResult::Error(error) => Arc::clone(error).downcast().ok().map(Err),
        LoadResult::RetryAt(_) | LoadResult::Abandoned => None,
    }
}

fn with_defaults<V>(value: V) -> (V, EntryOptions) {
    (value, EntryOptions::new())
}

fn infallible<V>(result: Result<V, Arc<Infallible>>) -> V {
    result.unwrap_or_else(|never| match *never {})
}

impl<K, V, S, A> Cache<K, V, S, A>
where
    K: Hash + Eq + Clone,
    V: Clone,
    S: BuildHasher,
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
{
    /// The key's value, loaded and stored if it has no fresh one.
    ///
    /// Of the callers who miss together, blocking or async, one runs its loader and the others
    /// wait for the result. They get it even if it is not stored: because it was refused, or
    /// because the key was removed or written during the load. If the loader panics, a waiter runs
    /// its own. The loader holds up nobody else, and may use the cache.
    ///
    /// ```
    /// let cache = rainbarrel::Cache::new(100);
    /// assert_eq!(cache.get_with("example.ch.", || 1), 1);
    /// assert_eq!(cache.get_with("example.ch.", || 2), 1);
    /// ```
    ///
    /// # Panics
    /// If the loader, on its own thread or task, asks to load the same key. Loaders on different
    /// threads that wait for each other's keys deadlock, as locks would.
    pub fn get_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        infallible(self.try_get_with(key, || Ok(load())))
    }

    /// [`get_with`](Self::get_with) for a loader that may find nothing. `None` is not stored.
    pub fn optionally_get_with(&self, key: K, load: impl FnOnce() -> Option<V>) -> Option<V> {
        self.try_get_with(key, || load().ok_or(NoValue)).ok()
    }

    /// [`get_with`](Self::get_with) for a loader that may fail.
    ///
    /// # Errors
    /// The loader's error. It is not stored, and a stale value stays. Waiters share it, except
    /// those that expect another type of error: they load for themselves.
    pub fn try_get_with<E>(&self, key: K, load: impl FnOnce() -> Result<V, E>) -> Result<V, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        self.try_get_with_options(key, || load().map(with_defaults))
    }

    /// [`try_get_with`](Self::try_get_with) for a loader that chooses how its value is stored.
    ///
    /// ```
    /// use rainbarrel::{Cache, EntryOptions};
    /// use std::{io, time::Duration};
    /// # fn resolve(_: &str) -> io::Result<Option<u32>> { Ok(None) }
    ///
    /// let answers = Cache::new(100);
    /// let answer = answers.try_get_with_options("example.ch.", || {
    ///     let answer = resolve("example.ch.")?;
    ///     // Negative answers live shorter.
    ///     let ttl = Duration::from_secs(if answer.is_some() { 3600 } else { 30 });
    ///     io::Result::Ok((answer, EntryOptions::new().ttl(ttl)))
    /// });
    /// assert_eq!(answer.unwrap(), None);
    /// ```
    ///
    /// # Errors
    /// As for `try_get_with`.
    pub fn try_get_with_options<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<(V, EntryOptions), E>,
    ) -> Result<V, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        loop {
            match self.take_turn(&key) {
                Turn::Hit(value) => return Ok(value),
                Turn::Load(claim) => {
                    let result = claim.flight.run(load);
                    return Self::publish(claim, key, result);
                }
                Turn::Wait(flight) => {
                    if let Some(result) = shared_result(block_on(flight.wait())) {
                        return result;
                    }
                }
            }
        }
    }

    /// [`get_with`](Self::get_with) for async code, on any runtime or none.
    ///
    /// # Cancel safety
    /// If the future is dropped while it is loading, a waiter takes over.
    ///
    /// # Panics
    /// If the loader asks to load the same key.
    pub async fn get_with_async(&self, key: K, load: impl Future<Output = V>) -> V {
        infallible(self.try_get_with_async(key, async { Ok(load.await) }).await)
    }

    /// [`optionally_get_with`](Self::optionally_get_with), like [`get_with_async`](Self::get_with_async).
    pub async fn optionally_get_with_async(
        &self,
        key: K,
        load: impl Future<Output = Option<V>>,
    ) -> Option<V> {
        self.try_get_with_async(key, async { load.await.ok_or(NoValue) })
            .await
            .ok()
    }

    /// [`try_get_with`](Self::try_get_with), like [`get_with_async`](Self::get_with_async).
    ///
    /// # Errors
    /// As for `try_get_with`.
    pub async fn try_get_with_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        self.try_get_with_options_async(key, async { load.await.map(with_defaults) })
            .await
    }

    /// [`try_get_with_options`](Self::try_get_with_options), like [`get_with_async`](Self::get_with_async).
    ///
    /// # Errors
    /// As for `try_get_with`.
    pub async fn try_get_with_options_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<(V, EntryOptions), E>>,
    ) -> Result<V, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        let claim = loop {
            let flight = match self.take_turn(&key) {
                Turn::Hit(value) => return Ok(value),
                Turn::Load(claim) => break claim,
                Turn::Wait(flight) => flight,
            };
            if let Some(result) = shared_result(flight.wait().await) {
                return result;
            }
        };
        let mut load = pin!(load);
        let result = poll_fn(|context| claim.flight.run(|| load.as_mut().poll(context))).await;
        Self::publish(claim, key, result)
    }

    fn take_turn(&self, key: &K) -> Turn<K, V, S, A> {
        let hash = self.inner.hash(key);
        let turn = self.engine().write(|txn| {
            loop {
                let position = txn.guard.locate(hash, |entry| entry.key() == key);
                if let Some(entry) = position.entry() {
                    if let Some(value) = entry.value().filter(|_| txn.is_fresh(entry)) {
                        return Turn::Hit(value.clone());
                    }
                    let is_loading = |flight: &Arc<Flight<K, V>>| flight.is_worth_waiting_for();
                    if let Some(flight) = entry.attachment().filter(is_loading) {
                        return Turn::Wait(flight);
                    }
                }
                let flight = Flight::new(
                    false,
                    position
                        .entry()
                        .and_then(|entry| entry.value())
                        .map(|_| key.clone()),
                );
                if !txn.may_claim() || txn.claim(position, hash, key.clone(), &flight) {
                    return Turn::Load(Claim::new(self, hash, flight));
                }
            }
        });
        if let Turn::Load(claim) = &turn {
            claim.flight.end_claiming();
        }
        turn
    }

    fn publish<E>(
        claim: Claim<K, V, S, A>,
        key: K,
        result: Result<(V, EntryOptions), E>,
    ) -> Result<V, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        match result {
            Ok((value, options)) => {
                // `Clone` and the weigher can no more wait for this load than the loader can.
                Arc::clone(&claim.flight).run(|| {
                    claim.complete(
                        key,
                        value.clone(),
                        &options,
                        LoadResult::Value(value.clone()),
                    )
                });
                Ok(value)
            }
            Err(error) => {
                let error = Arc::new(error);
                claim
                    .flight
                    .land(LoadResult::Error(Arc::clone(&error) as _));
                Err(error)
            }
        }
    }
}
