//! The futures of an async listener, from the engine's blocking listener to the call that awaits them.
//!
//! The engine calls its listener on the thread that removed the entry. So a future is marked with
//! its thread, and the call finds its own by that mark before it next yields.

use super::super::notification::ListenerFuture;
use super::super::store::log_listener_panic;
use crate::unwind::catch_and_log;
use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};
use std::thread::{self, ThreadId};

/// How many futures one call awaits on behalf of others.
const MAX_ADOPTED: usize = 64;

#[derive(Default)]
pub(super) struct Notifications {
    queues: Mutex<Queues>,
    /// Spares most calls the mutex, under which it is written. `Relaxed`: a thread sees its own
    /// write or a later one, and the mutex orders all else.
    has_any: AtomicBool,
}

#[derive(Default)]
struct Queues {
    marked: Vec<(ThreadId, ListenerFuture)>,
    /// Those whose call was cancelled, or could not await.
    orphans: VecDeque<ListenerFuture>,
    /// Batches that hold orphans. While there is one, a listener that calls the cache adopts no
    /// more, or the calls would nest as deep as the queue is long.
    adopters: usize,
}

impl Notifications {
    fn with_queues<R>(&self, change: impl FnOnce(&mut Queues) -> R) -> R {
        let mut queues = self.queues.lock().unwrap_or_else(PoisonError::into_inner);
        let result = change(&mut queues);
        let has_any = !(queues.marked.is_empty() && queues.orphans.is_empty());
        self.has_any.store(has_any, Relaxed);
        result
    }

    pub(super) fn push(&self, future: ListenerFuture) {
        self.with_queues(|queues| queues.marked.push((thread::current().id(), future)));
    }

    /// This thread's futures, after a few orphans.
    pub(super) fn take_own(&self) -> Option<Batch<'_>> {
        self.has_any.load(Relaxed).then(|| {
            let this = thread::current().id();
            self.take(
                |adopters| if adopters == 0 { MAX_ADOPTED } else { 0 },
                |thread| thread == this,
            )
        })
    }

    /// Other threads' too, since a load can remove an entry, yield, and go on on another thread.
    pub(super) fn take_all(&self) -> Batch<'_> {
        self.take(|_| usize::MAX, |_| true)
    }

    fn take(
        &self,
        max_orphans: impl FnOnce(usize) -> usize,
        is_wanted: impl Fn(ThreadId) -> bool,
    ) -> Batch<'_> {
        self.with_queues(|queues| {
            let adopted = queues.orphans.len().min(max_orphans(queues.adopters));
            queues.adopters += usize::from(adopted > 0);
            let marked = queues
                .marked
                .extract_if(.., |(thread, _)| is_wanted(*thread));
            Batch {
                source: self,
                futures: (queues.orphans.drain(..adopted))
                    .chain(marked.map(|(_, future)| future))
                    .collect(),
                has_adopted: adopted > 0,
            }
        })
    }
}

/// Awaits its futures in turn. Those that are left when it is dropped become orphans.
pub(super) struct Batch<'n> {
    source: &'n Notifications,
    futures: VecDeque<ListenerFuture>,
    has_adopted: bool,
}

impl Future for Batch<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        while let Some(future) = self.futures.front_mut() {
            if catch_and_log(|| future.as_mut().poll(context), log_listener_panic)
                == Some(Poll::Pending)
            {
                return Poll::Pending;
            }
            self.futures.pop_front();
        }
        Poll::Ready(())
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        if self.has_adopted || !self.futures.is_empty() {
            self.source.with_queues(|queues| {
                queues.adopters -= usize::from(self.has_adopted);
                queues.orphans.append(&mut self.futures);
            });
        }
    }
}
