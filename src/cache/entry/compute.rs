//! Reading and changing a key with a closure that runs once.

use super::result::{Computed, Entry, Source};
use super::selector::EntrySelector;
use crate::engine::Item;
use crate::engine::load::acquire::{Acquired, acquire, in_scope};
use crate::engine::load::claimed::Purpose;
use crate::engine::load::park::block_on;
use crate::types::{Authority, EntryOptions, Op, Outcome};
use std::convert::{Infallible, identity};
use std::future::{poll_fn, ready};

impl<R, K: Eq + Clone, V: Clone, S, A: Authority> EntrySelector<'_, R, K, V, S, A> {
    /// Shows `decide` a clone of the key's entry, if it has a fresh one, and does what it answers.
    ///
    /// Unlike in [`Cache::compute`](crate::Cache::compute), the closure runs exactly once, so it
    /// may do I/O. These calls take turns for each key, in their order of arrival, and wait for a
    /// running load of it. Lookups never wait; a load that misses the key waits for the answer.
    ///
    /// Other writes do not wait either, and they win: if the key is inserted or removed while the
    /// closure runs, the outcome is [`Outcome::Unchanged`]. A value that is refused removes the
    /// old one, as in `insert`.
    ///
    /// ```
    /// use rainbarrel::{Cache, Op, Outcome};
    ///
    /// let stock = Cache::new(100);
    /// stock.insert("barrels", 1);
    /// let computed = stock.entry("barrels").and_compute_with(|entry| match entry {
    ///     Some(entry) if *entry.value() > 1 => Op::Put(entry.into_value() - 1),
    ///     Some(_) => Op::Remove,
    ///     None => Op::Keep,
    /// });
    /// assert_eq!((computed.outcome, computed.value), (Outcome::Removed, Some(1)));
    /// ```
    ///
    /// # Panics
    /// If the closure would wait for itself, by computing or loading the same key.
    pub fn and_compute_with(
        self,
        decide: impl FnOnce(Option<Entry<K, V>>) -> Op<V>,
    ) -> Computed<V> {
        block_on(self.and_compute_with_async(|entry| ready(decide(entry))))
    }

    /// [`and_compute_with`](Self::and_compute_with) for a closure that may fail.
    ///
    /// # Errors
    /// The closure's error. The entry stays as it was.
    pub fn and_try_compute_with<E>(
        self,
        decide: impl FnOnce(Option<Entry<K, V>>) -> Result<Op<V>, E>,
    ) -> Result<Computed<V>, E> {
        block_on(self.and_try_compute_with_async(|entry| ready(decide(entry))))
    }

    /// [`and_compute_with`](Self::and_compute_with) for a closure that always puts a value.
    pub fn and_upsert_with(self, make: impl FnOnce(Option<Entry<K, V>>) -> V) -> Entry<R, V> {
        block_on(self.and_upsert_with_async(|entry| ready(make(entry))))
    }

    /// [`and_compute_with`](Self::and_compute_with) for async code, on any runtime or none.
    ///
    /// # Cancel safety
    /// If the future is dropped, the entry stays as it was, and the next caller has its turn.
    pub async fn and_compute_with_async<F: Future<Output = Op<V>>>(
        self,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
    ) -> Computed<V> {
        let Ok(computed) = self.compute(decide, Ok::<_, Infallible>).await;
        computed
    }

    /// [`and_try_compute_with`](Self::and_try_compute_with), like [`and_compute_with_async`](Self::and_compute_with_async).
    ///
    /// # Errors
    /// The closure's error. The entry stays as it was.
    pub async fn and_try_compute_with_async<E, F: Future<Output = Result<Op<V>, E>>>(
        self,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
    ) -> Result<Computed<V>, E> {
        self.compute(decide, identity).await
    }

    /// [`and_upsert_with`](Self::and_upsert_with), like [`and_compute_with_async`](Self::and_compute_with_async).
    pub async fn and_upsert_with_async<F: Future<Output = V>>(
        self,
        make: impl FnOnce(Option<Entry<K, V>>) -> F,
    ) -> Entry<R, V> {
        let put = |value| Ok::<_, Infallible>(Op::Put(value));
        let Ok(Computed { outcome, value }) = self.compute(make, put).await;
        let value = value.expect("a value was put");
        Entry::new(self.key, value, Source::Made(outcome))
    }

    async fn compute<F: Future, E>(
        &self,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
        to_op: fn(F::Output) -> Result<Op<V>, E>,
    ) -> Result<Computed<V>, E> {
        let (hash, key) = self.owned_key();
        let place = self.cache.engine().key_locks.join(hash, &key);
        poll_fn(|context| place.poll_first(context)).await;
        in_scope(place.scope_word(), || {
            self.compute_in_turn(key, decide, to_op)
        })
        .await
    }

    async fn compute_in_turn<F: Future, E>(
        &self,
        key: K,
        decide: impl FnOnce(Option<Entry<K, V>>) -> F,
        to_op: fn(F::Output) -> Result<Op<V>, E>,
    ) -> Result<Computed<V>, E> {
        let (engine, mut shown) = (self.cache.engine(), None);
        let look = |item: Option<Item<'_, K, V>>| {
            shown = item.and_then(Item::value).cloned();
            item.inspect(|item| engine.note_read(item.entry()));
            None
        };
        let hold = |claimed| self.hold(claimed);
        let mut holder = match acquire(engine, (self.hash, key), Purpose::Compute, look, hold).await
        {
            Acquired::<_, Infallible, _>::Claim(holder) => holder,
            Acquired::Result(_) => unreachable!("a compute takes no value in place of its claim"),
        };
        let entry =
            (shown.clone()).map(|value| Entry::new(holder.key().clone(), value, Source::Found));
        let (value, options) = match to_op(in_scope(holder.scope_word(), || decide(entry)).await)? {
            Op::Put(value) => (value, EntryOptions::new()),
            Op::PutWith(value, options) => (value, options),
            op => {
                let outcome = match op {
                    Op::Remove => holder.remove(),
                    Op::Amend(options) => holder.amend(options),
                    _ => Outcome::Unchanged,
                };
                return Ok(Computed {
                    outcome,
                    value: shown,
                });
            }
        };
        Ok(Computed {
            outcome: holder.complete(value.clone(), options, None),
            value: Some(value),
        })
    }
}
