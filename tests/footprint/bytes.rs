use crate::meter::Meter;
use rainbarrel::{Cache, EntryOptions, ManualClock, OverCeiling, Quota};
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);
/// An optimised build runs the full sizes: a million authorities, ten million overwrites.
const ROUNDS: u64 = if cfg!(debug_assertions) {
    40_000
} else {
    1_000_000
};
const OVERWRITES: u64 = if cfg!(debug_assertions) {
    ROUNDS
} else {
    10 * ROUNDS
};
/// Less than two bytes a round.
const FLAT: i64 = 64 << 10;

/// Runs `step` to warm up, and then `rounds` times with memory staying where it is.
#[track_caller]
fn assert_flat(meter: &Meter, rounds: u64, mut step: impl FnMut(u64)) {
    const WARM_UP: u64 = 5_000;
    (0..WARM_UP).for_each(&mut step);
    assert!(meter.growth(|| (WARM_UP..WARM_UP + rounds).for_each(step)) < FLAT);
}

#[test]
fn a_thousand_small_caches_take_a_few_kilobytes_each() {
    let meter = Meter::take_turn();
    let mut caches = Vec::with_capacity(1_000);
    let build = || caches.extend((0..1_000).map(|_| Cache::<u64, u64>::new(100)));
    let empty = meter.growth(build) / 1_000;
    let fill = |cache: &Cache<_, _>| (0..10).for_each(|key| _ = cache.insert(key, key));
    let used = empty + meter.growth(|| caches.iter().for_each(fill)) / 1_000;
    assert!(
        empty < 4 << 10 && used < 8 << 10,
        "{empty} and {used} bytes"
    );
}

#[test]
fn an_empty_cache_is_small_whatever_its_capacity_and_settings() {
    let meter = Meter::take_turn();
    for capacity in [0, 1, 100_000_000, u64::MAX] {
        let build = |_| {
            Cache::<u64, u64>::builder()
                .max_capacity(capacity)
                .segments(8)
                .time_to_live(HOUR)
                .authority(|key, _| *key)
                .build()
        };
        let mut caches = Vec::new();
        assert!(meter.growth(|| caches.extend((0..100).map(build))) / 100 < 10 << 10);
    }
}

#[test]
fn overwriting_one_key_keeps_memory_flat() {
    let meter = Meter::take_turn();
    let cache = Cache::builder().time_to_live(HOUR).build();
    assert_flat(&meter, OVERWRITES, |round| _ = cache.insert(0, round));
    // Each of these deadlines comes before the last, and so changes the expiry index.
    let sooner = |round| 1_000 * HOUR - Duration::from_secs(round);
    assert_flat(&meter, ROUNDS, |round| {
        _ = cache.insert_with_ttl(0, round, sooner(round))
    });
}

#[test]
fn churned_authorities_leave_nothing_behind() {
    let meter = Meter::take_turn();
    let clock = ManualClock::new();
    let cache = Cache::builder()
        .max_capacity(100)
        .clock(clock.clone())
        .authority(|key: &u64, _| key.to_string())
        .default_quota(Quota::new().ceiling(1, OverCeiling::EvictOwn))
        .build();
    assert_flat(&meter, ROUNDS, |key| {
        clock.advance(HOUR);
        let options = EntryOptions::new();
        // They leave by eviction, expiry, refusal and purge.
        let ways = [options, options.ttl(HOUR), options.weight(2), options];
        cache.insert_with(key, (), ways[key as usize % 4]);
        if key % 4 == 3 {
            cache
                .set_quota(key.to_string(), Quota::new().floor(1))
                .unwrap();
            cache.purge(&key.to_string());
            cache.clear_quota(&key.to_string());
        }
    });
    cache.invalidate_all();
    assert_eq!(cache.authority_count(), 0);
}

#[test]
fn quotas_that_come_and_go_with_no_entry_leave_nothing_behind() {
    let meter = Meter::take_turn();
    let cache = Cache::builder().authority(|key: &u64, _: &()| *key).build();
    assert_flat(&meter, ROUNDS, |authority| {
        cache.set_quota(authority, Quota::new().floor(1)).unwrap();
        cache.clear_quota(&authority);
    });
}

#[test]
fn an_authority_that_stays_under_its_ceiling_keeps_no_trace_of_old_entries() {
    let meter = Meter::take_turn();
    let cache = Cache::builder()
        .authority(|_, _| ())
        .default_quota(Quota::new().ceiling(1_000, OverCeiling::EvictOwn))
        .build();
    cache.insert(u64::MAX, ());
    assert_flat(&meter, ROUNDS, |key| {
        cache.insert(key, ());
        cache.invalidate(&key);
    });
}

