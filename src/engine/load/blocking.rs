//! Loading for callers that block.

use super::flight::Waiter;
use super::turn::{Turn, take_turn_slow, try_hold};
use crate::engine::typed::Engine;
use crate::raw::Scope;
use crate::sync::thread;
use crate::types::{Authority, EntryOptions};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

struct Unpark(thread::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

#[cold]
fn wait<V: Clone, E: Send + Sync + 'static>(waiter: Waiter<V>) -> Option<Result<V, Arc<E>>> {
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match waiter.poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(result) => return result,
            Poll::Pending => thread::park(),
        }
    }
}

/// For after a lookup of the key has missed.
#[inline(never)]
pub(crate) fn load<K: Eq + Clone, V: Clone, A: Authority, E: Send + Sync + 'static>(
    engine: &Engine<K, V, A>,
    hash: u32,
    key: K,
    loader: impl FnOnce() -> Result<(V, EntryOptions), E>,
) -> Result<V, Arc<E>> {
    Scope::run(
        0,
        #[inline(always)]
        |scope| match try_hold(engine, hash, key, scope) {
            Ok(load) => {
                scope.set(load.scope_word());
                load.finish(loader(), scope)
            }
            Err(key) => wait_or_load(engine, hash, key, loader, scope),
        },
    )
}

/// For a key that has a node.
#[inline(never)]
fn wait_or_load<K: Eq + Clone, V: Clone, A: Authority, E: Send + Sync + 'static>(
    engine: &Engine<K, V, A>,
    hash: u32,
    mut key: K,
    loader: impl FnOnce() -> Result<(V, EntryOptions), E>,
    scope: &Scope,
) -> Result<V, Arc<E>> {
    loop {
        key = match take_turn_slow(engine, hash, key, scope) {
            Turn::Hit(value) => return Ok(value),
            Turn::Load(load) => {
                scope.set(load.scope_word());
                return load.finish(loader(), scope);
            }
            Turn::Wait(waiter, key) => match wait(waiter) {
                Some(result) => return result,
                None => key,
            },
        };
    }
}
