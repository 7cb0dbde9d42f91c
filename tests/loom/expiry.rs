//! Races with the reaper. An entry that the index has lost shows by not being reaped on time.

use crate::fixture::Fixture;
use rainbarrel::model::check;
use rainbarrel::{Outcome, RemovalCause};
use std::time::Duration;

/// A cache in which value 1, under `0x10`, has just expired.
fn with_an_expired_entry(others: impl FnOnce(&Fixture)) -> Fixture {
    let f = Fixture::new(100);
    f.insert_for(0x10, 1, 1);
    others(&f);
    f.advance(1);
    f
}

fn reap(f: &Fixture) {
    f.cache.run_pending_tasks();
}

fn assert_reaped_after(f: &Fixture, seconds: u64, number: u32) {
    assert_eq!(f.cause(number), None, "value {number} left early");
    f.advance(seconds);
    reap(f);
    assert_eq!(f.cause(number), Some(RemovalCause::Expired));
}

#[test]
fn the_reaper_spares_the_successor_of_an_expired_entry() {
    check(2, || {
        let f = with_an_expired_entry(|_| ());
        let (outcome, ()) = f.race(|f| f.insert_for(0x10, 2, 5), reap);
        assert_eq!(outcome, Outcome::Stored);
        assert_eq!(f.cause(1), Some(RemovalCause::Expired));
        assert_reaped_after(&f, 5, 2);
        f.finish(&[1, 2]);
    });
}

#[test]
fn a_deadline_that_is_lowered_during_a_scan_is_kept() {
    check(1, || {
        let f = with_an_expired_entry(|f| _ = f.insert_for(0x20, 2, 100));
        f.race(|f| f.insert_for(0x20, 3, 5), reap);
        assert_reaped_after(&f, 5, 3);
        f.finish(&[1, 2, 3]);
    });
}

#[test]
fn a_deadline_that_is_raised_during_a_scan_is_kept() {
    check(1, || {
        let f = with_an_expired_entry(|f| _ = f.insert_for(0x20, 2, 3));
        f.race(|f| f.insert_for(0x20, 3, 5), reap);
        assert_reaped_after(&f, 5, 3);
        f.finish(&[1, 2, 3]);
    });
}

/// The reaper ends by noting that nothing at all has a deadline.
#[test]
fn a_deadline_that_arrives_as_the_index_empties_is_kept() {
    check(2, || {
        let f = with_an_expired_entry(|_| ());
        f.race(reap, |f| f.insert_for(0x00, 2, 5));
        assert_reaped_after(&f, 5, 2);
        f.finish(&[1, 2]);
    });
}

#[test]
fn two_first_deadlines_of_a_chunk_are_both_kept() {
    check(1, || {
        let f = Fixture::new(100);
        f.race(|f| f.insert_for(0x10, 1, 5), |f| f.insert_for(0x20, 2, 9));
        assert_reaped_after(&f, 5, 1);
        assert_reaped_after(&f, 4, 2);
        f.finish(&[1, 2]);
    });
}

/// The second entry may find the first linked, and not yet in the index.
#[test]
fn a_successor_does_not_rely_on_a_ticket_that_is_yet_to_be_made() {
    check(2, || {
        let f = Fixture::new(100);
        f.race(
            |f| f.insert_for(0x10, 1, 5),
            |f| {
                let replaced = f.insert_for(0x10, 2, 5) == Outcome::Replaced;
                assert!(!replaced || f.cache.next_deadline().is_some());
            },
        );
        f.finish(&[1, 2]);
    });
}

#[test]
fn two_reapers_take_an_entry_once() {
    check(1, || {
        let f = with_an_expired_entry(|f| _ = f.insert_for(0x20, 2, 6));
        let reap_and_look = |f: &Fixture| {
            reap(f);
            assert!(f.cache.view().peek_expired(&0x10).is_none());
        };
        f.race(reap_and_look, reap_and_look);
        assert_reaped_after(&f, 5, 2);
        f.finish(&[1, 2]);
    });
}

/// The third and fourth entries make the table deep enough for its one chunk to be split.
#[test]
fn deadlines_are_kept_while_their_chunk_is_split() {
    check(1, || {
        let f = Fixture::new(100);
        f.insert_for(0x10, 1, 9);
        f.insert_for(0x90, 2, 9);
        f.insert(0x50, 3);
        f.race(|f| f.insert(0xD0, 4), |f| f.insert_for(0x90, 5, 5));
        assert_reaped_after(&f, 5, 5);
        assert_reaped_after(&f, 4, 1);
        f.finish(&[1, 2, 3, 4, 5]);
    });
}

#[test]
fn a_read_extends_the_idle_time_or_misses() {
    check(2, || {
        let f = Fixture::with(|builder| builder.time_to_idle(Duration::from_secs(10)));
        f.insert(0x10, 1);
        f.advance(5);
        let (hit, ()) = f.race(
            |f| f.cache.view().get(&0x10).is_some(),
            |f| {
                f.advance(5);
                reap(f);
            },
        );
        if hit {
            assert_reaped_after(&f, 5, 1);
        }
        assert!(f.finish(&[1]).is_empty());
    });
}
