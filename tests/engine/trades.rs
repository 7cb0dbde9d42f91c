//! Inserts of a busy authority, which evict first and inherit from their victims.

use crate::support::*;
use fastrand::Rng;
use rainbarrel::OverCeiling::{EvictOwn, Report};
use rainbarrel::{Cache, Quota, RemovalCause};
use std::collections::VecDeque;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Barrier;
use std::thread;

fn with_ceiling(ceiling: u64) -> Tenants {
    let quota = Quota::new().ceiling(ceiling, EvictOwn);
    tenants(1 << 30).default_quota(quota).build()
}

/// Checks the counts against the entries, and returns the tenant's weight.
#[track_caller]
fn recount(cache: &Tenants, tenant: char) -> u64 {
    let weights = |of_all: bool| {
        let entries = cache.iter().filter(|(key, _)| of_all || key.0 == tenant);
        entries.fold((0, 0), |(count, sum), (_, weight)| {
            (count + 1, sum + u64::from(weight))
        })
    };
    let usage = cache.usage(&tenant);
    assert_eq!((usage.entries, usage.weight), weights(false));
    assert_eq!((cache.entry_count(), cache.weighted_size()), weights(true));
    usage.weight
}

/// Four threads insert and load new keys of `'a'` at once, with weights up to `heaviest`.
fn flood(cache: &Tenants, round: u64, heaviest: u32) {
    on_threads(4, |thread| {
        let mut rng = Rng::with_seed(round << 8 | thread);
        for number in 0..4_000 {
            let key = ('a', 1 << 40 | round << 20 | thread << 16 | number);
            let weight = rng.u32(1..=heaviest);
            match rng.bool() {
                true => assert!(cache.insert(key, weight).is_stored()),
                false => assert_eq!(cache.get_with(key, || weight), weight),
            }
        }
    });
}

#[test]
fn threads_that_take_turns_evict_the_oldest_and_no_more_than_needed() {
    for heaviest in [1, 20] {
        let (ceiling, left) = (300 * u64::from(heaviest), Log::new());
        let cache = tenants(1 << 30)
            .default_quota(Quota::new().ceiling(ceiling, EvictOwn))
            .eviction_listener(left.listener())
            .build();
        let weight = |number| Rng::with_seed(number).u32(1..=heaviest);
        let turn = Barrier::new(3);
        on_threads(3, |thread| {
            for first in (0..3_000).step_by(10) {
                for number in (first..first + 10).filter(|_| first / 10 % 3 == thread) {
                    match number % 2 {
                        0 => _ = cache.insert(('a', number), weight(number)),
                        _ => _ = cache.get_with(('a', number), || weight(number)),
                    }
                }
                turn.wait();
            }
        });
        let (mut held, mut total, mut expected) = (VecDeque::new(), 0, Vec::new());
        for number in 0..3_000 {
            held.push_back(number);
            total += u64::from(weight(number));
            while total > ceiling {
                let oldest = held.pop_front().unwrap();
                total -= u64::from(weight(oldest));
                expected.push((('a', oldest), RemovalCause::Quota));
            }
        }
        assert_eq!(left.take(), expected);
        assert_eq!(recount(&cache, 'a'), total);
    }
}

#[test]
fn racing_trades_keep_the_counts_and_the_ceiling_exact() {
    for (ceiling, heaviest) in [(500, 1), (5_000, 20)] {
        let cache = with_ceiling(ceiling);
        for round in 0..4 {
            flood(&cache, round, heaviest);
            let held = recount(&cache, 'a');
            // Each thread may have evicted for room that another then made.
            let slack = 8 * u64::from(heaviest - 1);
            assert!((ceiling - slack..=ceiling).contains(&held), "{held}");
        }
    }
}

#[test]
fn entries_of_threads_that_have_stopped_inserting_go_too() {
    let cache = with_ceiling(500);
    for round in 0..4 {
        flood(&cache, round, 1);
        fill(&cache, 'a', round * 10_000..(round + 1) * 10_000);
        let left = cache.iter().filter(|(key, _)| key.1 >= 1 << 40);
        assert_eq!(left.count(), 0);
    }
}

#[test]
fn a_lower_ceiling_reaches_entries_whichever_thread_inserted_them() {
    for ceiling in [0, 1, 30] {
        let cache = with_ceiling(500);
        flood(&cache, 0, 1);
        let quota = Quota::new().ceiling(ceiling, EvictOwn);
        thread::scope(|scope| _ = scope.spawn(|| cache.set_quota('a', quota).unwrap()));
        assert_eq!(recount(&cache, 'a'), ceiling);
        fill(&cache, 'a', 0..100);
        assert_eq!(recount(&cache, 'a'), ceiling);
    }
}

#[test]
fn a_load_that_is_not_stored_evicts_nothing() {
    let cache = with_ceiling(100);
    fill(&cache, 'a', 0..200);
    cache.get_with(('a', 200), || {
        cache.invalidate(&('a', 200));
        1
    });
    assert!(!cache.contains_key(&('a', 200)));
    assert_eq!(recount(&cache, 'a'), 100);
}

#[test]
fn racing_trades_for_room_keep_the_counts_exact() {
    for (mode, heaviest) in [(Report, 1), (EvictOwn, 1), (EvictOwn, 20)] {
        let quota = Quota::new().ceiling(1 << 20, mode);
        let cache = tenants(5_000).default_quota(quota).build();
        for round in 0..3 {
            fill(&cache, 'b', round * 500..(round + 1) * 500);
            flood(&cache, round, heaviest);
            let held = recount(&cache, 'a') + recount(&cache, 'b');
            assert!((4_900..=5_000).contains(&held), "{held}");
        }
        cache.purge(&'a');
        cache.purge(&'b');
        assert_eq!((recount(&cache, 'a'), cache.authority_count()), (0, 0));
    }
}

/// With one authority every eviction comes before the link, which the policy must not notice.
#[test]
fn a_single_authority_costs_no_hits() {
    fn hits(mut request: impl FnMut(u64) -> bool) -> usize {
        let mut rng = Rng::with_seed(1);
        let skewed = |_| (rng.f64() * 8.0).exp() as u64;
        (0..100_000).map(skewed).filter(|&key| request(key)).count()
    }
    let builder = || Cache::builder().max_capacity(100);
    let hasher = BuildHasherDefault::<DefaultHasher>::new;
    let plain = builder().build_with_hasher(hasher());
    let owned = builder().authority(|_, _| 0).build_with_hasher(hasher());
    let plain = hits(|key| plain.get(&key).is_some() || !plain.insert(key, ()).is_stored());
    let owned = hits(|key| owned.get(&key).is_some() || !owned.insert(key, ()).is_stored());
    assert!(owned + plain / 500 >= plain, "{owned} against {plain}");
}
