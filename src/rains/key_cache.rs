//! The zone key, extra key and infrastructure key caches.

use std::cmp::{Ordering, Reverse};
use std::marker::PhantomData;
use std::sync::Arc;

use super::config::alarm_or_default;
use super::event::Reporter;
use super::key::sealed::Number;
use super::store::{
    CacheSpec, Cause, Diff, Footprint, IndexKey, Item, ItemSummary, Limits, Member, MultiCache,
    NameIndex, Victims, everywhere,
};
use super::upkeep::upkeep_methods;
use super::{
    Algorithm, Assertion, CacheKind, Config, ConfigError, Context, Environment, Event, Inserted,
    KeyPhase, KeySlot, KeySpace, Name, Pinning, ProvenKey, PublicKey, Refusal, Selector, UnixTime,
    Validity,
};

/// Which of the three key caches a [`KeyCache`] is.
pub trait KeyRole: sealed::Settings + Send + Sync + 'static {
    /// The last part of its slots.
    type Selector: Selector;
}

mod sealed {
    use super::{CacheKind, Config};

    pub trait Settings {
        const CACHE: CacheKind;

        /// The maximum, the alarm threshold and the limit per authority.
        fn settings(config: &Config) -> (u64, Option<u64>, u64);
    }
}

macro_rules! key_role {
    ($(#[$doc:meta])* $role:ident by $selector:ty: $maximum:ident, $alarm:ident, $each:ident) => {
        $(#[$doc])*
        #[derive(Debug)]
        #[non_exhaustive]
        pub struct $role;

        impl KeyRole for $role {
            type Selector = $selector;
        }

        impl sealed::Settings for $role {
            const CACHE: CacheKind = CacheKind::$role;

            fn settings(config: &Config) -> (u64, Option<u64>, u64) {
                (config.$maximum, config.$alarm, config.$each)
            }
        }
    };
}

key_role! {
    /// The role of a [`ZoneKeyCache`].
    ZoneKeys by KeyPhase: zone_keys, zone_key_alarm, zone_keys_per_zone
}
key_role! {
    /// The role of an [`ExtraKeyCache`].
    ExtraKeys by KeySpace: extra_keys, extra_key_alarm, extra_keys_per_zone
}
key_role! {
    /// The role of an [`InfraKeyCache`].
    InfraKeys by KeyPhase: infra_keys, infra_key_alarm, infra_keys_per_server
}

/// The keys of the delegation chain.
pub type ZoneKeyCache<A> = KeyCache<A, ZoneKeys>;
/// The keys that sign a zone's assertions outside the delegation chain.
pub type ExtraKeyCache<A> = KeyCache<A, ExtraKeys>;
/// The keys with which servers sign whole messages.
pub type InfraKeyCache<A> = KeyCache<A, InfraKeys>;

type Slot<R> = KeySlot<<R as KeyRole>::Selector>;
type SharedKey<A, R> = Arc<ProvenKey<A, <R as KeyRole>::Selector>>;

/// Public keys by [`KeySlot`], each with the assertion `A` that proves it.
///
/// A full cache evicts one unpinned key: from the least recently used slot, the one that expires
/// first.
pub struct KeyCache<A: Assertion, R: KeyRole> {
    groups: MultiCache<Slots<A, R>>,
    per_authority: u64,
}

upkeep_methods!(KeyCache<A: Assertion, R: KeyRole>, "keys");

impl<A: Assertion, R: KeyRole> KeyCache<A, R> {
    /// An empty cache.
    pub fn new(config: &Config, environment: &Environment) -> Result<Self, ConfigError> {
        config.validate()?;
        let (maximum, alarm, per_authority) = R::settings(config);
        let slots = Slots {
            by_zone: NameIndex::new(),
            reporter: environment.reporter(),
            assertion: PhantomData,
        };
        let limits = Limits::new(R::CACHE, maximum, alarm_or_default(alarm, maximum));
        Ok(Self {
            groups: MultiCache::new(slots, limits, environment),
            per_authority,
        })
    }

    /// Stores `key` under the full name and the context of `assertion`, which proves it.
    ///
    /// A key with the same bytes and the same `since` as a cached one is that key.
    pub fn insert(
        &self,
        key: PublicKey<R::Selector>,
        assertion: Arc<A>,
        pinning: Pinning,
    ) -> Result<Inserted, Refusal> {
        let slot = Self::slot_of(&key, &assertion)?;
        let Validity { since, until } = key.validity();
        let proven = Arc::new(ProvenKey { key, assertion });
        let item = Item::new(proven, until, pinning.into()).valid_since(since);
        let (inserted, in_slot) = self.groups.insert_and_count(&slot, item)?;
        if inserted == Inserted::Added && self.count_around(&slot, in_slot) > self.per_authority {
            let KeySlot { zone, context, .. } = &slot;
            let count = || self.count(zone, context);
            self.groups
                .review_authority(zone, context, self.per_authority, count);
        }
        Ok(inserted)
    }

    /// The [`count`](Self::count) of the authority of `slot`, which is known to have `in_slot` keys.
    fn count_around(&self, slot: &Slot<R>, in_slot: u32) -> u64 {
        if !is_usual(slot) {
            return self.count(&slot.zone, &slot.context);
        }
        let [first, second] = USUAL_SELECTORS.map(R::Selector::from_number);
        let mut other = slot.clone();
        other.selector = if slot.selector == first {
            second
        } else {
            first
        };
        u64::from(in_slot)
            + self.groups.count(&other)
            + self.count_indexed(&slot.zone, &slot.context)
    }

    fn count_indexed(&self, zone: &Name, context: &Context) -> u64 {
        let by_zone = &self.groups.spec().by_zone;
        by_zone.count(zone, |(held, ..)| held.cmp(context))
    }

    pub(super) fn slot_of(key: &PublicKey<R::Selector>, proof: &A) -> Result<Slot<R>, Refusal> {
        let zone = proof.subject().in_zone(&proof.zone());
        let zone = zone.map_err(|_| Refusal::NameTooLong)?;
        Ok(KeySlot::new(
            zone,
            proof.context(),
            key.algorithm(),
            key.selector(),
        ))
    }

    /// The keys of `slot` that are valid now, latest `until` first.
    pub fn get(&self, slot: &KeySlot<R::Selector>) -> Vec<Arc<ProvenKey<A, R::Selector>>> {
        self.collect(slot, |_| {
            let now = self.groups.now();
            Validity::new(now, now.plus_secs(1))
        })
    }

    /// The keys that may have made a signature with this validity: the unexpired ones that overlap
    /// it, even if they start later than now. Latest `until` first.
    pub fn get_for_signature(
        &self,
        slot: &KeySlot<R::Selector>,
        signature: Validity,
    ) -> Vec<Arc<ProvenKey<A, R::Selector>>> {
        self.collect(slot, |keys| self.remainder_of(signature, keys))
    }

    /// Lends `verify` the keys of [`get_for_signature`](Self::get_for_signature), earliest `since`
    /// first, until it accepts one.
    ///
    /// This allocates nothing and writes no reference count, so threads that use one hot key do not
    /// slow each other. Removed keys are not freed while `verify` runs.
    pub fn any_for_signature(
        &self,
        slot: &KeySlot<R::Selector>,
        signature: Validity,
        mut verify: impl FnMut(&ProvenKey<A, R::Selector>) -> bool,
    ) -> bool {
        let window = |keys: &ItemSummary| self.remainder_of(signature, keys);
        self.any(slot, window, |proven| verify(proven))
    }

    /// A key that ends within the past part of a window has expired.
    #[inline]
    fn remainder_of(&self, window: Validity, keys: &ItemSummary) -> Validity {
        if window.is_empty() {
            // Nothing starts before 0.
            return Validity::new(UnixTime(0), UnixTime(0));
        }
        if keys.first_expiry == keys.last_expiry {
            // The lookup has read the clock, and found that the last has not expired.
            return window;
        }
        Validity::new(window.since.max(self.groups.now()), window.until)
    }

    fn collect(
        &self,
        slot: &Slot<R>,
        window: impl FnOnce(&ItemSummary) -> Validity,
    ) -> Vec<SharedKey<A, R>> {
        let mut keys = Vec::new();
        self.any(slot, window, |proven| {
            if keys.is_empty() {
                // Growing an empty vector costs more than making one.
                keys = vec![Arc::clone(proven)];
            } else {
                keys.push(Arc::clone(proven));
            }
            false
        });
        keys.sort_by_key(|proven| Reverse(proven.key.validity().until));
        keys
    }

    /// Offers the keys that end after `window.since` and start before `window.until`.
    fn any(
        &self,
        slot: &Slot<R>,
        window: impl FnOnce(&ItemSummary) -> Validity,
        mut accept: impl FnMut(&SharedKey<A, R>) -> bool,
    ) -> bool {
        let found = self.groups.get(slot, |group| {
            let window = window(group.summary());
            let overlaps = |summary: &ItemSummary| {
                summary.last_expiry > window.since && summary.first_since < window.until
            };
            group.items.any(overlaps, |item| accept(&item.value))
        });
        found == Some(true)
    }

    /// How many keys an authority holds, over all algorithms and selectors.
    pub fn count(&self, zone: &Name, context: &Context) -> u64 {
        let mut count = self.count_indexed(zone, context);
        if context.is_global() {
            for slot in usual_slots(zone) {
                count += self.groups.count(&slot);
            }
        }
        count
    }

    /// Removes the keys of `zone` in all contexts, pinned or not, and says how many there were.
    pub fn remove_zone(&self, zone: &Name) -> u64 {
        let index_keys = self
            .groups
            .spec()
            .by_zone
            .index_keys(zone, everywhere, |_| true);
        let slot_at = |(context, algorithm, selector)| {
            KeySlot::new(zone.clone(), context, algorithm, selector)
        };
        let slots = index_keys.into_iter().map(slot_at).chain(usual_slots(zone));
        slots.map(|slot| self.groups.purge(&slot)).sum()
    }

    /// Every unexpired key, once. To restore one, [`insert`](Self::insert) it.
    pub fn snapshot(&self) -> Vec<(SharedKey<A, R>, Pinning)> {
        self.groups
            .snapshot(|item| (Arc::clone(&item.value), item.pin.into()))
    }
}

impl<A: Assertion, S: Selector> Member for Arc<ProvenKey<A, S>> {
    /// By `since` first, which makes a slot an interval tree.
    fn order(&self, other: &Self) -> Ordering {
        let (ours, theirs) = (&self.key, &other.key);
        (ours.validity().since, ours.bytes()).cmp(&(theirs.validity().since, theirs.bytes()))
    }
}

impl<S: Selector> IndexKey for (Context, Algorithm, S) {
    type Summary = ();

    fn summary(&self) {}
}

/// Nearly every key is a global Ed25519 key of phase 0 or 1. Looking into those two slots costs
/// less than keeping them in the index.
const USUAL_SELECTORS: [u64; 2] = [0, 1];

fn usual_slots<S: Selector>(zone: &Name) -> [KeySlot<S>; 2] {
    USUAL_SELECTORS.map(|number| {
        KeySlot::new(
            zone.clone(),
            Context::GLOBAL,
            Algorithm::ED25519,
            S::from_number(number),
        )
    })
}

fn is_usual<S: Selector>(slot: &KeySlot<S>) -> bool {
    slot.algorithm == Algorithm::ED25519
        && USUAL_SELECTORS.contains(&slot.selector.number())
        && slot.context.is_global()
}

/// Where the index lists `slot`; `None` if it is a usual one.
fn index_key_of<S: Selector>(slot: &KeySlot<S>) -> Option<(Context, Algorithm, S)> {
    (!is_usual(slot)).then(|| (slot.context.clone(), slot.algorithm, slot.selector))
}

struct Slots<A, R: KeyRole> {
    by_zone: NameIndex<(Context, Algorithm, R::Selector)>,
    reporter: Reporter,
    assertion: PhantomData<A>,
}

impl<A: Assertion, R: KeyRole> CacheSpec for Slots<A, R> {
    type Key = Slot<R>;
    type Value = SharedKey<A, R>;
    type Head = ();

    const VICTIMS: Victims = Victims::OneItem;

    fn acquire(&self, diff: &Diff<'_, Self>, _: UnixTime) -> Result<(), Refusal> {
        if let Some(index_key) = index_key_of(diff.key) {
            self.by_zone
                .add(&diff.key.zone, index_key, diff.more_items());
        }
        Ok(())
    }

    fn release(&self, diff: &Diff<'_, Self>) {
        if let Some(index_key) = index_key_of(diff.key) {
            self.by_zone
                .subtract(&diff.key.zone, index_key, diff.more_items());
        }
    }

    fn footprint(&self) -> Footprint {
        self.by_zone.footprint()
    }

    fn on_removal(&self, slot: &Slot<R>, _: &(), item: &Item<Self::Value>, cause: Cause) {
        if cause == Cause::Evicted {
            self.reporter.report(Event::KeyEvicted {
                cache: R::CACHE,
                zone: slot.zone.clone(),
                context: slot.context.clone(),
                algorithm: slot.algorithm,
                selector: slot.selector.number(),
                validity: item.value.key.validity(),
            });
        }
    }
}
