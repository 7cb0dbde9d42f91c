//! Races in the lists and the growth of the table.

use crate::fixture::Fixture;
use rainbarrel::model::check;
use rainbarrel::{Op, Outcome, RemovalCause};

const ROOMY: u64 = 100;

#[test]
fn two_inserts_of_one_key_leave_one_entry() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        let winner = match f.race(|f| f.insert(0x10, 1), |f| f.insert(0x10, 2)) {
            (Outcome::Stored, Outcome::Replaced) => 2,
            (Outcome::Replaced, Outcome::Stored) => 1,
            outcomes => panic!("{outcomes:?}"),
        };
        assert_eq!(f.finish(&[1, 2])[&0x10], winner);
    });
}

#[test]
fn two_inserts_of_colliding_keys_both_stay() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        let insert_and_read = |key, number| {
            move |f: &Fixture| {
                assert_eq!(f.insert(key, number), Outcome::Stored);
                assert_eq!(f.get(key), Some(number));
            }
        };
        f.race(insert_and_read(0x10, 1), insert_and_read(0x11, 2));
        assert_eq!(f.finish(&[1, 2]).len(), 2);
    });
}

#[test]
fn two_replacements_each_displace_one_value() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x10, 1);
        let outcomes = f.race(|f| f.insert(0x10, 2), |f| f.insert(0x10, 3));
        assert_eq!(outcomes, (Outcome::Replaced, Outcome::Replaced));
        assert_ne!(f.finish(&[1, 2, 3])[&0x10], 1);
    });
}

#[test]
fn a_key_is_never_absent_while_it_is_replaced() {
    check(3, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x10, 1);
        let read_twice = |f: &Fixture| (f.get(0x10).unwrap(), f.get(0x10).unwrap());
        let ((first, second), _) = f.race(read_twice, |f| f.insert(0x10, 2));
        assert!(first <= second);
        f.finish(&[1, 2]);
    });
}

#[test]
fn an_insert_behind_an_entry_survives_its_replacement() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x10, 1);
        f.race(|f| f.insert(0x10, 2), |f| f.insert(0x20, 3));
        assert_eq!(f.finish(&[1, 2, 3]), [(0x10, 2), (0x20, 3)].into());
    });
}

#[test]
fn an_insert_behind_an_entry_survives_its_removal() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x10, 1);
        let (removed, _) = f.race(|f| f.remove(0x10), |f| f.insert(0x20, 2));
        assert_eq!(removed, Some(1));
        assert_eq!(f.finish(&[1, 2]), [(0x20, 2)].into());
    });
}

#[test]
fn a_replacement_and_a_removal_take_effect_in_some_order() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x10, 1);
        let (outcome, removed) = f.race(|f| f.insert(0x10, 2), |f| f.remove(0x10));
        let seen = (outcome, removed, f.cause(1).unwrap(), f.get(0x10));
        assert!(
            seen == (Outcome::Replaced, Some(2), RemovalCause::Replaced, None)
                || seen == (Outcome::Stored, Some(1), RemovalCause::Explicit, Some(2)),
            "{seen:?}"
        );
        f.finish(&[1, 2]);
    });
}

#[test]
fn one_of_two_removals_gets_the_value() {
    check(3, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x10, 1);
        let remove = |f: &Fixture| {
            let removed = f.remove(0x10);
            assert_eq!(f.get(0x10), None);
            removed
        };
        let (here, there) = f.race(remove, remove);
        assert_eq!(here.xor(there), Some(1));
        f.finish(&[1]);
    });
}

/// A node that stayed linked would be freed under the last walk.
#[test]
fn removals_of_neighbours_unlink_both() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x10, 1);
        f.insert(0x20, 2);
        let removed = f.race(|f| f.remove(0x10), |f| f.remove(0x20));
        assert_eq!(removed, (Some(1), Some(2)));
        f.cache.run_pending_tasks();
        assert_eq!(f.alive(), 0);
        assert!(f.finish(&[1, 2]).is_empty());
    });
}

#[test]
fn two_computes_lose_no_update() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        let increment = |f: &Fixture| {
            f.cache.compute(0x10, |entry| {
                Op::Put(f.value(entry.map_or(1, |entry| entry.value().number() + 1)))
            })
        };
        f.race(increment, increment);
        assert_eq!(f.finish(&[1, 2])[&0x10], 2);
    });
}

/// The second entry makes the table grow, by a bucket at `0x80`.
#[test]
fn an_insert_beside_a_new_bucket_is_found() {
    for key in [0x70, 0x80] {
        check(2, move || {
            let f = Fixture::new(ROOMY);
            f.insert(0x90, 1);
            f.race(|f| f.insert(0x10, 2), move |f| f.insert(key, 3));
            assert_eq!(f.finish(&[1, 2, 3]).len(), 3);
        });
    }
}

#[test]
fn a_lookup_finds_its_key_while_the_table_grows() {
    check(3, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x90, 1);
        let (found, _) = f.race(|f| f.get(0x90), |f| f.insert(0x10, 2));
        assert_eq!(found, Some(1));
        f.finish(&[1, 2]);
    });
}

#[test]
fn a_new_bucket_does_not_keep_a_replaced_entry() {
    check(2, || {
        let f = Fixture::new(ROOMY);
        f.insert(0x90, 1);
        f.race(|f| f.insert(0x10, 2), |f| f.insert(0x90, 3));
        f.cache.run_pending_tasks();
        assert_eq!(f.finish(&[1, 2, 3]), [(0x10, 2), (0x90, 3)].into());
    });
}
