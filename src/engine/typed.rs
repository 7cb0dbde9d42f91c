//! One cache with its types: its map, the user's functions, and the calls that run those.

use super::alarms::queue::with_type;
use super::context::Context;
use super::load::claim::{Entries, Item};
use super::load::key_locks::KeyLocks;
use super::load::waiters::Waiters;
use super::parts::{Parts, Writable};
use super::txn::WriteTxn;
use crate::raw::{Entry, Guard, Map, OwnedGuard, run_user_code};
use crate::types::{Alarm, Authority, NoAuthority, RemovalCause};
use std::any::TypeId;
use std::time::Duration;

/// A user's function of a key and its value.
pub(crate) type EntryFn<K, V, R> = Box<dyn Fn(&K, &V) -> R + Send + Sync>;
pub(crate) type Listener<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;
pub(crate) type AlarmFn<A> = Box<dyn Fn(&Alarm<A>) + Send + Sync>;

pub(crate) struct Engine<K, V, A> {
    pub(crate) map: Map<Entries<K, V>>,
    pub(crate) parts: Parts,
    pub(crate) waiters: Waiters<V>,
    pub(crate) key_locks: KeyLocks<K>,
    pub(crate) weigher: Option<EntryFn<K, V, u32>>,
    /// What the cache adds to each weight, if the limit is in bytes.
    pub(crate) entry_overhead: u32,
    pub(crate) expire_after: Option<EntryFn<K, V, Option<Duration>>>,
    pub(crate) authority_of: Option<EntryFn<K, V, A>>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) on_alarm: Option<AlarmFn<A>>,
    /// Whether nothing but `time_to_live` has a say in an entry's attributes, and the policy lets
    /// entries be linked without a transaction.
    pub(crate) has_uniform_entries: bool,
    /// False if entries need more than a deadline, or with authorities that [`Self::has_authorities`] overlooks.
    pub(crate) allows_fast_path: bool,
}

impl<K, V, A> Engine<K, V, A> {
    #[inline]
    pub(crate) fn now(&self) -> i64 {
        self.parts.shared.clock.now()
    }

    /// The weigher's answer, or 1 without one. It leaves out `entry_overhead`.
    #[inline(always)]
    pub(crate) fn weigh(&self, key: &K, value: &V) -> u32 {
        (self.weigher.as_ref()).map_or(1, |weigher| weigher(key, value))
    }

    #[inline(always)]
    pub(crate) fn note_read(&self, entry: Entry<'_>) {
        (self.parts.policy).on_read(entry, self.map.table(), &self.parts.shared.capacity);
    }

    #[inline(always)]
    pub(crate) fn context<'g>(&'g self, guard: &'g Guard<'g>) -> Context<'g> {
        Context {
            shared: &self.parts.shared,
            guard: self.map.typed(guard),
        }
    }
}

impl<K, V, A: Authority> Engine<K, V, A> {
    /// The authority that `item` is charged to, unless it is the one that the cache's function gives.
    pub(crate) fn named_authority(&self, item: Item<'_, K, V>) -> Option<A> {
        let (table, authority_of) = (self.parts.quotas.as_ref()?, self.authority_of.as_ref()?);
        let authority = table.authority::<A>(item.entry().owner()?.account)?;
        (authority != authority_of(item.key(), item.value()?)).then_some(authority)
    }

    /// The hash of the authority that is `named`, or else of the one that the cache's function gives.
    #[cold]
    pub(crate) fn authority_hash(&self, key: &K, value: &V, named: Option<&A>) -> Option<u32> {
        let (table, authority_of) = (self.parts.quotas.as_ref()?, self.authority_of.as_ref()?);
        Some(named.map_or_else(
            || table.hash(&authority_of(key, value)),
            |named| table.hash(named),
        ))
    }
}

/// Does the deferred work of a write that user code ended with a panic.
struct AfterPanic<'e, K, V, A: Authority>(&'e Engine<K, V, A>);

impl<K, V, A: Authority> Drop for AfterPanic<'_, K, V, A> {
    #[cold]
    fn drop(&mut self) {
        self.0.finish(self.0.map.enter());
    }
}

