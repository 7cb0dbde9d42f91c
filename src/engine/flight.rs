//! A load under way: its claim on a key, and the callers who wait for it.
//!
//! The claim is part of the key's entry, so any write to the key ends it in the same swap, and
//! the load's result is then not stored. A key with no value gets a placeholder to carry it.

use super::{Authority, Entry, Freshness, Position, Unlinked, WriteTxn};
use crate::raw::{OnceBox, Stack, Takeable, catch_and_log, thread_token};
use crate::sync::{AtomicU64, AtomicWaker, Relaxed, SeqCst, fence};
use crate::types::RemovalCause;
use std::any::Any;
use std::sync::Arc;
use std::task::Poll;

/// At least this many waiters give up between two clean-ups of their list.
const QUITS_PER_PRUNING: u64 = 64;

/// How a load ended.
pub(crate) enum LoadResult<V> {
    Value(V),
    Error(Arc<dyn Any + Send + Sync>),
    /// A refresh failed, and the next should not start before this time.
    RetryAt(i64),
    Abandoned,
}

pub(crate) struct Flight<K, V> {
    /// A refresh is in a caller's hands for as long as it likes, so nobody waits for one.
    is_refresh: bool,
    /// For a placeholder, should the value that carries the claim be evicted or reaped.
    spare_key: Option<Takeable<K>>,
    landing: OnceBox<LoadResult<V>>,
    waiters: Stack<Arc<AtomicWaker>>,
    /// `Relaxed`: it only spaces out the work.
    quits_until_pruning: AtomicU64,
    /// The thread that is inside the loader. `Relaxed`: only that thread can find itself here.
    running_on: AtomicU64,
    /// Likewise the thread whose call makes the claim, until that call's chores are done.
    claiming_on: AtomicU64,
}

/// Marks a loader as running, until it returns, yields or panics.
struct Running<'f>(&'f AtomicU64);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.store(0, Relaxed);
    }
}

/// Lets go of the waiter's task when it stops waiting.
struct Waiter<'f, K, V>(Arc<AtomicWaker>, &'f Flight<K, V>);

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        self.0.take();
        if self.1.landing().is_none() && self.1.quits_until_pruning.fetch_sub(1, Relaxed) == 1 {
            self.1.forget_quitters();
        }
    }
}

impl<K, V> Flight<K, V> {
    pub(crate) fn new(is_refresh: bool, spare_key: Option<K>) -> Arc<Self> {
        Arc::new(Self {
            is_refresh,
            spare_key: spare_key.map(Takeable::new),
            landing: OnceBox::default(),
            waiters: Stack::default(),
            quits_until_pruning: AtomicU64::new(QUITS_PER_PRUNING),
            running_on: AtomicU64::new(0),
            claiming_on: AtomicU64::new(thread_token().unwrap_or(0)),
        })
    }

    /// Whether a caller should wait for this flight. A listener that runs between the claim and
    /// the loader, on their thread, would wait for ever.
    pub(crate) fn is_worth_waiting_for(&self) -> bool {
        !self.is_refresh
            && self.landing().is_none()
            && thread_token() != Some(self.claiming_on.load(Relaxed))
    }

    pub(crate) fn end_claiming(&self) {
        self.claiming_on.store(0, Relaxed);
    }

    pub(crate) fn holds<A>(this: &Arc<Self>, entry: Entry<'_, K, V, A>) -> bool {
        entry
            .attachment()
            .is_some_and(|attached| Arc::ptr_eq(&attached, this))
    }

    pub(crate) fn landing(&self) -> Option<&LoadResult<V>> {
        self.landing.get()
    }

    /// Ends the flight, unless it has ended, and wakes those who wait.
    pub(crate) fn land(&self, landing: LoadResult<V>) {
        self.landing.get_or_init(|| landing);
        self.wake_waiters();
    }

    /// Callers that time out, one after another, must not pile up behind a loader that hangs.
    #[cold]
    fn forget_quitters(&self) {
        let mut waiting = 0;
        for waiter in self.waiters.take_all().into_iter().rev() {
            if Arc::strong_count(&waiter) > 1 {
                self.waiters.push(waiter);
                waiting += 1;
            }
        }
        self.quits_until_pruning
            .store(QUITS_PER_PRUNING.max(waiting), Relaxed);
        if self.landing().is_some() {
            self.wake_waiters();
        }
    }

