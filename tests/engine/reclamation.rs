//! How entries leave, when they are dropped, and the bound on those that wait for it.

use crate::support::*;
use rainbarrel::RemovalCause::{Expired, Explicit, Replaced, Size};
use rainbarrel::{Cache, ManualClock, Op, Outcome, OverCeiling, Quota, Refusal};
use std::sync::mpsc::channel;
use std::sync::{Arc, Barrier};
use std::thread;

#[test]
fn the_listener_and_the_statistics_give_each_cause() {
    let (left, clock) = (Log::new(), ManualClock::new());
    let heard = left.clone();
    let cache = Cache::builder()
        .max_capacity(1)
        .clock(clock.clone())
        .eviction_listener(move |key, value, cause| heard.push((*key, *value, cause)))
        .build();
    cache.insert(1, 'a');
    cache.insert(1, 'b');
    cache.insert(2, 'c');
    cache.remove(&2);
    cache.insert_with_ttl(3, 'd', secs(1));
    clock.advance(secs(1));
    cache.insert(3, 'e');
    let stats = cache.stats();
    drop(cache);
    assert_eq!(
        left.take(),
        [
            (1, 'a', Replaced),
            (1, 'b', Size),
            (2, 'c', Explicit),
            (3, 'd', Expired)
        ]
    );
    assert_eq!(
        [stats.replaced, stats.evicted, stats.removed, stats.expired],
        [1; 4]
    );
}

#[test]
fn the_listener_hears_at_the_unlink_though_a_view_delays_the_drop() {
    let (left, drops) = (Log::new(), Counter::default());
    let cache = Cache::builder().eviction_listener(left.listener()).build();
    cache.insert(1, Mortal::new(&drops));
    let mut view = cache.view();
    assert!(view.get(&1).is_some());
    cache.invalidate(&1);
    cache.run_pending_tasks();
    assert_eq!((left.take(), drops.get()), (vec![(1, Explicit)], 0));
    assert_eq!(cache.stats().reclaim_backlog, 1);
    view.refresh();
    assert_eq!((drops.get(), cache.stats().reclaim_backlog), (1, 0));
}

#[test]
fn under_contention_each_stored_value_leaves_once_and_is_dropped_once() {
    let (left, drops, clock) = (Log::new(), Counter::default(), ManualClock::new());
    let heard = left.clone();
    let cache = Cache::builder()
        .max_capacity(20)
        .time_to_live(secs(3))
        .clock(clock.clone())
        .eviction_listener(move |_, value: &(u64, Mortal), _| heard.push(value.0))
        .build();
    let stored = on_threads(4, |thread| {
        let mut random = fastrand::Rng::with_seed(thread);
        let stores = |&id: &u64| {
            let (key, value) = (random.u8(..40), (id, Mortal::new(&drops)));
            match random.u8(..20) {
                0 => clock.advance(secs(1)),
                1..4 => _ = cache.invalidate(&key),
                4..7 => _ = cache.compute(key, |_| Op::Amend(Default::default())),
                7..10 => return cache.insert_if_absent(key, value).is_stored(),
                _ => return cache.insert(key, value).is_stored(),
            }
            false
        };
        (thread * 5_000..(thread + 1) * 5_000)
            .filter(stores)
            .collect::<Vec<_>>()
    });
    cache.invalidate_all();
    cache.run_pending_tasks();
    assert_eq!(sorted(left.take()), stored.concat());
    assert_eq!(drops.get(), 20_000);
}

/// Runs `work` on another thread, and `check` while that thread lives on, idle.
fn while_idle_after(work: impl FnOnce() + Send, check: impl FnOnce()) {
    let (done, finish) = (&Barrier::new(2), channel::<()>());
    thread::scope(|scope| {
        let _finish = finish.0;
        scope.spawn(move || {
            work();
            done.wait();
            finish.1.recv().ok();
        });
        done.wait();
        check();
    });
}

#[test]
fn the_last_handle_drops_everything_though_other_threads_live_on() {
    let (key, drops) = (Arc::new(()), Counter::default());
    let cache = Cache::builder()
        .max_capacity(100)
        .time_to_live(secs(3600))
        .build();
    let handle = cache.clone();
    let churn = || {
        let cache = handle;
        (0..1_000).for_each(|n| _ = cache.insert((n % 300, Arc::clone(&key)), Mortal::new(&drops)));
    };
    while_idle_after(churn, || {
        let _weak = cache.downgrade();
        drop(cache);
        assert_eq!((drops.get(), Arc::strong_count(&key)), (1_000, 1));
    });
}

#[test]
fn one_call_frees_what_an_idle_thread_removed() {
    let drops = Counter::default();
    let cache = Cache::new(10_000);
    cache.insert(1, Mortal::new(&drops));
    while_idle_after(
        || _ = cache.invalidate(&1),
        || {
            cache.run_pending_tasks();
            assert_eq!((drops.get(), cache.stats().reclaim_backlog), (1, 0));
        },
    );
}

#[test]
fn one_call_drops_what_an_idle_thread_was_dropping_little_by_little() {
    let drops = Counter::default();
    let cache = Cache::new(10_000);
    while_idle_after(
        || (0..1_001).for_each(|_| _ = cache.insert(1, Mortal::new(&drops))),
        || {
            assert_eq!(drops.get() + cache.stats().reclaim_backlog, 1_000);
            cache.run_pending_tasks();
            assert_eq!((drops.get(), cache.stats().reclaim_backlog), (1_000, 0));
        },
    );
}

