//! The hold on a key whose entry is still served, or one that outlasts the call that took it.
//!
//! The claim is attached to a successor that shares the entry's value. If that is evicted or reaped
//! meanwhile, a placeholder carries the claim on. For an absent key, one does so from the start.

use super::flight::Flight;
use crate::engine::counters::Counters;
use crate::engine::thread::ThreadState;
use crate::engine::txn::UnlinkClaimed;
use crate::raw::{self, Entry, Guard, Map, MapTypes, Position, Takeable, Unlinked};
use crate::sync::{AtomicI64, SeqCst};
use std::marker::PhantomData;
use std::sync::{Arc, Weak};

const RUNNING: i64 = -1;

/// The types of a cache's map.
pub(crate) struct Entries<K, V>(PhantomData<(K, V)>);

impl<K, V> MapTypes for Entries<K, V> {
    type Key = K;
    type Value = V;
    type Attachment = Claim<K, V>;
    type ThreadStats = Counters;
    type ThreadState = ThreadState;
}

pub(crate) type Item<'a, K, V> = raw::Item<'a, Entries<K, V>>;

pub(crate) struct Claim<K, V> {
    /// Dead for a refresh, which is in a caller's hands for as long as it likes, so nobody waits.
    pub(super) flight: Weak<Flight<V>>,
    /// For the placeholder, unless it began as one.
    spare_key: Takeable<Option<K>>,
    /// [`RUNNING`], or the time before which no other refresh should start.
    state: AtomicI64,
}

impl<K, V> Claim<K, V> {
    pub(super) fn new(flight: Weak<Flight<V>>, spare_key: Option<K>) -> Arc<Self> {
        Arc::new(Self {
            flight,
            spare_key: Takeable::new(spare_key),
            state: AtomicI64::new(RUNNING),
        })
    }

    /// The id of its load.
    pub(super) fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Whether `item` carries the claim with this `id`.
    pub(crate) fn is_on(id: usize, item: Item<'_, K, V>) -> bool {
        item.attachment().is_some_and(|claim| claim.id() == id)
    }

    /// `None` while its load is running.
    pub(super) fn retry_at(&self) -> Option<i64> {
        Some(self.state.load(SeqCst)).filter(|&state| state != RUNNING)
    }

    /// Ends the claim, and removes its placeholder if it has one. Returns the spare key.
    pub(super) fn end(
        &self,
        map: &Map<Entries<K, V>>,
        guard: &Guard<'_>,
        hash: u32,
        retry_at: i64,
    ) -> Option<K> {
        self.state.store(retry_at.max(0), SeqCst);
        self.remove_placeholder(map, guard, hash);
        self.spare_key.take()?
    }

    fn remove_placeholder(&self, map: &Map<Entries<K, V>>, guard: &Guard<'_>, hash: u32) {
        let found = map.find(guard, hash, |item| {
            item.entry().is_placeholder() && Self::is_on(self.id(), item)
        });
        if let Some(placeholder) =
            found.and_then(|found| Position::of(guard, found.entry()).remove())
        {
            placeholder.retire();
        }
    }
}

impl<K, V> UnlinkClaimed for Map<Entries<K, V>> {
    #[cold]
    fn unlink_claimed<'g>(&self, guard: &'g Guard<'g>, entry: Entry<'_>) -> Option<Unlinked<'g>> {
        let found = self.find(guard, entry.hash(), |item| {
            item.entry().address() == entry.address()
        })?;
        let (claim, mut position) = (
            self.found_item(&found).attachment()?,
            Position::of(guard, entry),
        );
        position.entry()?;
        let Some(key) = claim
            .retry_at()
            .is_none()
            .then(|| claim.spare_key.take()?)
            .flatten()
        else {
            return position.remove();
        };
        let placeholder = self.new_placeholder(guard, entry.hash(), key, Arc::clone(&claim));
        let unlinked = position.put(placeholder).ok()?.unlinked;
        // A load that has just ended may have looked for its placeholder too early.
        if claim.retry_at().is_some() {
            claim.remove_placeholder(self, guard, entry.hash());
        }
        unlinked
    }
}
