//! moka's operations in terms of the engine's, for the blocking and the async cache alike.

use super::expiry::{Lifetime, Lifetimes};
use super::notification::{Listener, RemovalCause};
use super::ops::compute::{CompResult, Op};
use super::settings::Settings;
use super::{Entry, Policy};
use crate::unwind::catch_and_log;
use crate::{EntryOptions, Equivalent, Outcome, Refusal};
use std::convert::Infallible;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The engine's value.
pub(super) struct Stored<K, V> {
    value: V,
    /// Only in a cache with an `Expiry`.
    lifetime: Option<Arc<Lifetime<K>>>,
}

impl<K, V: Clone> Clone for Stored<K, V> {
    fn clone(&self) -> Self {
        Self {
            value: self.value.clone(),
            lifetime: self.lifetime.clone(),
        }
    }
}

/// Finds an `Arc<K>` by what is equivalent to a `K`.
#[derive(Hash)]
struct Query<'q, Q: ?Sized>(&'q Q);

impl<K, Q: Equivalent<K> + ?Sized> Equivalent<Arc<K>> for Query<'_, Q> {
    fn equivalent(&self, key: &Arc<K>) -> bool {
        self.0.equivalent(key)
    }
}

pub(super) struct Store<K, V, S> {
    /// Keys are in an `Arc` because moka hands them out so, and does not ask that they be `Clone`.
    pub(super) cache: crate::Cache<Arc<K>, Stored<K, V>, S>,
    pub(super) policy: Policy,
    listener: Option<Listener<K, V>>,
    lifetimes: Option<Lifetimes<K, V>>,
    /// The number of predicates so far, if the builder has allowed them.
    predicates: Option<AtomicU64>,
}

