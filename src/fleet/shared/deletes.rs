//! Deletes that the server may not have: those that failed, and those that a failover can undo.

use super::context::Context;
use super::link::Reply;
use crate::Timestamp;
use crate::fleet::{Error, lock};
use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// A delete is repeated if its link is lost within this time. It should exceed a replica's lag.
const REPEAT_WINDOW: Duration = Duration::from_secs(30);

/// The keys whose delete is to be sent again.
pub(super) struct PendingDeletes {
    capacity: usize,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    /// Each with the number of its latest addition, so that an older retry does not remove it.
    keys: HashMap<Arc<str>, u64>,
    additions: u64,
    /// Why a delete failed for which there was no room.
    overflow: Option<Error>,
}

impl Queue {
    fn add(&mut self, key: Arc<str>, limit: usize) -> bool {
        let has_room = self.keys.len() < limit || self.keys.contains_key(&key);
        if has_room {
            self.additions += 1;
            self.keys.insert(key, self.additions);
        }
        has_room
    }
}

impl PendingDeletes {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            queue: Mutex::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        lock(&self.queue).keys.len()
    }

    /// Repeats are only a precaution, so they leave half of the room to deletes that failed.
    pub(super) fn max_repeats(&self) -> usize {
        self.capacity / 2
    }

    /// Returns whether the background tasks have something new to act on.
    fn add_failed(&self, key: &str, cause: Error) -> bool {
        let mut queue = lock(&self.queue);
        let was_empty = queue.keys.is_empty();
        if queue.add(key.into(), self.capacity) {
            return was_empty;
        }
        queue.overflow.replace(cause).is_none()
    }

    pub(super) fn add_repeats(&self, keys: impl Iterator<Item = Arc<str>>) {
        let mut queue = lock(&self.queue);
        for key in keys {
            queue.add(key, self.max_repeats());
        }
    }

    /// The server may still hold the old value of such a key, so this process must not read it.
    pub(super) fn check_not_pending(&self, key: &str) -> Result<(), Error> {
        match lock(&self.queue).keys.contains_key(key) {
            true => Err(Error::unavailable(
                "the server",
                "the key's delete is pending",
            )),
            false => Ok(()),
        }
    }

    pub(super) fn snapshot(&self) -> Vec<(Arc<str>, u64)> {
        let queue = lock(&self.queue);
        queue
            .keys
            .iter()
            .map(|(key, &addition)| (Arc::clone(key), addition))
            .collect()
    }

    pub(super) fn remove(&self, key: &str, addition: u64) {
        let mut queue = lock(&self.queue);
        if queue.keys.get(key) == Some(&addition) {
            queue.keys.remove(key);
        }
    }

    /// Why deletes were lost. The call that finds the queue empty is the last to say.
    pub(super) fn overflow(&self) -> Option<Error> {
        let mut queue = lock(&self.queue);
        match queue.keys.is_empty() {
            true => queue.overflow.take(),
            false => queue.overflow.clone(),
        }
    }
}

/// The keys that one link has lately deleted or overwritten, oldest first.
#[derive(Default)]
pub(super) struct RecentWrites(VecDeque<(Timestamp, Arc<str>)>);

impl RecentWrites {
    pub(super) fn record(&mut self, key: &str, now: Timestamp, capacity: usize) {
        self.0.push_back((now + REPEAT_WINDOW, key.into()));
        while self.0.len() > capacity || self.0.front().is_some_and(|(until, _)| *until < now) {
            self.0.pop_front();
        }
    }

    /// The newest come first, since a replica is least likely to have those.
    pub(super) fn into_keys(self, now: Timestamp) -> impl Iterator<Item = Arc<str>> {
        self.0
            .into_iter()
            .rev()
            .filter_map(move |(until, key)| (now <= until).then_some(key))
    }
}

/// A write under way. However it ends, the local entry goes. Unless the server acknowledged it,
/// a delete is queued: repeating a `SET` could overwrite a newer value.
pub(super) struct Write<'a> {
    context: &'a Context,
    key: &'a str,
    /// `None` if the call was cancelled.
    result: Option<Result<(), Error>>,
}

impl<'a> Write<'a> {
    pub(super) fn begin(context: &'a Context, key: &'a str) -> Self {
        Self {
            context,
            key,
            result: None,
        }
    }

    pub(super) fn end(&mut self, result: &Result<Reply, Error>) {
        let recorded = result
            .as_ref()
            .map(|reply| reply.link.record_write(self.key));
        self.result = Some(recorded.map_err(Error::clone));
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        let cancelled = || {
            Err(Error::unavailable(
                "the server",
                "a write was cancelled before its reply",
            ))
        };
        // Queued first, so that a read that starts after the invalidation finds it there.
        if let Err(cause) = self.result.take().unwrap_or_else(cancelled)
            && self.context.deletes.add_failed(self.key, cause)
        {
            self.context.announce_change();
        }
        // The server's invalidation follows its reply, which is too late for this caller's next read.
        self.context.key_changed(self.key);
    }
}
