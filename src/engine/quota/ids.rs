//! The order of an account's ids: a queue, with buffers at its ends.
//!
//! New ids gather in a buffer and join the queue together, so most inserts touch one cache line of
//! it. A busy account also gets stripes, each with a buffer for either end. All threads use the first
//! stripe, which keeps the order exact, until they contend for it. They then share stripes by their
//! numbers, and write the queue only once for each batch.

use super::buffer::{Buffer, NoSlot};
use crate::engine::context::Context;
use crate::engine::segments::spread;
use crate::raw::{Entry, OnceBox, OpenQueue, Queue};
use crate::sync::{CHECKING, Gauge, Relaxed, cores};
use crossbeam_utils::CachePadded;
use std::num::NonZeroU64;

const NEWEST: usize = if CHECKING { 1 } else { 7 };
/// So many ids at either end make a stripe of four cache lines.
pub(super) const BATCH: usize = if CHECKING { 2 } else { 13 };
/// The stripes hold no more ids than there are entries, which keeps the order close to first in,
/// first out.
const ENTRIES_PER_STRIPE: u64 = if CHECKING { 2 } else { 32 };
const STRIPES_PER_CORE: usize = 2;

/// An entry's hash, over its generation in its account.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct EntryId(pub(super) NonZeroU64);

impl EntryId {
    #[inline]
    pub(super) fn of(entry: Entry<'_>) -> Option<Self> {
        // Generations are odd, and this tells the compiler so.
        let generation = entry.owner()?.generation | 1;
        NonZeroU64::new(u64::from(entry.hash()) << 32 | u64::from(generation)).map(Self)
    }

    #[inline]
    pub(super) fn hash(self) -> u32 {
        hash_of(self.0.get())
    }

    #[inline]
    pub(super) fn generation(self) -> u32 {
        self.0.get() as u32
    }
}

#[inline]
fn hash_of(word: u64) -> u32 {
    (word >> 32) as u32
}

#[derive(Default)]
struct Stripe {
    oldest: Buffer<BATCH>,
    newest: Buffer<BATCH>,
    /// How many ids had left the queue when `oldest` was last refilled. `Relaxed`: it is a hint.
    refilled_at: Gauge,
}

struct Stripes {
    /// Keeps the bits of a thread's number that choose its stripe. `Relaxed`: any stripe will do.
    mask: Gauge,
    all: Box<[CachePadded<Stripe>]>,
}

impl Stripes {
    #[inline(always)]
    fn of(&self, number: usize) -> Option<&Stripe> {
        let index = number & self.mask.load(Relaxed) as usize;
        self.all.get(index).map(|stripe| &**stripe)
    }
}

/// What a push has learned by flushing a buffer.
pub(super) struct Flushed {
    /// The length of [`IdQueue::middle`].
    pub(super) length: u64,
    pub(super) is_contended: bool,
}

/// It may give an id twice, but loses none.
#[derive(Default)]
pub(crate) struct IdQueue {
    stripes: OnceBox<Stripes>,
    newest: Buffer<NEWEST>,
    middle: OnceBox<Queue>,
}

