//! With `prompt_drop`, a value ends with the call that removed it, or with its last user.

use crate::support::*;
use rainbarrel::{Cache, EntryOptions, ManualClock, Op};
use std::sync::Arc;
use tokio::sync::Semaphore;

#[test]
fn every_kind_of_removal_drops_the_value_before_it_returns() {
    let (census, clock) = (Census::default(), ManualClock::new());
    let cache = Cache::builder()
        .max_capacity(50)
        .prompt_drop()
        .clock(clock.clone())
        .eviction_listener(|_, _, _| ())
        .build();
    let mut random = fastrand::Rng::with_seed(0);
    for step in 0..5_000 {
        let key = random.u8(..100);
        match random.u8(..40) {
            0 => cache.retain(|other, _| *other != key),
            1 => cache.set_capacity(random.u64(20..50)),
            2 => clock.advance(secs(1)),
            3..6 => _ = cache.invalidate(&key),
            6..9 => _ = cache.compute(key, |_| Op::Put(census.token())),
            9..12 => _ = cache.compute(key, |_| Op::Amend(EntryOptions::new().ttl(secs(3)))),
            12..20 => _ = cache.get_with(key, || census.token()),
            20..30 => _ = cache.insert_with_ttl(key, census.token(), secs(2)),
            _ => _ = cache.insert(key, census.token()),
        }
        assert_eq!(census.alive(), cache.entry_count(), "at step {step}");
    }
}

#[test]
fn a_value_that_is_in_use_is_dropped_by_its_last_user() {
    let census = Census::default();
    let cache = Cache::builder().max_capacity(50).prompt_drop().build();
    let remove = || on_threads(1, |_| assert!(cache.invalidate(&1)));

    cache.insert(1, census.token());
    cache.compute(1, |_| {
        remove();
        assert_eq!(census.alive(), 1);
        Op::Keep
    });
    assert_eq!(census.alive(), 0);

    cache.insert(1, census.token());
    let views = [cache.view(), cache.view()];
    assert!(views.iter().all(|view| view.get(&1).is_some()));
    remove();
    for view in views {
        assert_eq!(census.alive(), 1);
        drop(view);
    }
    assert_eq!(census.alive(), 0);
}

#[test]
fn when_racing_calls_have_returned_nothing_is_left_to_drop() {
    let census = Census::default();
    let cache = Cache::builder().max_capacity(4).prompt_drop().build();
    for round in 0..100 {
        on_threads(4, |thread| {
            let mut random = fastrand::Rng::with_seed(4 * round + thread);
            for _ in 0..100 {
                cache.insert(random.u8(..6), census.token());
                cache
                    .view()
                    .get(&random.u8(..6))
                    .inspect(|_| std::thread::yield_now());
            }
        });
        assert_eq!(census.alive(), cache.entry_count());
    }
}

/// Each task takes a permit, as for an open file, and stores it. Undropped values must not hold
/// the spare permits.
#[test]
fn tasks_that_store_permits_never_run_out() {
    for (workers, is_prompt, permits) in [(2, false, 200), (8, false, 200), (8, true, 101)] {
        without_hanging(move || {
            let builder = Cache::builder().max_capacity(100);
            let cache = if is_prompt {
                builder.prompt_drop()
            } else {
                builder
            }
            .build();
            let semaphore = Arc::new(Semaphore::new(permits));
            let mut runtime = tokio::runtime::Builder::new_multi_thread();
            runtime
                .worker_threads(workers)
                .build()
                .unwrap()
                .block_on(async {
                    let mut tasks = tokio::task::JoinSet::new();
                    for task in 0..16 {
                        let (cache, semaphore) = (cache.clone(), Arc::clone(&semaphore));
                        tasks.spawn(async move {
                            for number in 0..500 {
                                let permit = Arc::clone(&semaphore).acquire_owned().await.unwrap();
                                assert!(cache.insert((task, number), permit).is_stored());
                            }
                        });
                    }
                    tasks.join_all().await;
                });
            assert_eq!(cache.entry_count(), 100);
        });
    }
}
