//! One thread's retired nodes, in a ring from which any thread may claim the oldest.

use super::allowance::Allowance;
use super::retired::Retired;
use crate::raw::table::node::Header;
use crate::raw::util::zeroed_slice;
use crate::sync::{AcqRel, Acquire, AtomicPtr, AtomicU32, AtomicU64, Gauge, LocalCounter};
use crate::sync::{Relaxed, Release, SeqCst};

pub(crate) struct Limbo {
    /// `Relaxed`: `tail` publishes a slot, and a claim shows that it was not reused.
    nodes: Box<[AtomicPtr<Header>]>,
    weights: Box<[AtomicU32]>,
    /// Advanced by the owner with `Release`, for the `Acquire` in `published`.
    tail: AtomicU64,
    /// Advanced with `AcqRel`, for the `Acquire` in `head` before a slot is reused.
    head: AtomicU64,
    pub(super) retired_weight: LocalCounter,
    /// A node counts as freed only when its destructors have returned.
    freed_by_owner: LocalCounter,
    freed_by_others: Gauge,
    /// The tail when another thread last asked [`Self::has_stalled`].
    earlier_tail: Gauge,
    /// The thread's part of the allowance. `SeqCst` orders taking it away with the epoch.
    credit: AtomicU64,
}

impl Limbo {
    pub(super) fn new(capacity: usize) -> Self {
        assert!(capacity.is_power_of_two());
        Self {
            nodes: zeroed_slice(capacity),
            weights: zeroed_slice(capacity),
            tail: AtomicU64::new(0),
            head: AtomicU64::new(0),
            retired_weight: LocalCounter::default(),
            freed_by_owner: LocalCounter::default(),
            freed_by_others: Gauge::default(),
            earlier_tail: Gauge::default(),
            credit: AtomicU64::new(0),
        }
    }

    #[inline]
    pub(super) fn capacity(&self) -> u64 {
        self.nodes.len() as u64
    }

    /// How many nodes were ever pushed. For the owner, so `Relaxed`.
    #[inline(always)]
    pub(super) fn tail(&self) -> u64 {
        self.tail.load(Relaxed)
    }

    /// The same for other threads.
    pub(super) fn published(&self) -> u64 {
        self.tail.load(Acquire)
    }

    /// How many were ever claimed.
    #[inline]
    pub(super) fn head(&self) -> u64 {
        self.head.load(Acquire)
    }

    pub(super) fn len(&self) -> u64 {
        let head = self.head();
        self.published().saturating_sub(head)
    }

    /// Whether the owner has retired nothing since this was last asked. `Relaxed`: it is a hint.
    pub(super) fn has_stalled(&self) -> bool {
        let tail = self.published();
        self.earlier_tail.swap(tail, Relaxed) == tail
    }

    /// The weight that this thread has retired and nobody has finished freeing.
    #[inline]
    pub(super) fn weight(&self) -> u64 {
        let freed = self.freed_by_owner.get() + self.freed_by_others.load(Relaxed);
        self.retired_weight.get().saturating_sub(freed)
    }

    #[inline(always)]
    fn slot(&self, position: u64) -> (&AtomicPtr<Header>, &AtomicU32) {
        let index = position as usize & (self.nodes.len() - 1);
        // SAFETY: both arrays have the same length, a power of two.
        unsafe {
            (
                self.nodes.get_unchecked(index),
                self.weights.get_unchecked(index),
            )
        }
    }

    /// # Safety
    /// The caller is the owner, has read `tail`, and has seen that the ring has room.
    #[inline(always)]
    pub(super) unsafe fn push(&self, tail: u64, retired: Retired) {
        let (node, weight) = self.slot(tail);
        node.store(retired.tagged, Relaxed);
        weight.store(retired.weight, Relaxed);
        self.tail.store(tail + 1, Release);
    }

    /// Claims the oldest nodes before `end`, a value of the tail, as far as they fit in `buffer`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn claim<'b>(&self, end: u64, buffer: &'b mut [Retired]) -> &'b [Retired] {
        let mut head = self.head();
        while head < end {
            let count = buffer.len().min((end - head) as usize);
            for (retired, position) in buffer[..count].iter_mut().zip(head..) {
                let (node, weight) = self.slot(position);
                (retired.tagged, retired.weight) = (node.load(Relaxed), weight.load(Relaxed));
            }
            if self.try_claim(head, count) {
                return &buffer[..count];
            }
            head = self.head();
        }
        &[]
    }

    /// Up to `most` nodes from position `head` on. They are the caller's only if it then claims them.
    #[inline(always)]
    pub(super) fn peek(&self, head: u64, most: usize) -> impl ExactSizeIterator<Item = Retired> {
        let first = head as usize & (self.nodes.len() - 1);
        let range = first..self.nodes.len().min(first + most);
        let slots = self.nodes[range.clone()].iter().zip(&self.weights[range]);
        slots.map(|(node, weight)| Retired {
            tagged: node.load(Relaxed),
            weight: weight.load(Relaxed),
        })
    }

    /// Claims `count` nodes, unless another thread has claimed the one at `head`.
    #[inline(always)]
    pub(super) fn try_claim(&self, head: u64, count: usize) -> bool {
        let claimed = (self.head).compare_exchange(head, head + count as u64, AcqRel, Acquire);
        claimed.is_ok()
    }

    /// Notes that a thread has finished freeing nodes of this weight.
    #[inline(always)]
    pub(super) fn count_freed(&self, weight: u64, is_owner: bool) {
        match is_owner {
            true => _ = self.freed_by_owner.add(weight),
            false => _ = self.freed_by_others.fetch_add(weight, Relaxed),
        }
    }

    pub(super) fn credit(&self) -> u64 {
        self.credit.load(SeqCst)
    }

    /// For the owner: moves its credit toward `wanted`, but not under what waits. Returns it.
    pub(super) fn adjust_credit(&self, allowance: &Allowance, wanted: u64) -> u64 {
        let credit = self.credit();
        if credit < wanted {
            return match allowance.grant(wanted - credit) {
                0 => credit,
                more => self.credit.fetch_add(more, SeqCst) + more,
            };
        }
        let kept = wanted.max(self.weight());
        if kept < credit && (self.credit.compare_exchange(credit, kept, SeqCst, SeqCst)).is_ok() {
            allowance.take_back(credit - kept);
        }
        self.credit()
    }

    /// Takes the owner's credit away. The owner notices when it acknowledges the next epoch.
    pub(super) fn revoke_credit(&self) -> u64 {
        self.credit.swap(0, SeqCst)
    }

    /// Gives a `revoked` credit back to the allowance, except for what still waits here.
    pub(super) fn settle_credit(&self, allowance: &Allowance, revoked: u64) {
        let kept = revoked.min(self.weight());
        if kept > 0 {
            self.credit.fetch_add(kept, SeqCst);
        }
        allowance.take_back(revoked - kept);
    }
}
