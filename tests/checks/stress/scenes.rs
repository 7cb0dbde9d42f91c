//! Races too narrow for chance to find soon, each played out at every step of the slow call.

use super::overtaken::overtake_at;
use super::promises::{PLAIN, with_authorities};
use super::rig::Rig;
use crate::threads::Key;
use fastrand::Rng;
use rainbarrel::{Cache, OverCeiling, Quota};
use std::time::Duration;

/// Gives `scene` each step in turn, until it returns that its slow call had fewer.
fn at_every_step(scene: impl Fn(u32) -> bool) {
    let steps = (1..).take_while(|&step| scene(step)).count();
    assert!(steps > 10, "the call was stopped at only {steps} steps");
}

#[test]
fn an_eviction_whose_victim_is_removed_leaves_no_room_above_the_ceiling() {
    for mode in [OverCeiling::Refuse, OverCeiling::EvictOwn] {
        at_every_step(|step| {
            let builder = with_authorities().max_capacity(5);
            let builder = builder.quota(0, Quota::new().ceiling(2, mode).floor(1));
            let rig = Rig::new(builder, &mut Rng::with_seed(0));
            let insert = |key, authority| _ = rig.insert(key, rig.value(authority, 1), PLAIN);
            (0..2).for_each(|key| insert(key, 0));
            rig.insert(2, rig.value(1, 1), PLAIN.weight(3).pinned(true));
            let rival = || {
                (0..3).for_each(|key| _ = rig.cache.invalidate(&Key(key)));
                (3..7).for_each(|key| insert(key, 0));
                // The eviction's next choice must be another authority's entry.
                (3..7).for_each(|key| _ = rig.cache.get(&Key(key)));
                insert(8, 1);
            };
            let was_stopped = overtake_at(&[step], || insert(9, 1), rival);
            assert!(rig.cache.usage(&0).weight <= 2, "{mode:?}, step {step}");
            rig.check();
            was_stopped
        });
    }
}

#[test]
fn entries_that_arrive_during_a_quota_change_can_be_self_evicted() {
    let (floor, ceiling) = (
        Quota::new().floor(1),
        Quota::new().ceiling(1, OverCeiling::EvictOwn),
    );
    for before in [Quota::new(), floor] {
        for own in [false, true] {
            at_every_step(|step| {
                let rig = Rig::new(with_authorities(), &mut Rng::with_seed(0));
                let set = |quota| match own {
                    true => rig.cache.set_quota(0, quota).unwrap(),
                    false => rig.cache.set_default_quota(quota).unwrap(),
                };
                let insert = |key| _ = rig.insert(key, rig.value(0, 1), PLAIN);
                set(before);
                insert(0);
                let was_stopped = overtake_at(&[step], || set(ceiling), || (1..4).for_each(insert));
                assert_eq!(rig.cache.usage(&0).weight, 1, "step {step}");
                rig.check();
                was_stopped
            });
        }
    }
}

#[test]
fn an_evictor_that_holds_the_only_ticket_mends_the_excess_of_others() {
    for first in (1..300).step_by(8) {
        for second in (first + 1..first + 40).step_by(2) {
            let builder =
                with_authorities().quota(0, Quota::new().ceiling(1, OverCeiling::EvictOwn));
            let rig = Rig::new(builder, &mut Rng::with_seed(0));
            let insert = |key| _ = rig.insert(key, rig.value(0, 1), PLAIN);
            insert(0);
            let mut is_first = true;
            let rival = || match std::mem::take(&mut is_first) {
                true => _ = rig.cache.invalidate(&Key(1)),
                false => insert(2),
            };
            if !overtake_at(&[first, second], || insert(1), rival) {
                return;
            }
            assert_eq!(rig.cache.usage(&0).weight, 1, "steps {first} and {second}");
        }
    }
}

#[test]
fn two_calls_that_shrink_the_cache_evict_no_more_than_one_would() {
    at_every_step(|step| {
        let rig = Rig::new(Cache::builder(), &mut Rng::with_seed(0));
        (0..5).for_each(|key| _ = rig.insert(key, rig.value(0, 1), PLAIN));
        let shrink = || rig.cache.set_capacity(4);
        let rival = || {
            // This turns the hand away from the other call's victim.
            let cold = (0..5).filter(|&key| key != step % 5);
            cold.for_each(|key| _ = rig.cache.get(&Key(key)));
            shrink();
        };
        let was_stopped = overtake_at(&[step], shrink, rival);
        assert_eq!(rig.cache.entry_count(), 4, "step {step}");
        rig.check();
        was_stopped
    });
}

#[test]
fn a_late_read_of_a_replaced_entry_does_not_hide_its_successor_from_the_reaper() {
    let nanos = Duration::from_nanos;
    // The entry's ticket is due, but a read has extended its time to idle.
    let outlived_ticket = || {
        let rig = Rig::new(
            Cache::builder().time_to_idle(nanos(10)),
            &mut Rng::with_seed(0),
        );
        // Every second write reaps, and the replacement must not be one of those.
        (0..2).for_each(|_| _ = rig.insert(0, rig.value(0, 1), PLAIN));
        rig.clock.advance(nanos(5));
        rig.cache.get(&Key(0));
        rig.clock.advance(nanos(6));
        rig
    };
    let is_stopped_at = |step| {
        let rig = outlived_ticket();
        overtake_at(&[step], || _ = rig.cache.get(&Key(0)), || {})
    };
    let steps_of_a_read = (1..).take_while(|&step| is_stopped_at(step)).count() as u32;
    for readers_step in (steps_of_a_read - 8..steps_of_a_read).step_by(2) {
        at_every_step(|step| {
            let rig = outlived_ticket();
            let read = || _ = rig.cache.get(&Key(0));
            let replace = || _ = rig.insert(0, rig.value(0, 1), PLAIN.ttl(nanos(5)));
            let rival = || _ = overtake_at(&[readers_step], read, replace);
            let was_stopped = overtake_at(&[step], || _ = rig.cache.next_deadline(), rival);
            rig.check();
            was_stopped
        });
    }
}

#[test]
fn lookups_and_iteration_agree_on_the_instant_of_a_write() {
    for replaces in [true, false] {
        at_every_step(|step| {
            let rig = Rig::new(Cache::builder(), &mut Rng::with_seed(0));
            rig.insert(0, rig.value(0, 1), PLAIN);
            let write = || match replaces {
                true => _ = rig.insert(0, rig.value(0, 1), PLAIN),
                false => _ = rig.cache.invalidate(&Key(0)),
            };
            overtake_at(&[step], write, || {
                let walked = rig.cache.iter().next().map(|(_, value)| value.id());
                let found = rig.cache.get(&Key(0)).map(|value| value.id());
                assert_eq!(walked, found, "step {step}");
            })
        });
    }
}
