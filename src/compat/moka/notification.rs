//! What eviction listeners are given, and what async ones return.

use std::pin::Pin;
use std::sync::Arc;

/// The work of an async listener. [`FutureExt::boxed`](super::future::FutureExt::boxed) makes one.
pub type ListenerFuture = Pin<Box<dyn Future<Output = ()> + Send>>;

pub(super) type Listener<K, V> = Arc<dyn Fn(Arc<K>, V, RemovalCause) + Send + Sync>;

/// Why an entry left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemovalCause {
    /// Its time was up.
    Expired,
    /// A call asked for its removal.
    Explicit,
    /// Its key got another value.
    Replaced,
    /// There was no room for it.
    Size,
}

impl RemovalCause {
    /// Whether the cache removed the entry of its own accord.
    pub fn was_evicted(&self) -> bool {
        matches!(self, Self::Expired | Self::Size)
    }

    pub(super) fn of(cause: crate::RemovalCause) -> Self {
        match cause {
            crate::RemovalCause::Expired => Self::Expired,
            crate::RemovalCause::Explicit => Self::Explicit,
            crate::RemovalCause::Replaced => Self::Replaced,
            _ => Self::Size,
        }
    }
}
