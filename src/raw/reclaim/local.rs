//! One thread's record in one map. It passes to another thread only with the thread's id.

use super::epoch::LocalEpoch;
use super::handoff::Handoffs;
use super::hazard::{Hazards, Reach};
use super::lent::Lent;
use super::limbo::Limbo;
use super::retired::Retired;
use crate::raw::alloc::Magazines;
use crate::raw::table::node::Header;
use crate::raw::util::OnceBox;
use crate::sync::{Acquire, AtomicPtr, AtomicU64, AtomicUsize, LocalCounter, Relaxed, Release};
use crate::types::RemovalCause;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ptr::NonNull;

/// No epoch is either of these.
const READING: u64 = 0;
const OUTDATED: u64 = u64::MAX;

/// All that a thread needs to read. Aligned so that no two records share a cache line.
#[repr(C, align(128))]
pub(crate) struct Local {
    /// For reads. The first of the chain is for a direct read, and counts only during one.
    pub(crate) hazards: Hazards,
    /// [`READING`] during a direct read, and else an epoch that the thread has expected. So one
    /// comparison shows that such a read may begin. Stored with `Release`, like a hazard pointer.
    direct_epoch: AtomicU64,
    pub(crate) epoch: LocalEpoch,
    pub(crate) hits: LocalCounter,
    pub(crate) misses: LocalCounter,
    pub(super) handoffs: Handoffs,
    pub(crate) lent: OnceBox<Lent>,
    pub(crate) writer: OnceBox<Writer>,
    pub(super) id: usize,
}

impl Local {
    pub(super) fn new(id: usize) -> Self {
        Self {
            hazards: Hazards::default(),
            direct_epoch: AtomicU64::new(OUTDATED),
            epoch: LocalEpoch::new(),
            hits: LocalCounter::default(),
            misses: LocalCounter::default(),
            handoffs: Handoffs::default(),
            lent: OnceBox::default(),
            writer: OnceBox::default(),
            id,
        }
    }

    #[inline(always)]
    pub(crate) fn count_read(&self, is_hit: bool) {
        (if is_hit { &self.hits } else { &self.misses }).add(1);
    }

    /// For the owner. The read may go on if the result is the current epoch. In either case the
    /// caller must pass the result to [`Self::end_direct_read`].
    #[inline(always)]
    pub(crate) fn begin_direct_read(&self) -> u64 {
        let epoch = self.direct_epoch.load(Relaxed);
        self.direct_epoch.store(READING, Release);
        epoch
    }

    #[inline(always)]
    pub(crate) fn end_direct_read(&self, epoch: u64) {
        self.direct_epoch.store(epoch, Release);
    }

    /// For the owner, when it no longer knows the epoch in which the read began.
    pub(crate) fn abort_direct_read(&self) {
        self.end_direct_read(OUTDATED);
    }

    /// For the owner, when it has come to expect another epoch.
    pub(super) fn renew_direct_reads(&self) {
        if self.direct_epoch.load(Relaxed) != READING {
            self.end_direct_read(self.epoch.expected());
        }
    }

    pub(super) fn is_reading(&self) -> bool {
        self.direct_epoch.load(Acquire) == READING || self.hazards.any_later_in_use()
    }

    pub(crate) fn is_in_call(&self) -> bool {
        let is_writing = |writer: &Writer| writer.calls.load(Acquire) != 0;
        self.writer.get().is_some_and(is_writing) || self.is_reading()
    }

    /// Shows `visit` each address that the thread's hazard pointers name.
    pub(super) fn for_each_hazard(&self, mut visit: impl FnMut(usize, Reach)) {
        let skipped = usize::from(self.direct_epoch.load(Acquire) != READING);
        self.hazards.for_each(skipped, &mut visit);
        for hazards in self
            .writer
            .get()
            .into_iter()
            .flat_map(|writer| &writer.hazards)
        {
            hazards.for_each(0, &mut visit);
        }
    }

    pub(super) fn views(&self) -> impl Iterator<Item = &Lent> {
        self.lent.get().into_iter().flat_map(Lent::chain)
    }

    pub(crate) fn lends(&self) -> bool {
        self.views().any(|lent| !lent.is_empty())
    }
}

/// The state that a map's user keeps for each writing thread, with its type erased.
pub(crate) struct ThreadData {
    pub(crate) pointer: NonNull<()>,
    drop: unsafe fn(NonNull<()>),
}

impl ThreadData {
    pub(crate) fn new<T: Default>() -> Self {
        Self {
            pointer: NonNull::from(Box::leak(Box::<T>::default())).cast(),
            // SAFETY: called once, with the pointer above.
            drop: |pointer| drop(unsafe { Box::from_raw(pointer.cast::<T>().as_ptr()) }),
        }
    }
}

