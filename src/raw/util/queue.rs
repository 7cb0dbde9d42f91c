//! An unbounded queue of non-zero words in which no thread waits for another.

#[cfg(not(rainbarrel_loom))]
pub(crate) use shipped::{OpenQueue, Queue};
use std::num::NonZeroU64;

impl OpenQueue<'_> {
    #[inline(always)]
    pub(crate) fn pop(&self, unfreed: &super::Unfreed) -> Option<NonZeroU64> {
        let mut word = [NonZeroU64::MIN];
        (self.pop_into(&mut word, unfreed) == 1).then_some(word[0])
    }
}

#[cfg(not(rainbarrel_loom))]
mod shipped {
    use crate::raw::util::collector::{Unfreed, pin};
    use crate::sync::{AtomicU64, AtomicUsize, CHECKING, Relaxed, SeqCst};
    use crossbeam_epoch::{Atomic, Guard, Owned, Shared, unprotected};
    use std::num::NonZeroU64;

    const BLOCK_LENGTHS: (usize, usize) = if CHECKING { (1, 2) } else { (8, 256) };

    /// Slots fill in order, each by one CAS from zero, so there is never a gap to wait at.
    struct Block {
        /// How many words were pushed before this block's first.
        base: u64,
        slots: Box<[AtomicU64]>,
        /// No slot before this one is free. It may lag, so `Relaxed`.
        filled: AtomicUsize,
        popped: AtomicUsize,
        next: Atomic<Block>,
    }

    impl Block {
        fn new(base: u64, len: usize) -> Owned<Self> {
            let len = len.clamp(BLOCK_LENGTHS.0, BLOCK_LENGTHS.1);
            Owned::new(Self {
                base,
                slots: (0..len).map(|_| AtomicU64::new(0)).collect(),
                filled: AtomicUsize::new(0),
                popped: AtomicUsize::new(0),
                next: Atomic::null(),
            })
        }
    }

    /// All `SeqCst`: of two threads that push and then count, one counts both words.
    pub(crate) struct Queue {
        head: Atomic<Block>,
        /// Never behind `head`, so a block that `head` has left is out of reach.
        tail: Atomic<Block>,
    }

