//! A thread's stay in a map: entering at the current epoch, retiring nodes, and leaving.

use super::local::{Local, Writer};
use super::reclaimer::Reclaimer;
use super::retired::Retired;
use crate::raw::alloc::Magazines;
use crate::raw::table::node::Header;
use crate::sync::{CHECKING, Relaxed, Release};
use std::ptr::NonNull;

/// Makes a thread check, when it stops using nodes, whether any were left with it to free.
#[derive(Clone, Copy)]
pub(crate) struct Visit<'m> {
    pub(crate) reclaimer: &'m Reclaimer,
    pub(crate) local: &'m Local,
    /// The thread's epoch as the visit began.
    pub(crate) epoch: u64,
}

impl<'m> Visit<'m> {
    /// `local` is the calling thread's record in `reclaimer`.
    #[inline(always)]
    pub(crate) fn new(reclaimer: &'m Reclaimer, local: &'m Local) -> Self {
        let epoch = local.epoch.expected();
        Self {
            reclaimer,
            local,
            epoch,
        }
    }

    /// For after the visit's hazard pointers have been cleared. A node is handed off only in a
    /// later epoch than the one in which it was named.
    #[inline(always)]
    pub(crate) fn end(self) {
        if !self.reclaimer.epoch.is_surely_current(self.epoch) {
            crate::hint::cold_path();
            super::collect::catch_up(self.reclaimer, self.local, self.epoch);
        }
    }
}

/// A write under way. It may use the thread's magazines and limbo, and the map's arrays.
#[derive(Clone, Copy)]
pub(crate) struct Call<'m> {
    pub(crate) reclaimer: &'m Reclaimer,
    pub(crate) writer: &'m Writer,
}

impl<'m> Call<'m> {
    /// Returns the call, and the epoch of its [`Visit`]. `local` is the calling thread's record in
    /// `reclaimer`. The caller must [`Self::leave`].
    pub(crate) fn enter(reclaimer: &'m Reclaimer, local: &'m Local) -> (Self, u64) {
        let writer = reclaimer.writer(local);
        let call = Self { reclaimer, writer };
        loop {
            call.count();
            if reclaimer.epoch.is_current(local.epoch.expected()) {
                return (call, local.epoch.expected());
            }
            // Outside the call, so that other threads need not look at this one's hazard pointers.
            call.leave();
            reclaimer.acknowledge(local);
        }
    }

    /// [`Self::enter`], if that takes no call.
    #[inline(always)]
    pub(crate) fn try_enter(reclaimer: &'m Reclaimer) -> Option<(Self, u64)> {
        let Some(writer) = reclaimer
            .direct_local()
            .and_then(|local| local.writer.get())
        else {
            crate::hint::cold_path();
            return None;
        };
        let (call, epoch) = (Self { reclaimer, writer }, writer.expected_epoch.get());
        call.count();
        if !reclaimer.epoch.is_surely_current(epoch) {
            crate::hint::cold_path();
            call.leave();
            return None;
        }
        Some((call, epoch))
    }

    /// `Relaxed`: the check of the epoch that follows orders the store.
    #[inline(always)]
    fn count(self) {
        let calls = &self.writer.calls;
        calls.store(calls.load(Relaxed) + 1, Relaxed);
    }

    /// Ends the call, but not its visit.
    #[inline(always)]
    pub(crate) fn leave(self) {
        let calls = &self.writer.calls;
        calls.store(calls.load(Relaxed) - 1, Release);
    }