impl<K, V, A: Authority> Engine<K, V, A> {
    /// The first test leaves the code for authorities out of most caches that have none.
    #[inline(always)]
    pub(crate) fn has_authorities(&self) -> bool {
        TypeId::of::<A>() != TypeId::of::<NoAuthority>() && self.authority_of.is_some()
    }

    /// Runs one write, and then what it has deferred.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn write<R>(&self, change: impl FnOnce(&WriteTxn<'_>) -> R) -> R {
        let guard = self.map.enter();
        let result = self.transact(&guard, change);
        self.finish(guard);
        result
    }

    /// Runs `change` in a transaction. The caller must [`Self::finish`] the guard.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn transact<R>(
        &self,
        guard: &Guard<'_>,
        change: impl FnOnce(&WriteTxn<'_>) -> R,
    ) -> R {
        self.finish_on_panic(|| self.parts.transact(self.context(guard), &self.map, change))
    }

    /// Runs `work`, and if it panics, the deferred work of the write that it is part of.
    #[inline(always)]
    pub(crate) fn finish_on_panic<R>(&self, work: impl FnOnce() -> R) -> R {
        let after_panic = AfterPanic(self);
        let result = work();
        std::mem::forget(after_panic);
        result
    }

    /// Ends a write: runs the listener, destructors and the alarm callback, and tells upkeep.
    #[inline(always)]
    pub(crate) fn finish(&self, guard: OwnedGuard<'_>) {
        self.finish_quietly(guard);
        if let Some(notifier) = &self.parts.notifier {
            notifier.notify();
        }
    }

    #[inline(always)]
    fn finish_quietly(&self, guard: OwnedGuard<'_>) {
        if guard.has_deferred_work() {
            self.do_deferred_work(guard);
        }
    }

    #[inline(never)]
    fn do_deferred_work(&self, mut guard: OwnedGuard<'_>) {
        let (parts, guard) = (&self.parts, &mut guard);
        if parts.shared.capacity.bound().is_none() {
            parts.backlog.update_allowance(&parts.shared, guard.table());
        }
        if let Some(listener) = &self.listener {
            self.map.report_removals(guard, listener);
        }
        if guard.collect() {
            parts.after_pass(self.context(guard));
        }
        let alarms = &self.context(guard).thread().alarms;
        if !alarms.is_empty() {
            alarms.deliver_all(&|alarm| {
                run_user_code("logging an alarm", || {
                    parts.log.write(&alarm, parts.name.as_deref(), self.now())
                });
                run_user_code("the alarm callback", move || {
                    self.on_alarm
                        .iter()
                        .for_each(|callback| callback(&with_type(&alarm)))
                });
            });
        }
    }

    /// The cache for upkeep's own writes, which must not ask for another round of upkeep.
    pub(crate) fn for_upkeep(&self) -> impl Writable {
        Erased {
            engine: self,
            notifies: false,
        }
    }

    pub(crate) fn erased(&self) -> impl Writable {
        Erased {
            engine: self,
            notifies: true,
        }
    }
}

struct Erased<'e, K, V, A> {
    engine: &'e Engine<K, V, A>,
    notifies: bool,
}

impl<K, V, A: Authority> Writable for Erased<'_, K, V, A> {
    fn parts(&self) -> &Parts {
        &self.engine.parts
    }

    fn write_erased(&self, change: &mut dyn FnMut(&WriteTxn<'_>) -> bool) -> bool {
        let guard = self.engine.map.enter();
        let result = self.engine.transact(&guard, change);
        self.engine.finish_quietly(guard);
        if let Some(notifier) = self
            .engine
            .parts
            .notifier
            .as_ref()
            .filter(|_| self.notifies)
        {
            notifier.notify();
        }
        result
    }

    fn collect_all(&self) {
        let (parts, mut guard) = (self.parts(), self.engine.map.enter());
        parts.backlog.update_allowance(&parts.shared, guard.table());
        guard.collect_all();
        parts.review_backlog(self.engine.context(&guard));
        self.engine.finish_quietly(guard);
    }
}
