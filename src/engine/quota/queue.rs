//! An account's queue of its own entries, from which it finds a victim in constant time.
//!
//! The queue holds ids, so it keeps no entry alive. An entry that leaves in any other way than
//! through the queue leaves a stale id behind.

use super::accounts::AccountRef;
use crate::raw::{Entry, OpenQueue, Owner, Position, Queue};
use std::num::NonZeroU64;

const IDS_PER_CHECK: usize = 32;

/// An entry's hash, over its generation in its account.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct EntryId(NonZeroU64);

impl EntryId {
    #[inline]
    pub(super) fn of(entry: Entry<'_>) -> Option<Self> {
        NonZeroU64::new(u64::from(entry.hash()) << 32 | u64::from(entry.owner()?.generation))
            .map(Self)
    }

    #[inline]
    fn hash(self) -> u32 {
        (self.0.get() >> 32) as u32
    }
}

/// No user code runs while one is kept.
pub(super) struct EntryQueue<'a> {
    pub(super) account: AccountRef<'a>,
    ids: OpenQueue<'a>,
}

impl<'a> EntryQueue<'a> {
    /// A plain look at the account could miss a queue that another insert has just made.
    #[inline(always)]
    pub(super) fn of(account: AccountRef<'a>) -> Self {
        Self {
            account,
            ids: account.queue().get_or_init(Queue::default).open(),
        }
    }

    /// Adds an entry that has just been linked, if it is evictable.
    #[inline(always)]
    pub(super) fn add(&self, entry: Entry<'_>) {
        if let Some(id) = EntryId::of(entry).filter(|_| entry.is_evictable())
            && self.push(id) > 3 * self.account.entries() + 8
        {
            crate::hint::cold_path();
            self.drop_stale_ids();
        }
    }

    /// Returns the queue's length.
    #[inline(always)]
    pub(super) fn push(&self, id: EntryId) -> u64 {
        self.ids.push(id.0)
    }

    #[inline(always)]
    pub(super) fn pop(&self) -> Option<EntryId> {
        self.ids
            .pop(&self.account.accounts.cx.shared.unfreed)
            .map(EntryId)
    }

    #[inline(always)]
    fn names(&self, id: EntryId) -> impl Fn(Entry<'_>) -> bool + use<> {
        let owner = Some(Owner {
            account: self.account.id(),
            generation: id.0.get() as u32,
        });
        move |entry| entry.owner() == owner && entry.is_evictable()
    }

    /// Where the entry of `id` is, unless the id is stale.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn locate(&self, id: EntryId) -> Position<'a> {
        Position::locate(self.account.accounts.cx.guard, id.hash(), self.names(id))
    }

    /// Looks at many ids together, so that their cache misses overlap.
    #[inline(never)]
    fn drop_stale_ids(&self) {
        let (cx, mut words) = (self.account.accounts.cx, [NonZeroU64::MIN; IDS_PER_CHECK]);
        let wanted = (self.account.entries() as usize + 4).min(IDS_PER_CHECK);
        let count = self.ids.pop_into(&mut words[..wanted], &cx.shared.unfreed);
        let ids = words.map(EntryId);
        cx.guard
            .prefetch_searches::<IDS_PER_CHECK>(&ids.map(EntryId::hash)[..count]);
        for &id in &ids[..count] {
            if cx.guard.find(id.hash(), self.names(id)).is_some() {
                self.push(id);
            }
        }
    }

    /// An authority that evicts its own entries is likely to do so again soon.
    #[inline(always)]
    pub(super) fn prefetch_next_victims(&self) {
        let hash = |ahead| (self.ids.upcoming(ahead) >> 32) as u32;
        (self.account.accounts.cx.guard).prefetch_to_write(hash(3), hash(1));
    }
}
