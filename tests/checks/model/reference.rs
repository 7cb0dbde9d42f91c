//! A cache as a plain map. It does not choose victims: it is told of each entry that left the
//! real cache, and panics unless that one could, and had to, go.

use rainbarrel::{OverCeiling, Quota, Refusal, RemovalCause};
use std::collections::BTreeMap;

pub(super) const NEVER: u64 = u64::MAX;
pub(super) const AUTHORITIES: u8 = 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) ceiling: u64,
    pub(super) over_ceiling: OverCeiling,
    pub(super) floor: u64,
    pub(super) pin_budget: u64,
}

impl Limits {
    pub(super) const NONE: Self = Self {
        ceiling: u64::MAX,
        over_ceiling: OverCeiling::Report,
        floor: 0,
        pin_budget: u64::MAX,
    };

    pub(super) fn quota(self) -> Quota {
        Quota::new()
            .ceiling(self.ceiling, self.over_ceiling)
            .floor(self.floor)
            .pin_budget(self.pin_budget)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Entry {
    pub(super) id: u64,
    pub(super) authority: u8,
    pub(super) weight: u64,
    pub(super) pinned: bool,
    pub(super) deadline: u64,
    /// How far reads may move the deadline.
    pub(super) hard_deadline: u64,
}

impl Entry {
    pub(super) fn pinned_weight(&self) -> u64 {
        if self.pinned { self.weight } else { 0 }
    }

    fn is_evictable(&self) -> bool {
        !self.pinned && self.weight > 0
    }
}

/// What the listener heard.
#[derive(Clone, Copy, Debug)]
pub(super) struct Departure {
    pub(super) key: u32,
    pub(super) id: u64,
    pub(super) cause: RemovalCause,
}

/// What may have made entries leave, besides expiry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Pressure {
    None,
    WriteOf(u32),
    NewLimits,
}

#[derive(Debug)]
pub(super) struct Reference {
    pub(super) now: u64,
    pub(super) capacity: u64,
    pub(super) time_to_live: u64,
    pub(super) time_to_idle: u64,
    pub(super) stale_window: u64,
    pub(super) default_limits: Limits,
    pub(super) own_limits: [Option<Limits>; AUTHORITIES as usize],
    /// Expired ones too, until they are heard to leave.
    pub(super) entries: BTreeMap<u32, Entry>,
    /// The keys that a load or refresh holds, with the id of the value that it will bring.
    pub(super) claims: BTreeMap<u32, u64>,
    /// The authority of each purge so far.
    pub(super) purged: Vec<u8>,
}

impl Reference {
    pub(super) fn fresh(&self, key: u32) -> Option<Entry> {
        let entry = self.entries.get(&key).copied();
        entry.filter(|entry| self.now < entry.deadline)
    }

    /// Fresh or stale.
    pub(super) fn servable(&self, key: u32) -> Option<Entry> {
        let entry = self.entries.get(&key).copied();
        entry.filter(|entry| self.now < self.reap_time(entry))
    }

    pub(super) fn read(&mut self, key: u32) -> Option<Entry> {
        let mut entry = self.fresh(key)?;
        entry.deadline = self.idle_deadline(entry.hard_deadline);
        self.entries.insert(key, entry);
        Some(entry)
    }

    pub(super) fn idle_deadline(&self, hard_deadline: u64) -> u64 {
        hard_deadline.min(self.now.saturating_add(self.time_to_idle))
    }

    fn reap_time(&self, entry: &Entry) -> u64 {
        entry.deadline.saturating_add(self.stale_window)
    }

    pub(super) fn next_reap_time(&self) -> u64 {
        let times = self.entries.values().map(|entry| self.reap_time(entry));
        times.fold(NEVER, u64::min)
    }

    pub(super) fn assert_all_reaped(&self, before: &str) {
        let is_reaped = self.next_reap_time() > self.now;
        assert!(is_reaped, "an expired entry was not reaped before {before}");
    }

    pub(super) fn sum(&self, measure: impl Fn(&Entry) -> u64) -> u64 {
        self.entries.values().map(measure).sum()
    }

    pub(super) fn sum_of(&self, authority: u8, measure: impl Fn(&Entry) -> u64) -> u64 {
        self.sum(|entry| u64::from(entry.authority == authority) * measure(entry))
    }

    fn weight_of(&self, authority: u8) -> u64 {
        self.sum_of(authority, |entry| entry.weight)
    }

    fn limits(&self, authority: u8) -> Limits {
        self.own_limits[usize::from(authority)].unwrap_or(self.default_limits)
    }

    fn is_above_floor(&self, authority: u8) -> bool {
        self.weight_of(authority) > self.limits(authority).floor
    }

    fn must_evict_own(&self, authority: u8) -> bool {
        let limits = self.limits(authority);
        limits.over_ceiling == OverCeiling::EvictOwn && self.weight_of(authority) > limits.ceiling
    }

