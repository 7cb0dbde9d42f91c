//! The flights of pending nodes that have waiters, by the node's address.
//!
//! Most loads have no waiter, so the node has no room for a flight. A waiter enters one here while
//! it protects the node, and then checks that the node is still pending. The loader looks here only
//! if another thread has compared its key, and does so before the address can be reused.

use super::flight::{Completer, Flight};
use crate::raw::{
    Attributes, Guard, Map, MapTypes, OnceBox, Position, ReclaimConfig, Resized, hash_address,
};
use crate::sync::{CHECKING, Gauge, Relaxed};
use std::marker::PhantomData;
use std::sync::{Arc, Weak};

struct Flights<V>(PhantomData<V>);

impl<V> MapTypes for Flights<V> {
    type Key = usize;
    type Value = Weak<Flight<V>>;
    type Attachment = ();
    type ThreadStats = ();
    type ThreadState = ();
}

type Change<'c, V> = dyn for<'g> FnMut(&'g Guard<'g>, Position<'g>, Weak<Flight<V>>) -> bool + 'c;

struct Table<V> {
    map: Map<Flights<V>>,
    /// `Relaxed`: it only sizes the table.
    len: Gauge,
}

impl<V> Table<V> {
    fn new() -> Self {
        const ALLOWANCE: u64 = 1 << 12;
        let map = Map::new(ReclaimConfig {
            batch: if CHECKING { 2 } else { 16 },
            fences_readers: false,
        });
        map.table().allowance().set(ALLOWANCE, u64::MAX);
        Self {
            map,
            len: Gauge::default(),
        }
    }

    /// Runs `change` at the position of `address`, with the flight there. It returns `None` to run again.
    fn update<R>(
        &self,
        address: usize,
        change: impl for<'g> Fn(&'g Guard<'g>, Position<'g>, Weak<Flight<V>>) -> Option<R>,
    ) -> R {
        let mut result = None;
        self.update_until(address, &mut |guard, position, flight| {
            result = change(guard, position, flight);
            result.is_some()
        });
        result.expect("the last run gave one")
    }

    /// Takes a `dyn`, so that the search is compiled once for all callers.
    fn update_until(&self, address: usize, is_done: &mut Change<'_, V>) {
        let mut guard = self.map.enter();
        loop {
            let position = self
                .map
                .locate(&guard, hash_address(address), |&other| other == address);
            let flight = self
                .map
                .item(&position)
                .and_then(|item| item.value().cloned());
            if is_done(&guard, position, flight.unwrap_or_default()) {
                break;
            }
        }
        let len = (self.len.load(Relaxed) as i64).max(0) as u64;
        Resized::step_if_wanted(&guard, len);
        guard.collect();
    }

    /// `None` if another thread has changed the position.
    fn remove(&self, position: &Position<'_>) -> Option<()> {
        if position.entry().is_some() {
            position.remove()?.retire();
            self.len.fetch_sub(1, Relaxed);
        }
        Some(())
    }
}

/// Allocated with the first waiter.
pub(crate) struct Waiters<V>(OnceBox<Table<V>>);

impl<V> Default for Waiters<V> {
    fn default() -> Self {
        Self(OnceBox::default())
    }
}

impl<V> Waiters<V> {
    /// The flight of the node at `address`, unless it is no longer pending.
    #[cold]
    pub(super) fn join(
        &self,
        address: usize,
        is_still_pending: impl FnOnce() -> bool,
    ) -> Option<Arc<Flight<V>>> {
        let table = self.0.get_or_init(Table::new);
        let flight = table.update(address, |guard, mut position, flight| {
            flight.upgrade().or_else(|| {
                let flight = Flight::new();
                let node = (table.map).new_node(
                    guard,
                    hash_address(address),
                    address,
                    Arc::downgrade(&flight),
                    &Attributes::NONE,
                );
                match position.put(node).ok()?.unlinked {
                    Some(unheld) => unheld.retire(),
                    None => _ = table.len.fetch_add(1, Relaxed),
                }
                Some(flight)
            })
        });
        // Pairs with the fence in `take`.
        crate::sync::fence(crate::sync::SeqCst);
        if is_still_pending() {
            return Some(flight);
        }
        // The loader may have looked already, so the last who comes too late cleans up.
        drop(flight);
        table.update(address, |_, position, flight| {
            if flight.strong_count() > 0 {
                Some(())
            } else {
                table.remove(&position)
            }
        });
        None
    }

    /// For the loader, once its node is no longer pending.
    #[cold]
    pub(super) fn take(&self, address: usize) -> Option<Completer<V>> {
        // Either this sees the table of a waiter, or that sees that the node is no longer pending.
        crate::sync::fence(crate::sync::SeqCst);
        let table = self.0.get()?;
        let flight = table.update(address, |_, position, flight| {
            table.remove(&position).map(|()| flight)
        });
        flight.upgrade().map(Completer)
    }
}