    #[inline(always)]
    fn block<'p>(end: &Atomic<Block>, pin: &'p Guard) -> (Shared<'p, Block>, &'p Block) {
        let shared = end.load(SeqCst, pin);
        // SAFETY: neither end is ever null, and the pin keeps the block.
        (shared, unsafe { shared.deref() })
    }

    impl Default for Queue {
        fn default() -> Self {
            let head = Atomic::from(Block::new(0, 0));
            Self {
                tail: head.clone(),
                head,
            }
        }
    }

    /// A queue in use. No block of any queue is freed meanwhile, so this is not kept for long.
    pub(crate) struct OpenQueue<'q> {
        queue: &'q Queue,
        pin: Guard,
    }

    impl std::ops::Deref for OpenQueue<'_> {
        type Target = Queue;

        #[inline(always)]
        fn deref(&self) -> &Queue {
            self.queue
        }
    }

    impl OpenQueue<'_> {
        /// Returns about how many words the queue then has.
        #[inline(always)]
        pub(crate) fn push(&self, words: impl IntoIterator<Item = NonZeroU64>) -> u64 {
            let mut words = words.into_iter();
            let (mut next, mut tail) = (words.next(), block(&self.tail, &self.pin).1);
            loop {
                let (slots, mut index) = (&*tail.slots, tail.filled.load(Relaxed));
                while let Some(word) = next
                    && let Some(slot) = slots.get(index)
                {
                    if slot.compare_exchange(0, word.get(), SeqCst, SeqCst).is_ok() {
                        next = words.next();
                    }
                    index += 1;
                }
                tail.filled.store(index, Relaxed);
                if next.is_none() {
                    return (tail.base + index as u64).saturating_sub(self.popped());
                }
                tail = self.after(tail);
            }
        }

        /// Moves the tail off a block that is `full`, and returns the tail.
        #[cold]
        fn after(&self, full: &Block) -> &Block {
            let pin = &self.pin;
            if full.next.load(SeqCst, pin).is_null() {
                let base = full.base + full.slots.len() as u64;
                let fresh = Block::new(base, base.saturating_sub(self.popped()) as usize);
                let _ = (full.next).compare_exchange(Shared::null(), fresh, SeqCst, SeqCst, pin);
            }
            let (old, new) = (std::ptr::from_ref(full).into(), full.next.load(SeqCst, pin));
            let _ = self.tail.compare_exchange(old, new, SeqCst, SeqCst, pin);
            block(&self.tail, pin).1
        }

        /// It counts all words that were pushed before the call, and are not popped during it.
        pub(crate) fn len(&self) -> u64 {
            let (popped, tail) = (self.popped(), block(&self.tail, &self.pin).1);
            let filled = tail.slots.partition_point(|slot| slot.load(SeqCst) != 0);
            (tail.base + filled as u64).saturating_sub(popped)
        }

        /// How many words have ever been popped.
        #[inline(always)]
        pub(crate) fn popped(&self) -> u64 {
            let head = block(&self.head, &self.pin).1;
            head.base + head.popped.load(SeqCst) as u64
        }

        /// Moves the oldest words into `words`, which is not empty, and returns how many. It may
        /// stop early, but gives none only if the queue is empty. Blocks that it leaves count in `unfreed`.
        #[cfg_attr(not(debug_assertions), inline(always))]
        pub(crate) fn pop_into(&self, words: &mut [NonZeroU64], unfreed: &Unfreed) -> usize {
            let pin = &self.pin;
            loop {
                let (shared, head) = block(&self.head, pin);
                let index = head.popped.load(SeqCst);
                if index < head.slots.len() {
                    let filled = head.slots[index..]
                        .iter()
                        .map_while(|slot| NonZeroU64::new(slot.load(SeqCst)));
                    let count = words
                        .iter_mut()
                        .zip(filled)
                        .map(|(to, word)| *to = word)
                        .count();
                    let claim = || {
                        head.popped
                            .compare_exchange(index, index + count, SeqCst, SeqCst)
                    };
                    if count == 0 || claim().is_ok() {
                        return count;
                    }
                    continue;
                }
                let next = head.next.load(SeqCst, pin);
                if next.is_null() {
                    return 0;
                }
                self.leave(shared, next, unfreed);
            }
        }

        /// Moves both ends off a block whose words have all been popped.
        #[cold]
        fn leave(&self, block: Shared<'_, Block>, next: Shared<'_, Block>, unfreed: &Unfreed) {
            let pin = &self.pin;
            let _ = self.tail.compare_exchange(block, next, SeqCst, SeqCst, pin);
            if self
                .head
                .compare_exchange(block, next, SeqCst, SeqCst, pin)
                .is_ok()
            {
                // SAFETY: both ends have left the block, and only one thread moves `head` off it.
                unsafe { pin.defer_destroy(block) };
                unfreed.count_one(pin);
            }
        }

        /// A guess at the word with so many `ahead` of it, or zero, for prefetching. `Relaxed`: any
        /// value will do.
        #[inline(always)]
        pub(crate) fn upcoming(&self, ahead: usize) -> u64 {
            let head = block(&self.head, &self.pin).1;
            let slot = head.slots.get(head.popped.load(Relaxed) + ahead);
            slot.map_or(0, |slot| slot.load(Relaxed))
        }
    }

    impl Queue {
        #[inline(always)]
        pub(crate) fn open(&self) -> OpenQueue<'_> {
            let (queue, pin) = (self, pin());
            OpenQueue { queue, pin }
        }

        /// An estimate of its memory.
        pub(crate) fn bytes(&self) -> u64 {
            let pin = &pin();
            let (head, tail) = (block(&self.head, pin).1, block(&self.tail, pin).1);
            let slots = (tail.base + tail.slots.len() as u64).saturating_sub(head.base);
            slots * 8 + (size_of::<Self>() + 2 * size_of::<Block>()) as u64
        }
    }

    impl Drop for Queue {
        fn drop(&mut self) {
            // SAFETY: nothing is shared any more, which is also why loads are `Relaxed`.
            let alone = unsafe { unprotected() };
            let mut next = self.head.load(Relaxed, alone);
            while !next.is_null() {
                // SAFETY: blocks from `head` on have not been handed to the collector.
                let block = unsafe { next.into_owned() };
                next = block.next.load(Relaxed, alone);
            }
        }
    }
}

/// crossbeam's epochs do not run under loom, so there each call is one step.
#[cfg(rainbarrel_loom)]
#[derive(Default)]
pub(crate) struct Queue(loom::sync::Mutex<std::collections::VecDeque<NonZeroU64>>);

#[cfg(rainbarrel_loom)]
pub(crate) struct OpenQueue<'q>(&'q loom::sync::Mutex<std::collections::VecDeque<NonZeroU64>>);

#[cfg(rainbarrel_loom)]
impl Queue {
    pub(crate) fn open(&self) -> OpenQueue<'_> {
        OpenQueue(&self.0)
    }

    pub(crate) fn bytes(&self) -> u64 {
        0
    }
}

#[cfg(rainbarrel_loom)]
impl OpenQueue<'_> {
    pub(crate) fn push(&self, words: impl IntoIterator<Item = NonZeroU64>) -> u64 {
        let mut queued = self.0.lock().unwrap();
        queued.extend(words);
        queued.len() as u64
    }

    pub(crate) fn len(&self) -> u64 {
        self.push([])
    }

    pub(crate) fn popped(&self) -> u64 {
        0
    }

    pub(crate) fn pop_into(&self, words: &mut [NonZeroU64], _: &super::Unfreed) -> usize {
        let mut queued = self.0.lock().unwrap();
        let count = words.len().min(queued.len());
        words
            .iter_mut()
            .zip(queued.drain(..count))
            .for_each(|(to, word)| *to = word);
        count
    }

    pub(crate) fn upcoming(&self, _: usize) -> u64 {
        0
    }
}

#[cfg(all(test, not(rainbarrel_loom)))]
mod tests;
