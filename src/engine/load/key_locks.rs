//! A queue for each key that has a compute which runs once. Its first caller runs, and the others wait.
//!
//! The claim on the key cannot serve as this lock, since any write ends it.

use crate::raw::{
    Attributes, Map, MapTypes, OnceBox, OwnedGuard, Position, ReclaimConfig, Resized, Scope,
    run_user_code,
};
use crate::sync::{CHECKING, Gauge, Relaxed};
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Waker};

/// Callers by their order of arrival. No user code runs under the mutex.
#[derive(Default)]
struct Queue(Mutex<BTreeMap<u64, Option<Waker>>>);

impl Queue {
    fn callers(&self) -> MutexGuard<'_, BTreeMap<u64, Option<Waker>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn join(&self) -> u64 {
        let mut callers = self.callers();
        let number = callers.last_key_value().map_or(0, |(last, _)| last + 1);
        callers.insert(number, None);
        number
    }

    /// If the caller is not first, it is woken when it is.
    fn is_first(&self, number: u64, waker: &Waker) -> bool {
        let mut waker = Some(waker.clone());
        let mut callers = self.callers();
        let is_first = callers.keys().next() == Some(&number);
        if !is_first {
            waker = callers.insert(number, waker).flatten();
        }
        drop(callers);
        drop(waker);
        is_first
    }

    fn leave(&self, number: u64) {
        let mut callers = self.callers();
        let own = callers.remove(&number);
        let next = callers.range_mut(..).next().filter(|next| *next.0 > number);
        let next = next.and_then(|(_, waker)| waker.take());
        drop(callers);
        run_user_code("a waker", || {
            next.into_iter().for_each(Waker::wake);
            drop(own);
        });
    }
}

struct Queues<K>(PhantomData<K>);

impl<K> MapTypes for Queues<K> {
    type Key = K;
    type Value = Weak<Queue>;
    type Attachment = ();
    type ThreadStats = ();
    type ThreadState = ();
}

struct Table<K> {
    map: Map<Queues<K>>,
    /// `Relaxed`: it only sizes the table.
    len: Gauge,
}

impl<K> Table<K> {
    fn new() -> Self {
        let map = Map::new(ReclaimConfig {
            batch: if CHECKING { 2 } else { 8 },
            fences_readers: true,
        });
        // Keys may be large, and the cache's limit does not count these.
        map.table().allowance().set(0, 0);
        Self {
            map,
            len: Gauge::default(),
        }
    }

    fn tidy(&self, mut guard: OwnedGuard<'_>) {
        let len = (self.len.load(Relaxed) as i64).max(0) as u64;
        Resized::step_if_wanted(&guard, len);
        guard.collect();
    }

    fn queue_of(&self, hash: u32, key: &K) -> Arc<Queue>
    where
        K: Eq + Clone,
    {
        let guard = self.map.enter();
        let queue = loop {
            let mut position = self.map.locate(&guard, hash, |other| other == key);
            let item = self.map.item(&position);
            if let Some(queue) = item.and_then(|item| item.value()?.upgrade()) {
                break queue;
            }
            let queue = Arc::default();
            let value = Arc::downgrade(&queue);
            let node = (self.map).new_node(&guard, hash, key.clone(), value, &Attributes::NONE);
            if let Ok(put) = position.put(node) {
                match put.unlinked {
                    Some(unused) => unused.retire(),
                    None => _ = self.len.fetch_add(1, Relaxed),
                }
                break queue;
            }
        };
        self.tidy(guard);
        queue
    }

    fn remove_unused(&self, hash: u32) {
        let guard = self.map.enter();
        let is_unused = |queue: &Weak<Queue>| queue.strong_count() == 0;
        while let Some(found) =
            (self.map).find(&guard, hash, |item| item.value().is_some_and(is_unused))
        {
            if let Some(unused) = Position::of(&guard, found.entry()).remove() {
                unused.retire();
                self.len.fetch_sub(1, Relaxed);
            }
        }
        self.tidy(guard);
    }
}

/// Allocated with the first compute that runs once.
pub(crate) struct KeyLocks<K>(OnceBox<Table<K>>);

impl<K> Default for KeyLocks<K> {
    fn default() -> Self {
        Self(OnceBox::default())
    }
}

impl<K: Eq + Clone> KeyLocks<K> {
    pub(crate) fn join(&self, hash: u32, key: &K) -> Place<'_, K> {
        let table = self.0.get_or_init(Table::new);
        let queue = table.queue_of(hash, key);
        Place {
            table,
            hash,
            number: queue.join(),
            queue: Some(queue),
        }
    }
}

/// A caller's place in its key's queue, until it is dropped.
pub(crate) struct Place<'t, K> {
    table: &'t Table<K>,
    hash: u32,
    number: u64,
    /// Taken by `drop`.
    queue: Option<Arc<Queue>>,
}

impl<K> Place<'_, K> {
    /// The word of the [`Scope`] in which the first caller runs.
    pub(crate) fn scope_word(&self) -> usize {
        (self.queue.as_ref()).map_or(0, |queue| Arc::as_ptr(queue).addr())
    }

    pub(crate) fn poll_first(&self, context: &mut Context<'_>) -> Poll<()> {
        if (self.queue.iter()).all(|queue| queue.is_first(self.number, context.waker())) {
            return Poll::Ready(());
        }
        assert!(
            !Scope::is_inside(self.scope_word()),
            "a compute asked the cache to compute its own key, and would wait for itself"
        );
        Poll::Pending
    }
}

impl<K> Drop for Place<'_, K> {
    fn drop(&mut self) {
        let queue = self.queue.take().inspect(|queue| queue.leave(self.number));
        if queue.and_then(Arc::into_inner).is_some() {
            self.table.remove_unused(self.hash);
        }
    }
}
