//! The caches that a trace is replayed through: the real one, and one with room for everything.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use rainbarrel::{Cache, EntryOptions, ManualClock, OverCeiling, Quota, Timestamp};

use super::amount::Unit;
use super::settings::{QuotaKind, Settings};
use crate::trace::{Event, Trace};

pub(super) trait Store {
    /// In microseconds. It never goes back.
    fn set_time(&mut self, now: u64);
    /// A lookup, which counts as a use.
    fn get(&mut self, key: u32) -> bool;
    fn contains(&mut self, key: u32) -> bool;
    fn insert(&mut self, event: &Event);
    fn remove(&mut self, key: u32);
    /// The weight that each of these authorities holds, and then that of all the others.
    fn usage(&mut self, authorities: &[u32]) -> Vec<u64>;
}

/// Seeded, so that one thread gives the same hits every time.
pub(super) fn hasher(seed: u64) -> ahash::RandomState {
    ahash::RandomState::with_seeds(seed, !seed, 1, 2)
}

/// The real cache, on the log's clock. For a sample, it is smaller by the sample's rate.
pub(super) fn engine(
    trace: &Trace,
    settings: Settings,
    capacity: u64,
    unit: Unit,
    seed: u64,
) -> Box<dyn Store> {
    let scaled = |amount: u64| match trace.is_sampled() {
        true => (amount as f64 * trace.sample_rate).ceil() as u64,
        false => amount,
    };
    let clock = ManualClock::new();
    let mut builder = Cache::builder()
        .max_capacity(scaled(capacity))
        .eviction_policy(settings.policy.into())
        .clock(clock.clone());
    if unit == Unit::Bytes {
        builder = builder.weigher(|_, value: &Value| value.size);
    }
    if trace.authorities.is_empty() {
        let cache = builder.build_with_hasher(hasher(seed));
        return Box::new(Engine {
            cache,
            clock,
            weight_of: |_, _| 0,
        });
    }
    let mut builder = builder.authority(|_, value| value.authority);
    if let Some(ceiling) = settings.quota.ceiling(capacity) {
        builder =
            builder.default_quota(Quota::new().ceiling(scaled(ceiling), OverCeiling::EvictOwn));
    }
    if settings.quota == QuotaKind::FairShares {
        builder = builder.fair_shares();
    }
    Box::new(Engine {
        cache: builder.build_with_hasher(hasher(seed)),
        clock,
        weight_of: |cache, authority| cache.usage(&authority).weight,
    })
}

#[derive(Clone, Copy)]
struct Value {
    size: u32,
    authority: u32,
}

type ReplayCache<A> = Cache<u64, Value, ahash::RandomState, A>;

struct Engine<A> {
    cache: ReplayCache<A>,
    clock: ManualClock,
    weight_of: fn(&ReplayCache<A>, u32) -> u64,
}

impl<A> Store for Engine<A>
where
    A: std::hash::Hash + Eq + Clone + std::fmt::Debug + Send + Sync + 'static,
{
    fn set_time(&mut self, now: u64) {
        self.clock
            .set(Timestamp::from_duration(Duration::from_micros(now)));
    }

    fn get(&mut self, key: u32) -> bool {
        self.cache.get(&key.into()).is_some()
    }

    fn contains(&mut self, key: u32) -> bool {
        self.cache.contains_key(&key.into())
    }

    fn insert(
        &mut self,
        &Event {
            key,
            size,
            ttl,
            authority,
            ..
        }: &Event,
    ) {
        let options = match ttl.micros() {
            Some(ttl) => EntryOptions::new().ttl(Duration::from_micros(ttl)),
            None => EntryOptions::new(),
        };
        self.cache
            .insert_with(key.into(), Value { size, authority }, options);
    }

    fn remove(&mut self, key: u32) {
        self.cache.invalidate(&key.into());
    }

    fn usage(&mut self, authorities: &[u32]) -> Vec<u64> {
        // Expired entries count until they are reaped.
        self.cache.run_pending_tasks();
        let weight_of = |&authority: &u32| (self.weight_of)(&self.cache, authority);
        let mut weights: Vec<u64> = authorities.iter().map(weight_of).collect();
        weights.push(
            self.cache
                .weighted_size()
                .saturating_sub(weights.iter().sum()),
        );
        weights
    }
}

/// A cache that never evicts. It shows the best hit ratio, and the room that this takes.
pub(super) struct Unlimited {
    unit: Unit,
    /// For each key; 0 if it is absent.
    weights: Vec<u32>,
    deadlines: Vec<u64>,
    /// May hold deadlines that a later write has replaced.
    timers: BinaryHeap<Reverse<(u64, u32)>>,
    weight: u64,
    pub(super) peak_weight: u64,
}

impl Unlimited {
    pub(super) fn new(keys: usize, unit: Unit) -> Self {
        Unlimited {
            unit,
            weights: vec![0; keys],
            deadlines: vec![0; keys],
            timers: BinaryHeap::new(),
            weight: 0,
            peak_weight: 0,
        }
    }
}

impl Store for Unlimited {
    fn set_time(&mut self, now: u64) {
        while let Some(&Reverse((deadline, key))) = self.timers.peek()
            && deadline <= now
        {
            self.timers.pop();
            if self.deadlines[key as usize] == deadline {
                self.remove(key);
            }
        }
    }

    fn get(&mut self, key: u32) -> bool {
        self.contains(key)
    }

    fn contains(&mut self, key: u32) -> bool {
        self.weights[key as usize] > 0
    }

    fn insert(&mut self, event: &Event) {
        self.remove(event.key);
        let deadline = event.ttl.deadline(event.time);
        if deadline == event.time {
            return;
        }
        if deadline < u64::MAX {
            self.timers.push(Reverse((deadline, event.key)));
        }
        let weight = self.unit.weight(event.size);
        (
            self.weights[event.key as usize],
            self.deadlines[event.key as usize],
        ) = (weight, deadline);
        self.weight += u64::from(weight);
        self.peak_weight = self.peak_weight.max(self.weight);
    }

    fn remove(&mut self, key: u32) {
        self.weight -= u64::from(std::mem::take(&mut self.weights[key as usize]));
    }

    /// It does not tell authorities apart, so all count as "the others".
    fn usage(&mut self, authorities: &[u32]) -> Vec<u64> {
        authorities.iter().map(|_| 0).chain([self.weight]).collect()
    }
}