#[test]
fn refusals_and_failed_loads_leave_nothing_behind() {
    let meter = Meter::take_turn();
    let cache = Cache::new(1);
    cache.insert_with(u64::MAX, 0, EntryOptions::new().pinned(true));
    assert_flat(&meter, ROUNDS, |key| {
        cache.insert(key, 0);
        cache.optionally_get_with(key, || (key % 2 == 0).then_some(0));
    });
}

#[test]
fn waiters_that_give_up_on_a_slow_load_leave_nothing_behind() {
    use std::task::{Context, Waker};
    let meter = Meter::take_turn();
    let cache = Cache::<u8, u8>::new(1);
    let start = || {
        let mut call = Box::pin(cache.get_with_async(0, std::future::pending()));
        assert!(
            call.as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending()
        );
        call
    };
    let _loader = start();
    assert_flat(&meter, ROUNDS, |_| drop(start()));
}

#[test]
fn short_lived_threads_leave_nothing_behind() {
    let meter = Meter::take_turn();
    let cache = Cache::builder().max_capacity(10).time_to_live(HOUR).build();
    let visit = |key: u64| {
        let cache = cache.clone();
        std::thread::spawn(move || cache.insert(key, key))
            .join()
            .unwrap();
    };
    (0..200).for_each(visit);
    assert!(meter.growth(|| (200..700).for_each(visit)) < FLAT);
}

#[test]
fn the_last_handle_returns_the_memory() {
    let meter = Meter::take_turn();
    let use_and_drop = || {
        let cache = Cache::builder()
            .max_capacity(10_000)
            .time_to_live(HOUR)
            .authority(|key: &u64, _| key % 1_000)
            .default_quota(Quota::new().floor(1))
            .build();
        (0..15_000).for_each(|key| _ = cache.insert(key, key.to_string()));
    };
    assert!(meter.growth(use_and_drop) < FLAT);
}

#[test]
fn lookups_allocate_nothing() {
    let meter = Meter::take_turn();
    let cache = Cache::builder().time_to_idle(HOUR).build();
    cache.insert("example.ch.".to_owned(), 1);
    let read = |_| _ = (cache.get("example.ch."), cache.view().get("absent."));
    assert!(meter.allocations(|| (0..10_000).for_each(read)) < 200);
}

/// Each stretch that the reaper visits gets a new place in the expiry index, which allocates.
#[test]
fn reaping_works_in_proportion_to_what_expired() {
    let meter = Meter::take_turn();
    let clock = ManualClock::new();
    let cache = Cache::builder().clock(clock.clone()).build();
    for key in 0..30_000 {
        let hours = if key < 10 { 1 } else { 2 + key % 2 };
        cache.insert_with_ttl(key, (), hours * HOUR);
    }
    let reap = || {
        clock.advance(HOUR);
        meter.allocations(|| cache.run_pending_tasks())
    };
    let (ten, half) = (reap(), reap());
    assert_eq!(cache.entry_count(), 14_995);
    assert!(
        ten * 10 < half,
        "{ten} for ten entries, {half} for half of all"
    );
}

#[test]
fn emptied_slabs_go_back_to_the_allocator() {
    let meter = Meter::take_turn();
    let cache = Cache::new(ROUNDS);
    let fill = || (0..ROUNDS).for_each(|key| _ = cache.insert(key, key));
    fill();
    let freed = -meter.growth(|| {
        cache.invalidate_all();
        cache.run_pending_tasks();
    });
    assert!(freed > 30 * ROUNDS as i64, "only {freed} bytes were freed");
    fill();
    assert!((0..ROUNDS).all(|key| cache.get(&key) == Some(key)));
}

/// Spare nodes pass between threads, and slabs are freed, while others read and write.
#[test]
fn trimming_frees_no_slab_that_is_in_use() {
    let _meter = Meter::take_turn();
    let cache = Cache::builder().build();
    let value = |key: u64| [key, !key];
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let (cache, keys) = (&cache, thread << 32..(thread << 32) + 2_000);
            scope.spawn(move || {
                for round in 1..6 {
                    keys.clone()
                        .for_each(|key| _ = cache.insert(key, value(key)));
                    let (kept, gone): (Vec<_>, Vec<_>) =
                        keys.clone().partition(|key| key % (round * 300) == 0);
                    assert!(
                        gone.iter()
                            .all(|key| cache.remove(key) == Some(value(*key)))
                    );
                    cache.run_pending_tasks();
                    assert!(kept.iter().all(|key| cache.get(key) == Some(value(*key))));
                }
            });
        }
    });
    assert!(cache.iter().all(|(key, stored)| stored == value(key)));
    assert_eq!(cache.iter().count() as u64, cache.entry_count());
}
