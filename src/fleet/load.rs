//! Running a loader: once in the fleet under a lease, or else once in this process.

use super::local::{Authority, Entry, LocalTier, Value};
use super::read::{Miss, Reader};
use super::shared::Lease;
use super::trust::Generation;
use super::waiters::Waiter;
use crate::{EntryOptions, Timestamp};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

/// A value or "not found", and how long it lives.
pub(super) type Loaded<V> = (Option<V>, Duration);

type Outcome<V, E> = Result<Option<V>, Arc<E>>;

/// The result of a load that stored nothing. Without it, the waiters in this process would each
/// take the lease in turn, and the last would wait for all the others' loaders.
struct Unstored<V, E> {
    began: Timestamp,
    outcome: Outcome<V, E>,
}

/// One call that missed the local tier.
pub(super) struct Load<'a, V, A, F> {
    pub(super) local: &'a LocalTier<V, A>,
    pub(super) key: &'a str,
    pub(super) began: Timestamp,
    /// If false, a cached "not found" is a miss, and the loader always gives a value.
    pub(super) accepts_not_found: bool,
    pub(super) loader: Pin<&'a mut F>,
}

impl<V, A, E, F> Load<'_, V, A, F>
where
    V: Value,
    A: Authority,
    E: Send + Sync + 'static,
    F: Future<Output = Result<Loaded<V>, E>>,
{
    pub(super) async fn without_server(mut self) -> Outcome<V, E> {
        loop {
            let generation = self.local.trust.unshared();
            if let Some(outcome) = self.try_unshared(generation, Duration::MAX).await {
                return outcome;
            }
        }
    }

    pub(super) async fn with_server(mut self, reader: Reader<'_, V, A>) -> Outcome<V, E> {
        let (key, shared, trust) = (self.key, reader.shared, &self.local.trust);
        loop {
            // Taken before the server is found to be down, so that its return is not missed.
            let unshared = trust.unshared();
            let waiter = shared.waiters().register(key);
            let miss = match reader.read(key, self.began).await {
                Ok(answer) if self.accepts(&answer) => return Ok(answer),
                Ok(_) => {
                    self.local.remove_if_not_found(key);
                    Arc::new(Miss::Undecodable(reader.format.not_found()))
                }
                Err(miss) => miss,
            };
            let outcome = match &*miss {
                Miss::Leased(time_left) => self.wait(&waiter, *time_left).await,
                Miss::Absent => self.contend(&reader, waiter, None, unshared).await,
                Miss::Undecodable(bytes) => {
                    self.contend(&reader, waiter, Some(bytes), unshared).await
                }
                Miss::Unavailable => self.try_unshared(unshared, trust.unshared_lifetime()).await,
                Miss::Untracked => self.try_unshared(unshared, Duration::ZERO).await,
            };
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }

    fn accepts(&self, answer: &Option<V>) -> bool {
        self.accepts_not_found || answer.is_some()
    }

    /// Waits for the key to change. `None`, here and below, means that it must be read again.
    async fn wait(&mut self, waiter: &Waiter<'_>, at_most: Duration) -> Option<Outcome<V, E>> {
        waiter.wait(at_most).await;
        let unstored: &Unstored<V, E> = waiter.message()?.downcast_ref()?;
        let is_ours = match &unstored.outcome {
            // A load that began before this call may have missed an invalidation.
            Ok(answer) => self.began < unstored.began && self.accepts(answer),
            Err(_) => true,
        };
        is_ours.then(|| unstored.outcome.clone())
    }

    /// Tries to put a lease in the place of what the key was seen to hold, and then to load.
    async fn contend(
        &mut self,
        reader: &Reader<'_, V, A>,
        waiter: Waiter<'_>,
        seen: Option<&[u8]>,
        unshared: Generation,
    ) -> Option<Outcome<V, E>> {
        let Some(contender) = waiter.contend() else {
            return self
                .wait(&waiter, reader.shared.settings().lease_time)
                .await;
        };
        let lease = Lease::acquire(reader.shared, self.key, seen).await;
        drop(contender);
        match lease {
            Ok(lease) => Some(self.load_under(lease?, reader).await),
            Err(_) => {
                self.try_unshared(unshared, self.local.trust.unshared_lifetime())
                    .await
            }
        }
    }

    /// The result is not put in the local tier, where no link would be watching it.
    async fn load_under(
        &mut self,
        mut lease: Lease<'_>,
        reader: &Reader<'_, V, A>,
    ) -> Outcome<V, E> {
        self.local.counters.shared_loads.increment();
        let began = self.local.trust.now();
        let outcome = match lease.renew_during(self.loader.as_mut()).await {
            Ok((answer, time_to_live)) => {
                match reader.format.encode(answer.as_ref()) {
                    Ok(bytes) if lease.fill(&bytes, time_to_live).await => return Ok(answer),
                    Ok(_) => {}
                    Err(error) => reader.shared.report_refusal(error),
                }
                Ok(answer)
            }
            Err(error) => Err(Arc::new(error)),
        };
        let unstored = Unstored {
            began,
            outcome: outcome.clone(),
        };
        reader
            .shared
            .waiters()
            .wake(self.key, Some(Arc::new(unstored)));
        outcome
    }

    /// Loads for the callers in this process, and keeps the result for `max_lifetime` at most.
    async fn try_unshared(
        &mut self,
        generation: Generation,
        max_lifetime: Duration,
    ) -> Option<Outcome<V, E>> {
        let (local, key, loader) = (self.local, self.key, self.loader.as_mut());
        let mut has_run = false;
        let fill = async {
            has_run = true;
            local.counters.unshared_loads.increment();
            let (loaded_at, began) = (local.trust.now(), local.cache.now());
            let (answer, time_to_live) = loader.await?;
            let deadline = (began + max_lifetime).min(local.cache.now() + time_to_live);
            let entry = Entry {
                answer,
                generation,
                loaded_at,
            };
            Ok((entry, EntryOptions::new().deadline(deadline)))
        };
        local.remove_if_untrusted(key);
        let entry = match local.get_or_fill(key, fill).await {
            Ok(entry) => entry,
            Err(error) => return Some(Err(error)),
        };
        if !self.accepts(&entry.answer) {
            local.remove_if_not_found(key);
            return None;
        }
        (has_run || local.is_fresh(&entry, self.began)).then_some(Ok(entry.answer))
    }
}
