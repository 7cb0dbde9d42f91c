//! Adding an item within the limit: refusing it, or evicting for it.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::edit::{CacheSpec, Cause, Group, GroupEdit, Victims};
use super::item::Item;
use super::multi_cache::MultiCache;
use super::tree::{Row, everywhere};
use crate::EntryRef;
use crate::rains::{Context, Event, Inserted, Name, Refusal, UnixTime};

/// Removed versions and timers may pile up to the cache's capacity plus this, far more than a thread that is
/// merely descheduled holds back.
const BACKLOG_ALLOWANCE: u64 = if cfg!(test) { 1 << 8 } else { 1 << 18 };

/// Summing the backlog is slow, so a thread does it once in this many inserts.
const BACKLOG_CHECK_INTERVAL: u32 = 1021;

/// The item that an insert has just added, which it must not evict.
struct Newcomer<'a, K: CacheSpec> {
    key: &'a K::Key,
    item: &'a Item<K::Value>,
}

impl<K: CacheSpec> MultiCache<K> {
    pub(crate) fn insert(&self, key: &K::Key, item: Item<K::Value>) -> Result<Inserted, Refusal> {
        self.insert_and_count(key, item)
            .map(|(inserted, _)| inserted)
    }

    /// Also says how many items the insert left under `key`.
    pub(crate) fn insert_and_count(
        &self,
        key: &K::Key,
        item: Item<K::Value>,
    ) -> Result<(Inserted, u32), Refusal> {
        self.check_backlog()?;
        let now = self.now();
        if self.check_room(0).is_ok() && self.add_singleton(key, &item, now) {
            self.follow_up(key, true, Some(&item), now);
            return Ok((Inserted::Added, 1));
        }
        self.admit_at(key, now, |edit| {
            Ok((edit.upsert(item.clone())?, edit.group.summary().count))
        })
    }

    /// An `edit` that may add one item. It is a use of the group.
    pub(crate) fn admit<R>(
        &self,
        key: &K::Key,
        change: impl FnMut(&mut GroupEdit<K>) -> Result<R, Refusal>,
    ) -> Result<R, Refusal> {
        self.check_backlog()?;
        self.admit_at(key, self.now(), change)
    }

    fn admit_at<R>(
        &self,
        key: &K::Key,
        now: UnixTime,
        mut change: impl FnMut(&mut GroupEdit<K>) -> Result<R, Refusal>,
    ) -> Result<R, Refusal> {
        let mut is_new_group = false;
        let mut attempt = || {
            self.edit_at(key, now, |edit| {
                let unpinned_before = edit.group.summary().unpinned();
                is_new_group = edit.items().is_empty();
                let result = change(edit)?;
                if edit.added.is_some() {
                    self.check_room(unpinned_before)?;
                }
                Ok((result, edit.added.clone()))
            })
        };
        let attempted = attempt().or_else(|refusal| match refusal {
            Refusal::Full | Refusal::FullOfPins | Refusal::DestinationFull => {
                self.reap_if_due(now);
                attempt()
            }
            _ => Err(refusal),
        });
        let (result, added) = attempted.map_err(|refusal| self.report_refusal(refusal))?;
        self.follow_up(key, is_new_group, added.as_ref(), now);
        Ok(result)
    }

    /// Records the use of a group, and makes room for what was `added` to it.
    fn follow_up(
        &self,
        key: &K::Key,
        is_new_group: bool,
        added: Option<&Item<K::Value>>,
        now: UnixTime,
    ) {
        // The engine counts a new entry as used, but not a changed one.
        if K::VICTIMS != Victims::None && !is_new_group {
            self.touch(key);
        }
        if let Some(item) = added {
            self.make_room(&Newcomer { key, item }, now);
            self.counters.review_alarm();
            // Relaxed, here and in `report_refusal`: the flag only keeps an event from repeating.
            if self.is_refusing.load(Relaxed) {
                self.is_refusing.store(false, Relaxed);
            }
        }
    }

