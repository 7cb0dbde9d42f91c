//! Races on accounts and quotas. A key's low four bits are its authority.

use crate::fixture::Fixture;
use rainbarrel::model::check;
use rainbarrel::{EvictionPolicy, Outcome, OverCeiling, Quota, Refusal};

fn with_quota(capacity: u64, quota: Quota) -> Fixture<u8> {
    Fixture::with(|builder| {
        builder
            .max_capacity(capacity)
            .eviction_policy(EvictionPolicy::Clock)
            .authority(|key, _| key & 0xF)
            .quota(0, quota)
    })
}

fn without_quota() -> Fixture<u8> {
    Fixture::with(|builder| builder.authority(|key, _| key & 0xF))
}

/// Checks the account of authority 0 against its entries, and returns their number.
fn held(f: &Fixture<u8>) -> u64 {
    let view = f.cache.view();
    let entries = view.iter().filter(|entry| entry.key() & 0xF == 0).count() as u64;
    let usage = f.cache.usage(&0);
    assert_eq!((usage.entries, usage.weight), (entries, entries));
    entries
}

#[test]
fn the_last_entry_leaves_as_the_next_arrives() {
    check(2, || {
        let f = without_quota();
        f.insert(0x10, 1);
        f.race(|f| f.remove(0x10), |f| f.insert(0x20, 2));
        assert_eq!((held(&f), f.cache.authority_count()), (1, 1));
        f.remove(0x20);
        assert_eq!((held(&f), f.cache.authority_count()), (0, 0));
        f.finish(&[1, 2]);
    });
}

#[test]
fn the_last_entry_leaves_as_it_is_replaced() {
    check(2, || {
        let f = without_quota();
        f.insert(0x10, 1);
        f.race(|f| f.insert(0x10, 2), |f| f.remove(0x10));
        assert_eq!(f.cache.authority_count(), held(&f));
        f.finish(&[1, 2]);
    });
}

#[test]
fn two_first_entries_share_one_account() {
    check(1, || {
        let f = without_quota();
        f.race(|f| f.insert(0x10, 1), |f| f.insert(0x20, 2));
        assert_eq!((held(&f), f.cache.authority_count()), (2, 1));
        f.finish(&[1, 2]);
    });
}

#[test]
fn a_hard_ceiling_admits_one_of_two() {
    check(2, || {
        let f = with_quota(100, Quota::new().ceiling(1, OverCeiling::Refuse));
        // Without an entry between them, their race for one link would decide.
        f.insert(0x21, 0);
        let winner = match f.race(|f| f.insert(0x10, 1), |f| f.insert(0x30, 2)) {
            (Outcome::Stored, Outcome::Refused(Refusal::OverCeiling)) => 1,
            (Outcome::Refused(Refusal::OverCeiling), Outcome::Stored) => 2,
            outcomes => panic!("{outcomes:?}"),
        };
        assert_eq!(held(&f), 1);
        f.finish(&[0, winner]);
    });
}

#[test]
fn two_self_evictions_end_at_the_ceiling() {
    check(2, || {
        let f = with_quota(100, Quota::new().ceiling(1, OverCeiling::EvictOwn));
        f.race(|f| f.insert(0x10, 1), |f| f.insert(0x20, 2));
        assert_eq!(held(&f), 1);
        f.finish(&[1, 2]);
    });
}

/// The pin may look for a victim before the other entry has its ticket.
#[test]
fn a_pin_crowds_out_a_racing_insert() {
    check(2, || {
        let f = with_quota(100, Quota::new().ceiling(1, OverCeiling::EvictOwn));
        let (plain, _) = f.race(|f| f.insert(0x10, 1), |f| f.insert_pinned(0x20, 2));
        assert_eq!((held(&f), f.get(0x20)), (1, Some(2)));
        f.finish(if plain.is_stored() { &[1, 2] } else { &[2] });
    });
}

/// The first insert may hold the only ticket that the second could use.
#[test]
fn a_self_eviction_that_was_not_needed_looks_again() {
    check(3, || {
        let f = with_quota(100, Quota::new().ceiling(1, OverCeiling::EvictOwn));
        f.insert(0x10, 1);
        f.race(
            |f| f.insert(0x20, 2),
            |f| {
                (
                    f.at_once(|| f.remove(0x20)),
                    f.at_once(|| f.insert(0x30, 3)),
                )
            },
        );
        assert!(held(&f) <= 1);
        f.finish(&[1, 2, 3]);
    });
}