impl Drop for ThreadData {
    fn drop(&mut self) {
        // SAFETY: the function was made for this pointer.
        unsafe { (self.drop)(self.pointer) };
    }
}

/// The end of a batch in the limbo, and the epoch from which no search can reach its nodes.
#[derive(Clone, Copy)]
pub(super) struct Batch {
    pub(super) end: u64,
    pub(super) epoch: u64,
}

/// When a thread next has freeing to do. Positions are values of its limbo's tail.
#[derive(Default)]
pub(super) struct Schedule {
    /// A retirement that reaches either of these sets `has_deferred_work`.
    pub(super) due_position: Cell<u64>,
    pub(super) due_weight: Cell<u64>,
    /// The limbo has no room from here on, unless nodes have been claimed since.
    pub(super) full_position: Cell<u64>,
    /// The next batch ends here.
    pub(super) batch_position: Cell<u64>,
    /// No thread can reach the nodes before this.
    pub(super) unreachable_position: Cell<u64>,
    pub(super) batches: RefCell<VecDeque<Batch>>,
    /// Retired nodes for which the limbo had no room. They stay only until the call ends.
    pub(super) overflow: RefCell<Vec<Retired>>,
    /// The credit that the positions above were planned for.
    pub(super) credit: Cell<u64>,
    /// The position at which the thread last looked after the map's memory as a whole.
    pub(super) tidied_position: Cell<u64>,
    /// The next pass must free everything, whatever the credit.
    pub(super) is_urgent: Cell<bool>,
    /// Set while destructors run. One that calls back in must not free too, or the stack would grow.
    pub(super) is_freeing: Cell<bool>,
}

/// What a thread needs once it writes. Other threads touch only the atomic fields, and the shared
/// part of `data`.
#[repr(align(128))]
pub(crate) struct Writer {
    /// The record that owns this.
    local: *const Local,
    /// Copies, which save a load each.
    pub(crate) map_id: u64,
    pub(crate) thread_id: usize,
    /// The table that the thread is writing to. A table can move while no call runs.
    pub(crate) table: Cell<*const ()>,
    /// A copy of [`LocalEpoch::expected`], which saves each search a load.
    pub(crate) expected_epoch: Cell<u64>,
    /// How many writes it is inside. Lowered with `Release`, for the `Acquire` in `is_in_call`.
    pub(super) calls: AtomicUsize,
    /// A write usually has two searches under way: one for its key, and one for a victim.
    pub(crate) hazards: [Hazards; 2],
    pub(super) limbo: Limbo,
    pub(super) schedule: Schedule,
    /// The length of the schedule's `overflow`, for the statistics.
    pub(super) overflow_len: LocalCounter,
    /// Null until needed. The thread's epoch state passes them to another thread and back, so
    /// accesses are `Relaxed`.
    pub(super) magazines: AtomicPtr<Magazines>,
    pub(crate) has_deferred_work: Cell<bool>,
    /// Unlinked nodes that the listener has yet to see.
    pub(crate) unreported: RefCell<VecDeque<(NonNull<Header>, RemovalCause)>>,
    /// Set while the listener runs, so that calls it makes leave their nodes to the running loop.
    pub(crate) is_reporting: Cell<bool>,
    pub(crate) data: ThreadData,
    /// Nodes made less nodes freed by this thread, for the validator.
    #[cfg(rainbarrel_check)]
    pub(crate) live_nodes: LocalCounter,
}

impl Writer {
    /// # Safety
    /// `local` is the calling thread's record, and will own this.
    pub(super) unsafe fn new(
        local: &Local,
        map_id: u64,
        limbo_capacity: usize,
        data: ThreadData,
    ) -> Self {
        Self {
            local,
            map_id,
            thread_id: local.id,
            table: Cell::new(std::ptr::null()),
            expected_epoch: Cell::new(local.epoch.expected()),
            calls: AtomicUsize::new(0),
            hazards: Default::default(),
            limbo: Limbo::new(limbo_capacity),
            schedule: Schedule::default(),
            overflow_len: LocalCounter::default(),
            magazines: AtomicPtr::default(),
            has_deferred_work: Cell::new(false),
            unreported: RefCell::default(),
            is_reporting: Cell::new(false),
            data,
            #[cfg(rainbarrel_check)]
            live_nodes: LocalCounter::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn local(&self) -> &Local {
        // SAFETY: the promise of `new`. Records are boxed, and never move.
        unsafe { &*self.local }
    }

    /// For the owner: has it close a batch and look at the other threads when its call ends.
    pub(crate) fn request_pass(&self) {
        self.schedule.batch_position.set(0);
        self.has_deferred_work.set(true);
    }
}
