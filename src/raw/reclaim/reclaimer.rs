//! What all threads of one map share for reclamation.

use super::allowance::Allowance;
use super::barrier::Barrier;
use super::deferred::Deferred;
use super::epoch::Epoch;
use super::local::{Local, ThreadData, Writer};
use super::retired::Retired;
use super::thread_id::{self, ThreadIdGuard};
use super::threads::Threads;
use crate::raw::alloc::Depot;
use crate::raw::table::node::{Header, NodeType};
use crate::sync::{Gauge, Hint, Relaxed};
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

#[derive(Clone, Copy)]
pub(crate) struct ReclaimConfig {
    /// A thread looks at the others after retiring this many nodes, a power of two.
    pub(crate) batch: usize,
    /// Readers run fences, so that freeing needs no system call. For maps that free at once.
    pub(crate) fences_readers: bool,
}

/// Nodes that have left the table and are not yet freed.
#[derive(Clone, Copy, Default, PartialEq, Debug)]
pub(crate) struct Backlog {
    pub(crate) nodes: u64,
    pub(crate) weight: u64,
}

pub(crate) struct Reclaimer {
    /// No other map of the process has it.
    pub(crate) id: u64,
    pub(crate) epoch: Epoch,
    pub(crate) threads: Threads,
    pub(crate) allowance: Allowance,
    pub(crate) deferred: Deferred,
    pub(crate) depot: Depot,
    pub(crate) node_type: NodeType,
    pub(super) batch: usize,
    new_thread_data: fn() -> ThreadData,
    /// The number and weight of the nodes that are handed off. `Relaxed`: they are statistics.
    pub(super) handed_off: [Gauge; 2],
    pub(super) barrier_failed: Hint,
}

impl Reclaimer {
    pub(crate) fn new(
        config: ReclaimConfig,
        node_type: NodeType,
        new_thread_data: fn() -> ThreadData,
    ) -> Self {
        let barrier = match config.fences_readers {
            true => Barrier::Symmetric,
            false => Barrier::detect(),
        };
        static IDS: AtomicU64 = AtomicU64::new(0);
        Self {
            id: IDS.fetch_add(1, Relaxed),
            epoch: Epoch::new(barrier),
            threads: Threads::new(),
            allowance: Allowance::default(),
            deferred: Deferred::default(),
            depot: Depot::new(node_type.layout),
            node_type,
            batch: config.batch,
            new_thread_data,
            handed_off: Default::default(),
            barrier_failed: Hint::default(),
        }
    }

    /// The calling thread's record, if finding it takes no call. It is valid until the caller returns.
    #[inline(always)]
    pub(crate) fn direct_local(&self) -> Option<&Local> {
        self.threads.own_if_direct(thread_id::current())
    }

    /// The calling thread's record, valid until the caller returns or drops the guard.
    #[inline(always)]
    pub(crate) fn local(&self) -> (&Local, Option<ThreadIdGuard>) {
        match self.threads.own(thread_id::current()) {
            Some(local) => (local, None),
            None => self.first_local(),
        }
    }

    #[cold]
    #[inline(never)]
    fn first_local(&self) -> (&Local, Option<ThreadIdGuard>) {
        let (local, guard) = self.lasting_local();
        (local, Some(guard))
    }

    /// The calling thread's record, valid for as long as the guard, even while the thread ends.
    #[inline]
    pub(crate) fn lasting_local(&self) -> (&Local, ThreadIdGuard) {
        let (guard, id) = ThreadIdGuard::take();
        (
            self.threads.own(id).unwrap_or_else(|| self.threads.add(id)),
            guard,
        )
    }

