//! Futures that are polled by hand, so that no runtime is involved.

use crate::support::Counter;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

struct Wakes(Counter);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.bump();
    }
}

pub(crate) struct Task<'f, T> {
    pub(crate) future: Pin<Box<dyn Future<Output = T> + 'f>>,
    pub(crate) wakes: Counter,
}

impl<'f, T> Task<'f, T> {
    /// Polls `future` once, which must leave it waiting.
    #[track_caller]
    pub(crate) fn start(future: impl Future<Output = T> + 'f) -> Self {
        let mut task = Self {
            future: Box::pin(future),
            wakes: Counter::default(),
        };
        assert!(task.poll().is_none());
        task
    }

    pub(crate) fn poll(&mut self) -> Option<T> {
        let waker = Waker::from(Arc::new(Wakes(self.wakes.clone())));
        match self.future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => Some(output),
            Poll::Pending => None,
        }
    }

    #[track_caller]
    pub(crate) fn resume(&mut self) -> Option<T> {
        assert!(self.wakes.take() > 0, "the task was not woken");
        self.poll()
    }
}

/// Ready at the second poll.
pub(crate) async fn later<T>(value: T) -> T {
    let mut polled = false;
    poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut polled, true) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
    value
}

#[test]
fn a_loads_future_holds_its_loader_once_and_loads_can_nest() {
    async fn large() -> u64 {
        let buffer = [1u8; 16 << 10];
        std::future::ready(()).await;
        std::hint::black_box(&buffer)[0].into()
    }
    let cache = rainbarrel::Cache::<u64, u64>::new(10);
    let inner = cache.get_with_async(1, large());
    assert!(size_of_val(&inner) <= size_of_val(&large()) + 512);
    let inner_size = size_of_val(&inner);
    let outer = cache.get_with_async(2, inner);
    assert!(size_of_val(&outer) <= inner_size + 512);
    let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
    let loaded = std::pin::pin!(outer).poll(context);
    assert_eq!(loaded, std::task::Poll::Ready(1));
}