    fn check_backlog(&self) -> Result<(), Refusal> {
        thread_local!(static INSERTS: Cell<u32> = const { Cell::new(0) });
        INSERTS.set((INSERTS.get() + 1) % BACKLOG_CHECK_INTERVAL);
        // Relaxed: the flag only says whether to look now or a little later.
        let was_backlogged = self.is_backlogged.load(Relaxed);
        // A loom model must take the same steps in every run.
        if !was_backlogged && (INSERTS.get() != 0 || cfg!(rainbarrel_loom)) {
            return Ok(());
        }
        if was_backlogged {
            self.reap();
        }
        let backlog = self.footprint().awaiting_free;
        let is_backlogged = backlog > self.counters.limits.capacity + BACKLOG_ALLOWANCE;
        self.is_backlogged.store(is_backlogged, Relaxed);
        if is_backlogged {
            return Err(Refusal::ReclaimBacklog);
        }
        Ok(())
    }

    /// Refuses a new item for which nothing could be evicted.
    fn check_room(&self, unpinned_in_own_group: u32) -> Result<(), Refusal> {
        let (capacity, pinned) = (self.counters.limits.capacity, self.counters.pinned.get());
        if pinned >= capacity {
            return Err(Refusal::FullOfPins);
        }
        let untouchable = pinned + u64::from(unpinned_in_own_group);
        if K::VICTIMS == Victims::WholeGroup && untouchable >= capacity {
            return Err(Refusal::Full);
        }
        Ok(())
    }

    fn report_refusal(&self, refusal: Refusal) -> Refusal {
        let cache = self.counters.limits.cache;
        if refusal != Refusal::FullOfPins {
            return refusal;
        }
        if K::VICTIMS != Victims::None {
            self.reporter().report(Event::FullOfPins { cache });
            return refusal;
        }
        if !self.is_refusing.swap(true, Relaxed) {
            self.reporter().report(Event::Refusing { cache });
        }
        Refusal::Full
    }

    /// Counts the newcomer, and evicts until the cache is within its limit.
    fn make_room(&self, newcomer: &Newcomer<'_, K>, now: UnixTime) {
        let (len, capacity) = (&self.counters.len, self.counters.limits.capacity);
        if K::VICTIMS == Victims::None {
            return len.add(1);
        }
        if len.get() >= capacity {
            self.reap_if_due(now);
        }
        // In a full cache the newcomer takes over its victim's count, and no counter is written.
        let took_over_count = len.get() >= capacity
            && (self.find_victim(Some(newcomer)))
                .is_some_and(|victim| self.evict(&victim, Some(newcomer), now));
        if !took_over_count {
            len.add(1);
        }
        while len.get() > capacity {
            let now = self.now();
            self.reap_if_due(now);
            // Only if racing inserts have pinned all the rest is the newcomer itself a victim.
            let mut choices = [Some(newcomer), None].into_iter();
            let found = choices.find_map(|spare| Some((self.find_victim(spare)?, spare)));
            // With no victim at all, the excess is items that others are just now taking off.
            let Some((victim, spare)) = found else { return };
            if len.claim_excess(capacity) && !self.evict(&victim, spare, now) {
                len.add(1);
            }
        }
    }

