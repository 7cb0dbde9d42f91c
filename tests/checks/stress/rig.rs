//! A cache that threads fill with numbered values, and the books on what became of each.

use crate::support::{Authority, Census, Colliding, POLICIES, Value, validate};
use crate::threads::{Key, dawdle};
use fastrand::Rng;
use rainbarrel::{Cache, CacheBuilder, Clock, EntryOptions, ManualClock};
use rainbarrel::{Outcome, RemovalCause, Stats, Timestamp};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

const MAX_VALUES: usize = 1 << 12;
/// A value's fate counts how often the listener heard of it, under these.
const STORED: u8 = 1 << 7;
const TURNED_AWAY: u8 = 1 << 6;

/// Reading the time is one more place to be overtaken.
struct DawdlingClock(ManualClock);

impl Clock for DawdlingClock {
    fn now(&self) -> Timestamp {
        let now = self.0.now();
        dawdle();
        now
    }
}

/// `Relaxed` throughout, so that it orders nothing that the cache should.
struct Books {
    fates: Vec<AtomicU8>,
    causes: [AtomicU64; 5],
}

impl Books {
    fn assert_each_left_once(&self, stats: Stats) {
        for (cause, counted) in [
            (RemovalCause::Expired, stats.expired),
            (RemovalCause::Explicit, stats.removed),
            (RemovalCause::Replaced, stats.replaced),
            (RemovalCause::Size, stats.evicted),
            (RemovalCause::Quota, stats.evicted_by_quota),
        ] {
            assert_eq!(
                self.causes[cause as usize].load(Relaxed),
                counted,
                "{cause:?}"
            );
        }
        for (id, fate) in self.fates.iter().map(|fate| fate.load(Relaxed)).enumerate() {
            assert!(
                [0, 1, STORED | 1, TURNED_AWAY].contains(&fate),
                "value {id} did not leave exactly once: {fate:#010b}"
            );
        }
    }
}

pub(super) struct Rig<A> {
    pub(super) cache: Cache<Key, Value, Colliding, A>,
    pub(super) clock: ManualClock,
    census: Arc<Census>,
    books: Arc<Books>,
    next_id: AtomicUsize,
    listens: bool,
    /// Asks mixed calls to set no deadlines, which keeps inserts on their shortest path.
    pub(super) timeless: bool,
}

impl<A: Authority> Rig<A> {
    pub(super) fn new(mut builder: CacheBuilder<Key, Value, A>, rng: &mut Rng) -> Self {
        let books = Arc::new(Books {
            fates: (0..MAX_VALUES).map(|_| AtomicU8::new(0)).collect(),
            causes: Default::default(),
        });
        let (clock, in_listener) = (ManualClock::new(), Arc::clone(&books));
        let listens = rng.u8(..4) > 0;
        if listens {
            builder = builder.eviction_listener(move |_, value, cause| {
                dawdle();
                in_listener.fates[value.id() as usize].fetch_add(1, Relaxed);
                in_listener.causes[cause as usize].fetch_add(1, Relaxed);
            });
        }
        let cache = builder
            .segments(1 << rng.u32(..3))
            .eviction_policy(POLICIES[rng.usize(..POLICIES.len())])
            .clock(DawdlingClock(clock.clone()))
            .build_with_hasher(Colliding::new([32, 32, 32, 3][rng.usize(..4)], rng.u64(..)));
        Self {
            cache,
            clock,
            census: Arc::default(),
            books,
            next_id: AtomicUsize::new(0),
            listens,
            timeless: rng.u8(..3) == 0,
        }
    }

    pub(super) fn value(&self, authority: u8, weight: u32) -> Value {
        let id = self.next_id.fetch_add(1, Relaxed);
        Value::new(&self.census, id as u64, authority, weight)
    }

    /// Makes a write with `value`, and notes what came of it.
    pub(super) fn write(&self, value: Value, write: impl FnOnce(Value) -> Outcome) -> Outcome {
        let fate = &self.books.fates[value.id() as usize];
        let outcome = write(value);
        match outcome {
            Outcome::Stored | Outcome::Replaced => _ = fate.fetch_or(STORED, Relaxed),
            Outcome::Unchanged => _ = fate.fetch_or(TURNED_AWAY, Relaxed),
            // A write that loses a race for the last room is linked first, and refused then.
            _ => {}
        }
        outcome
    }

    pub(super) fn insert(&self, key: u32, value: Value, options: EntryOptions) -> Outcome {
        self.write(value, |value| match options == EntryOptions::new() {
            true => self.cache.insert(Key(key), value),
            false => self.cache.insert_with(Key(key), value, options),
        })
    }

    /// For when no call is running.
    pub(super) fn check(&self) {
        let (weight, pinned) = (self.cache.weighted_size(), self.cache.stats().pinned_weight);
        let max = self.cache.max_capacity().unwrap_or(u64::MAX);
        assert!(
            weight <= max.max(pinned),
            "{weight} in a cache of {max}, {pinned} pinned"
        );
        validate(&self.cache);
    }

    /// Lets all with a deadline expire, counts the rest, and drops the cache with some in it.
    pub(super) fn finish(self) {
        let (cache, books) = (self.cache, self.books);
        self.clock.set(Timestamp::from_secs(1_000));
        cache.run_pending_tasks();
        assert_eq!(self.census.alive(), cache.entry_count(), "values alive");
        assert_eq!(cache.next_deadline(), None);

        let (view, stats) = (cache.view(), cache.stats());
        let (mut total, mut usages) = ([0; 3], [[0; 3]; 256]);
        for entry in view.iter() {
            books.fates[entry.value().id() as usize].fetch_add(1, Relaxed);
            let weight = u64::from(entry.weight());
            let pinned = if entry.is_pinned() { weight } else { 0 };
            for sums in [
                &mut total,
                &mut usages[usize::from(entry.value().authority)],
            ] {
                *sums = [sums[0] + 1, sums[1] + weight, sums[2] + pinned];
            }
        }
        drop(view);
        let counted = [
            cache.entry_count(),
            cache.weighted_size(),
            stats.pinned_weight,
        ];
        assert_eq!(counted, total, "entries, weight and pins");
        for (authority, expected) in (0..=u8::MAX).filter_map(A::numbered).zip(usages) {
            let usage = cache.usage(&authority);
            let counted = [usage.entries, usage.weight, usage.pinned_weight];
            assert_eq!(
                counted, expected,
                "entries, weight and pins of {authority:?}"
            );
        }
        if self.listens {
            books.assert_each_left_once(stats);
        }
        // This one is retired, and not yet freed, when the cache is dropped.
        if let Some((key, _)) = cache.iter().next() {
            cache.invalidate(&key);
        }
        drop(cache);
        self.census.assert_all_dropped_once();
    }
}
