//! No insert walks the cache, whatever that once held and however little of it can be evicted. The
//! steps that are counted are atomic accesses.

use rainbarrel::{Cache, CacheBuilder, EntryOptions, EvictionPolicy, ManualClock, Op, Quota};
use std::cell::Cell;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::task::{Context, Waker};
use std::time::Duration;

const POLICIES: [EvictionPolicy; 4] = [
    EvictionPolicy::ScanResistant,
    EvictionPolicy::Clock,
    EvictionPolicy::Lru,
    EvictionPolicy::SizeAware,
];
/// A walk takes at least five steps for each of these.
const MANY: u64 = 10_000;
const ROOM: u64 = 100;
const NEW_KEYS: u64 = 1 << 40;
const INSERTS: u64 = 1_000;

/// The same in every run.
type Hasher = BuildHasherDefault<DefaultHasher>;
type Builder = CacheBuilder<u64, u32>;

thread_local!(static STEPS: Cell<u64> = const { Cell::new(0) });

fn steps_of(work: impl FnOnce()) -> u64 {
    rainbarrel::steps::before_each(Some(|_| STEPS.set(STEPS.get() + 1)));
    work();
    rainbarrel::steps::before_each(None);
    STEPS.take()
}

/// The mean and the most steps for inserting a new key and reading it.
macro_rules! churn {
    ($cache:expr, $weight:expr) => {{
        let step = |key| {
            steps_of(|| {
                assert!($cache.insert(key, $weight).is_stored());
                $cache.get(&key);
            })
        };
        let steps = Vec::from_iter((NEW_KEYS..NEW_KEYS + INSERTS).map(step));
        [
            steps.iter().sum::<u64>() / INSERTS,
            *steps.iter().max().unwrap(),
        ]
    }};
}

/// Under every policy, a `situation` costs at most ten times a fresh cache, and no insert walks.
#[track_caller]
fn check(situation: impl Fn(Builder) -> [u64; 2]) {
    for policy in POLICIES {
        let builder = || Cache::builder().segments(2).eviction_policy(policy);
        let fresh = builder()
            .max_capacity(ROOM)
            .build_with_hasher(Hasher::new());
        let ([fresh, _], [mean, most]) = (churn!(fresh, 1), situation(builder()));
        println!("{policy:?}: {mean} steps, against {fresh}; at most {most}");
        assert!(mean <= 10 * fresh && most <= 4 * MANY);
    }
}

fn weighed(builder: Builder, capacity: u64) -> Cache<u64, u32, Hasher> {
    builder
        .max_capacity(capacity)
        .weigher(|_, weight| *weight)
        .build_with_hasher(Hasher::new())
}

fn pin() -> EntryOptions {
    EntryOptions::new().pinned(true)
}

#[test]
fn after_the_capacity_was_lowered() {
    check(|builder| {
        let cache = builder.max_capacity(MANY).build_with_hasher(Hasher::new());
        (0..MANY + 10).for_each(|key| _ = cache.insert(key, 1));
        cache.set_capacity(ROOM);
        churn!(cache, 1)
    });
}

#[test]
fn after_tiny_entries_have_come_and_gone() {
    check(|builder| {
        let cache = weighed(builder, MANY);
        (0..MANY + 10).for_each(|key| _ = cache.insert(key, 1));
        (0..MANY + 10).for_each(|key| _ = cache.remove(&key));
        churn!(cache, (MANY / ROOM) as u32)
    });
}

#[test]
fn among_weightless_entries() {
    check(|builder| {
        let cache = weighed(builder, ROOM);
        (0..MANY).for_each(|key| _ = cache.insert(key, u32::from(key < ROOM / 2)));
        churn!(cache, 1)
    });
}

#[test]
fn among_running_loads() {
    check(|builder| {
        let cache = builder.max_capacity(ROOM).build_with_hasher(Hasher::new());
        let load = |key| Box::pin(cache.get_with_async(key, std::future::pending()));
        let mut loads = Vec::from_iter((0..MANY).map(load));
        for load in &mut loads {
            assert!(
                load.as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()))
                    .is_pending()
            );
        }
        churn!(cache, 1)
    });
}

#[test]
fn among_pins() {
    check(|builder| {
        let cache = builder.max_capacity(MANY).build_with_hasher(Hasher::new());
        (10..MANY).for_each(|key| _ = cache.insert_with(key, 1, pin()));
        churn!(cache, 1)
    });
}

#[test]
fn among_entries_that_were_pinned_in_a_full_cache() {
    check(|builder| {
        let cache = builder.max_capacity(MANY).build_with_hasher(Hasher::new());
        (0..MANY + 10).for_each(|key| _ = cache.insert(key, 1));
        for (key, _) in cache.iter().skip(10).collect::<Vec<_>>() {
            cache.compute(key, |_| Op::Amend(pin()));
        }
        churn!(cache, 1)
    });
}

#[test]
fn under_a_floor() {
    for (held, comes_later) in [(MANY - 10, false), (MANY, false), (MANY, true)] {
        check(|builder| {
            let builder = builder.authority(|key, _| *key < NEW_KEYS);
            let cache = builder.max_capacity(MANY).build_with_hasher(Hasher::new());
            let set_floor = || {
                cache
                    .set_quota(true, Quota::new().floor(MANY - 10))
                    .unwrap()
            };
            (!comes_later).then(set_floor);
            (0..held).for_each(|key| _ = cache.insert(key, 1));
            comes_later.then(set_floor);
            let steps = churn!(cache, 1);
            assert!(cache.usage(&true).entries >= MANY - 10);
            steps
        });
    }
}

#[test]
fn after_reads_or_overwrites_have_extended_every_deadline() {
    for (policy, by_reads) in POLICIES
        .into_iter()
        .flat_map(|it| [(it, true), (it, false)])
    {
        let steps_among = |entries: u64| {
            let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
            let builder = Cache::builder().max_capacity(entries).clock(clock.clone());
            let cache = match by_reads {
                true => builder
                    .eviction_policy(policy)
                    .time_to_idle(minute)
                    .build_with_hasher(Hasher::new()),
                false => builder
                    .eviction_policy(policy)
                    .time_to_live(minute)
                    .build_with_hasher(Hasher::new()),
            };
            (0..entries).for_each(|key| _ = cache.insert(key, 1));
            clock.advance(minute / 2);
            for key in 0..entries {
                assert!(by_reads && cache.get(&key).is_some() || cache.insert(key, 1).is_stored());
            }
            clock.advance(minute * 3 / 4);
            steps_of(|| assert!(cache.insert(NEW_KEYS, 1).is_stored()))
        };
        let [few, many] = [MANY / 2, MANY * 3 / 2].map(steps_among);
        println!("{policy:?}: {few} steps, and {many} among three times as many");
        assert!(2 * many < 3 * few);
    }
}
