//! Computes whose closure runs once, one at a time for each key.

use crate::support::*;
use crate::tasks::*;
use rainbarrel::{Cache, Entry, ManualClock, Op, Outcome};
use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

fn next(entry: Option<Entry<u8, u64>>) -> u64 {
    entry.map_or(0, Entry::into_value) + 1
}

#[test]
fn each_op_reports_what_it_did() {
    let cache = Cache::new(10);
    for (op, outcome, value, left) in [
        (Op::Keep, Outcome::Unchanged, None, None),
        (Op::Remove, Outcome::Unchanged, None, None),
        (Op::Amend(pinned()), Outcome::Unchanged, None, None),
        (Op::Put(1), Outcome::Stored, Some(1), Some((1, false))),
        (Op::Keep, Outcome::Unchanged, Some(1), Some((1, false))),
        (
            Op::Amend(pinned()),
            Outcome::Amended,
            Some(1),
            Some((1, true)),
        ),
        (Op::Put(2), Outcome::Replaced, Some(2), Some((2, false))),
        (
            Op::PutWith(3, pinned()),
            Outcome::Replaced,
            Some(3),
            Some((3, true)),
        ),
        (Op::Remove, Outcome::Removed, Some(3), None),
    ] {
        let computed = cache.entry(0).and_compute_with(|_| op);
        assert_eq!((computed.outcome, computed.value), (outcome, value));
        let view = cache.view();
        assert_eq!(
            view.entry(&0)
                .map(|entry| (*entry.value(), entry.is_pinned())),
            left
        );
        assert_eq!(cache.entry_count(), left.iter().len() as u64);
    }
    assert_eq!(
        cache.entry(0).and_try_compute_with(|_| Err("down")),
        Err("down")
    );
    let stats = cache.stats();
    assert_eq!(
        (stats.loads, stats.load_failures, stats.loads_in_flight),
        (0, 0, 0)
    );
}

#[test]
fn threads_lose_no_update_and_run_each_closure_once() {
    let (cache, runs) = (Cache::new(10), Counter::default());
    on_threads(4, |_| {
        for _ in 0..500 {
            cache.entry(0).and_upsert_with(|entry| {
                runs.bump();
                std::thread::yield_now();
                next(entry)
            });
        }
    });
    assert_eq!((cache.get(&0), runs.get()), (Some(2_000), 2_000));
}

#[test]
fn closures_never_overlap_even_while_the_key_is_written() {
    let (cache, is_running) = (Cache::new(10), AtomicBool::new(false));
    on_threads(4, |_| {
        for _ in 0..500 {
            cache.entry(0).and_upsert_with(|entry| {
                assert!(!is_running.swap(true, SeqCst));
                cache.invalidate(&0);
                std::thread::yield_now();
                is_running.store(false, SeqCst);
                next(entry)
            });
        }
    });
}

#[test]
fn callers_go_in_order_and_those_who_cancel_hold_up_nobody() {
    let cache = Cache::new(10);
    cache.insert(0, 10);
    let upsert = || {
        Task::start(
            cache
                .entry(0)
                .and_upsert_with_async(|entry| later(next(entry))),
        )
    };
    let stuck = Task::start(cache.entry(0).and_upsert_with_async(|_| pending()));
    let [woken, mut first, queued, mut second] = [(); 4].map(|()| upsert());
    assert_eq!((cache.get(&0), cache.get_with(0, || 0)), (Some(10), 10));
    assert_eq!(cache.entry(1).and_upsert_with(next).into_value(), 1);
    drop((queued, stuck, woken));
    assert_eq!(second.wakes.get(), 0);
    assert!(second.poll().is_none() && first.resume().is_none());
    assert_eq!(first.resume().unwrap().into_value(), 11);
    assert!(second.resume().is_none());
    assert_eq!(second.resume().unwrap().into_value(), 12);
}

#[test]
fn keys_of_one_hash_do_not_wait_for_each_other() {
    without_hanging(|| {
        let cache = Cache::builder().build_with_hasher(Constant::default());
        let inner = |_| cache.entry(1_u64).and_upsert_with(|_| 7).into_value();
        assert_eq!(cache.entry(0).and_upsert_with(inner).into_value(), 7);
    });
}