    /// Every reason there is to refuse `new` in place of `old`, which is not among the entries.
    /// Limits can have been lowered; a write that adds nothing to an excess is not refused for it.
    pub(super) fn objections(&self, new: &Entry, old: Option<Entry>) -> Vec<Refusal> {
        let growth = |old: Option<Entry>| {
            let (weight, pins) = old.map_or((0, 0), |old| (old.weight, old.pinned_weight()));
            (new.weight > weight, new.pinned_weight() > pins)
        };
        let (grows, pins_more) = growth(old);
        let (own_grows, own_pins_more) = growth(old.filter(|old| old.authority == new.authority));
        let limits = self.limits(new.authority);
        let pins = self.sum(Entry::pinned_weight);
        let own_pins = self.sum_of(new.authority, Entry::pinned_weight);
        let under_floors: u64 = (0..AUTHORITIES)
            .filter(|&other| other != new.authority)
            .map(|other| {
                let protected = self.weight_of(other).min(self.limits(other).floor);
                protected.saturating_sub(self.sum_of(other, Entry::pinned_weight))
            })
            .sum();
        let over_ceiling = match limits.over_ceiling {
            OverCeiling::Refuse => {
                own_grows && self.weight_of(new.authority) + new.weight > limits.ceiling
            }
            OverCeiling::EvictOwn => {
                (own_grows || own_pins_more) && own_pins + new.weight > limits.ceiling
            }
            _ => false,
        };
        let gives_up_pin = old.is_some_and(|old| old.id == new.id && old.pinned);
        let had_its_room = !grows && !pins_more && (new.pinned || gives_up_pin);
        [
            (Refusal::Expired, new.deadline <= self.now),
            (Refusal::TooHeavy, new.weight > self.capacity),
            (
                Refusal::FullOfPins,
                new.weight > 0 && !had_its_room && pins + new.weight > self.capacity,
            ),
            (
                Refusal::FullOfFloors,
                grows && under_floors > 0 && pins + under_floors + new.weight > self.capacity,
            ),
            (Refusal::OverCeiling, over_ceiling),
            (
                Refusal::OverPinBudget,
                own_pins_more && own_pins + new.weight > limits.pin_budget,
            ),
        ]
        .into_iter()
        .filter_map(|(refusal, applies)| applies.then_some(refusal))
        .collect()
    }

    /// Takes the key's entry out, and ends any claim on the key.
    pub(super) fn take(&mut self, key: u32) -> Option<Entry> {
        self.claims.remove(&key);
        self.entries.remove(&key)
    }

    /// Follows an entry that the cache removed of its own accord.
    pub(super) fn follow(&mut self, departure: Departure, pressure: Pressure) {
        let entry = self.entries.get(&departure.key).copied();
        let entry = entry.filter(|entry| entry.id == departure.id);
        let entry = entry.unwrap_or_else(|| panic!("{departure:?} was not in the cache"));
        let justified = match departure.cause {
            RemovalCause::Expired => self.reap_time(&entry) <= self.now,
            RemovalCause::Size | RemovalCause::Quota => {
                self.assert_all_reaped("an eviction");
                entry.is_evictable() && self.may_evict(departure, entry.authority, pressure)
            }
            _ => false,
        };
        assert!(justified, "{departure:?} under {pressure:?}: {self:?}");
        // A claim on the key outlives the entry.
        self.entries.remove(&departure.key);
    }

    fn may_evict(&self, departure: Departure, authority: u8, pressure: Pressure) -> bool {
        let is_writers = match pressure {
            Pressure::None => return false,
            // Only giving up a pin, among more pins than fit, can cost a write its own entry.
            Pressure::WriteOf(key) if key == departure.key => {
                let (pins, limit) = match departure.cause {
                    RemovalCause::Quota => (
                        self.sum_of(authority, Entry::pinned_weight),
                        self.limits(authority).ceiling,
                    ),
                    _ => (self.sum(Entry::pinned_weight), self.capacity),
                };
                return pins + self.entries[&key].weight > limit;
            }
            Pressure::WriteOf(key) => self.entries[&key].authority == authority,
            Pressure::NewLimits => false,
        };
        let lowered = pressure == Pressure::NewLimits;
        if departure.cause == RemovalCause::Quota {
            return (is_writers || lowered) && self.must_evict_own(authority);
        }
        let only_floors_are_left = || {
            let mut evictable = self.entries.values().filter(|entry| entry.is_evictable());
            evictable.all(|entry| !self.is_above_floor(entry.authority))
        };
        self.sum(|entry| entry.weight) > self.capacity
            && (self.is_above_floor(authority) || is_writers || lowered && only_floors_are_left())
    }

    pub(super) fn assert_within_limits(&self) {
        let evictable = |entry: &Entry| u64::from(entry.is_evictable());
        assert!(
            self.sum(|entry| entry.weight) <= self.capacity || self.sum(evictable) == 0,
            "over the capacity: {self:?}"
        );

        for authority in (0..AUTHORITIES).filter(|&authority| self.must_evict_own(authority)) {
            let left = self.sum_of(authority, evictable);
            assert!(left == 0, "{authority} is over its ceiling: {self:?}");
        }
    }
}