impl<K, V, S> Store<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    pub(super) fn new(settings: Settings<K, V>, hasher: S) -> Self {
        let Settings {
            name,
            policy,
            eviction_policy,
            weigher,
            listener,
            expiry,
            takes_predicates,
        } = settings;
        // A capacity of zero switches moka off: it stores nothing, and reports nothing.
        let is_on = policy.max_capacity != Some(0);
        let (weigher, listener) = (weigher.filter(|_| is_on), listener.filter(|_| is_on));
        let mut builder =
            crate::Cache::<Arc<K>, Stored<K, V>>::builder().eviction_policy(eviction_policy);
        if let Some(name) = name {
            builder = builder.name(&name);
        }
        if let Some(max_capacity) = policy.max_capacity {
            builder = builder.max_capacity(max_capacity);
        }
        if let Some(duration) = policy.time_to_live {
            builder = builder.time_to_live(duration);
        }
        if let Some(duration) = policy.time_to_idle {
            builder = builder.time_to_idle(duration);
        }
        if let Some(weigher) = weigher {
            builder = builder.weigher(move |key, stored| weigher(key, &stored.value));
        }
        if let Some(listener) = listener.clone() {
            builder = builder.eviction_listener(move |key, stored, cause| {
                listener(
                    Arc::clone(key),
                    stored.value.clone(),
                    RemovalCause::of(cause),
                );
            });
        }
        if expiry.is_some() {
            builder = builder.expire_after(|_, stored| stored.lifetime.as_ref()?.first_ttl);
        }
        Self {
            cache: builder.build_with_hasher(hasher),
            listener,
            lifetimes: expiry.map(|expiry| Lifetimes::new(expiry, &policy)),
            policy,
            predicates: takes_predicates.then(AtomicU64::default),
        }
    }

    pub(super) fn contains_key<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> bool {
        self.cache.contains_equivalent(&Query(key))
    }

    #[inline]
    pub(super) fn get<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
        let Stored { value, lifetime } = self.cache.get_equivalent(&Query(key))?;
        if let Some(lifetime) = lifetime {
            self.ask_expiry_after_read(&lifetime, &value);
        }
        Some(value)
    }

    fn ask_expiry_after_read(&self, lifetime: &Arc<Lifetime<K>>, value: &V) {
        let Some(ttl) = self
            .lifetimes
            .as_ref()
            .and_then(|all| all.on_read(lifetime, value))
        else {
            return;
        };
        // The engine would refuse zero, and keep the old deadline.
        let options = EntryOptions::new().ttl(ttl.max(Duration::from_nanos(1)));
        self.cache.compute(Arc::clone(&lifetime.key), |entry| {
            match entry.and_then(|entry| entry.value().lifetime.as_ref()) {
                Some(current) if Arc::ptr_eq(current, lifetime) => crate::Op::Amend(options),
                _ => crate::Op::Keep,
            }
        });
    }

    /// For a value that is about to be written.
    pub(super) fn wrap(&self, key: &Arc<K>, value: V) -> Stored<K, V> {
        let lifetime = self.lifetimes.as_ref().map(|lifetimes| {
            let view = self.cache.view();
            let old = view.peek(key).and_then(|old| old.lifetime.as_deref());
            Arc::new(lifetimes.on_write(key, &value, old))
        });
        Stored { value, lifetime }
    }

    pub(super) fn insert(&self, key: Arc<K>, value: V) {
        let copy = (self.listener.is_some()).then(|| (Arc::clone(&key), value.clone()));
        let stored = self.wrap(&key, value);
        let outcome = self.cache.insert(key, stored);
        if let Some((key, value)) = copy {
            self.report_if_unstored(&key, &value, outcome);
        }
    }

    /// Stores `value` unless the key has one.
    pub(super) fn insert_if_absent(&self, key: Arc<K>, value: V) -> Entry<K, V> {
        let stored = self.wrap(&key, value);
        self.finish_load(self.cache.entry(key).or_insert(stored))
    }

    pub(super) fn finish_load(&self, entry: crate::Entry<Arc<K>, Stored<K, V>>) -> Entry<K, V> {
        let (key, outcome) = (Arc::clone(entry.key()), entry.outcome());
        let value = entry.into_value().value;
        let Some(outcome) = outcome else {
            return Entry::found(key, value);
        };
        self.report_if_unstored(&key, &value, outcome);
        Entry::made(key, value, false)
    }

    /// moka stores every value before it judges it, so its listeners count on hearing of them all.
    fn report_if_unstored(&self, key: &Arc<K>, value: &V, outcome: Outcome) {
        let Some(listener) = &self.listener else {
            return;
        };
        let cause = match outcome {
            Outcome::Refused(Refusal::Expired) => RemovalCause::Expired,
            Outcome::Refused(_) => RemovalCause::Size,
            // A write overtook the load.
            Outcome::Unchanged if self.cache.contains_key(key) => RemovalCause::Replaced,
            Outcome::Unchanged => RemovalCause::Explicit,
            _ => return,
        };
        catch_and_log(
            || listener(Arc::clone(key), value.clone(), cause),
            log_listener_panic,
        );
    }

    pub(super) fn invalidate<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) {
        self.cache.invalidate_equivalent(&Query(key));
    }

    pub(super) fn remove<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
        Some(self.cache.remove_equivalent(&Query(key))?.value)
    }

    pub(super) fn invalidate_if(
        &self,
        predicate: impl Fn(&K, &V) -> bool,
    ) -> Result<String, PredicateError> {
        let count =
            (self.predicates.as_ref()).ok_or(PredicateError::InvalidationClosuresDisabled)?;
        self.cache
            .retain(|key, stored| !predicate(key, &stored.value));
        Ok(count.fetch_add(1, Relaxed).to_string())
    }

    /// What a compute's closure is shown.
    pub(super) fn entry(&self, key: &Arc<K>) -> Option<Entry<K, V>> {
        Some(Entry::found(Arc::clone(key), self.get(&**key)?))
    }

    /// Carries out the answer of a compute that was shown `old`, and still has its turn at the key.
    ///
    /// The engine's own way drops the answer if the key was written meanwhile, which under an
    /// `Expiry` any lookup may do.
    pub(super) fn apply(&self, key: &Arc<K>, old: Option<V>, op: Op<V>) -> CompResult<K, V> {
        let key = Arc::clone(key);
        let (left, wrap): (_, fn(_) -> _) = match op {
            Op::Put(value) => {
                self.insert(Arc::clone(&key), value.clone());
                return match old {
                    Some(_) => CompResult::ReplacedWith(Entry::made(key, value, true)),
                    None => CompResult::Inserted(Entry::made(key, value, false)),
                };
            }
            Op::Nop => (old, CompResult::Unchanged),
            Op::Remove => (self.remove(&*key), CompResult::Removed),
        };
        match left {
            Some(value) => wrap(Entry::found(key, value)),
            None => CompResult::StillNone(key),
        }
    }

    pub(super) fn iter(&self) -> Iter<'_, K, V> {
        Iter(Box::new(
            self.cache.iter().map(|(key, stored)| (key, stored.value)),
        ))
    }
}

pub(super) fn log_listener_panic() {
    tracing::error!("the eviction listener panicked");
}

/// The error by which an optional loader says that there is no value.
pub(super) struct NoValue;

pub(super) fn infallible<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}

/// Clones of a cache's entries, in no particular order.
pub struct Iter<'c, K, V>(Box<dyn Iterator<Item = (Arc<K>, V)> + Send + Sync + 'c>);

impl<K, V> Iterator for Iter<'_, K, V> {
    type Item = (Arc<K>, V);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

/// Why `invalidate_entries_if` did nothing.
#[derive(Debug)]
pub enum PredicateError {
    /// The builder's `support_invalidation_closures` was not called.
    InvalidationClosuresDisabled,
}

impl fmt::Display for PredicateError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the cache was built without `support_invalidation_closures`")
    }
}

impl std::error::Error for PredicateError {}