#[test]
fn writes_alone_keep_freeing_though_a_former_reader_is_idle() {
    let drops = Counter::default();
    let cache = Cache::new(100);
    let overwrite = || {
        for written in 1..=20_000 {
            cache.insert(1, Mortal::new(&drops));
            assert!(
                written - drops.get() < 500,
                "{} dropped of {written}",
                drops.get()
            );
        }
    };
    while_idle_after(|| _ = cache.contains_key(&1), overwrite);
}

#[test]
fn at_the_backlogs_bound_inserts_are_refused_and_all_else_goes_on() {
    let (drops, clock) = (Counter::default(), ManualClock::new());
    let cache = Cache::builder()
        .max_reclaim_backlog(1_000)
        .clock(clock.clone())
        .build();
    let insert = |key| cache.insert(key, Arc::new(Mortal::new(&drops)));
    insert("read");
    insert("removed");
    cache.insert_with_ttl("reaped", Arc::new(Mortal::new(&drops)), secs(1));

    let view = cache.view();
    let is_lent = |_: &u32| insert("busy").is_stored() && view.get("busy").is_some();
    let stored = (0..5_000).filter(is_lent).count() as u64;
    assert!((1_000..1_200).contains(&stored), "{stored} stored");
    on_threads(1, |_| {
        assert_eq!(insert("new"), Outcome::Refused(Refusal::ReclaimBacklog));
        assert_eq!(cache.stats().reclaim_backlog, stored);
        assert!(cache.get("busy").is_none(), "the older value stayed behind");

        assert!(cache.get("read").is_some() && cache.invalidate("removed"));
        cache.get_with("loaded", || Arc::new(Mortal::new(&drops)));
        clock.advance(secs(1));
        cache.run_pending_tasks();
        assert_eq!((cache.entry_count(), cache.stats().expired), (1, 1));
    });
    drop(view);
    assert_eq!(insert("new"), Outcome::Stored, "no view is in the way");
    assert_eq!(cache.stats().reclaim_backlog, 0);
}

#[test]
fn the_backlog_can_be_bounded_by_weight() {
    let cache = Cache::builder()
        .weigher(|_, _| 1_000)
        .max_reclaim_backlog_weight(100_000)
        .build();
    let view = cache.view();
    (0..1_000).for_each(|_| _ = (cache.insert(1, ()), view.get(&1)));
    let waiting = cache.stats().reclaim_backlog_weight;
    assert!((100_000..130_000).contains(&waiting), "{waiting}");
}

#[test]
fn with_no_reader_even_the_smallest_bound_refuses_nothing() {
    let cache = Cache::builder()
        .max_capacity(10)
        .max_reclaim_backlog(1)
        .build();
    assert!((0..1_000).all(|key| cache.insert(key % 30, ()).is_stored()));
}

/// Runs `work` while another thread, which begins with `first`, stays busy: it reads the cache
/// each time that `work` calls its argument.
fn beside_a_reader<V: Send + Sync>(
    cache: &Cache<u64, V>,
    first: impl FnOnce() + Send,
    work: impl FnOnce(&dyn Fn()),
) {
    let ((ask, asked), (answer, answered)) = (channel(), channel());
    thread::scope(|scope| {
        scope.spawn(move || {
            first();
            for () in asked {
                answer.send(cache.contains_key(&0)).unwrap();
            }
        });
        let read = move || {
            ask.send(()).unwrap();
            answered.recv().unwrap();
        };
        read();
        work(&read);
    });
}

#[test]
fn writes_drop_what_a_thread_that_now_only_reads_has_removed() {
    let (theirs, ours) = (Counter::default(), Counter::default());
    let cache = Cache::new(10_000);
    let remove = || {
        cache.insert(1, Mortal::new(&theirs));
        cache.invalidate(&1);
        cache.insert(1, Mortal::new(&theirs));
        cache.invalidate(&1);
    };
    beside_a_reader(&cache, remove, |read| {
        for _ in 0..20_000 {
            cache.insert(1, Mortal::new(&ours));
            read();
        }
        assert_eq!(theirs.get(), 2);
    });
}

#[test]
fn a_write_that_evicts_many_frees_as_many() {
    let cache = Cache::builder()
        .max_capacity(5_000)
        .weigher(|_, &weight| weight)
        .build();
    for _ in 0..10 {
        (1..=5_000).for_each(|key| _ = cache.insert(key, 1));
        assert!(cache.insert(0, 5_000).is_stored() && cache.invalidate(&0));
        let waiting = cache.stats().reclaim_backlog;
        assert!(waiting < 2_500, "{waiting}");
    }
}

#[test]
fn a_stopped_thread_holds_back_no_closed_accounts() {
    let (alive, gate) = (Arc::new(()), Arc::new(Barrier::new(2)));
    let (token, pause) = (Arc::clone(&alive), Arc::clone(&gate));
    let cache = Cache::builder()
        .weigher(|_, _| 2)
        .authority(move |&key: &u64, _| {
            if key == 0 {
                pause.wait();
                pause.wait();
            }
            (key, Arc::clone(&token))
        })
        .default_quota(Quota::new().ceiling(1, OverCeiling::Refuse))
        .build();
    let (last, kept) = thread::scope(|scope| {
        scope.spawn(|| cache.insert(0, ()));
        gate.wait();
        (1..5_000).for_each(|key| _ = cache.insert(key, ()));
        let seen = (cache.insert(1, ()), Arc::strong_count(&alive));
        gate.wait();
        seen
    });
    assert!(kept < 300, "{kept}");
    assert_eq!(last, Outcome::Refused(Refusal::OverCeiling));
}
