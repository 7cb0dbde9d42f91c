//! One thread's retired nodes, kept where any thread can take them.
//!
//! A thread retires nodes into a ring. A full ring is *sealed* into a numbered batch, which waits
//! in the thread's queue until the epoch lets it go. It is then *ripe*. Ripe nodes that have
//! destructors pass through a second ring, to be dropped a few at a time.

use crate::raw::MapTypes;
use crate::raw::reclaim::retired::Retired;
use crate::raw::reclaim::ring::Ring;
use crate::raw::table::node::Node;
use crate::raw::util::canary::Canary;
use crate::sync::{AcqRel, AtomicPtr, LocalCounter, Release};
use std::cell::Cell;
use std::collections::VecDeque;
use std::ptr::{self, NonNull};

pub(in crate::raw) struct Batch<T: MapTypes> {
    pub(in crate::raw) serial: u64,
    pub(in crate::raw) weight: u64,
    pub(in crate::raw) nodes: Vec<Retired<T>>,
    /// Stands for the whole queue, whose memory loom cannot watch as it changes hands.
    pub(in crate::raw) canary: Canary,
}

pub(in crate::raw) type Batches<T> = Box<VecDeque<Batch<T>>>;

/// Keeps `queue` in order of serial. The longer queue is not copied: while a reader holds
/// everything back, threads pass one long queue around.
pub(in crate::raw) fn merge<T: MapTypes>(queue: &mut Batches<T>, mut other: Batches<T>) {
    if let Some(newest) = other.back() {
        newest.canary.touch();
    }
    if other.len() > queue.len() {
        std::mem::swap(queue, &mut other);
    }
    let Some(first) = other.front().map(|batch| batch.serial) else {
        return;
    };
    let mut overlap =
        Vec::from(queue.split_off(queue.partition_point(|batch| batch.serial < first)));
    overlap.extend(*other);
    overlap.sort_by_key(|batch| batch.serial);
    queue.extend(overlap);
}

/// One thread's retired nodes.
pub(in crate::raw) struct Bin<T: MapTypes> {
    pub(in crate::raw) unsealed: Ring<T>,
    pub(in crate::raw) ripe: Ring<T>,
    /// Whoever swaps the queue out owns it; only the owner puts one back. `AcqRel` and `Release`.
    pub(in crate::raw) sealed: AtomicPtr<VecDeque<Batch<T>>>,
    /// What the nodes retired so far weigh beyond 1 each.
    pub(in crate::raw) extra_weight: LocalCounter,
    /// The rest is the owner's alone. `unsealed` is full after this many pushes, unless it was taken.
    pub(in crate::raw) full_at: Cell<u64>,
    pub(in crate::raw) weight_at_seal: Cell<u64>,
    /// Batches sealed since the owner last tried to free any.
    pub(in crate::raw) newly_sealed: Cell<usize>,
    pub(in crate::raw) spare: Cell<Vec<Retired<T>>>,
    pub(in crate::raw) due: Cell<bool>,
    /// Enough has been retired since ripe nodes were last dropped.
    pub(in crate::raw) owes_drops: Cell<bool>,
    pub(in crate::raw) freeing: Cell<bool>,
}

impl<T: MapTypes> Bin<T> {
    pub(in crate::raw) fn new(batch: usize) -> Self {
        Self {
            unsealed: Ring::new(batch),
            ripe: Ring::new(if Node::<T>::RUNS_DESTRUCTORS {
                2 * batch
            } else {
                1
            }),
            sealed: AtomicPtr::default(),
            extra_weight: LocalCounter::default(),
            full_at: Cell::new(batch as u64),
            weight_at_seal: Cell::new(0),
            newly_sealed: Cell::new(0),
            spare: Cell::default(),
            due: Cell::new(false),
            owes_drops: Cell::new(false),
            freeing: Cell::new(false),
        }
    }

    pub(in crate::raw) fn retired_weight(&self) -> u64 {
        self.unsealed.pushed().wrapping_add(self.extra_weight.get())
    }

    pub(in crate::raw) fn take_sealed(&self) -> Option<Batches<T>> {
        let queue = NonNull::new(self.sealed.swap(ptr::null_mut(), AcqRel))?;
        // SAFETY: boxed by `put_sealed`, and the swap gave it to us alone.
        Some(unsafe { Box::from_raw(queue.as_ptr()) })
    }

    pub(in crate::raw) fn put_sealed(&self, mut queue: Batches<T>) {
        if let Some(newest) = queue.back_mut() {
            newest.canary = Canary::new();
        }
        self.sealed.store(Box::into_raw(queue), Release);
    }

    pub(in crate::raw) fn take_all(&self) -> impl Iterator<Item = Retired<T>> {
        let (mut unsealed, mut ripe) = (Vec::new(), Vec::new());
        self.unsealed.take_all(&mut unsealed);
        self.ripe.take_all(&mut ripe);
        let batches = self.take_sealed().into_iter().flat_map(|queue| *queue);
        batches
            .flat_map(|batch| batch.nodes)
            .chain(unsealed)
            .chain(ripe)
    }

    #[inline]
    pub(in crate::raw) fn is_due(&self) -> bool {
        self.due.get()
    }
}
