//! The result of one load, and the callers who wait for it.

use crate::raw::{OnceBox, Scope, Stack, run_user_code};
use crate::sync::{AtomicU64, AtomicWaker, Relaxed};
use std::any::Any;
use std::sync::Arc;
use std::task::{Context, Poll};

/// At least this many waiters are cancelled between two clean-ups of their list.
const CANCELLATIONS_PER_PRUNING: u64 = 64;

/// A load's id is an address. It is the word of a [`Scope`] while the load takes hold of its key,
/// and this is added to it while the loader runs and its result is stored.
pub(super) const IN_LOADER: usize = 1;

/// How a load ended.
pub(crate) enum LoadResult<V> {
    Value(V),
    Error(Arc<dyn Any + Send + Sync>),
    Abandoned,
}

/// Only the loader and the waiters hold one, so its result is dropped with the last of them.
pub(crate) struct Flight<V> {
    result: OnceBox<LoadResult<V>>,
    wakers: Stack<Arc<AtomicWaker>>,
    /// `Relaxed`: it only spaces out the work.
    cancellations_until_pruning: AtomicU64,
}

impl<V> Flight<V> {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            result: OnceBox::default(),
            wakers: Stack::default(),
            cancellations_until_pruning: AtomicU64::new(CANCELLATIONS_PER_PRUNING),
        })
    }

    /// Ends the flight, unless it has ended, and wakes those who wait.
    pub(super) fn complete(&self, result: LoadResult<V>) {
        self.result.get_or_init(|| result);
        self.wake_all();
    }

    fn wake_all(&self) {
        // A waiter that joins after this sees the result: the stack orders the two.
        for waker in self.wakers.take_all().into_iter().rev() {
            run_user_code("a waker", || waker.wake());
        }
    }

    /// Callers that time out, one after another, must not pile up behind a loader that hangs.
    #[cold]
    fn forget_cancelled(&self) {
        let mut waiting = 0;
        for waker in self.wakers.take_all().into_iter().rev() {
            if Arc::strong_count(&waker) > 1 {
                self.wakers.push(waker);
                waiting += 1;
            }
        }
        (self.cancellations_until_pruning).store(CANCELLATIONS_PER_PRUNING.max(waiting), Relaxed);
        if self.result.get().is_some() {
            self.wake_all();
        }
    }
}

/// The loader's side of a flight. Dropping it sends the waiters to load for themselves.
pub(super) struct Completer<V>(pub(super) Arc<Flight<V>>);

impl<V> Drop for Completer<V> {
    fn drop(&mut self) {
        if self.0.result.get().is_none() {
            self.0.complete(LoadResult::Abandoned);
        }
    }
}

/// One caller's wait for the load with an id.
pub(super) struct Waiter<V> {
    flight: Arc<Flight<V>>,
    waker: Arc<AtomicWaker>,
    id: usize,
}

impl<V> Waiter<V> {
    pub(super) fn new(flight: Arc<Flight<V>>, id: usize) -> Self {
        let waker = Arc::<AtomicWaker>::default();
        flight.wakers.push(Arc::clone(&waker));
        Self { flight, waker, id }
    }

    /// `None` sends the caller to load for itself: the load was abandoned, or failed with another
    /// type of error.
    pub(super) fn poll<E: Send + Sync + 'static>(
        &self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<V, Arc<E>>>>
    where
        V: Clone,
    {
        self.waker.register(context.waker());
        Poll::Ready(match self.flight.result.get() {
            Some(LoadResult::Value(value)) => Some(Ok(value.clone())),
            Some(LoadResult::Error(error)) => Arc::clone(error).downcast().ok().map(Err),
            Some(LoadResult::Abandoned) => None,
            None => {
                assert!(
                    !Scope::is_inside(self.id + IN_LOADER),
                    "a loader asked the cache for the key that it is loading, and would wait for itself"
                );
                return Poll::Pending;
            }
        })
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        // This lets go of the waiter's task.
        self.waker.take();
        if self.flight.result.get().is_none()
            && self
                .flight
                .cancellations_until_pruning
                .fetch_sub(1, Relaxed)
                == 1
        {
            self.flight.forget_cancelled();
        }
    }
}
