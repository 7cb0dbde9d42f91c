//! Claiming a key in whatever state it is, after waiting for the load that has it.

use super::claim::Item;
use super::claimed::{ClaimedLoad, NotClaimed, Purpose};
use super::flight::Waiter;
use super::turn::wait_for_claim;
use crate::engine::expiry::lifetimes::Freshness;
use crate::engine::txn::WriteTxn;
use crate::engine::typed::Engine;
use crate::raw::Scope;
use crate::types::Authority;
use std::future::poll_fn;
use std::sync::Arc;

pub(crate) enum Acquired<V, E, H> {
    /// The key's value, or the result of another caller's load.
    Result(Result<V, Arc<E>>),
    Claim(H),
}

enum Attempt<V, H> {
    Hit(V),
    Wait(Waiter<V>),
    Claim(H),
}

/// Is shown the key's fresh entry before each attempt, and returns its value if that will do.
type Look<'a, K, V> = dyn FnMut(Option<Item<'_, K, V>>) -> Option<V> + 'a;

/// `hold` wraps the claim in what ends it. That happens at once, so that no panic can lose it.
pub(crate) async fn acquire<K, V, A, E, H>(
    engine: &Engine<K, V, A>,
    key: (u32, K),
    purpose: Purpose,
    mut look: impl FnMut(Option<Item<'_, K, V>>) -> Option<V>,
    hold: impl Fn(ClaimedLoad<K, V>) -> H,
) -> Acquired<V, E, H>
where
    K: Eq + Clone,
    V: Clone,
    A: Authority,
    E: Send + Sync + 'static,
{
    loop {
        let attempt = Scope::run(0, |scope| {
            // A listener that runs before this returns takes the key over, where others would wait.
            let hold = |claimed: ClaimedLoad<K, V>| {
                scope.set(claimed.id());
                hold(claimed)
            };
            engine.write(|txn| attempt(engine, txn, (key.0, &key.1), purpose, &mut look, &hold))
        });
        let waiter = match attempt {
            Attempt::Hit(value) => return Acquired::Result(Ok(value)),
            Attempt::Claim(holder) => return Acquired::Claim(holder),
            Attempt::Wait(waiter) => waiter,
        };
        let result = poll_fn(move |context| waiter.poll(context)).await;
        if let Some(result) = result.filter(|_| purpose != Purpose::Compute) {
            return Acquired::Result(result);
        }
    }
}

fn attempt<K: Eq + Clone, V, A: Authority, H>(
    engine: &Engine<K, V, A>,
    txn: &WriteTxn<'_>,
    (hash, key): (u32, &K),
    purpose: Purpose,
    look: &mut Look<'_, K, V>,
    hold: &dyn Fn(ClaimedLoad<K, V>) -> H,
) -> Attempt<V, H> {
    loop {
        let mut position = engine.map.locate(txn.cx.guard, hash, |other| other == key);
        if let Some(id) = position.pending().filter(|&id| !Scope::is_inside(id)) {
            match engine.waiters.join(id, || position.is_still_pending()) {
                Some(flight) => return Attempt::Wait(Waiter::new(flight, id)),
                None => continue,
            }
        }
        let (item, lifetimes) = (engine.map.item(&position), &txn.cx.shared.lifetimes);
        let freshness = item.map_or(Freshness::Gone, |item| {
            lifetimes.freshness(item.entry(), || txn.now(), false)
        });
        if let Some(value) = look(item.filter(|_| freshness == Freshness::Fresh)) {
            return Attempt::Hit(value);
        }
        if let Some(waiter) = item.and_then(wait_for_claim) {
            return Attempt::Wait(waiter);
        }
        let claimed = match freshness {
            Freshness::Gone => {
                ClaimedLoad::on_vacancy(engine, txn, &mut position, (hash, key), purpose)
            }
            _ => ClaimedLoad::on_value(engine, txn, &mut position, purpose),
        };
        return Attempt::Claim(hold(match claimed {
            Ok(claimed) => claimed,
            Err(NotClaimed::AtBound) => ClaimedLoad::unshared(txn, hash, key.clone()),
            Err(NotClaimed::Retry) => continue,
        }));
    }
}

/// Starts and polls a future in a [`Scope`] of `word`, so that a call in it which would wait for it
/// can panic instead.
pub(crate) async fn in_scope<F: Future>(word: usize, start: impl FnOnce() -> F) -> F::Output {
    let mut future = Box::pin(Scope::run(word, |_| start()));
    poll_fn(|context| Scope::run(word, |_| future.as_mut().poll(context))).await
}
