//! Each thread's own record in a map, found by its thread id.

use crate::raw::MapTypes;
use crate::raw::alloc::depot::Depot;
use crate::raw::alloc::pool::Pool;
use crate::raw::reclaim::epoch::LocalEpoch;
use crate::raw::reclaim::limbo::Bin;
use crate::raw::reclaim::retired::Retired;
use crate::raw::reclaim::thread_id::ThreadId;
use crate::raw::table::node::Node;
use crate::raw::util::memory::{free_array, install_array};
use crate::sync::{Acquire, AtomicPtr, CHECKING, Hint, Relaxed, SeqCst};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ptr::NonNull;
use std::sync::Arc;

/// The first threads' seats are found in one step. Page `n` holds the next `DIRECT << n`.
const DIRECT: usize = if CHECKING { 4 } else { 128 };
const PAGES: usize = 20;

/// The page and offset of a thread that is not among the first.
fn paged(id: ThreadId) -> (usize, usize) {
    let page = (id.number() / DIRECT).ilog2() as usize;
    (page, id.number() - (DIRECT << page))
}

type Removal<T> = (NonNull<Node<T>>, <T as MapTypes>::Cause);

/// Other threads touch only `presence`, `has_long_queue`, `shared`, `bin`'s atomics and `older`.
/// Aligned so that no two seats share a cache line.
#[repr(C, align(128))]
pub(in crate::raw) struct Seat<T: MapTypes> {
    pub(in crate::raw) presence: LocalEpoch,
    /// Set when the bin falls due or a node is set aside for the listener.
    pub(in crate::raw) has_chores: Cell<bool>,
    /// Kept beside `presence`, which threads that free read anyway.
    pub(in crate::raw) has_long_queue: Hint,
    pub(in crate::raw) shared: T::Shared,
    pub(in crate::raw) private: T::Private,
    pub(in crate::raw) pool: Pool<T>,
    pub(in crate::raw) bin: Bin<T>,
    /// Unlinked nodes that the listener has yet to see.
    pub(in crate::raw) unannounced: RefCell<VecDeque<Removal<T>>>,
    /// Set while the listener runs, so that calls it makes leave their nodes to the running loop.
    pub(in crate::raw) announcing: Cell<bool>,
    older: *mut Self,
}

pub(in crate::raw) struct Seats<T: MapTypes> {
    direct: [AtomicPtr<Seat<T>>; DIRECT],
    pages: [AtomicPtr<AtomicPtr<Seat<T>>>; PAGES],
    /// All seats, as a list that only grows. `SeqCst` pairs with the fence in `Epochs::horizon`.
    newest: AtomicPtr<Seat<T>>,
    pub(in crate::raw) depot: Arc<Depot<T>>,
}

impl<T: MapTypes> Seats<T> {
    pub(in crate::raw) fn new() -> Self {
        Self {
            direct: std::array::from_fn(|_| AtomicPtr::default()),
            pages: std::array::from_fn(|_| AtomicPtr::default()),
            newest: AtomicPtr::default(),
            depot: Arc::new(Depot::new()),
        }
    }

    #[inline(always)]
    pub(in crate::raw) fn get(&self, id: ThreadId) -> Option<&Seat<T>> {
        let slot = match self.direct.get(id.number()) {
            Some(slot) => slot,
            None => self.paged_slot(id)?,
        };
        // SAFETY: seats live as long as `self`. `Relaxed`: only holders of this id use the slot.
        unsafe { slot.load(Relaxed).as_ref() }
    }

    /// [`Self::get`] for the first threads only.
    #[inline(always)]
    pub(in crate::raw) fn get_direct(&self, id: ThreadId) -> Option<&Seat<T>> {
        // SAFETY: as in `get`.
        unsafe { self.direct.get(id.number())?.load(Relaxed).as_ref() }
    }

    #[cold]
    fn paged_slot(&self, id: ThreadId) -> Option<&AtomicPtr<Seat<T>>> {
        let (page, offset) = paged(id);
        // `Acquire` pairs with `install_array`.
        let page = NonNull::new(self.pages.get(page)?.load(Acquire))?;
        // SAFETY: the offset is within the page, which lives as long as `self`.
        Some(unsafe { page.add(offset).as_ref() })
    }

    /// Makes the seat for `id`, which the calling thread holds.
    #[cold]
    pub(in crate::raw) fn add(&self, id: ThreadId, batch: usize) -> &Seat<T> {
        let seat = Box::into_raw(Box::new(Seat {
            presence: LocalEpoch::new(),
            has_chores: Cell::new(false),
            has_long_queue: Hint::default(),
            shared: T::Shared::default(),
            private: T::Private::default(),
            pool: Pool::new(&self.depot, 2 * batch),
            bin: Bin::new(batch),
            unannounced: RefCell::default(),
            announcing: Cell::new(false),
            older: std::ptr::null_mut(),
        }));
        let mut newest = self.newest.load(SeqCst);
        loop {
            // SAFETY: the seat is not shared until the swap succeeds.
            unsafe { (*seat).older = newest };
            match self.newest.compare_exchange(newest, seat, SeqCst, SeqCst) {
                Ok(_) => break,
                Err(changed) => newest = changed,
            }
        }
        let slot = self.direct.get(id.number()).unwrap_or_else(|| {
            let (page, offset) = paged(id);
            // SAFETY: as in `paged_slot`.
            unsafe { &*install_array(&self.pages[page], DIRECT << page).add(offset) }
        });
        slot.store(seat, Relaxed);
        // SAFETY: seats live as long as `self`.
        unsafe { &*seat }
    }

    pub(in crate::raw) fn iter(&self) -> impl Iterator<Item = &Seat<T>> {
        // SAFETY: seats live as long as `self`, and `older` is fixed before one is shared.
        let follow = |seat: *mut Seat<T>| unsafe { seat.as_ref() };
        std::iter::successors(follow(self.newest.load(SeqCst)), move |seat| {
            follow(seat.older)
        })
    }
}

impl<T: MapTypes> Drop for Seats<T> {
    fn drop(&mut self) {
        // `Relaxed` throughout: nothing is shared any more.
        let mut next = self.newest.load(Relaxed);
        while !next.is_null() {
            // SAFETY: boxed by `add`, and in the list once.
            let seat = unsafe { Box::from_raw(next) };
            next = seat.older;
            let unannounced = seat.unannounced.take().into_iter();
            for retired in unannounced
                // SAFETY: a node in the queue has not been retired.
                .map(|(node, _)| unsafe { Retired::whole(node) })
                .chain(seat.bin.take_all())
            {
                // SAFETY: no guard is left, and each retired node is in one place.
                unsafe { retired.destroy(&seat.pool) };
            }
        }
        for (index, page) in self.pages.iter().enumerate() {
            // SAFETY: installed by `add` with this length.
            unsafe { free_array(page.load(Relaxed), DIRECT << index) };
        }
    }
}