impl IdQueue {
    /// No user code may run while the result is kept.
    #[inline(always)]
    pub(super) fn middle(&self) -> OpenQueue<'_> {
        self.middle.get_or_init(Queue::default).open()
    }

    #[inline(always)]
    fn stripe(&self, cx: Context<'_>) -> Option<&Stripe> {
        self.stripes.get()?.of(cx.guard.thread_number())
    }

    fn all_stripes(&self) -> impl Iterator<Item = &Stripe> {
        let stripes = self.stripes.get().map_or(&[][..], |stripes| &stripes.all);
        stripes.iter().map(|stripe| &**stripe)
    }

    #[inline(always)]
    pub(super) fn push(&self, cx: Context<'_>, id: EntryId) -> Option<Flushed> {
        match self.stripe(cx) {
            None => self.push_to(&self.newest, id),
            Some(stripe) => self.push_to(&stripe.newest, id),
        }
    }

    #[inline(always)]
    fn push_to<const N: usize>(&self, buffer: &Buffer<N>, id: EntryId) -> Option<Flushed> {
        let failure = buffer.put(id.0).err()?;
        Some(self.flush_and_push(buffer, id, failure))
    }

    #[inline(never)]
    fn flush_and_push<const N: usize>(
        &self,
        buffer: &Buffer<N>,
        id: EntryId,
        failure: NoSlot,
    ) -> Flushed {
        let middle = self.middle();
        buffer.flush(&middle);
        Flushed {
            length: middle.push([id.0]),
            is_contended: buffer.is_contended_after(failure),
        }
    }

    /// About the oldest id. `None` only if there is none, besides those that other threads have popped.
    #[inline(always)]
    pub(super) fn pop(&self, cx: Context<'_>) -> Option<EntryId> {
        let at_hand = self.stripe(cx).and_then(|stripe| stripe.oldest.take_next());
        at_hand.or_else(|| self.pop_shared(cx)).map(EntryId)
    }

    /// The same for an account of this many `entries` that is likely to want more. It may pop a whole
    /// batch, which other threads can miss for a moment, so the caller must then see to the ceiling.
    #[inline(always)]
    pub(super) fn pop_ahead(&self, cx: Context<'_>, entries: impl Fn() -> u64) -> Option<EntryId> {
        let at_hand = self.stripe(cx).and_then(|stripe| stripe.oldest.take_next());
        at_hand.map(EntryId).or_else(|| {
            self.refill(cx, entries());
            self.pop(cx)
        })
    }

    #[inline(never)]
    fn pop_shared(&self, cx: Context<'_>) -> Option<NonZeroU64> {
        let from_middle = || {
            let middle = self.middle.get()?.open();
            let word = middle.pop(&cx.shared.unfreed)?;
            // An authority that evicts its own entries is likely to do so again soon.
            let [far, near] = [3, 1].map(|ahead| hash_of(middle.upcoming(ahead)));
            cx.guard.prefetch_to_write(far, near);
            Some(word)
        };
        from_middle()
            .or_else(|| self.all_stripes().find_map(|it| it.oldest.take_any()))
            .or_else(|| self.newest.take_any())
            .or_else(|| self.all_stripes().find_map(|it| it.newest.take_any()))
            // A buffer may have been flushed since the first look.
            .or_else(from_middle)
    }

    #[inline(never)]
    fn refill(&self, cx: Context<'_>, entries: u64) {
        let Some(stripe) = self.stripe(cx) else {
            self.add_stripes(entries);
            return;
        };
        let (middle, mut words) = (self.middle(), [NonZeroU64::MIN; BATCH]);
        let (popped, mut count) = (middle.popped(), 0);
        stripe.refilled_at.store(popped, Relaxed);
        if let Some(idle) = self.idle_stripe(popped, entries) {
            idle.newest.flush(&middle);
            let overdue = std::iter::from_fn(|| idle.oldest.take_any());
            count = (words.iter_mut().zip(overdue))
                .map(|(to, word)| *to = word)
                .count();
        }
        if count == 0 {
            count = middle.pop_into(&mut words, &cx.shared.unfreed);
        }
        let words = &words[..count];
        (stripe.oldest).refill(words, |word| _ = middle.push([word]));
        (cx.guard).prefetch_all_to_write(words.iter().map(|word| hash_of(word.get())));
    }

    /// Looks at one stripe, chosen by lot. If its threads have stopped trading, the caller must take
    /// its ids over, or their entries would stay for good.
    fn idle_stripe(&self, popped: u64, entries: u64) -> Option<&Stripe> {
        let lot = spread(popped).reverse_bits();
        let stripe = self.stripes.get()?.of(lot as usize)?;
        let is_idle = popped.saturating_sub(stripe.refilled_at.load(Relaxed)) > entries / 2;
        is_idle.then(|| {
            stripe.refilled_at.store(popped, Relaxed);
            stripe
        })
    }

    /// `None` if the account has too few `entries` for any.
    #[cold]
    fn add_stripes(&self, entries: u64) -> Option<&Stripes> {
        self.stripes.get().or_else(|| {
            let most = ((entries / ENTRIES_PER_STRIPE) as usize).min(STRIPES_PER_CORE * cores());
            let count = 1 << most.checked_ilog2()?;
            let stripes = self.stripes.get_or_init(|| Stripes {
                mask: Gauge::default(),
                all: (0..count).map(|_| CachePadded::default()).collect(),
            });
            self.newest.flush(&self.middle());
            Some(stripes)
        })
    }

    /// Gives the threads that contend for an account of this many `entries` stripes of their own.
    #[cold]
    pub(super) fn use_all_stripes(&self, entries: u64) {
        if let Some(Stripes { mask, all }) = self.add_stripes(entries)
            && mask.load(Relaxed) == 0
        {
            mask.store(all.len() as u64 - 1, Relaxed);
        }
    }

    /// It reads the buffers first, so an id that is being flushed counts at least once.
    pub(super) fn len(&self) -> u64 {
        let striped = self
            .all_stripes()
            .map(|it| it.oldest.len() + it.newest.len());
        let buffered = striped.sum::<u64>() + self.newest.len();
        buffered + self.middle.get().map_or(0, |middle| middle.open().len())
    }

    /// An estimate of its memory.
    pub(super) fn bytes(&self) -> u64 {
        let stripes = self.all_stripes().count() * size_of::<CachePadded<Stripe>>();
        (size_of::<Self>() + stripes) as u64 + self.middle.get().map_or(0, Queue::bytes)
    }
}
