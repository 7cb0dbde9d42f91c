//! A thread's permission to read a map's nodes.

use crate::raw::reclaim::collect::Effort;
use crate::raw::reclaim::local::Seat;
use crate::raw::reclaim::retired::Retired;
use crate::raw::reclaim::thread_id::{self, ThreadIdGuard};
use crate::raw::table::entry::value_of;
use crate::raw::{Map, MapTypes, catch_and_log};
use std::mem::ManuallyDrop;

/// While a guard lasts, no node that it can reach is freed. It cannot leave its thread.
pub(crate) struct Guard<'m, T: MapTypes> {
    pub(in crate::raw) map: &'m Map<T>,
    pub(in crate::raw) seat: &'m Seat<T>,
    lease: Option<ThreadIdGuard>,
}

/// A thread's seat after its guard has ended: it holds nothing back, so user code may take long.
pub(crate) struct Outside<'m, T: MapTypes> {
    map: &'m Map<T>,
    seat: &'m Seat<T>,
    _lease: Option<ThreadIdGuard>,
}

impl<T: MapTypes> Map<T> {
    /// A guard that the caller drops before it returns.
    #[inline(always)]
    pub(crate) fn enter(&self) -> Guard<'_, T> {
        let (seat, lease) = match self.seats.get(thread_id::current()) {
            Some(seat) => (seat, None),
            None => self.first_seat(),
        };
        self.epochs.enter(&seat.presence);
        Guard {
            map: self,
            seat,
            lease,
        }
    }

    /// [`Self::enter`], if that takes no call.
    #[inline(always)]
    pub(crate) fn try_enter(&self) -> Option<Guard<'_, T>> {
        let seat = self.seats.get_direct(thread_id::current())?;
        self.epochs.try_enter(&seat.presence).then(|| Guard {
            map: self,
            seat,
            lease: None,
        })
    }

    /// What [`Outside::has_chores`] would say on this thread.
    #[inline]
    pub(crate) fn has_chores(&self) -> bool {
        let seat = self.seats.get(thread_id::current());
        seat.is_none_or(|seat| seat.has_chores.get())
    }

    /// A guard that may be handed to users, who can keep it until their thread ends.
    #[inline]
    pub(crate) fn enter_for_long(&self) -> Guard<'_, T> {
        let (seat, lease) = self.leased_seat();
        self.epochs.enter(&seat.presence);
        Guard {
            map: self,
            seat,
            lease,
        }
    }

    #[cold]
    #[inline(never)]
    fn first_seat(&self) -> (&Seat<T>, Option<ThreadIdGuard>) {
        self.leased_seat()
    }

    #[inline(always)]
    fn leased_seat(&self) -> (&Seat<T>, Option<ThreadIdGuard>) {
        let (lease, id) = ThreadIdGuard::take();
        let add = || self.seats.add(id, self.backlog.limits.batch);
        (self.seats.get(id).unwrap_or_else(add), Some(lease))
    }
}

impl<'m, T: MapTypes> Guard<'m, T> {
    #[inline]
    pub(crate) fn shared(&self) -> &T::Shared {
        &self.seat.shared
    }

    #[inline]
    pub(crate) fn private(&self) -> &T::Private {
        &self.seat.private
    }

    /// Lets go of every node seen so far, unless this thread has another guard open.
    pub(crate) fn refresh(&mut self) {
        self.seat.presence.leave();
        self.map.epochs.enter(&self.seat.presence);
    }

    /// Makes [`Outside::has_chores`] true, for work of the caller's own.
    #[inline]
    pub(crate) fn note_chores(&self) {
        self.seat.has_chores.set(true);
    }

    /// Frees all that no guard holds back, this one included. That runs destructors.
    pub(crate) fn collect_all(&self) {
        self.map.collect(self.seat, Effort::Thorough);
    }

    /// Makes the next [`Outside::collect`] try, however little this thread has retired.
    pub(crate) fn request_collection(&self) {
        self.seat.make_due();
    }

    #[inline]
    pub(crate) fn leave(self) -> Outside<'m, T> {
        let mut guard = ManuallyDrop::new(self);
        guard.seat.presence.leave();
        Outside {
            map: guard.map,
            seat: guard.seat,
            _lease: guard.lease.take(),
        }
    }
}

impl<T: MapTypes> Drop for Guard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.seat.presence.leave();
    }
}

impl<T: MapTypes> Outside<'_, T> {
    /// Whether [`Self::announce`] or [`Self::collect`] has work to do.
    #[inline]
    pub(crate) fn has_chores(&self) -> bool {
        self.seat.has_chores.get()
    }

    pub(crate) fn private(&self) -> &T::Private {
        &self.seat.private
    }

    /// Shows the listener each node that this thread set aside for it, and retires the node.
    pub(crate) fn announce(&self, listener: impl Fn(&T::Key, &T::Value, T::Cause)) {
        if self.seat.announcing.replace(true) {
            return;
        }
        let next = || self.seat.unannounced.borrow_mut().pop_front();
        while let Some((node, cause)) = next() {
            // SAFETY: the node has a value, and cannot be freed before we retire it.
            let (key, value) = unsafe { (&node.as_ref().key, value_of(node)) };
            catch_and_log("the eviction listener", || listener(key, value, cause));
            // SAFETY: `Unlinked::announce` passed its right to retire the node on to the queue.
            unsafe { self.map.retire(self.seat, Retired::whole(node)) };
            // The last round is left to the caller, who then learns that there was one.
            if !self.seat.unannounced.borrow().is_empty() {
                self.collect();
            }
        }
        // One large eviction must not leave a large queue behind.
        self.seat.unannounced.borrow_mut().shrink_to(64);
        self.seat.announcing.set(false);
    }

    /// Does this thread's share of freeing, if it has retired enough. Returns whether it had.
    #[inline]
    pub(crate) fn collect(&self) -> bool {
        let due = self.seat.bin.is_due();
        self.seat
            .has_chores
            .set(!self.seat.unannounced.borrow().is_empty());
        self.seat.drop_some_ripe();
        if due {
            let full = self.map.backlog_looks_full();
            self.map.collect(
                self.seat,
                if full {
                    Effort::Thorough
                } else {
                    Effort::Routine
                },
            );
        }
        due
    }

    /// Returns memory that the map has outgrown to the allocator.
    pub(crate) fn trim(&self) {
        self.seat.pool.trim();
    }

    /// Frees all that no guard holds back. Returns whether there was any.
    pub(crate) fn collect_all(&self) -> bool {
        self.map.collect(self.seat, Effort::Thorough)
    }
}
