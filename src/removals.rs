//! Removals as an async stream, for listeners that must await.

#![forbid(unsafe_code)]

use crate::raw::Stack;
use crate::sync::{Acquire, AtomicBool, AtomicWaker, Gauge, Relaxed, Release};
use crate::types::RemovalCause;
use futures_core::Stream;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

/// An entry that has left a cache.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Removal<K, V> {
    /// A clone of its key.
    pub key: K,
    /// A clone of its value.
    pub value: V,
    /// Why it left.
    pub cause: RemovalCause,
}

struct Channel<K, V> {
    sent: Stack<Removal<K, V>>,
    capacity: u64,
    /// Removals that are not yet received, and those that found no room. `Relaxed`: they publish nothing.
    waiting: Gauge,
    missed: Gauge,
    /// Set by whichever side ends first. `Release` pairs with the receiver's `Acquire`, so that it
    /// sees all that was sent.
    is_closed: AtomicBool,
    receiver: AtomicWaker,
}

struct Sender<K, V>(Arc<Channel<K, V>>);

impl<K: Clone, V: Clone> Sender<K, V> {
    fn send(&self, key: &K, value: &V, cause: RemovalCause) {
        let channel = &*self.0;
        if channel.is_closed.load(Relaxed) {
            return;
        }
        // Cloned before it is counted, so that a panic uses up no room.
        let removal = (channel.waiting.load(Relaxed) < channel.capacity).then(|| Removal {
            key: key.clone(),
            value: value.clone(),
            cause,
        });
        let one_more = |waiting| (waiting < channel.capacity).then_some(waiting + 1);
        match removal.filter(|_| (channel.waiting.fetch_update(Relaxed, Relaxed, one_more)).is_ok())
        {
            Some(removal) => {
                channel.sent.push(removal);
                channel.receiver.wake();
            }
            None => _ = channel.missed.fetch_add(1, Relaxed),
        }
    }
}

impl<K, V> Drop for Sender<K, V> {
    fn drop(&mut self) {
        self.0.is_closed.store(true, Release);
        self.0.receiver.wake();
    }
}

/// An [eviction listener](crate::CacheBuilder::eviction_listener), and a stream of what it hears.
///
/// At most `capacity` removals wait in the stream; nothing is allocated in advance. **When it is
/// full, new removals are left out** and counted in [`Removals::missed`], since a write never waits
/// for the receiver. What waits is outside the cache's limit. The stream ends after the cache has
/// been dropped.
///
/// ```
/// use rainbarrel::{Cache, RemovalCause, removal_stream};
///
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let (listener, mut removals) = removal_stream(1_024);
/// let cache = Cache::builder().eviction_listener(listener).build();
/// cache.insert("example.ch.", 7);
/// cache.invalidate("example.ch.");
/// drop(cache);
///
/// while let Some(removal) = removals.recv().await {
///     assert_eq!((removal.value, removal.cause), (7, RemovalCause::Explicit));
/// }
/// # });
/// ```
pub fn removal_stream<K, V>(
    capacity: usize,
) -> (
    impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    Removals<K, V>,
)
where
    K: Clone + Send + 'static,
    V: Clone + Send + 'static,
{
    let channel = Arc::new(Channel {
        sent: Stack::default(),
        capacity: capacity as u64,
        waiting: Gauge::default(),
        missed: Gauge::default(),
        is_closed: AtomicBool::new(false),
        receiver: AtomicWaker::default(),
    });
    let (sender, taken) = (Sender(Arc::clone(&channel)), Vec::new());
    let listener = move |key: &K, value: &V, cause| sender.send(key, value, cause);
    (listener, Removals { channel, taken })
}

/// The receiving end of a [`removal_stream`]. Each thread's removals arrive in its order.
pub struct Removals<K, V> {
    channel: Arc<Channel<K, V>>,
    /// Newest first.
    taken: Vec<Removal<K, V>>,
}

impl<K, V> Removals<K, V> {
    /// The next removal, or `None` once the cache is gone and all have been received. It works on
    /// any runtime, and loses nothing if it is cancelled.
    pub async fn recv(&mut self) -> Option<Removal<K, V>> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// The next removal, if one is waiting.
    pub fn try_recv(&mut self) -> Option<Removal<K, V>> {
        if self.taken.is_empty() {
            self.taken = self.channel.sent.take_all();
        }
        let removal = self.taken.pop()?;
        self.channel.waiting.fetch_sub(1, Relaxed);
        Some(removal)
    }

    /// How many removals have been left out because the stream was full.
    pub fn missed(&self) -> u64 {
        self.channel.missed.load(Relaxed)
    }
}

impl<K, V> Unpin for Removals<K, V> {}

impl<K, V> Stream for Removals<K, V> {
    type Item = Removal<K, V>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.channel.receiver.register(context.waker());
        let is_closed = self.channel.is_closed.load(Acquire);
        match self.try_recv() {
            None if !is_closed => Poll::Pending,
            next => Poll::Ready(next),
        }
    }
}

impl<K, V> Drop for Removals<K, V> {
    fn drop(&mut self) {
        self.channel.is_closed.store(true, Release);
        self.channel.receiver.take();
        self.channel.sent.take_all();
    }
}

impl<K, V> fmt::Debug for Removals<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Removals")
            .field("waiting", &self.channel.waiting.load(Relaxed))
            .field("missed", &self.missed())
            .finish()
    }
}
