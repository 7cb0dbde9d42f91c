//! The order of probation: a queue of hashes, so that it keeps nothing alive.
//!
//! On a large machine the queue has several stripes. Each thread takes them in turn, so they move at
//! one pace and no word is written by every batch.

use super::local::Local;
use crate::raw::zeroed_slice;
use crate::sync::{AtomicU32, AtomicU64, Relaxed};
use crossbeam_utils::CachePadded;
use std::cell::Cell;

struct Stripe {
    /// When they overflow, the oldest are lost.
    slots: Box<[AtomicU32]>,
    head: CachePadded<AtomicU64>,
    tail: CachePadded<AtomicU64>,
}

impl Stripe {
    /// `count` slots from `first` on, and at most all. They may wrap round, and so come in two parts.
    #[inline]
    fn slots_from(&self, first: u64, count: usize) -> [&[AtomicU32]; 2] {
        let (before, after) = (self.slots).split_at((first % self.slots.len() as u64) as usize);
        let straight = count.min(after.len());
        [&after[..straight], &before[..count - straight]]
    }

    /// A slot that its writer has not yet filled holds an old hash, which does no harm.
    fn take(&self, most: usize, if_at_least: u64, local: &Local) -> bool {
        let mut head = self.head.load(Relaxed);
        loop {
            let tail = self.tail.load(Relaxed);
            let first = head.max(tail.saturating_sub(self.slots.len() as u64));
            let length = tail.saturating_sub(first);
            if length < if_at_least.max(1) {
                return false;
            }
            let count = length.min(most as u64);
            match self
                .head
                .compare_exchange(head, first + count, Relaxed, Relaxed)
            {
                Ok(_) => {
                    // The oldest must be on top.
                    for part in self.slots_from(first, count as usize).into_iter().rev() {
                        (local.leaving).extend(part.iter().rev().map(|slot| slot.load(Relaxed)));
                    }
                    return true;
                }
                Err(changed) => head = changed,
            }
        }
    }
}

pub(super) struct Stripes(Box<[Stripe]>);

impl Stripes {
    /// `count` is a power of two.
    pub(super) fn new(count: usize, slots: usize) -> Self {
        let stripe = |_| Stripe {
            slots: zeroed_slice(slots / count + 2),
            head: CachePadded::default(),
            tail: CachePadded::default(),
        };
        Self((0..count).map(stripe).collect())
    }

    pub(super) fn bytes(&self) -> usize {
        self.0
            .iter()
            .map(|stripe| size_of::<Stripe>() + size_of_val(&*stripe.slots))
            .sum()
    }

    /// About how many hashes it has, since the stripes move at one pace.
    pub(super) fn len(&self) -> u64 {
        let Stripe { head, tail, .. } = &self.0[0];
        tail.load(Relaxed).saturating_sub(head.load(Relaxed)) * self.count() as u64
    }

    fn count(&self) -> usize {
        self.0.len()
    }

    fn next(&self, turn: &Cell<usize>) -> &Stripe {
        &self.0[turn.replace(turn.get().wrapping_add(1)) & (self.count() - 1)]
    }

    /// Appends the thread's arrivals.
    #[inline(never)]
    pub(super) fn push_batch(&self, local: &Local) {
        let stripe = self.next(&local.arrival_stripe);
        // They may have gathered under a larger history.
        let count = local.arriving.len().min(stripe.slots.len());
        let mut hashes = local.arriving.drain();
        for part in stripe.slots_from(stripe.tail.fetch_add(count as u64, Relaxed), count) {
            let (now, later) = hashes.split_at(part.len());
            (part.iter().zip(now)).for_each(|(slot, hash)| slot.store(hash.get(), Relaxed));
            hashes = later;
        }
    }

    /// Gives the thread up to `most` of the oldest hashes, if there are about `if_at_least` in all.
    pub(super) fn pop_batch(&self, most: usize, if_at_least: u64, local: &Local) {
        let per_stripe = if_at_least >> self.count().ilog2();
        let tries = if per_stripe < most as u64 {
            self.count()
        } else {
            1
        };
        (0..tries).any(|_| {
            self.next(&local.departure_stripe)
                .take(most, per_stripe, local)
        });
    }
}
