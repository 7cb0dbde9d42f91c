//! Loading that serves stale values and refreshes ahead, in one call.

use super::load::never;
use super::result::{Entry, Source};
use super::selector::EntrySelector;
use crate::cache::holder::Holder;
use crate::engine::load::future::Loaded;
use crate::engine::load::park::block_on;
use crate::engine::load::stale::get_or_stale;
use crate::types::{Authority, EntryOptions};
use std::convert::identity;
use std::future::ready;
use std::pin::Pin;
use std::sync::Arc;

/// A value, and the refresh if this caller is to make one.
type Served<K, V, S, A> = (V, Source, Option<Holder<K, V, S, A>>);

impl<R, K, V, S, A> EntrySelector<'_, R, K, V, S, A>
where
    K: Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: Send + Sync + 'static,
    A: Authority,
{
    /// The key's value, fresh or [stale](crate::CacheBuilder::serve_stale), with no wait. If that is
    /// stale or [about to be](crate::CacheBuilder::refresh_ahead), one caller hands `spawn` a job
    /// that loads the next. Only if there is nothing to serve does this load and wait, like
    /// [`or_try_insert_with_options`](Self::or_try_insert_with_options).
    ///
    /// A refresh that fails keeps the old value, counts in
    /// [`load_failures`](crate::Stats::load_failures), and is tried again after
    /// [`refresh_retry_delay`](crate::CacheBuilder::refresh_retry_delay). Its error is dropped.
    ///
    /// ```
    /// use rainbarrel::{Cache, EntryOptions, ManualClock};
    /// use std::{io, thread, time::Duration};
    ///
    /// let clock = ManualClock::new();
    /// let cache = Cache::builder()
    ///     .time_to_live(Duration::from_secs(60))
    ///     .serve_stale(Duration::from_secs(3600))
    ///     .clock(clock.clone())
    ///     .build();
    /// cache.insert("example.ch.", "old");
    /// clock.advance(Duration::from_secs(61));
    ///
    /// let load = |_name| io::Result::Ok(("new", EntryOptions::new()));
    /// let entry = cache.entry("example.ch.").or_refresh_with(load, thread::spawn).unwrap();
    /// assert_eq!((*entry.value(), entry.is_stale()), ("old", true));
    /// ```
    ///
    /// # Errors
    /// As for [`try_get_with`](crate::Cache::try_get_with), where there was nothing to serve.
    pub fn or_refresh_with<E: Send + Sync + 'static, T>(
        self,
        load: impl FnOnce(K) -> Result<(V, EntryOptions), E> + Send + 'static,
        spawn: impl FnOnce(Box<dyn FnOnce() + Send>) -> T,
    ) -> Result<Entry<R, V>, Arc<E>> {
        let Some((value, source, refresh)) = self.serve() else {
            return block_on(self.load(|key| ready(load(key.clone())), never, identity));
        };
        if let Some(holder) = refresh {
            spawn(Box::new(move || {
                let loaded = load(holder.key().clone());
                finish_refresh(holder, loaded);
            }));
        }
        Ok(Entry::new(self.key, value, source))
    }

    /// [`or_refresh_with`](Self::or_refresh_with) for async code. `spawn` may be `tokio::spawn`.
    ///
    /// # Cancel safety
    /// If this future is dropped while it is loading, a waiter takes over. If the spawned one is,
    /// the next caller starts another.
    ///
    /// # Errors
    /// As for [`try_get_with`](crate::Cache::try_get_with), where there was nothing to serve.
    pub async fn or_refresh_with_async<E: Send + Sync + 'static, F, T>(
        self,
        load: impl FnOnce(K) -> F,
        spawn: impl FnOnce(Pin<Box<dyn Future<Output = ()> + Send>>) -> T,
    ) -> Result<Entry<R, V>, Arc<E>>
    where
        F: Future<Output = Result<(V, EntryOptions), E>> + Send + 'static,
    {
        let Some((value, source, refresh)) = self.serve() else {
            return Box::pin(self.load(|key| load(key.clone()), never, identity)).await;
        };
        if let Some(holder) = refresh {
            let loading = Box::pin(load(holder.key().clone()));
            spawn(Box::pin(async move {
                let loaded = loading.await;
                finish_refresh(holder, loaded);
            }));
        }
        Ok(Entry::new(self.key, value, source))
    }

    fn serve(&self) -> Option<Served<K, V, S, A>> {
        let (engine, is_key) = (self.cache.engine(), |other: &K| self.is_key(other));
        get_or_stale(engine, self.hash, is_key, |value, is_stale, claimed| {
            let source = if is_stale {
                Source::Stale
            } else {
                Source::Found
            };
            let hold = |(claimed, named)| Holder::new(self.cache, claimed, self.options, named);
            (value, source, claimed.map(hold))
        })
    }
}

fn finish_refresh<K: Eq, V, S, A: Authority, E>(
    mut holder: Holder<K, V, S, A>,
    loaded: Loaded<V, E>,
) {
    match loaded {
        Ok((value, options)) => _ = holder.complete(value, options, None),
        Err(_) => holder.fail_refresh(),
    }
}
