//! The heap follows the limit: up, down, and whatever other threads do.

use crate::meter::Meter;
use rainbarrel::{Cache, CacheBuilder, EvictionPolicy, ManualClock, OverCeiling, Quota};
use std::sync::mpsc::channel;
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::Duration;

const MIB: u64 = 1 << 20;
const HOUR: Duration = Duration::from_secs(3600);
/// An optimised build runs the full size.
const MANY: u64 = if cfg!(debug_assertions) {
    200_000
} else {
    5_000_000
};

type Body = Box<[u8]>;

fn limited_to(bytes: u64) -> CacheBuilder<u64, Body> {
    Cache::builder().max_bytes(bytes, |_, body: &Body| body.len())
}

/// Two threads write three times the limit for each of `sizes` in turn. Returns the peak of the
/// heap, in hundredths of the limit.
fn peak_percent<A: rainbarrel::Authority>(
    meter: &Meter,
    builder: CacheBuilder<u64, Body, A>,
    sizes: &[usize],
) -> u64 {
    let mut limit = 0;
    let peak = meter.peak(|| {
        let cache = builder.build();
        limit = cache.max_capacity().unwrap();
        thread::scope(|scope| {
            for seed in 0..2 {
                let (cache, mut random) = (&cache, fastrand::Rng::with_seed(seed));
                scope.spawn(move || {
                    for &size in sizes {
                        for _ in 0..3 * limit / 2 / (size as u64 + 100) {
                            let outcome = cache.insert(random.u64(..), vec![0; size].into());
                            assert!(outcome.is_stored());
                        }
                    }
                });
            }
        });
        let usage = cache.memory_usage();
        assert!(usage.total() > limit * 6 / 10, "{usage:?}");
    });
    100 * peak as u64 / limit
}

#[test]
fn two_busy_threads_keep_the_heap_near_a_limit_in_bytes() {
    let meter = Meter::take_turn();
    let sizes: [&[usize]; 5] = [&[16], &[300], &[1 << 18], &[16, 1 << 18], &[1 << 18, 16]];
    for sizes in sizes {
        let percent = peak_percent(&meter, limited_to(4 * MIB), sizes);
        assert!(percent <= 130, "{percent}% for {sizes:?}");
    }
    let percent = peak_percent(&meter, limited_to(64 * MIB), &[4 << 20, 1_000]);
    assert!(percent <= 130, "{percent}%");
}

#[test]
fn a_limit_in_bytes_covers_timers_and_authorities() {
    let meter = Meter::take_turn();
    for authorities in [1, 1_000, u64::MAX] {
        let builder = limited_to(4 * MIB)
            .time_to_live(HOUR)
            .authority(move |key, _| key % authorities)
            .default_quota(Quota::new().ceiling(4 * MIB, OverCeiling::EvictOwn));
        let percent = peak_percent(&meter, builder, &[16]);
        assert!(percent <= 130, "{percent}% for {authorities} authorities");
    }
}

#[test]
fn memory_usage_agrees_with_the_allocator() {
    let meter = Meter::take_turn();
    for size in [16, 10_000] {
        let mut kept = None;
        let heap = meter.growth(|| {
            let builder = limited_to(4 * MIB).time_to_live(HOUR);
            let cache = builder.authority(|key, _| key % 100).build();
            (0..50_000).for_each(|key| _ = cache.insert(key, vec![0; size].into()));
            kept = Some(cache);
        }) as u64;
        let usage = kept.unwrap().memory_usage();
        assert!(
            usage.total().abs_diff(heap) < heap / 20,
            "{usage:?} of {heap}"
        );
        assert!(usage.contents > 0 && usage.expiry > 0 && usage.authorities > 0);
    }
}

#[test]
fn a_cache_that_was_large_shrinks_with_no_maintenance() {
    let meter = Meter::take_turn();
    let shrinks: [fn(&Cache<u64, u64>); 3] = [
        |cache| cache.set_capacity(100),
        |cache| cache.invalidate_all(),
        |cache| (0..MANY + MANY / 10).for_each(|key| _ = cache.invalidate(&key)),
    ];
    for (shrink, ttl) in shrinks.into_iter().zip([HOUR, Duration::MAX, HOUR]) {
        let mut kept = None;
        let heap = meter.growth(|| {
            let cache = kept.insert(
                Cache::builder()
                    .max_capacity(MANY)
                    .time_to_live(ttl)
                    .build(),
            );
            (0..MANY + MANY / 10).for_each(|key| _ = cache.insert(key, key));
            shrink(cache);
            (0..20_000).for_each(|key| _ = cache.insert(key % 200, key));
        });
        let usage = kept.unwrap().memory_usage();
        assert!(heap < MIB as i64, "{heap} bytes: {usage:?}");
    }
}

#[test]
fn a_full_cache_takes_56_bytes_an_entry() {
    let meter = Meter::take_turn();
    let cache = Cache::new(1_000_000);
    let fill = || (0..1_100_000u64).for_each(|key| _ = cache.insert(key, key));
    assert!(meter.growth(fill) <= 56_500_000);
}

#[test]
fn a_thread_that_only_reads_takes_256_bytes() {
    const THREADS: usize = 200;
    let meter = Meter::take_turn();
    let caches: Vec<Cache<u64, u64>> = (0..20).map(|_| Cache::new(100)).collect();
    caches.iter().for_each(|cache| _ = cache.insert(1, 1));
    let step = Barrier::new(THREADS + 1);
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                caches[0].get(&1);
                _ = (step.wait(), step.wait());
                assert!(caches[1..].iter().all(|cache| cache.get(&1) == Some(1)));
                _ = (step.wait(), step.wait());
            });
        }
        step.wait();
        let bytes = meter.growth(|| _ = (step.wait(), step.wait()));
        step.wait();
        assert!(bytes <= 256 * 19 * THREADS as i64);
    });
}

#[test]
fn a_thread_that_is_pinned_in_crossbeam_holds_back_nothing() {
    let meter = Meter::take_turn();
    let _another_library = crossbeam_epoch::pin();
    let clock = ManualClock::new();
    let cache = Cache::builder()
        .max_capacity(1_000)
        .time_to_live(Duration::from_millis(500))
        .clock(clock.clone())
        .authority(|key: &u64, _| key % 4)
        .default_quota(Quota::new().ceiling(100, OverCeiling::EvictOwn))
        .build();
    let insert = |key| {
        clock.advance(Duration::from_millis(1));
        cache.insert(key, key);
    };
    thread::scope(|scope| {
        scope.spawn(|| assert!(meter.peak(|| (0..MANY).for_each(insert)) < MIB as i64));
    });
}

/// Values that are stored inline are freed only with their nodes.
#[test]
fn a_stopped_thread_holds_back_no_nodes() {
    let meter = Meter::take_turn();
    for policy in [EvictionPolicy::ScanResistant, EvictionPolicy::Clock] {
        let builder = Cache::builder().max_capacity(1_000);
        let cache = builder.eviction_policy(policy).build();
        let (go_on, wait) = channel::<()>();
        let (wait, is_inside) = (Mutex::new(wait), Barrier::new(2));
        thread::scope(|scope| {
            let _go_on = go_on;
            scope.spawn(|| {
                cache.compute(0, |_| {
                    is_inside.wait();
                    _ = wait.lock().unwrap().recv();
                    rainbarrel::Op::Keep
                })
            });
            is_inside.wait();
            let churn = || (0..20_000).for_each(|key| _ = cache.insert(key, [0u8; 4_096]));
            assert!(meter.peak(churn) < 1_000 * 4_096 * 14 / 10);
        });
    }
}
