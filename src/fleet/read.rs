//! Reads that the local tier could not answer. Only these put the fleet's values in it.

use super::Error;
use super::local::{Authority, Entry, LocalTier, Value};
use super::settings::{MILLISECOND, YEAR};
use super::shared::{Found, SharedTier};
use super::stored::{self, Format};
use crate::{EntryOptions, Timestamp};
use futures_util::future::{join, join_all};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

/// A read is repeated if its link loses trust under it, but only so often.
const ATTEMPTS: usize = 3;

/// Why the server has no answer for a key.
pub(super) enum Miss {
    Absent,
    /// Someone is loading the key, and its lease has this long left.
    Leased(Duration),
    Undecodable(Vec<u8>),
    Unavailable,
    /// The server does not send invalidations, so nothing at all may be cached.
    Untracked,
}

impl From<&Error> for Miss {
    fn from(error: &Error) -> Self {
        match error {
            Error::TrackingDenied { .. } => Self::Untracked,
            _ => Self::Unavailable,
        }
    }
}

pub(super) struct Reader<'a, V, A> {
    pub(super) local: &'a LocalTier<V, A>,
    pub(super) shared: &'a Arc<SharedTier>,
    pub(super) format: &'a Format<V>,
}

impl<V: Value, A: Authority> Reader<'_, V, A> {
    /// The key's answer, for a call that began at `call`.
    ///
    /// The request runs as a load of the local tier. Callers therefore share it, and an
    /// invalidation that arrives right behind the reply keeps that from being stored.
    pub(super) async fn read(&self, key: &str, call: Timestamp) -> Result<Option<V>, Arc<Miss>> {
        for _ in 0..ATTEMPTS {
            self.shared
                .check_route(key)
                .map_err(|error| Miss::from(&error))?;
            let fill = async {
                let sent = self.local.cache.now();
                self.interpret(self.shared.read(key).await, sent)
            };
            let entry = self.local.get_or_fill(key, fill).await?;
            if self.local.is_fresh(&entry, call) {
                return Ok(entry.answer);
            }
            self.local.remove_if_untrusted(key);
        }
        Err(Arc::new(Miss::Unavailable))
    }

    /// The keys' values, with one pipeline for each primary.
    pub(super) async fn read_many(&self, keys: &[&str], call: Timestamp) -> Vec<Option<V>> {
        // A key joins the pipeline once its load has begun, for the reason given at `read`.
        let (requests, mut pipeline) = mpsc::channel(keys.len().max(1));
        let reads = join_all(keys.iter().map(|&key| {
            let requests = requests.clone();
            async move {
                self.shared.check_route(key).ok()?;
                self.local.remove_if_untrusted(key);
                let fill = async move {
                    let (reply, replied) = oneshot::channel();
                    _ = requests.try_send((key, reply));
                    let (found, sent) = replied.await.map_err(|_| Miss::Unavailable)?;
                    self.interpret(found, sent)
                };
                let entry = self.local.get_or_fill(key, fill).await.ok()?;
                if self.local.is_fresh(&entry, call) {
                    return entry.answer;
                }
                Box::pin(self.read(key, call)).await.ok()?
            }
        }));
        drop(requests);
        let send = async {
            let mut batch = Vec::new();
            while pipeline.recv_many(&mut batch, keys.len()).await > 0 {
                let (keys, replies): (Vec<&str>, Vec<_>) = batch.drain(..).unzip();
                let sent = self.local.cache.now();
                for (reply, found) in replies.into_iter().zip(self.shared.read_many(&keys).await) {
                    _ = reply.send((found, sent));
                }
            }
        };
        join(reads, send).await.0
    }

    /// Makes an entry of the reply to a request that was sent at `sent` on the local tier's clock.
    fn interpret(
        &self,
        found: Result<Option<Found>, Error>,
        sent: Timestamp,
    ) -> Result<(Entry<V>, EntryOptions), Miss> {
        let found = found
            .map_err(|error| Miss::from(&error))?
            .ok_or(Miss::Absent)?;
        // A lease with no time to live is not one of ours, and would be waited for without end.
        if let Some(left) = found.time_left.filter(|_| stored::is_lease(&found.bytes)) {
            return Err(Miss::Leased(left.min(YEAR) + MILLISECOND));
        }
        let Some(answer) = self.format.decode(&found.bytes) else {
            self.local.counters.undecodable.increment();
            return Err(Miss::Undecodable(found.bytes));
        };
        self.local.counters.server_hits.increment();
        let entry = Entry {
            answer,
            generation: found.generation,
            loaded_at: Timestamp::ZERO,
        };
        // The server's notice of an expiry can be seconds late, so the entry expires by itself.
        Ok((
            entry,
            EntryOptions::new().deadline(sent + found.local_lifetime),
        ))
    }
}
