//! The callers in this process who wait for a key to change on the server.

use super::lock;
use std::any::Any;
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::SetOnce;

/// What a loader leaves for the waiters when it stores nothing.
pub(super) type Message = Arc<dyn Any + Send + Sync>;

/// Fires once, for all who registered for the key before then.
#[derive(Default)]
struct Signal {
    fired: SetOnce<Option<Message>>,
    /// `Relaxed`: it only spares the server requests that would fail.
    has_contender: AtomicBool,
}

/// A key is in the table only while a running call is registered for it.
#[derive(Default)]
pub(super) struct Waiters(Mutex<HashMap<String, (Arc<Signal>, usize)>>);

impl Waiters {
    /// Call this before reading the key, so that no change after the read is missed.
    pub(super) fn register<'a>(&'a self, key: &'a str) -> Waiter<'a> {
        let mut table = lock(&self.0);
        let (signal, registered) = table.entry(key.to_owned()).or_default();
        *registered += 1;
        Waiter {
            waiters: self,
            key,
            signal: Arc::clone(signal),
        }
    }

    pub(super) fn wake(&self, key: &str, message: Option<Message>) {
        let removed = lock(&self.0).remove(key);
        if let Some((signal, _)) = removed {
            _ = signal.fired.set(message);
        }
    }

    pub(super) fn wake_all(&self) {
        let table = std::mem::take(&mut *lock(&self.0));
        for (signal, _) in table.into_values() {
            _ = signal.fired.set(None);
        }
    }
}

pub(super) struct Waiter<'a> {
    waiters: &'a Waiters,
    key: &'a str,
    signal: Arc<Signal>,
}

impl Waiter<'_> {
    /// Picks one of the key's waiters to ask for the lease. The others are woken when it is done.
    pub(super) fn contend(&self) -> Option<Contender<'_>> {
        let is_first = !self.signal.has_contender.swap(true, Relaxed);
        (is_first && self.message().is_none()).then(|| Contender(self))
    }

    pub(super) async fn wait(&self, at_most: Duration) {
        _ = tokio::time::timeout(at_most, self.signal.fired.wait()).await;
    }

    pub(super) fn message(&self) -> Option<&Message> {
        self.signal.fired.get()?.as_ref()
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut table = lock(&self.waiters.0);
        if let Some((signal, registered)) = table.get_mut(self.key)
            && Arc::ptr_eq(signal, &self.signal)
        {
            *registered -= 1;
            if *registered == 0 {
                table.remove(self.key);
            }
        }
    }
}

pub(super) struct Contender<'a>(&'a Waiter<'a>);

impl Drop for Contender<'_> {
    fn drop(&mut self) {
        self.0.waiters.wake(self.0.key, None);
    }
}
