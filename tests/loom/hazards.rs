//! Races between a hazard pointer and the thread that frees its node. As in `reclamation`, a use
//! that does not happen before the end of the node or the value fails the model.

use crate::fixture::{Fixture, Placed, Value};
use crate::reclamation::{replace_and_free, with_either_barrier};
use rainbarrel::model::{self, with_failing_membarrier, with_freeing};
use rainbarrel::{Cache, Op};

fn check(preemptions: usize, model: fn()) {
    with_freeing(|| model::check(preemptions, model));
}

fn remove_and_free(f: &Fixture, key: u8) {
    f.cache.invalidate(&key);
    f.cache.run_pending_tasks();
}

/// The reader has used the cache in this epoch, so it takes the path with no call and no fence.
#[test]
fn a_marked_node_is_no_miss_and_is_not_read() {
    with_either_barrier(2, |f| {
        let (found, ()) = f.race(|f| f.get(0x10), |f| replace_and_free(f, 2));
        assert!(matches!(found, Some(1 | 2)));
        assert_eq!(f.alive(), 1, "whoever used the old value last drops it");
        f.finish(&[1, 2]);
    });
}

#[test]
fn a_search_compares_a_colliding_key_that_is_being_dropped() {
    with_either_barrier(2, |f| {
        f.insert(0x11, 2);
        let (found, ()) = f.race(|f| f.get(0x11), |f| f.at_once(|| remove_and_free(f, 0x10)));
        assert_eq!(found, Some(2));
        f.finish(&[1, 2]);
    });
}

/// The removal of 0x11 writes the link of 0x10, which comes before it.
#[test]
fn compute_keeps_its_place_while_the_node_before_is_freed() {
    with_either_barrier(2, |f| {
        f.insert(0x11, 2);
        let remove = |f: &Fixture| {
            f.cache.compute(0x11, |entry| {
                assert_eq!(entry.map(|entry| entry.value().number()), Some(2));
                Op::Remove
            })
        };
        f.race(remove, |f| f.at_once(|| remove_and_free(f, 0x10)));
        assert_eq!(f.finish(&[1, 2]), [].into());
    });
}

/// With a listener the node would be retired only later, so this cache has none.
#[test]
fn remove_with_reads_a_value_that_it_has_retired() {
    with_either_barrier(1, |f| {
        let cache = Cache::builder().build_with_hasher(Placed::default());
        cache.insert(0x10u8, f.value(2));
        let theirs = cache.clone();
        let (removed, ()) = f.race(
            |_| cache.remove_with(&0x10, |_, value| (cache.entry_count(), value.number()).1),
            move |_| theirs.run_pending_tasks(),
        );
        assert_eq!(removed, Some(2));
    });
}

#[test]
fn retain_judges_an_entry_that_is_being_replaced() {
    with_either_barrier(1, |f| {
        let retain = |f: &Fixture| f.cache.retain(|_, value| value.number() != 1);
        f.race(retain, |f| f.at_once(|| replace_and_free(f, 2)));
        assert_eq!(f.finish(&[1, 2]), [(0x10, 2)].into());
    });
}

/// A search for a victim names only headers, so the value may be dropped under it.
#[test]
fn eviction_passes_a_node_that_is_being_freed() {
    check(1, || {
        let f = Fixture::new(2);
        f.insert(0x10, 1);
        f.insert(0x20, 2);
        f.race(
            |f| f.insert(0x30, 3),
            |f| f.at_once(|| remove_and_free(f, 0x10)),
        );
        f.finish(&[1, 2, 3]);
    });
}

#[test]
fn an_inner_call_has_hazard_pointers_of_its_own() {
    with_either_barrier(2, |f| {
        f.insert(0x20, 3);
        let read_around_a_call = |f: &Fixture| {
            f.cache.retain(|_, value| {
                assert_eq!(f.get(0x20), Some(3));
                value.number() > 0
            })
        };
        f.race(read_around_a_call, |f| f.at_once(|| replace_and_free(f, 2)));
        f.finish(&[1, 2, 3]);
    });
}

/// The view's second node goes into a set that other threads look into.
#[test]
fn a_view_lends_while_its_nodes_are_freed() {
    with_either_barrier(1, |f| {
        f.insert(0x20, 3);
        let read_both = |f: &Fixture| {
            let view = f.cache.view();
            [0x20, 0x10]
                .map(|key| view.peek(&key).unwrap())
                .map(Value::number)
        };
        f.race(read_both, |f| replace_and_free(f, 2));
        assert_eq!(f.alive(), 2, "the view drops what was left with it");
        f.finish(&[1, 2, 3]);
    });
}

#[test]
fn with_prompt_drop_the_last_call_to_use_a_value_drops_it() {
    check(3, || {
        let f = Fixture::with(|builder| builder.max_capacity(100).prompt_drop());
        f.insert(0x10, 1);
        f.race(|f| f.get(0x10), |f| f.cache.invalidate(&0x10));
        assert_eq!(f.alive(), 0);
        f.finish(&[1]);
    });
}

#[test]
fn a_barrier_that_fails_permits_no_drop() {
    with_failing_membarrier(|| {
        check(2, || {
            let f = Fixture::new(100);
            f.insert(0x10, 1);
            f.race(|f| f.get(0x10), |f| replace_and_free(f, 2));
            f.finish(&[1, 2]);
        });
    });
}

/// The failed load drops its key at once, unless the other thread has begun to compare it.
#[test]
fn a_writer_compares_the_key_of_a_load_that_fails() {
    with_either_barrier(1, |f| {
        let fail = |f: &Fixture| f.cache.optionally_get_with(0x20, || None).is_none();
        assert_eq!(f.race(fail, |f| f.remove(0x21)), (true, None));
        f.finish(&[1]);
    });
}

/// The reader's search may start from a bucket of a level that is being removed.
#[test]
fn a_search_runs_while_the_table_shrinks() {
    check(1, || {
        let f = Fixture::new(100);
        let others = || (0..11).map(|number| 0x10 * number);
        (1..)
            .zip(others())
            .for_each(|(number, key)| _ = f.insert(key, number));
        f.insert(0xF0, 12);
        f.cache.run_pending_tasks();
        let before = f.cache.memory_usage().buckets;
        let shrink = |f: &Fixture| {
            f.at_once(|| {
                f.cache.retain(|&key, _| key == 0xF0);
                f.cache.run_pending_tasks();
            })
        };
        assert_eq!(f.race(|f| f.get(0xF0), shrink).0, Some(12));
        f.cache.run_pending_tasks();
        assert!(f.cache.memory_usage().buckets < before);
        f.finish(&Vec::from_iter(1..=12));
    });
}
