//! A value, or a guard for the one caller that is to load it.

use super::load::never;
use super::selector::EntrySelector;
use crate::cache::Cache;
use crate::cache::holder::Holder;
use crate::cache::load::infallible;
use crate::engine::load::acquire::Acquired;
use crate::engine::load::park::block_on_for;
use crate::types::{Authority, DefaultHashBuilder, EntryOptions, NoAuthority, Outcome};
use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

/// An answer from [`Cache::get_value_or_guard`].
#[must_use]
#[non_exhaustive]
pub enum GuardResult<K, V, S = DefaultHashBuilder, A: Authority = NoAuthority> {
    /// The key's value, or that of the load which this call waited for.
    Value(V),
    /// The key has no value, and this caller is to load it.
    Guard(LoadGuard<K, V, S, A>),
    /// Another caller was still loading when the time was up.
    Timeout,
}

/// The task of loading one key. Others who miss the key wait until it is filled, or until it is
/// dropped, which passes the task to one of them.
///
/// It can be sent to another thread or task, and keeps the cache alive. Its holder must not load
/// the same key through the cache, since that would wait for the guard.
#[must_use = "dropping it abandons the load"]
pub struct LoadGuard<K, V, S = DefaultHashBuilder, A: Authority = NoAuthority> {
    holder: Holder<K, V, S, A>,
}

impl<K: Eq, V: Clone, S, A: Authority> LoadGuard<K, V, S, A> {
    /// The key to load.
    pub fn key(&self) -> &K {
        self.holder.key()
    }

    /// Stores `value`, and gives it to the waiters. They get it also if it is refused, or if the
    /// key has been removed or written meanwhile, which gives [`Outcome::Unchanged`].
    pub fn insert(self, value: V) -> Outcome {
        self.insert_with(value, EntryOptions::new())
    }

    /// [`insert`](Self::insert), with options.
    pub fn insert_with(mut self, value: V, options: EntryOptions) -> Outcome {
        self.holder.complete(value.clone(), options, Some(value))
    }
}

impl<R, K: Eq + Clone, V: Clone, S, A: Authority> EntrySelector<'_, R, K, V, S, A> {
    /// Like [`Cache::get_value_or_guard`].
    pub fn or_guard(self, timeout: Option<Duration>) -> GuardResult<K, V, S, A> {
        match block_on_for(timeout, self.or_guard_async()) {
            Some(Ok(value)) => GuardResult::Value(value),
            Some(Err(guard)) => GuardResult::Guard(guard),
            None => GuardResult::Timeout,
        }
    }

    /// Like [`Cache::get_value_or_guard_async`].
    ///
    /// # Errors
    /// The guard, if this caller is to load the key.
    pub async fn or_guard_async(self) -> Result<V, LoadGuard<K, V, S, A>> {
        if let Some(value) = self.read_unless(never) {
            return Ok(value);
        }
        match Box::pin(self.claim_for_load(never)).await {
            Acquired::Result(result) => Ok(infallible(result)),
            Acquired::Claim(holder) => Err(LoadGuard { holder }),
        }
    }
}

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher, A: Authority> Cache<K, V, S, A> {
    /// The key's value, or else a guard with which the caller loads it in any way it likes. While
    /// another caller is loading the key, this waits: for up to `timeout` of real time, or with
    /// `None` for as long as it takes.
    ///
    /// ```
    /// use rainbarrel::{Cache, GuardResult};
    /// use std::time::Duration;
    ///
    /// let cache = Cache::<String, u32>::new(100);
    /// let GuardResult::Guard(guard) = cache.get_value_or_guard("example.ch.", None) else { panic!() };
    ///
    /// let impatient = cache.get_value_or_guard("example.ch.", Some(Duration::ZERO));
    /// assert!(matches!(impatient, GuardResult::Timeout));
    ///
    /// guard.insert(7);
    /// assert!(matches!(cache.get_value_or_guard("example.ch.", None), GuardResult::Value(7)));
    /// ```
    pub fn get_value_or_guard<Q>(
        &self,
        key: &Q,
        timeout: Option<Duration>,
    ) -> GuardResult<K, V, S, A>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.entry_by_ref(key).or_guard(timeout)
    }

    /// [`get_value_or_guard`](Self::get_value_or_guard) for async code. It is safe to cancel, so
    /// the runtime's own timeout serves.
    ///
    /// # Errors
    /// The guard, if this caller is to load the key.
    pub fn get_value_or_guard_async<Q>(
        &self,
        key: &Q,
    ) -> impl Future<Output = Result<V, LoadGuard<K, V, S, A>>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.entry_by_ref(key).or_guard_async()
    }
}

impl<K: Debug, V, S, A: Authority> Debug for LoadGuard<K, V, S, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadGuard")
            .field("key", self.holder.key())
            .finish_non_exhaustive()
    }
}

impl<K: Debug, V: Debug, S, A: Authority> Debug for GuardResult<K, V, S, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Value(value) => f.debug_tuple("Value").field(value).finish(),
            Self::Guard(guard) => f.debug_tuple("Guard").field(guard).finish(),
            Self::Timeout => f.write_str("Timeout"),
        }
    }
}
