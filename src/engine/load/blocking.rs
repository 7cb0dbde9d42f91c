//! Loading for callers that block.

use super::flight::Waiter;
use super::park::park_until;
use super::turn::{Turn, take_turn_slow, try_hold};
use crate::engine::typed::Engine;
use crate::raw::Scope;
use crate::types::{Authority, EntryOptions};
use std::sync::Arc;
use std::task::Poll;

#[cold]
fn wait<V: Clone, E: Send + Sync + 'static>(waiter: Waiter<V>) -> Option<Result<V, Arc<E>>> {
    let mut result = Poll::Pending;
    park_until(None, &mut |context| {
        result = waiter.poll(context);
        result.is_ready()
    });
    match result {
        Poll::Ready(result) => result,
        Poll::Pending => None,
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
#[cold]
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