    fn find_victim(&self, spare: Option<&Newcomer<'_, K>>) -> Option<K::Key> {
        let offer = |entry: EntryRef<'_, K::Key, Group<K>>| {
            let spare = spare.filter(|newcomer| newcomer.key == entry.key());
            let has_victim = match spare {
                None => entry.value().summary().unpinned() > 0,
                Some(_) if K::VICTIMS == Victims::WholeGroup => false,
                Some(newcomer) => first_to_go(entry.value(), Some(newcomer.item)).is_some(),
            };
            has_victim.then(|| entry.key().clone())
        };
        self.engine.pick_victim(offer)
    }

    /// Evicts from the group under `key`. If it does, one item is not taken off the length:
    /// the caller accounts for that one.
    fn evict(&self, key: &K::Key, spare: Option<&Newcomer<'_, K>>, now: UnixTime) -> bool {
        let spare = spare.filter(|newcomer| newcomer.key == key);
        if spare.is_none() && self.evict_singleton(key) {
            return true;
        }
        let evicted = self.edit_at(key, now, |edit| {
            if edit.expired > 0 {
                // An expired item makes room just as well.
            } else if K::VICTIMS == Victims::WholeGroup {
                edit.remove(everywhere, |summary| summary.unpinned() > 0, Cause::Evicted);
            } else if let Some(victim) = first_to_go(&edit.group, spare.map(|new| new.item)) {
                edit.remove(|item| item.order(&victim), |_| true, Cause::Evicted);
            }
            edit.is_uncounted = !edit.gone.is_empty();
            Ok(edit.is_uncounted)
        });
        evicted == Ok(true)
    }

    /// Reports an authority that has more than `limit` unexpired items by `count`.
    pub(crate) fn review_authority(
        &self,
        zone: &Name,
        context: &Context,
        limit: u64,
        count: impl Fn() -> u64,
    ) {
        if count() <= limit {
            return;
        }
        self.reap_if_due(self.now());
        let count = count();
        if count > limit {
            self.reporter().report(Event::AuthorityOverLimit {
                cache: self.counters.limits.cache,
                zone: zone.clone(),
                context: context.clone(),
                count,
                limit,
            });
        }
    }
}

/// The unpinned item of `group` that expires first, other than `spare`.
fn first_to_go<K: CacheSpec>(
    group: &Group<K>,
    spare: Option<&Item<K::Value>>,
) -> Option<Item<K::Value>> {
    let others = spare.map(|spare| group.items.without(spare));
    let items = others.as_ref().unwrap_or(&group.items);
    let first = items.summary()?.first_unpinned_expiry;
    let victim = items.first(everywhere, |t| {
        t.unpinned() > 0 && t.first_unpinned_expiry == first
    });
    victim.cloned()
}

#[cfg(all(test, not(rainbarrel_loom)))]
mod tests {
    use super::*;
    use crate::rains::store::{Diff, Fingerprinted, Footprint, Limits, Pin};
    use crate::rains::{CacheKind, Environment};

    struct Plain;

    impl CacheSpec for Plain {
        type Key = u32;
        type Value = Fingerprinted<u32>;
        type Head = ();

        const VICTIMS: Victims = Victims::OneItem;

        fn acquire(&self, _: &Diff<'_, Self>, _: UnixTime) -> Result<(), Refusal> {
            Ok(())
        }

        fn release(&self, _: &Diff<'_, Self>) {}

        fn footprint(&self) -> Footprint {
            Footprint::default()
        }
    }

    fn groups() -> MultiCache<Plain> {
        let limits = Limits::new(CacheKind::Assertions, 4, None);
        MultiCache::new(Plain, limits, &Environment::new())
    }

    fn insert(groups: &MultiCache<Plain>, id: u32) -> Result<Inserted, Refusal> {
        let value = Fingerprinted::new(id.into());
        groups.insert(&0, Item::new(value, UnixTime::MAX, Pin::Unpinned))
    }

    #[test]
    fn a_stopped_reader_stops_no_insert() {
        let groups = groups();
        insert(&groups, 0).unwrap();
        groups.get(&0, |_| {
            for id in 1..3 * BACKLOG_CHECK_INTERVAL {
                assert_eq!(insert(&groups, id), Ok(Inserted::Added));
            }
        });
    }

    #[test]
    fn a_backlog_stops_inserts_but_not_removals() {
        let groups = groups();
        let reader = groups.engine.view();
        let refusal = (0..3 * BACKLOG_CHECK_INTERVAL).find_map(|id| {
            // A view holds back each version that it has lent.
            reader.get(&0);
            insert(&groups, id).err()
        });
        assert_eq!(refusal, Some(Refusal::ReclaimBacklog));
        assert_eq!(insert(&groups, 0), Err(Refusal::ReclaimBacklog));
        assert_eq!(groups.purge(&0), 4);
        drop(reader);
        assert_eq!(insert(&groups, 0), Ok(Inserted::Added));
    }
}
