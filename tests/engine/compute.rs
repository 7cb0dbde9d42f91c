//! Reading and changing a key in one step.

use crate::support::*;
use rainbarrel::{Cache, EntryOptions, ManualClock, Op, Outcome, Refusal, Timestamp};
use std::time::Duration;

#[test]
fn each_operation_on_an_absent_and_on_a_present_key() {
    for (op, when_absent, when_present) in [
        (
            Op::Keep,
            (Outcome::Unchanged, None),
            (Outcome::Unchanged, Some(1)),
        ),
        (
            Op::Remove,
            (Outcome::Unchanged, None),
            (Outcome::Removed, None),
        ),
        (
            Op::Put(2),
            (Outcome::Stored, Some(2)),
            (Outcome::Replaced, Some(2)),
        ),
        (
            Op::Amend(pinned()),
            (Outcome::Unchanged, None),
            (Outcome::Amended, Some(1)),
        ),
    ] {
        let cache = Cache::new(10);
        cache.insert("present", 1);
        let apply = |key| (cache.compute(key, |_| op.clone()), cache.get(key));
        assert_eq!(
            (apply("absent"), apply("present")),
            (when_absent, when_present)
        );
    }
}

#[test]
fn the_deadline_and_the_pin_are_kept_or_changed_as_asked() {
    let clock = ManualClock::new();
    let cache = Cache::builder()
        .time_to_live(secs(100))
        .clock(clock.clone())
        .build();
    let state = || {
        let view = cache.view();
        let entry = view.peek_entry(&1).unwrap();
        (*entry.value(), entry.deadline(), entry.is_pinned())
    };
    let at = |seconds| Some(Timestamp::from_secs(seconds));
    cache.insert_with(1, 'a', pinned().ttl(secs(10)));
    clock.advance(secs(4));

    cache.compute(1, |entry| Op::PutWith('b', entry.unwrap().options()));
    assert_eq!(state(), ('b', at(10), true));
    cache.compute(1, |_| Op::Amend(EntryOptions::new().ttl(Duration::MAX)));
    assert_eq!(state(), ('b', None, true));
    cache.compute(1, |_| Op::Put('c'));
    assert_eq!(state(), ('c', at(104), false));
    cache.compute(1, |_| Op::Amend(pinned()));
    assert_eq!(state(), ('c', at(104), true));
    cache.compute(1, |_| Op::Amend(EntryOptions::new().ttl(secs(1))));
    assert_eq!(cache.next_deadline(), at(5));
    clock.advance(secs(1));
    cache.run_pending_tasks();
    assert_eq!((cache.entry_count(), cache.stats().pinned_weight), (0, 0));
}

#[test]
fn amending_keeps_the_very_value_and_tells_no_listener() {
    let (left, drops) = (Log::new(), Counter::default());
    let cache = Cache::builder().eviction_listener(left.listener()).build();
    cache.insert(1, Mortal::new(&drops));
    for weight in 1..=500 {
        cache.compute(1, |_| Op::Amend(EntryOptions::new().weight(weight)));
    }
    cache.run_pending_tasks();
    assert_eq!((drops.get(), left.take().len()), (0, 0));
    assert_eq!(
        (cache.weighted_size(), cache.stats().reclaim_backlog),
        (500, 0)
    );
    cache.invalidate(&1);
    cache.run_pending_tasks();
    assert_eq!((drops.get(), left.take().len()), (1, 1));
}

#[test]
fn a_refused_change_leaves_the_entry_as_it_was() {
    let cache = Cache::builder()
        .max_capacity(10)
        .weigher(|_, weight| *weight)
        .build();
    cache.insert(1, 5);
    let outcome = cache.compute(1, |_| Op::Put(11));
    assert_eq!(
        (outcome.refusal(), cache.get(&1)),
        (Some(Refusal::TooHeavy), Some(5))
    );
}

#[test]
fn no_increment_is_lost() {
    let cache = Cache::new(10);
    on_threads(4, |_| {
        for _ in 0..3_000 {
            cache.compute(1, |entry| {
                Op::Put(entry.map_or(1, |entry| entry.value() + 1))
            });
        }
    });
    assert_eq!(cache.get(&1), Some(12_000));
}

#[test]
fn the_closure_runs_again_if_its_entry_changes_or_expires_meanwhile() {
    let clock = ManualClock::new();
    let cache = Cache::builder().clock(clock.clone()).build();
    cache.insert(1, 'a');
    let mut seen = Vec::new();
    cache.compute(1, |entry| {
        seen.push(entry.map(|entry| *entry.value()));
        match seen.len() {
            1 => _ = cache.insert_with_ttl(1, 'b', secs(1)),
            _ => clock.advance(secs(1)),
        }
        Op::Put('c')
    });
    assert_eq!(
        (seen, cache.get(&1)),
        (vec![Some('a'), Some('b'), None], Some('c'))
    );
}

#[test]
fn remove_if_spares_a_value_that_it_has_not_judged() {
    let cache = Cache::new(10);
    cache.insert(1, "bad");
    let removed = cache.remove_if(&1, |_, value| {
        *value == "bad" && cache.insert(1, "good").is_stored()
    });
    assert_eq!((removed, cache.get(&1)), (None, Some("good")));
}
