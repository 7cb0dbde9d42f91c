//! Races with freeing. A node or value fails the model if a use of it does not happen before its
//! end, whether or not the two overlap in that run.

use crate::fixture::{Fixture, Value};
use rainbarrel::model::{check, with_freeing, without_membarrier};

pub(crate) fn with_either_barrier(preemptions: usize, model: fn(Fixture)) {
    let run = move || {
        let f = Fixture::new(100);
        f.insert(0x10, 1);
        model(f);
    };
    with_freeing(|| {
        check(preemptions, run);
        without_membarrier(|| check(preemptions, run));
    });
}

fn read(f: &Fixture) -> u32 {
    f.cache.view().peek(&0x10).map(Value::number).unwrap()
}

pub(crate) fn replace_and_free(f: &Fixture, number: u32) {
    f.insert(0x10, number);
    f.cache.run_pending_tasks();
}

/// With all threads at rest, one call frees everything, whoever retired it.
fn finish(f: Fixture, stored: &[u32]) {
    f.cache.run_pending_tasks();
    assert_eq!((f.alive(), f.cache.stats().reclaim_backlog), (1, 0));
    f.finish(stored);
}

#[test]
fn a_threads_first_read_against_freeing() {
    with_either_barrier(2, |f| {
        f.race(|f| replace_and_free(f, 2), read);
        finish(f, &[1, 2]);
    });
}

#[test]
fn an_idle_thread_wakes_as_it_is_put_to_sleep() {
    with_either_barrier(2, |f| {
        f.race(read, |f| replace_and_free(f, 2));
        finish(f, &[1, 2]);
    });
}

/// The first round may put the reader to sleep, so that the second runs no barrier for it.
#[test]
fn a_sleeping_thread_wakes_during_freeing() {
    with_either_barrier(1, |f| {
        f.race(read, |f| (replace_and_free(f, 2), replace_and_free(f, 3)));
        finish(f, &[1, 2, 3]);
    });
}

/// The second read announces the new epoch, and with it that the first has ended.
#[test]
fn a_busy_reader_lets_go_by_moving_on() {
    with_either_barrier(1, |f| {
        // Asking for statistics makes loom try a switch just before the readers are looked at.
        let read_twice = |f: &Fixture| (read(f), f.cache.stats(), read(f));
        f.race(read_twice, |f| replace_and_free(f, 2));
        finish(f, &[1, 2]);
    });
}

/// Two retired nodes fill a batch in a model.
#[test]
fn a_reader_against_the_freeing_that_writes_do() {
    with_either_barrier(2, |f| {
        f.race(read, |f| (f.insert(0x10, 2), f.insert(0x10, 3)));
        finish(f, &[1, 2, 3]);
    });
}

#[test]
fn an_inner_call_does_not_let_go_of_a_view() {
    with_either_barrier(1, |f| {
        let read_around_a_call = |f: &Fixture| {
            let view = f.cache.view();
            let held = view.peek(&0x10).unwrap();
            f.cache.run_pending_tasks();
            held.number()
        };
        f.race(read_around_a_call, |f| replace_and_free(f, 2));
        finish(f, &[1, 2]);
    });
}

#[test]
fn a_value_outlives_the_node_that_took_it_over() {
    with_either_barrier(1, |f| {
        f.race(read, |f| (f.pin(0x10), f.pin(0x10), replace_and_free(f, 2)));
        finish(f, &[1, 2]);
    });
}

/// The owner goes round its ring, and reuses the slots that the thief is copying.
#[test]
fn a_ring_is_taken_while_its_owner_fills_it() {
    with_either_barrier(2, |f| {
        f.insert(0x10, 2);
        f.race(
            |f| f.at_once(|| (f.insert(0x10, 3), f.insert(0x10, 4))),
            |f| f.cache.run_pending_tasks(),
        );
        finish(f, &[1, 2, 3, 4]);
    });
    with_either_barrier(1, |f| {
        f.insert(0x10, 2);
        f.race(|f| f.insert(0x10, 3), |f| f.cache.run_pending_tasks());
        finish(f, &[1, 2, 3]);
    });
}

/// The overwrites leave nodes that no thread can reach, and the removal drops one of them.
#[test]
fn unreachable_nodes_are_taken_while_their_owner_drops_them() {
    with_either_barrier(2, |f| {
        f.insert(0x10, 2);
        f.insert(0x10, 3);
        assert!(f.alive() > 1);
        f.race(
            |f| f.cache.invalidate(&0x10),
            |f| f.at_once(|| f.cache.run_pending_tasks()),
        );
        f.insert(0x10, 4);
        finish(f, &[1, 2, 3, 4]);
    });
}

#[test]
fn a_ring_is_taken_while_its_owner_has_a_view() {
    with_either_barrier(2, |f| {
        let replace_under_a_view = |f: &Fixture| {
            let _view = f.cache.view();
            (f.insert(0x10, 2), f.insert(0x10, 3))
        };
        f.race(|f| f.cache.run_pending_tasks(), replace_under_a_view);
        finish(f, &[1, 2, 3]);
    });
}
