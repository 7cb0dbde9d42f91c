//! Running a future on a thread that blocks, so that blocking and async callers share their code.

use crate::sync::thread;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Parks between calls of `is_ready`, until it is true or `timeout` has passed.
#[cold]
pub(super) fn park_until(
    timeout: Option<Duration>,
    is_ready: &mut dyn FnMut(&mut Context<'_>) -> bool,
) {
    let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    while !is_ready(&mut Context::from_waker(&waker)) {
        match deadline.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
            None => thread::park(),
            Some(Duration::ZERO) => return,
            // Loom has no time, so its models set no timeout.
            Some(left) => std::thread::park_timeout(left),
        }
    }
}

/// `None` if `future` was not ready within `timeout` of its first wait.
#[inline]
pub(crate) fn block_on_for<F: Future>(timeout: Option<Duration>, future: F) -> Option<F::Output> {
    let (mut future, mut output) = (pin!(future), None);
    let mut is_ready = |context: &mut Context<'_>| {
        if let Poll::Ready(ready) = future.as_mut().poll(context) {
            output = Some(ready);
        }
        output.is_some()
    };
    // Most futures are ready at once, and a real waker takes an allocation.
    if !is_ready(&mut Context::from_waker(Waker::noop())) {
        park_until(timeout, &mut is_ready);
    }
    output
}

#[inline]
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    block_on_for(None, future).expect("only a timeout ends the wait early")
}
