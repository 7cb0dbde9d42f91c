//! Races for room. `Fixture::finish` checks the limit and the counts.

use crate::fixture::Fixture;
use rainbarrel::model::check;
use rainbarrel::{EntryOptions, EvictionPolicy, Outcome, Refusal, RemovalCause};

fn clock_cache(capacity: u64) -> Fixture {
    Fixture::with(|builder| {
        builder
            .max_capacity(capacity)
            .eviction_policy(EvictionPolicy::Clock)
    })
}

#[test]
fn one_of_two_inserts_gets_the_last_room() {
    check(2, || {
        let f = clock_cache(1);
        let outcomes = f.race(|f| f.insert(0x10, 1), |f| f.insert(0x20, 2));
        assert_eq!(outcomes, (Outcome::Stored, Outcome::Stored));
        assert_eq!(f.finish(&[1, 2]).len(), 1);
    });
}

#[test]
fn two_inserts_into_a_full_cache_evict_one_entry_each() {
    for (policy, preemptions) in [(EvictionPolicy::Clock, 2), (EvictionPolicy::default(), 1)] {
        check(preemptions, move || {
            let f = Fixture::with(|builder| builder.max_capacity(1).eviction_policy(policy));
            f.insert(0x10, 1);
            f.insert(0x20, 2);
            f.race(|f| f.insert(0x30, 3), |f| f.insert(0x40, 4));
            assert_eq!(f.finish(&[1, 2, 3, 4]).len(), 1);
        });
    }
}

#[test]
fn an_eviction_goes_on_when_its_victim_is_replaced() {
    check(2, || {
        let f = clock_cache(1);
        f.insert(0x10, 1);
        let (_, outcome) = f.race(|f| f.insert(0x20, 2), |f| f.insert(0x10, 3));
        let replaced = f.cause(1) == Some(RemovalCause::Replaced);
        assert_eq!(outcome == Outcome::Replaced, replaced);
        assert_eq!(f.finish(&[1, 2, 3]).len(), 1);
    });
}

/// The insert may find neither room nor a victim, while the removal has yet to post its room.
#[test]
fn a_removal_hands_its_room_to_an_insert() {
    check(3, || {
        let f = clock_cache(1);
        f.insert(0x10, 1);
        let (outcome, removed) = f.race(|f| f.insert(0x20, 2), |f| f.remove(0x10));
        assert_eq!(outcome, Outcome::Stored);
        assert_eq!(removed.is_none(), f.cause(1) == Some(RemovalCause::Size));
        assert_eq!(f.finish(&[1, 2]), [(0x20, 2)].into());
    });
}

#[test]
fn an_entry_that_gains_weight_and_an_insert_keep_the_limit() {
    check(2, || {
        let f = clock_cache(2);
        f.insert(0x10, 1);
        let heavy = EntryOptions::new().weight(2);
        f.race(
            |f| f.cache.insert_with(0x10, f.value(2), heavy),
            |f| f.insert(0x20, 3),
        );
        f.finish(&[1, 2, 3]);
    });
}

#[test]
fn an_insert_keeps_a_limit_that_is_being_lowered() {
    check(2, || {
        let f = clock_cache(2);
        f.insert(0x10, 1);
        f.race(|f| f.insert(0x20, 2), |f| f.cache.set_capacity(1));
        assert_eq!(f.finish(&[1, 2]).len(), 1);
    });
}

#[test]
fn one_of_two_pins_gets_the_last_room() {
    check(2, || {
        let f = clock_cache(1);
        // Without an entry between them, their race for one link would decide.
        let weightless = EntryOptions::new().weight(0);
        f.cache.insert_with(0x20, f.value(0), weightless);
        let winner = match f.race(|f| f.insert_pinned(0x10, 1), |f| f.insert_pinned(0x30, 2)) {
            (Outcome::Stored, Outcome::Refused(Refusal::FullOfPins)) => 1,
            (Outcome::Refused(Refusal::FullOfPins), Outcome::Stored) => 2,
            outcomes => panic!("{outcomes:?}"),
        };
        assert_eq!(f.cache.stats().pinned_weight, 1);
        assert_eq!(f.finish(&[0, winner]).len(), 2);
    });
}

#[test]
fn an_entry_that_was_pinned_in_time_is_not_evicted() {
    check(2, || {
        let f = clock_cache(1);
        f.insert(0x10, 1);
        let (pinning, _) = f.race(|f| f.pin(0x10), |f| f.insert(0x20, 2));
        let pinned = pinning == Outcome::Amended;
        assert_eq!(f.cache.stats().pinned_weight, u64::from(pinned));
        // A refused value may or may not have been linked first.
        let was_linked = !pinned || f.cause(2).is_some();
        let left = f.finish(if was_linked { &[1, 2] } else { &[1] });
        assert_eq!(left, [if pinned { (0x10, 1) } else { (0x20, 2) }].into());
    });
}

/// A full cache whose thread has `0x50` left in its batch from probation, so that its next insert
/// trades places with that entry and touches no count.
fn about_to_trade() -> Fixture {
    let f = Fixture::new(3);
    for number in 1..=7 {
        f.insert(0x10 * number, number.into());
        if number == 4 {
            f.cache.retain(|&key, _| key == 0x40);
        }
    }
    f
}

#[test]
fn a_trade_goes_on_when_its_victim_is_replaced() {
    check(2, || {
        let f = about_to_trade();
        f.race(|f| f.insert(0x80, 8), |f| f.insert(0x50, 9));
        assert_eq!(f.finish(&[1, 2, 3, 4, 5, 6, 7, 8, 9]).len(), 3);
    });
}

#[test]
fn a_trade_keeps_a_limit_that_is_being_lowered() {
    check(1, || {
        let f = about_to_trade();
        let lower = |f: &Fixture| f.at_once(|| f.cache.set_capacity(0));
        f.race(|f| f.insert(0x00, 8), lower);
        assert!(f.cache.view().iter().next().is_none());
        assert_eq!(f.cache.entry_count(), 0);
    });
}

#[test]
fn an_insert_does_not_trade_once_a_removal_has_made_room() {
    check(2, || {
        let f = about_to_trade();
        let insert = |f: &Fixture| (f.cache.weighted_size() < 3, f.insert(0x80, 8));
        let ((had_room, _), _) = f.race(insert, |f| f.remove(0x60));
        let left = f.finish(&[1, 2, 3, 4, 5, 6, 7, 8]).len();
        assert!(left == 3 || (left == 2 && !had_room));
    });
}
