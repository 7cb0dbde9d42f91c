//! Threads that come and go.

use crate::support::*;
use rainbarrel::Cache;
use std::cell::RefCell;
use std::sync::{Arc, Barrier};
use std::thread;

struct OnExit(Option<Box<dyn FnOnce()>>);

impl Drop for OnExit {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

thread_local! {
    static ON_EXIT: RefCell<Vec<OnExit>> = const { RefCell::new(Vec::new()) };
}

fn on_exit(work: impl FnOnce() + 'static) {
    ON_EXIT.with_borrow_mut(|list| list.push(OnExit(Some(Box::new(work)))));
}

#[test]
fn a_thread_local_destructor_can_use_and_drop_the_cache() {
    // Destructors run in an order that follows first use, so ours comes before or after the crate's.
    for (use_before, use_after) in [(false, false), (true, false), (false, true)] {
        let (drops, seen) = (Counter::default(), Log::new());
        let cache = Cache::builder()
            .max_capacity(10)
            .time_to_live(secs(3600))
            .build();
        let (counter, log) = (drops.clone(), seen.clone());
        let work = move || {
            let (handle, value) = (cache.clone(), move || Arc::new(Mortal::new(&counter)));
            let touch = |wanted: bool| wanted.then(|| cache.insert(0, value.clone()()));
            touch(use_before);
            let value = value.clone();
            on_exit(move || {
                (0..200).for_each(|key| _ = handle.insert(key, value()));
                handle.get_with(200, value);
                log.push((handle.view().get(&200).is_some(), handle.entry_count()));
                handle.run_pending_tasks();
            });
            touch(use_after);
        };
        thread::spawn(work).join().unwrap();
        assert_eq!(seen.take(), [(true, 10)]);
        assert_eq!(drops.get(), 201 + u64::from(use_before || use_after));
    }
}

#[test]
fn a_view_kept_in_a_thread_local_protects_until_it_is_dropped() {
    static CACHE: std::sync::LazyLock<Cache<u8, Mortal>> =
        std::sync::LazyLock::new(|| Cache::new(10));
    let (drops, seen) = (Counter::default(), Log::new());
    CACHE.insert(1, Mortal::new(&drops));
    let (counter, log) = (drops.clone(), seen.clone());
    let work = move || {
        on_exit(|| ());
        let view = CACHE.view();
        assert!(view.get(&1).is_some());
        on_exit(move || {
            on_threads(1, |_| {
                CACHE.invalidate(&1);
                CACHE.run_pending_tasks();
            });
            log.push(counter.get());
            drop(view);
        });
    };
    thread::spawn(work).join().unwrap();
    CACHE.run_pending_tasks();
    assert_eq!((seen.take(), drops.get()), (vec![0], 1));
}

#[test]
fn short_lived_threads_lose_no_count_and_no_value() {
    let drops = Counter::default();
    let cache = Cache::new(50);
    let all_have_used_it = Barrier::new(4);
    for round in 0..75 {
        on_threads(4, |thread| {
            for number in 0..3 {
                cache.insert((round, thread, number), Mortal::new(&drops));
                cache.view().get(&(round, thread, 3));
            }
            all_have_used_it.wait();
        });
    }
    cache.run_pending_tasks();
    assert_eq!((cache.entry_count(), drops.get()), (50, 850));
    assert_eq!((cache.stats().misses, cache.stats().evicted), (900, 850));
}