#[test]
fn a_compute_and_a_load_of_one_key_see_each_others_result() {
    let cache = Cache::new(10);
    let mut load = Task::start(cache.get_with_async(0, later(5)));
    let mut compute = Task::start(
        cache
            .entry(0)
            .and_upsert_with_async(async |entry| next(entry)),
    );
    assert_eq!(load.resume(), Some(5));
    assert_eq!(compute.resume().unwrap().into_value(), 6);

    let mut compute = Task::start(
        cache
            .entry(1)
            .and_upsert_with_async(|entry| later(next(entry))),
    );
    let mut load = Task::start(cache.get_with_async(1, pending()));
    assert_eq!(cache.get(&1), None);
    assert!(compute.resume().is_some());
    assert_eq!(load.resume(), Some(1));
}

#[test]
fn a_write_wins_over_a_compute_but_eviction_does_not() {
    type Write = fn(&Cache<u8, u64>);
    let writes: [(Write, _); 3] = [
        (|cache| _ = cache.insert(0, 7), Some(7)),
        (|cache| _ = cache.invalidate(&0), None),
        (
            |cache| [0, 10].into_iter().for_each(|max| cache.set_capacity(max)),
            Some(2),
        ),
    ];
    for (write, expected) in writes {
        let cache = Cache::new(10);
        cache.insert(0, 1);
        let entry = cache.entry(0).and_upsert_with(|entry| {
            write(&cache);
            next(entry)
        });
        assert_eq!(
            entry.outcome() == Some(Outcome::Unchanged),
            expected != Some(2)
        );
        assert_eq!(cache.get(&0), expected);
    }
    let cache = Cache::new(10);
    for op in [Op::Remove, Op::Amend(pinned())] {
        cache.insert(0, 1);
        let computed = cache.entry(0).and_compute_with(|_| {
            cache.insert(0, 7);
            op
        });
        assert_eq!(
            (computed.outcome, cache.get(&0)),
            (Outcome::Unchanged, Some(7))
        );
    }
}

#[test]
fn a_stale_value_is_not_shown_but_can_be_removed() {
    let clock = ManualClock::new();
    let builder = Cache::builder().time_to_live(secs(1)).serve_stale(secs(9));
    let cache = builder.clock(clock.clone()).build();
    cache.insert(0, 1);
    clock.advance(secs(1));
    assert_eq!(cache.entry(0).and_compute_with(|_| Op::Keep).value, None);
    assert!(cache.get_or_stale(&0).is_some());
    cache.entry(0).and_compute_with(|_| Op::Remove);
    assert!(cache.get_or_stale(&0).is_none());
}

#[test]
fn a_closure_that_panics_or_would_wait_for_itself_changes_nothing() {
    without_hanging(|| {
        let cache = Cache::new(10);
        let closures: [&dyn Fn() -> u64; 3] = [
            &|| panic!("on purpose"),
            &|| cache.entry(0).and_upsert_with(next).into_value(),
            &|| cache.get_with(0, || 1),
        ];
        for closure in closures {
            let compute = || cache.entry(0).and_upsert_with(|_| closure());
            assert!(catch_unwind(AssertUnwindSafe(compute)).is_err());
        }
        assert_eq!(cache.entry(0).and_upsert_with(next).into_value(), 1);
    });
}

#[test]
fn a_key_is_not_kept_after_its_compute() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Key(std::sync::Arc<u64>);
    let cache = Cache::<Key, u8>::new(10);
    let keys: Vec<_> = (0..1_000).map(|number| Key(number.into())).collect();
    for key in &keys {
        cache.entry_by_ref(key).and_compute_with(|_| Op::Keep);
    }
    cache.run_pending_tasks();
    assert!(
        keys.iter()
            .all(|key| std::sync::Arc::strong_count(&key.0) == 1)
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tasks_may_await_in_their_closures() {
    let cache = Cache::new(10);
    let upsert = |cache: Cache<u8, u64>| async move {
        let make = |entry| later(next(entry));
        cache.entry_by_ref(&0).and_upsert_with_async(make).await;
        cache.entry_by_ref(&1).or_insert_with_async(later(1)).await;
        drop(cache.get_value_or_guard_async(&2).await);
    };
    let tasks: Vec<_> = (0..500)
        .map(|_| tokio::spawn(upsert(cache.clone())))
        .collect();
    for task in tasks {
        task.await.unwrap();
    }
    assert_eq!(cache.get(&0), Some(500));
}