#[test]
fn an_insert_keeps_a_ceiling_that_is_being_set() {
    check(1, || {
        let f = without_quota();
        f.insert(0x10, 1);
        let quota = Quota::new().ceiling(1, OverCeiling::EvictOwn);
        f.race(
            |f| f.cache.set_quota(0, quota).unwrap(),
            |f| f.insert(0x20, 2),
        );
        assert_eq!(held(&f), 1);
        f.finish(&[1, 2]);
    });
}

/// The two threads claim different halves of the hand, and so find different victims.
#[test]
fn two_evictions_stop_at_a_floor() {
    check(1, || {
        let f = with_quota(4, Quota::new().floor(1));
        for (key, number) in [(0x10, 1), (0x90, 2), (0xA1, 3), (0xB1, 4)] {
            f.insert(key, number);
        }
        f.race(|f| f.insert(0xC1, 5), |f| f.insert(0xD1, 6));
        assert!(held(&f) >= 1);
        assert_eq!(f.finish(&[1, 2, 3, 4, 5, 6]).len(), 4);
    });
}

/// Where floors are in use, an eviction takes its victim's weight off the account first, and
/// puts it back if the victim has changed. Its next victim is another authority's.
#[test]
fn an_eviction_that_misses_does_not_lift_a_ceiling() {
    for over_ceiling in [OverCeiling::Refuse, OverCeiling::EvictOwn] {
        check(1, move || {
            let f = with_quota(4, Quota::new().floor(1).ceiling(2, over_ceiling));
            for (key, number) in [(0x10, 1), (0x21, 2), (0x90, 3), (0xA1, 4)] {
                f.insert(key, number);
            }
            f.race(
                |f| f.insert(0xB1, 5),
                |f| (f.remove(0xA1), f.insert(0x10, 6), f.insert(0xC0, 7)),
            );
            assert!(held(&f) <= 2);
        });
    }
}

/// Authority 0 at its ceiling, with these keys. The first has been traded for the last.
fn at_ceiling(keys: &[u8]) -> Fixture<u8> {
    let ceiling = keys.len() as u64 - 1;
    let f = with_quota(100, Quota::new().ceiling(ceiling, OverCeiling::EvictOwn));
    (keys.iter().zip(1..)).for_each(|(&key, number)| _ = f.insert(key, number));
    f
}

/// One of them finds no victim, since the other has taken the only one and not yet linked its own.
#[test]
fn two_trades_for_one_victim_end_at_the_ceiling() {
    check(2, || {
        let f = at_ceiling(&[0x10, 0x20]);
        f.race(|f| f.insert(0x40, 3), |f| f.insert(0x60, 4));
        assert_eq!(held(&f), 1);
        f.finish(&[1, 2, 3, 4]);
    });
}

/// The loser has evicted in vain, and must give back what it has inherited.
#[test]
fn two_trades_for_one_key_keep_the_counts() {
    check(1, || {
        let f = at_ceiling(&[0x10, 0x20, 0x30]);
        f.race(|f| f.insert(0x60, 4), |f| f.insert(0x60, 5));
        assert!((1..=2).contains(&held(&f)));
        f.finish(&[1, 2, 3, 4, 5]);
    });
}

/// The lower ceiling may miss the ids that the trade is moving between buffers.
#[test]
fn a_trade_keeps_a_ceiling_that_is_being_lowered() {
    check(1, || {
        let f = at_ceiling(&[0x10, 0x20, 0x30, 0x40, 0x50]);
        let quota = Quota::new().ceiling(1, OverCeiling::EvictOwn);
        f.race(
            |f| f.insert(0x60, 6),
            move |f| f.at_once(|| f.cache.set_quota(0, quota).unwrap()),
        );
        assert!(held(&f) <= 1);
        f.finish(&[1, 2, 3, 4, 5, 6]);
    });
}

/// The victim's reference keeps the account open, though it has no entry for a moment.
#[test]
fn a_trade_for_room_races_with_the_last_removal() {
    check(1, || {
        let f = Fixture::with(|builder| builder.max_capacity(2).authority(|key, _| key & 0xF));
        (1..=4).for_each(|number| _ = f.insert(number << 4, number.into()));
        f.race(
            |f| f.insert(0x60, 5),
            |f| f.at_once(|| (1..=4).for_each(|number| _ = f.remove(number << 4))),
        );
        assert_eq!((held(&f), f.cache.authority_count()), (1, 1));
        f.finish(&[1, 2, 3, 4, 5]);
    });
}
