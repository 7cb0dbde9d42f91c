//! One loader for each key. Futures are polled by hand, so no runtime is involved.

use crate::support::*;
use crate::tasks::*;
use rainbarrel::{Cache, EntryOptions, ManualClock, Op, Outcome};
use std::cell::RefCell;
use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Waker};

#[test]
fn values_are_stored_but_errors_and_nothing_are_not() {
    let cache = Cache::new(10);
    assert_eq!(cache.try_get_with(1, || Err("down")), Err(Arc::new("down")));
    assert_eq!(cache.optionally_get_with(1, || None), None);
    assert_eq!(cache.entry_count(), 0);
    assert_eq!(cache.optionally_get_with(1, || Some('a')), Some('a'));
    assert_eq!(cache.get_with(1, || unreachable!()), 'a');
    let stats = cache.stats();
    assert_eq!(
        (stats.hits, stats.misses, stats.loads, stats.load_failures),
        (1, 3, 1, 2)
    );
}

#[test]
fn threads_that_miss_together_load_each_key_once() {
    let (cache, loads) = (Cache::new(1_000), Counter::default());
    on_threads(4, |_| {
        for key in 0..500 {
            let load = || {
                loads.bump();
                std::thread::yield_now();
                key
            };
            assert_eq!(cache.get_with(key, load), key);
        }
    });
    assert_eq!(loads.get(), 500);
}

#[test]
fn waiters_get_the_result_even_if_it_is_not_stored() {
    for (capacity, result) in [(10, Ok(1)), (0, Ok(1)), (10, Err("down"))] {
        let cache = Cache::new(capacity);
        let mut loader = Task::start(cache.try_get_with_async(0, later(result)));
        let mut waiters =
            [(); 3].map(|()| Task::start(cache.try_get_with_async::<&str>(0, pending())));
        let expected = Some(result.map_err(Arc::new));
        assert_eq!(loader.resume(), expected);
        assert!(waiters.iter_mut().all(|waiter| waiter.resume() == expected));
        assert_eq!(cache.contains_key(&0), capacity > 0 && result.is_ok());
    }
}

#[test]
fn a_waiter_that_cannot_use_the_failure_loads_for_itself() {
    let cache = Cache::new(10);
    let mut loader = Task::start(cache.optionally_get_with_async(0, later(None)));
    let mut optional = Task::start(cache.optionally_get_with_async(0, pending()));
    let mut certain = Task::start(cache.get_with_async(0, async { 2 }));
    assert_eq!(
        (loader.resume(), optional.resume()),
        (Some(None), Some(None))
    );
    assert_eq!(certain.resume(), Some(2));
}

#[test]
fn blocking_and_async_callers_share_one_load() {
    let cache = Cache::new(10);
    let mut waiter = None;
    cache.get_with(0, || {
        // From another thread, or it would be the loader asking for its own key.
        let mut future = Box::pin(cache.get_with_async(0, pending()));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                assert!(
                    future
                        .as_mut()
                        .poll(&mut Context::from_waker(Waker::noop()))
                        .is_pending()
                )
            });
        });
        waiter = Some(Task {
            future,
            wakes: Counter::default(),
        });
        1
    });
    assert_eq!(waiter.unwrap().poll(), Some(1));

    let mut loader = Task::start(cache.get_with_async(1, later(2)));
    std::thread::scope(|scope| {
        let misses = cache.stats().misses;
        let blocked = scope.spawn(|| cache.get_with(1, || unreachable!()));
        wait_until("the thread has missed", || cache.stats().misses > misses);
        assert_eq!((loader.resume(), blocked.join().unwrap()), (Some(2), 2));
    });
}

#[test]
fn a_load_under_way_is_invisible_and_takes_no_room() {
    let left = Log::new();
    let cache = Cache::builder()
        .max_capacity(2)
        .eviction_listener(left.listener())
        .build();
    let mut loaders: Vec<_> = (0..100)
        .map(|key| Task::start(cache.get_with_async(key, later(key))))
        .collect();
    assert_eq!(
        (cache.get(&0), cache.entry_count(), cache.iter().count()),
        (None, 0, 0)
    );
    (100..200).for_each(|key| _ = cache.insert(key, key));
    cache.retain(|_, _| false);
    assert_eq!((loaders[7].resume(), cache.get(&7)), (Some(7), Some(7)));
    drop(loaders);
    assert_eq!(
        sorted(left.take().into_iter().map(|(key, _)| key)),
        sorted(100..200)
    );
}