    fn wake_waiters(&self) {
        // A waiter that joins after this sees the landing: the stack orders the two.
        for waiter in self.waiters.take_all().into_iter().rev() {
            catch_and_log("a waker", || waiter.wake());
        }
    }

    pub(crate) fn run<R>(&self, loader: impl FnOnce() -> R) -> R {
        self.running_on.store(thread_token().unwrap_or(0), Relaxed);
        let _running = Running(&self.running_on);
        loader()
    }

    pub(crate) async fn wait(&self) -> &LoadResult<V> {
        let waiter = Waiter(Arc::default(), self);
        self.waiters.push(Arc::clone(&waiter.0));
        std::future::poll_fn(|context| {
            assert!(
                thread_token() != Some(self.running_on.load(Relaxed)) || self.landing().is_some(),
                "a loader asked the cache for the key that it is loading, and would wait for itself"
            );
            waiter.0.register(context.waker());
            self.landing().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

impl<'g, K, V, A: Authority> WriteTxn<'g, K, V, A> {
    /// Claims make garbage too, so none is made while the backlog is at its bound.
    pub(crate) fn may_claim(&self) -> bool {
        !self.backlog_is_stuck()
    }

    /// Gives `flight` the claim on the key at `position`. Returns false if the position is out of date.
    pub(crate) fn claim(
        &self,
        position: Position<'g, K, V, A>,
        hash: u32,
        key: K,
        flight: &Arc<Flight<K, V>>,
    ) -> bool {
        let servable = |&entry: &Entry<'g, K, V, A>| {
            self.engine.lifetimes.freshness(entry, || self.now(), false) != Freshness::Gone
        };
        let kept = position.entry().filter(servable);
        let draft = match kept {
            Some(entry) => {
                self.guard
                    .redraft(entry, key, &entry.attributes(), Some(Arc::clone(flight)))
            }
            None => self.guard.draft_vacant(hash, key, Arc::clone(flight)),
        };
        let Ok(put) = position.put(draft) else {
            return false;
        };
        if let Some(old) = put.old {
            self.discard(old, RemovalCause::Expired);
        } else if put.new.deadline().is_some() {
            self.index(put.new, kept);
        }
        self.grow_if_needed(self.engine.claims.load(Relaxed));
        true
    }

    /// Takes `entry` out of the map for eviction or expiry, unless another thread did. Neither ends
    /// a load that the entry carries: that gets a placeholder in the same swap.
    #[inline]
    pub(super) fn take_out(&self, entry: Entry<'g, K, V, A>) -> Option<Unlinked<'g, K, V, A>> {
        match entry.attachment() {
            Some(flight) => self.leave_placeholder(entry, &flight),
            None => self.guard.remove(entry),
        }
    }

    #[cold]
    fn leave_placeholder(
        &self,
        entry: Entry<'g, K, V, A>,
        flight: &Arc<Flight<K, V>>,
    ) -> Option<Unlinked<'g, K, V, A>> {
        let spare_key = flight
            .spare_key
            .as_ref()
            .filter(|_| flight.landing().is_none());
        let Some(key) = spare_key.and_then(Takeable::take) else {
            return self.guard.remove(entry);
        };
        let position = self.guard.locate(entry.hash(), |other| other == entry);
        let draft = self
            .guard
            .draft_vacant(entry.hash(), key, Arc::clone(flight));
        let put = position.entry().and_then(|_| position.put(draft).ok())?;
        // A flight that has just failed may have looked for its placeholder too early. This fence
        // pairs with the one in `unclaim`.
        fence(SeqCst);
        if flight.landing().is_some() {
            self.unclaim(entry.hash(), flight);
        }
        put.old
    }

    /// Removes the placeholder of a flight that will store nothing, if it is still there.
    pub(crate) fn unclaim(&self, hash: u32, flight: &Arc<Flight<K, V>>) {
        // Orders the landing before the search, for `leave_placeholder`.
        fence(SeqCst);
        let position = self.guard.locate(hash, |entry| {
            entry.is_placeholder() && Flight::holds(flight, entry)
        });
        if let Some(placeholder) = position.remove() {
            placeholder.retire();
        }
    }
}