    /// `local` is the calling thread's.
    pub(super) fn writer<'l>(&self, local: &'l Local) -> &'l Writer {
        // Two batches wait for other threads, one is being dropped and one is being filled.
        let limbo_capacity = 4 * self.batch;
        local.writer.get_or_init(|| {
            self.allowance.add_writer();
            // SAFETY: it goes into that record.
            unsafe { Writer::new(local, self.id, limbo_capacity, (self.new_thread_data)()) }
        })
    }

    /// Has the calling thread, whose record is `local`, see the current epoch, and returns that.
    #[inline]
    pub(crate) fn acknowledge(&self, local: &Local) -> u64 {
        self.threads.acknowledge(&self.epoch, local)
    }

    /// [`Self::acknowledge`], for a thread that is in a call.
    #[cold]
    #[inline(never)]
    pub(crate) fn renew(&self) -> u64 {
        let (local, _id) = self.local();
        self.acknowledge(local)
    }

    /// Makes every search that is running start again before its next step.
    pub(crate) fn begin_epoch(&self) {
        self.epoch.begin(self.epoch.next());
    }

    pub(crate) fn writers(&self) -> impl Iterator<Item = &Writer> {
        self.threads.all().filter_map(|local| local.writer.get())
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let [mut nodes, mut weight] = self.handed_off.each_ref().map(|count| count.load(Relaxed));
        for writer in self.writers() {
            nodes += writer.limbo.len() + writer.overflow_len.get();
            weight += writer.limbo.weight();
        }
        Backlog { nodes, weight }
    }

    /// The part of the backlog that the allowance does not bound: what calls and views still use,
    /// or all of it if the system has forbidden the barrier.
    #[inline]
    pub(crate) fn unbounded_backlog(&self) -> Backlog {
        if self.barrier_failed.get() {
            return self.backlog();
        }
        let [nodes, weight] = self.handed_off.each_ref().map(|count| count.load(Relaxed));
        Backlog { nodes, weight }
    }

    /// The bytes of the threads' records.
    pub(crate) fn thread_bytes(&self, thread_data: usize) -> u64 {
        let pointers_in_limbo_and_magazines = (4 * 12 + 4 * 8) * self.batch;
        let writer = size_of::<Writer>() + thread_data + pointers_in_limbo_and_magazines;
        (self.threads.all().count() * size_of::<Local>() + self.writers().count() * writer) as u64
    }

    /// Drops and frees a node of a map that is itself being dropped.
    ///
    /// # Safety
    /// No thread uses the map, and the node is destroyed once.
    pub(crate) unsafe fn destroy(&self, node: NonNull<Header>, is_emptied: bool) {
        // SAFETY: the caller's promise.
        let value_node = (!is_emptied).then(|| unsafe { (self.node_type.drop_contents)(node) });
        // SAFETY: the node holds nothing now, and came from this depot.
        unsafe { self.depot.take_back(Header::end(node), &[node.cast()]) };
        if let Some(value_node) = value_node.flatten() {
            // SAFETY: the last node that shared its value has given it to us.
            unsafe { self.destroy(value_node, false) };
        }
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        // SAFETY: no call is left, and each retired node is in one place.
        let destroy =
            |retired: Retired| unsafe { self.destroy(retired.node(), retired.is_emptied()) };
        for local in self.threads.all() {
            local.handoffs.take_all().for_each(destroy);
            local
                .views()
                .flat_map(|lent| lent.handoffs.take_all())
                .for_each(destroy);
            let Some(writer) = local.writer.get() else {
                continue;
            };
            while let &[retired] = writer
                .limbo
                .claim(writer.limbo.tail(), &mut [Retired::NONE])
            {
                destroy(retired);
            }
            writer
                .schedule
                .overflow
                .take()
                .into_iter()
                .for_each(destroy);
            for (node, _) in writer.unreported.take() {
                // SAFETY: as above; a node that waits for the listener has not been retired.
                unsafe { self.destroy(node, false) };
            }
            let magazines = writer.magazines.load(Relaxed);
            if !magazines.is_null() && !local.epoch.state().magazines_are_taken() {
                // SAFETY: boxed by `Call::magazines`, filled from this depot, and still the thread's.
                unsafe { Box::from_raw(magazines).empty_into(&self.depot) };
            }
        }
    }
}