#[test]
fn when_the_loader_is_dropped_one_waiter_takes_over() {
    let cache = Cache::new(10);
    let loader = Task::start(cache.get_with_async(0, pending()));
    let gone = Task::start(cache.get_with_async(0, pending()));
    let mut second = Task::start(cache.get_with_async(0, later(2)));
    let mut third = Task::start(cache.get_with_async(0, async { unreachable!() }));
    drop((gone, loader));
    assert_eq!((second.resume(), third.resume()), (None, None));
    assert_eq!((second.resume(), third.resume()), (Some(2), Some(2)));
    assert_eq!((cache.get(&0), cache.stats().load_failures), (Some(2), 1));
}

#[test]
fn a_patient_waiter_is_woken_however_many_gave_up() {
    let cache = Cache::new(10);
    let mut loader = Task::start(cache.get_with_async(0, later(1)));
    let mut patient = Task::start(cache.get_with_async(0, pending()));
    (0..500).for_each(|_| drop(Task::start(cache.get_with_async(0, pending()))));
    assert_eq!((loader.resume(), patient.resume()), (Some(1), Some(1)));
}

#[test]
fn a_waiter_may_be_polled_from_within_the_loaders_call() {
    thread_local! {
        static WAITER: RefCell<Option<Task<'static, u8>>> = const { RefCell::new(None) };
    }
    let heard = Log::new();
    let log = heard.clone();
    let poll_waiter = move |_: &u8, _: &u8, _| log.push(WAITER.take().unwrap().resume());
    let cache = Cache::builder()
        .max_capacity(1)
        .eviction_listener(poll_waiter)
        .build();
    cache.insert(9, 9);
    let mut loader = Task::start(cache.get_with_async(0, later(1)));
    let handle = cache.clone();
    WAITER.set(Some(Task::start(async move {
        handle.get_with_async(0, pending()).await
    })));
    assert_eq!((loader.resume(), heard.take()), (Some(1), vec![Some(1)]));
}