    #[inline(always)]
    pub(super) fn magazines(self) -> &'m Magazines {
        // SAFETY: other threads take a thread's magazines only while it is in no call.
        let magazines = unsafe { self.writer.magazines.load(Relaxed).as_ref() };
        magazines.unwrap_or_else(|| Self::new_magazines(self.reclaimer, self.writer))
    }

    #[cold]
    fn new_magazines<'w>(reclaimer: &Reclaimer, writer: &'w Writer) -> &'w Magazines {
        let magazines = Magazines::new(4 * reclaimer.batch, reclaimer.node_type.layout.size());
        let magazines = Box::into_raw(Box::new(magazines));
        writer.magazines.store(magazines, Relaxed);
        // SAFETY: as in `magazines`.
        unsafe { &*magazines }
    }

    /// Memory for a node with this many extra words.
    #[inline(always)]
    pub(crate) fn allocate(self, words: usize) -> NonNull<Header> {
        #[cfg(rainbarrel_check)]
        self.writer.live_nodes.add(1);
        self.magazines().take(&self.reclaimer.depot, words).cast()
    }

    /// # Safety
    /// The node is this map's, holds nothing that needs a drop, and is out of all threads' reach.
    #[inline(always)]
    pub(crate) unsafe fn deallocate(self, node: NonNull<Header>) {
        #[cfg(rainbarrel_check)]
        self.writer.live_nodes.add(u64::MAX);
        let depot = &self.reclaimer.depot;
        // SAFETY: the caller's promise.
        unsafe { self.magazines().give(depot, node.cast(), Header::end(node)) };
    }

    /// # Safety
    /// As for [`Self::deallocate`], and each node has this many extra words.
    #[inline(always)]
    pub(super) unsafe fn deallocate_all(self, nodes: &[NonNull<Header>], words: usize) {
        if CHECKING {
            // SAFETY: the caller's promise.
            return (nodes.iter()).for_each(|&node| unsafe { self.deallocate(node) });
        }
        let (magazines, nodes) = (self.magazines(), nodes.iter().map(|node| node.cast()));
        // SAFETY: the caller's promise.
        unsafe { magazines.give_all_if(&self.reclaimer.depot, nodes, words, || true) };
    }

    /// # Safety
    /// The node is this map's, unlinked, and retired only here.
    #[inline(always)]
    pub(crate) unsafe fn retire(self, node: NonNull<Header>) {
        // SAFETY: the caller's promise.
        unsafe { self.retire_with_flags(node, Header::of(node).flags) };
    }

    /// # Safety
    /// As for [`Self::retire`], and these are the node's `flags`.
    #[inline(always)]
    pub(crate) unsafe fn retire_with_flags(self, node: NonNull<Header>, flags: u8) {
        // SAFETY: nobody can free the node before it is in the limbo.
        self.push(unsafe { Retired::new(node, flags) });
    }

    /// [`Self::retire`] for a node that never got a value. Its key may weigh anything, so it is
    /// dropped as the call ends.
    ///
    /// # Safety
    /// The same.
    pub(crate) unsafe fn retire_pending(self, node: NonNull<Header>) {
        self.push(Retired::pending(node));
        if self.reclaimer.node_type.needs_drop {
            self.writer.schedule.is_urgent.set(true);
            self.writer.request_pass();
        }
    }

    /// [`Self::retire`] for a node whose contents have been dropped.
    ///
    /// # Safety
    /// The same.
    pub(crate) unsafe fn retire_emptied(self, node: NonNull<Header>) {
        self.push(Retired {
            weight: 1,
            ..Retired::pending(node).emptied()
        });
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn push(self, retired: Retired) {
        let Writer {
            limbo, schedule, ..
        } = self.writer;
        let (tail, weight) = (
            limbo.tail(),
            limbo.retired_weight.add(retired.weight.into()),
        );
        if tail >= schedule.due_position.get() || weight >= schedule.due_weight.get() {
            crate::hint::cold_path();
            self.writer.has_deferred_work.set(true);
            if tail >= schedule.full_position.get() {
                return Self::retire_if_room(self.writer, retired);
            }
        }
        // SAFETY: this thread owns the limbo, and the due position is never past the full one.
        unsafe { limbo.push(tail, retired) };
    }

    #[cold]
    #[inline(never)]
    fn retire_if_room(writer: &Writer, retired: Retired) {
        let Writer {
            limbo, schedule, ..
        } = writer;
        schedule.full_position.set(limbo.head() + limbo.capacity());
        if limbo.tail() < schedule.full_position.get() {
            // SAFETY: this thread owns the limbo, which has room.
            return unsafe { limbo.push(limbo.tail(), retired) };
        }
        schedule.overflow.borrow_mut().push(retired);
        writer.overflow_len.add(1);
        writer.request_pass();
    }

    /// Frees `object` after all calls that are running now.
    ///
    /// # Safety
    /// It came from a `Box`, is passed here once, and no call that begins from now on can reach it.
    pub(crate) unsafe fn defer(self, object: *mut (dyn Send + 'static)) {
        let reclaimer = self.reclaimer;
        // Orders the store that put the object out of reach before the choice of its epoch.
        crate::sync::fence(crate::sync::SeqCst);
        // SAFETY: the caller's promise.
        unsafe { reclaimer.deferred.push(reclaimer.epoch.next(), object) };
        self.writer.request_pass();
    }
}
