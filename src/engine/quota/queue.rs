//! An account's queue of its own entries, from which it finds a victim in constant time.
//!
//! The queue holds ids, so it keeps no entry alive. An entry that leaves in any other way than
//! through the queue leaves a stale id behind.

use super::accounts::AccountRef;
use super::ids::{BATCH, EntryId, Flushed, IdQueue};
use crate::raw::{Entry, Owner, Position};
use std::num::NonZeroU64;

const IDS_PER_CHECK: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct EntryQueue<'a> {
    pub(super) account: AccountRef<'a>,
    ids: &'a IdQueue,
}

impl<'a> EntryQueue<'a> {
    /// A plain look at the account could miss a queue that another insert has just made.
    #[inline(always)]
    pub(super) fn of(account: AccountRef<'a>) -> Self {
        let ids = account.queue().get_or_init(IdQueue::default);
        Self { account, ids }
    }

    /// Adds an entry that has just been linked, if it is evictable.
    #[inline(always)]
    pub(super) fn add(self, entry: Entry<'_>) {
        if let Some(id) = EntryId::of(entry).filter(|_| entry.is_evictable())
            && let Some(flushed) = self.ids.push(self.account.accounts.cx, id)
            && (flushed.is_contended || self.is_mostly_stale(flushed.length))
        {
            crate::hint::cold_path();
            Self::after_flush(self.account, flushed);
        }
    }

    #[inline(never)]
    fn after_flush(account: AccountRef<'a>, flushed: Flushed) {
        let (queue, mut length) = (Self::of(account), flushed.length);
        if flushed.is_contended {
            queue.ids.use_all_stripes(account.entries());
        }
        // At most one check for each id that has joined.
        for _ in 0..=BATCH {
            if !queue.is_mostly_stale(length) {
                break;
            }
            length = queue.drop_stale_ids();
        }
    }

    #[inline(always)]
    fn is_mostly_stale(self, length: u64) -> bool {
        length > 3 * self.account.entries() + 8
    }

    /// For an id that has been popped.
    #[inline(never)]
    pub(super) fn put_back(self, id: EntryId) {
        self.ids.push(self.account.accounts.cx, id);
    }

    #[inline(always)]
    pub(super) fn pop(self) -> Option<EntryId> {
        self.ids.pop(self.account.accounts.cx)
    }

    /// See [`IdQueue::pop_ahead`].
    #[inline(always)]
    pub(super) fn pop_ahead(self) -> Option<EntryId> {
        (self.ids).pop_ahead(self.account.accounts.cx, || self.account.entries())
    }

    pub(super) fn len(self) -> u64 {
        self.ids.len()
    }

    #[inline(always)]
    fn names(self, id: EntryId) -> impl Fn(Entry<'_>) -> bool + use<> {
        let owner = Owner {
            account: self.account.id(),
            generation: id.generation(),
        };
        move |entry| entry.is_evictable_of(owner)
    }

    /// Where the entry of `id` is, unless the id is stale.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn locate(self, id: EntryId) -> Position<'a> {
        Position::locate(self.account.accounts.cx.guard, id.hash(), self.names(id))
    }

    /// Looks at many ids together, so that their cache misses overlap. Returns how many are left
    /// outside the buffers.
    fn drop_stale_ids(self) -> u64 {
        let (cx, middle) = (self.account.accounts.cx, self.ids.middle());
        let mut words = [NonZeroU64::MIN; IDS_PER_CHECK];
        let wanted = (self.account.entries() as usize + 4).min(IDS_PER_CHECK);
        let count = middle.pop_into(&mut words[..wanted], &cx.shared.unfreed);
        let (ids, mut kept) = (words.map(EntryId), 0);
        cx.guard
            .prefetch_searches::<IDS_PER_CHECK>(&ids.map(EntryId::hash)[..count]);
        for &id in &ids[..count] {
            if cx.guard.find(id.hash(), self.names(id)).is_some() {
                words[kept] = id.0;
                kept += 1;
            }
        }
        middle.push(words[..kept].iter().copied())
    }
}