#[test]
fn when_the_loader_panics_a_waiter_takes_over() {
    let cache = Cache::new(10);
    let load = async { later(None).await.expect("the loader fails") };
    let mut loader = Task::start(cache.get_with_async(0, load));
    let mut waiter = Task::start(cache.get_with_async(0, async { 2 }));
    assert!(catch_unwind(AssertUnwindSafe(|| loader.resume())).is_err());
    assert_eq!((waiter.resume(), cache.get(&0)), (Some(2), Some(2)));

    std::thread::scope(|scope| {
        let mut waiter = None;
        let load = || {
            let misses = cache.stats().misses;
            waiter = Some(scope.spawn(|| cache.get_with(1, || 3)));
            wait_until("the thread has missed", || cache.stats().misses > misses);
            panic!("the loader fails")
        };
        assert!(catch_unwind(AssertUnwindSafe(|| cache.get_with(1, load))).is_err());
        assert_eq!(waiter.unwrap().join().unwrap(), 3);
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn when_the_loaders_task_is_aborted_a_waiter_takes_over() {
    let cache = Cache::new(10);
    let (started, loading) = tokio::sync::oneshot::channel();
    let (first, second) = (cache.clone(), cache.clone());
    let load = async move {
        started.send(()).unwrap();
        pending().await
    };
    let loader = tokio::spawn(async move { first.get_with_async(0, load).await });
    loading.await.unwrap();
    let waiter = tokio::spawn(async move { second.get_with_async(0, async { 2 }).await });
    wait_until("the waiter has missed", || cache.stats().misses == 2);
    loader.abort();
    assert_eq!(
        tokio::time::timeout(PATIENCE, waiter)
            .await
            .unwrap()
            .unwrap(),
        2
    );
}

#[test]
fn a_write_during_a_load_wins_over_its_result() {
    type Write = fn(&Cache<u8, u8>);
    let writes: [(Write, _); 8] = [
        (|cache| _ = cache.invalidate(&0), None),
        (|cache| _ = cache.remove(&0), None),
        (|cache| cache.invalidate_all(), None),
        (|cache| _ = cache.compute(0, |_| Op::Remove), None),
        (|cache| _ = cache.insert_with_ttl(0, 2, secs(0)), None),
        (
            |cache| assert_eq!(cache.insert(0, 2), Outcome::Stored),
            Some(2),
        ),
        (|cache| _ = cache.insert_if_absent(0, 2), Some(2)),
        (|cache| _ = cache.compute(0, |_| Op::Put(2)), Some(2)),
    ];
    for (index, (write, expected)) in writes.into_iter().enumerate() {
        for over_a_stale_value in [false, true] {
            let clock = ManualClock::new();
            let cache = Cache::builder()
                .serve_stale(secs(100))
                .clock(clock.clone())
                .build();
            if over_a_stale_value {
                cache.insert_with_ttl(0, 9, secs(1));
                clock.advance(secs(1));
            }
            let mut loader = Task::start(cache.get_with_async(0, later(1)));
            let mut waiter = Task::start(cache.get_with_async(0, pending()));
            write(&cache);
            assert_eq!((loader.resume(), waiter.resume()), (Some(1), Some(1)));
            assert_eq!(cache.get(&0), expected, "write {index}");
        }
    }
}

#[test]
fn a_caller_after_an_invalidation_does_not_get_the_earlier_load() {
    let cache = Cache::new(10);
    let mut earlier = Task::start(cache.get_with_async(0, later("outdated")));
    cache.invalidate(&0);
    let mut next = Task::start(cache.get_with_async(0, later("current")));
    assert_eq!((earlier.resume(), cache.get(&0)), (Some("outdated"), None));
    assert_eq!(
        (next.resume(), cache.get(&0)),
        (Some("current"), Some("current"))
    );
}

#[test]
fn a_load_outlives_the_stale_value_under_it_and_still_yields_to_invalidation() {
    type Departure = fn(&Cache<u8, u8>, &ManualClock);
    let departures: [Departure; 2] = [
        |cache, _| (1..100).for_each(|key| _ = cache.insert(key, 0)),
        |cache, clock| {
            clock.advance(secs(100));
            cache.run_pending_tasks();
        },
    ];
    let cases = departures
        .into_iter()
        .flat_map(|depart| [(depart, false), (depart, true)]);
    for (index, (depart, invalidated)) in cases.enumerate() {
        let clock = ManualClock::new();
        let cache = Cache::builder()
            .max_capacity(1)
            .serve_stale(secs(100))
            .clock(clock.clone())
            .build();
        cache.insert_with_ttl(0, 9, secs(1));
        clock.advance(secs(1));
        let mut loader = Task::start(cache.get_with_async(0, later(1)));
        depart(&cache, &clock);
        let mut waiter = Task::start(cache.get_with_async(0, later(2)));
        if invalidated {
            cache.invalidate(&0);
        }
        assert_eq!(
            (loader.resume(), waiter.resume(), cache.get(&0)),
            (Some(1), Some(1), (!invalidated).then_some(1)),
            "case {index}"
        );
    }
}

#[test]
fn the_loader_can_choose_the_lifetime_which_starts_when_it_returns() {
    let clock = ManualClock::new();
    let cache = Cache::builder()
        .time_to_live(secs(60))
        .clock(clock.clone())
        .build();
    let negative = Ok::<_, ()>((None::<u8>, EntryOptions::new().ttl(secs(5))));
    let mut loader = Task::start(cache.try_get_with_options_async(0, later(negative)));
    clock.advance(secs(100));
    assert_eq!(loader.resume(), Some(Ok(None)));
    assert_eq!(cache.get_and_ttl(&0), Some((None, Some(secs(5)))));
    cache.try_get_with_options(1, || negative).unwrap();
    assert_eq!(cache.get_and_ttl(&1), Some((None, Some(secs(5)))));
}

#[test]
fn a_loader_may_load_other_keys_and_holds_back_no_memory() {
    fn fibonacci(cache: &Cache<u64, u64>, n: u64) -> u64 {
        cache.get_with(n, || {
            if n < 2 {
                n
            } else {
                fibonacci(cache, n - 1) + fibonacci(cache, n - 2)
            }
        })
    }
    let cache = Cache::new(100);
    assert_eq!(
        (fibonacci(&cache, 50), cache.stats().loads),
        (12_586_269_025, 51)
    );
    cache.get_with(99, || {
        cache.invalidate_all();
        cache.run_pending_tasks();
        assert_eq!(cache.stats().reclaim_backlog, 0);
        0
    });
}

#[test]
fn a_loader_that_asks_for_its_own_key_panics_and_says_so() {
    type Recursion = fn(&Cache<u8, u8>) -> u8;
    let recursions: [Recursion; 4] = [
        |cache| cache.get_with(0, || cache.get_with(0, || 1)),
        |cache| cache.get_with(0, || cache.get_with(1, || cache.get_with(0, || 1))),
        |cache| {
            let load = async { cache.get_with(later(0).await, || 1) };
            Task::start(cache.get_with_async(0, load))
                .resume()
                .unwrap_or(0)
        },
        |cache| {
            let load = async { cache.get_with_async(later(0).await, async { 1 }).await };
            Task::start(cache.get_with_async(0, load))
                .resume()
                .unwrap_or(0)
        },
    ];
    without_hanging(move || {
        for recursion in recursions {
            let cache = Cache::new(10);
            let panic = catch_unwind(|| recursion(&cache)).unwrap_err();
            assert!(
                panic
                    .downcast_ref::<&str>()
                    .unwrap()
                    .contains("the key that it is loading")
            );
            assert_eq!(cache.get_with(0, || 2), 2);
        }
    });
}

#[test]
fn an_async_loader_that_moves_to_a_new_thread_and_asks_for_its_own_key_panics() {
    let cache = Cache::<u8, u8>::new(10);
    let mut loader = Box::pin(cache.get_with_async(0, async {
        later(()).await;
        cache.get_with_async(0, async { 1 }).await
    }));
    let mut poll = || {
        loader
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
    };
    assert!(poll().is_pending());
    let mut waiter = Task::start(cache.get_with_async(0, async { 2 }));
    let panic = std::thread::scope(|scope| scope.spawn(poll).join()).unwrap_err();
    assert!(
        panic
            .downcast_ref::<&str>()
            .unwrap()
            .contains("wait for itself")
    );
    assert_eq!(waiter.resume(), Some(2));
}

#[test]
fn a_clock_that_keeps_panicking_during_a_load_does_not_abort_the_process() {
    /// Panics from the reading with this number on.
    #[derive(Clone)]
    struct Breaking(CountedClock, Arc<std::sync::OnceLock<u64>>);
    impl rainbarrel::Clock for Breaking {
        fn now(&self) -> rainbarrel::Timestamp {
            let now = self.0.now();
            assert!(self.1.get().is_none_or(|&from| self.0.reads.get() < from));
            now
        }
    }
    type Load = fn(&Cache<u8, u32>, u8);
    let loads: [Load; 4] = [
        |cache, key| _ = cache.get_with(key, || 1),
        |cache, key| _ = cache.entry(key).or_insert_with(|| 1),
        |cache, key| _ = cache.entry(key).and_upsert_with(|_| 1),
        |cache, _| _ = cache.entry(0).or_refresh_with(|_| Err(()), |job| job()),
    ];
    for (load, key) in loads.into_iter().flat_map(|load| [(load, 0), (load, 1)]) {
        let panics_from = |&reading: &u64| {
            let clock = Breaking(CountedClock::default(), Arc::default());
            let builder = Cache::builder()
                .max_capacity(9)
                .weigher(|_, weight| *weight);
            let builder = builder.time_to_live(secs(1)).serve_stale(secs(9));
            let cache = builder.fullness_alarm(1, 0).clock(clock.clone()).build();
            cache.insert(0, 1);
            clock.0.time.advance(secs(1));
            assert!(cache.insert(2, 10).refusal().is_some());
            clock.1.get_or_init(|| clock.0.reads.get() + reading);
            let has_panicked = catch_unwind(|| load(&cache, key)).is_err();
            assert_eq!(cache.stats().loads_in_flight, 0);
            has_panicked
        };
        assert!((1..8).filter(panics_from).count() > 0);
    }
}
