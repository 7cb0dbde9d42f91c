//! A few words of a queue, kept apart from the rest so that they can be moved together.

use crate::raw::OpenQueue;
use crate::sync::{AtomicBool, AtomicU64, CHECKING, Gauge, Relaxed, SeqCst};
use std::num::NonZeroU64;
use std::sync::atomic::AtomicU8;

/// So many collisions in a row show contention.
const CONTENDED: u8 = if CHECKING { 1 } else { 3 };

#[derive(Clone, Copy)]
pub(super) enum NoSlot {
    Full,
    /// Another thread has just filled it.
    Taken,
}

/// Any thread may use it, so a thread that stops hides nothing. Slots are `SeqCst`, like the queue's.
pub(super) struct Buffer<const N: usize> {
    /// The next slot to fill, or to empty. `Relaxed`: a wrong one only changes the order of words.
    cursor: Gauge,
    is_flushing: AtomicBool,
    /// How many of the last failed puts in a row found their slots taken. `Relaxed`: it is a hint.
    collisions: AtomicU8,
    /// Zero if empty.
    slots: [AtomicU64; N],
}

impl<const N: usize> Default for Buffer<N> {
    fn default() -> Self {
        Self {
            cursor: Gauge::default(),
            is_flushing: AtomicBool::new(false),
            collisions: AtomicU8::new(0),
            slots: std::array::from_fn(|_| AtomicU64::new(0)),
        }
    }
}

#[inline(always)]
fn fill(slot: &AtomicU64, word: NonZeroU64) -> bool {
    slot.compare_exchange(0, word.get(), SeqCst, SeqCst).is_ok()
}

impl<const N: usize> Buffer<N> {
    #[inline(always)]
    fn next_slot(&self) -> Option<&AtomicU64> {
        let index = self.cursor.load(Relaxed);
        let slot = self.slots.get(index as usize)?;
        self.cursor.store(index + 1, Relaxed);
        Some(slot)
    }

    /// After a failure it is time to [`Self::flush`].
    #[inline(always)]
    pub(super) fn put(&self, word: NonZeroU64) -> Result<(), NoSlot> {
        let slot = self.next_slot().ok_or(NoSlot::Full)?;
        fill(slot, word).then_some(()).ok_or(NoSlot::Taken)
    }

    /// Notes why a put has failed, and returns whether threads keep getting in each other's way.
    #[inline]
    pub(super) fn is_contended_after(&self, failure: NoSlot) -> bool {
        let collisions = match failure {
            NoSlot::Full => 0,
            NoSlot::Taken => self.collisions.load(Relaxed).saturating_add(1),
        };
        self.collisions.store(collisions, Relaxed);
        collisions >= CONTENDED
    }

    /// The next word since the last [`Self::refill`].
    #[inline(always)]
    pub(super) fn take_next(&self) -> Option<NonZeroU64> {
        loop {
            if let Some(word) = NonZeroU64::new(self.next_slot()?.swap(0, SeqCst)) {
                return Some(word);
            }
        }
    }

    /// The first word, wherever the cursor is.
    pub(super) fn take_any(&self) -> Option<NonZeroU64> {
        let mut filled = self.slots.iter().filter(|slot| slot.load(SeqCst) != 0);
        filled.find_map(|slot| NonZeroU64::new(slot.swap(0, SeqCst)))
    }

    /// Takes in up to `N` words, and hands `left_over` those whose slots are not empty.
    #[inline(always)]
    pub(super) fn refill(&self, words: &[NonZeroU64], mut left_over: impl FnMut(NonZeroU64)) {
        for (slot, &word) in self.slots.iter().zip(words) {
            if !fill(slot, word) {
                left_over(word);
            }
        }
        self.cursor.store(0, Relaxed);
    }

    /// Pushes the words to `queue`, and only then empties their slots, so that none is out of sight
    /// meanwhile. One that is taken in between thus exists twice. This does nothing while another
    /// thread does it.
    #[inline(always)]
    pub(super) fn flush(&self, queue: &OpenQueue<'_>) {
        if self.is_flushing.swap(true, SeqCst) {
            return;
        }
        let seen = self.slots.each_ref().map(|slot| slot.load(SeqCst));
        queue.push(seen.iter().filter_map(|&word| NonZeroU64::new(word)));
        for (slot, word) in self.slots.iter().zip(seen) {
            let _ = slot.compare_exchange(word, 0, SeqCst, SeqCst);
        }
        self.cursor.store(0, Relaxed);
        self.is_flushing.store(false, SeqCst);
    }

    pub(super) fn len(&self) -> u64 {
        let filled = self.slots.iter().filter(|slot| slot.load(SeqCst) != 0);
        filled.count() as u64
    }
}
