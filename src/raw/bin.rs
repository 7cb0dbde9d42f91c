//! One thread's retired nodes, kept where any thread can take them.
//!
//! A thread retires nodes into a ring. A full ring is *sealed* into a numbered batch, which waits
//! in the thread's queue until the epoch lets it go. It is then *ripe*. Ripe nodes that have
//! destructors pass through a second ring, to be dropped a few at a time.

use super::Schema;
use super::node::Node;
use super::retired::Retired;
use super::ring::Ring;
use super::tripwire::Tripwire;
use crate::sync::{AcqRel, AtomicPtr, Release, Tally};
use std::cell::Cell;
use std::collections::VecDeque;
use std::ptr::{self, NonNull};

pub(super) struct Batch<T: Schema> {
    pub(super) serial: u64,
    pub(super) weight: u64,
    pub(super) nodes: Vec<Retired<T>>,
    /// Stands for the whole queue, whose memory loom cannot watch as it changes hands.
    pub(super) tripwire: Tripwire,
}

pub(super) type Batches<T> = Box<VecDeque<Batch<T>>>;

/// Keeps `queue` in order of serial. The longer queue is not copied: while a reader holds
/// everything back, threads pass one long queue around.
pub(super) fn merge<T: Schema>(queue: &mut Batches<T>, mut other: Batches<T>) {
    if let Some(newest) = other.back() {
        newest.tripwire.touch();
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
pub(super) struct Bin<T: Schema> {
    pub(super) unsealed: Ring<T>,
    pub(super) ripe: Ring<T>,
    /// Whoever swaps the queue out owns it; only the owner puts one back. `AcqRel` and `Release`.
    pub(super) sealed: AtomicPtr<VecDeque<Batch<T>>>,
    /// What the nodes retired so far weigh beyond 1 each.
    pub(super) extra_weight: Tally,
    /// The rest is the owner's alone. `unsealed` is full after this many pushes, unless it was taken.
    pub(super) full_at: Cell<u64>,
    pub(super) weight_at_seal: Cell<u64>,
    /// Batches sealed since the owner last tried to free any.
    pub(super) newly_sealed: Cell<usize>,
    pub(super) spare: Cell<Vec<Retired<T>>>,
    pub(super) due: Cell<bool>,
    /// Enough has been retired since ripe nodes were last dropped.
    pub(super) owes_drops: Cell<bool>,
    pub(super) freeing: Cell<bool>,
}

impl<T: Schema> Bin<T> {
    pub(super) fn new(batch: usize) -> Self {
        Self {
            unsealed: Ring::new(batch),
            ripe: Ring::new(if Node::<T>::RUNS_DESTRUCTORS {
                2 * batch
            } else {
                1
            }),
            sealed: AtomicPtr::default(),
            extra_weight: Tally::default(),
            full_at: Cell::new(batch as u64),
            weight_at_seal: Cell::new(0),
            newly_sealed: Cell::new(0),
            spare: Cell::default(),
            due: Cell::new(false),
            owes_drops: Cell::new(false),
            freeing: Cell::new(false),
        }
    }

    pub(super) fn retired_weight(&self) -> u64 {
        self.unsealed.pushed().wrapping_add(self.extra_weight.get())
    }

    pub(super) fn take_sealed(&self) -> Option<Batches<T>> {
        let queue = NonNull::new(self.sealed.swap(ptr::null_mut(), AcqRel))?;
        // SAFETY: boxed by `put_sealed`, and the swap gave it to us alone.
        Some(unsafe { Box::from_raw(queue.as_ptr()) })
    }

    pub(super) fn put_sealed(&self, mut queue: Batches<T>) {
        if let Some(newest) = queue.back_mut() {
            newest.tripwire = Tripwire::new();
        }
        self.sealed.store(Box::into_raw(queue), Release);
    }

    pub(super) fn take_all(&self) -> impl Iterator<Item = Retired<T>> {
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
    pub(super) fn is_due(&self) -> bool {
        self.due.get()
    }
}
