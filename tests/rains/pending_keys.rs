//! The pending key cache on one thread. Its races are in `races`.

use std::sync::Arc;

use rainbarrel::rains::Parked::{AlreadyPending, SendQuery};
use rainbarrel::rains::*;

use crate::rig::*;
use crate::sections::*;

/// Parks section `id` and proposes query `id`, which lasts five seconds.
fn park(rig: &Rig, needs: &KeySlot, id: u64) -> Result<Parked, Refusal> {
    rig.pending_keys
        .insert(section_for(needs, id), rig.upstream(token(id), peer(53)))
}

/// Parks sections 1 and 2 for phase 0 of `ch.` and section 3 for phase 1, under query 1.
fn rig_with_three_waiters() -> Rig {
    let rig = rig(|_| {});
    assert_eq!(park(&rig, &slot("ch.", 0), 1), Ok(SendQuery));
    assert_eq!(park(&rig, &slot("ch.", 0), 2), Ok(AlreadyPending));
    assert_eq!(park(&rig, &slot("ch.", 1), 3), Ok(AlreadyPending));
    rig
}

fn dropped(rig: &Rig) -> Vec<(u64, DropReason)> {
    let mut dropped = heard!(rig, Event::SectionDropped { section, reason, .. } => {
        (*section.downcast_ref::<u64>().unwrap(), reason)
    });
    dropped.sort_by_key(|(id, _)| *id);
    dropped
}

#[test]
fn taking_by_token_returns_each_waiter_whole_and_in_order() {
    let rig = rig_with_three_waiters();
    assert_eq!(rig.pending_keys.len(), 3);
    let expected = [(0, 1), (0, 2), (1, 3)].map(|(phase, id)| section_for(&slot("ch.", phase), id));
    assert_eq!(rig.pending_keys.take_by_token(token(1)), expected);
    assert_eq!(
        (rig.pending_keys.take_by_token(token(1)), dropped(&rig)),
        (vec![], vec![])
    );
    rig.assert_nothing_is_retained();
}

#[test]
fn one_query_serves_one_zone_in_one_context() {
    let rig = rig_with_three_waiters();
    let of_ch = |context, algorithm| KeySlot::new(name("ch."), context, algorithm, KeyPhase(0));
    assert_eq!(
        park(&rig, &of_ch(Context::GLOBAL, Algorithm::ED448), 4),
        Ok(AlreadyPending)
    );
    assert_eq!(
        park(&rig, &of_ch(local(), Algorithm::ED25519), 5),
        Ok(SendQuery)
    );
    assert_eq!(park(&rig, &slot("li.", 0), 6), Ok(SendQuery));
    let late = rig
        .pending_keys
        .insert(section_for(&slot("de.", 0), 7), upstream(7, 100));
    assert_eq!(late, Err(Refusal::Expired));
}

#[test]
fn joining_extends_nothing_and_registers_no_token() {
    let rig = rig_with_three_waiters();
    assert_eq!(park(rig.at(104), &slot("ch.", 2), 4), Ok(AlreadyPending));
    let outstanding = || [1, 2, 4].map(|number| rig.pending_keys.is_outstanding(token(number)));
    assert_eq!(outstanding(), [true, false, false]);
    rig.at(105);
    assert_eq!(outstanding(), [false; 3]);
    assert_eq!(rig.pending_keys.len(), 4, "asking changes nothing");
}

#[test]
fn an_expired_query_is_replaced_without_a_reap_and_a_late_answer_releases_nothing() {
    let rig = rig_with_three_waiters();
    assert_eq!(rig.at(105).pending_keys.take_by_token(token(1)), []);
    assert_eq!(park(&rig, &slot("ch.", 0), 4), Ok(SendQuery));
    assert_eq!(
        dropped(&rig),
        [1, 2, 3].map(|id| (id, DropReason::TimedOut))
    );
    assert_eq!(rig.pending_keys.take_by_token(token(1)), []);
    assert_eq!(
        section_ids(&rig.pending_keys.take_by_key(&slot("ch.", 0))),
        [4]
    );
    rig.assert_nothing_is_retained();
}

#[test]
fn only_the_same_section_sender_token_and_key_are_one_waiter() {
    let rig = rig(|config| config.pending_keys = 5);
    let waiters = [
        (1, 1, 1, 0),
        (2, 1, 1, 0),
        (1, 2, 1, 0),
        (1, 1, 2, 0),
        (1, 1, 1, 1),
    ];
    for (id, port, message, phase) in waiters.repeat(2) {
        let waiter =
            SectionWaiter::new(Arc::new(id), peer(port), token(message), slot("ch.", phase));
        assert!(rig.pending_keys.insert(waiter, upstream(9, 105)).is_ok());
    }
    assert_eq!(rig.pending_keys.take_by_token(token(9)).len(), 5);
}

#[test]
fn sections_whose_hashes_collide_stay_apart() {
    #[derive(Debug, PartialEq, Eq)]
    struct Colliding(u8);

    impl std::hash::Hash for Colliding {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }

    let cache = PendingKeyCache::new(&Config::default(), &Environment::new()).unwrap();
    for id in [1, 2, 1, 3, 2] {
        let waiter = SectionWaiter::new(Arc::new(Colliding(id)), peer(1), token(1), slot("ch.", 0));
        assert!(cache.insert(waiter, upstream(9, u64::MAX)).is_ok());
    }
    let taken = cache.take_by_key(&slot("ch.", 0));
    assert!(taken.iter().map(|waiter| waiter.section.0).eq([1, 2, 3]));
}

#[test]
fn a_full_cache_refuses_reports_and_recovers() {
    let rig = rig(|config| config.pending_keys = 2);
    for round in [100, 105] {
        assert_eq!(park(rig.at(round), &slot("a.", 0), 1), Ok(SendQuery));
        assert_eq!(park(&rig, &slot("b.", 0), 2), Ok(SendQuery));
        let log = logged(|| {
            for id in 3..503 {
                let zone = ["a.", "c."][id as usize % 2];
                assert_eq!(park(&rig, &slot(zone, 0), id), Err(Refusal::Full));
                assert!(!rig.pending_keys.is_outstanding(token(id)));
            }
        });
        assert_eq!(
            log.iter()
                .filter(|line| line.contains("Refused(Full)"))
                .count(),
            500
        );
        assert_eq!(
            heard!(rig, Event::Refusing { cache, .. } => cache),
            [CacheKind::PendingKeys]
        );
    }
    assert_eq!(
        rig.pending_keys.discard(token(1)) + rig.pending_keys.discard(token(2)),
        2
    );
    rig.assert_nothing_is_retained();
}

#[test]
fn exempt_authorities_have_a_limit_of_their_own() {
    for (limit, accepted) in [(None, 10), (Some(3), 3)] {
        let rig = rig(|config| {
            (config.pending_keys, config.exempt_pending_keys) = (1, limit);
            config.exempt_authorities = vec![global("own.")];
        });
        assert!(park(&rig, &slot("own.", 0), 1).is_ok());
        assert!(park(&rig, &slot("a.", 0), 20).is_ok());
        let more = (2..=10)
            .filter(|&id| park(&rig, &slot("own.", 0), id).is_ok())
            .count();
        assert_eq!(
            (more as u64 + 1, rig.pending_keys.exempt_len()),
            (accepted, accepted)
        );
        let elsewhere = KeySlot::new(name("own."), local(), Algorithm::ED25519, KeyPhase(0));
        assert_eq!(park(&rig, &elsewhere, 21), Err(Refusal::Full));
        assert_eq!(
            rig.pending_keys.take_by_token(token(1)).len() as u64,
            accepted
        );
    }
}

#[test]
fn the_token_stays_until_the_last_waiter_is_taken() {
    let rig = rig_with_three_waiters();
    let take = |phase| section_ids(&rig.pending_keys.take_by_key(&slot("ch.", phase)));
    assert_eq!((take(7), take(0), take(0)), (vec![], vec![1, 2], vec![]));
    rig.add_server("ch.", "ns.ch.", 200, Evictable).unwrap();
    let _ = rig.at(104).maintain();
    assert!(rig.pending_keys.is_outstanding(token(1)));
    assert_eq!(take(1), [3]);
    assert!(!rig.pending_keys.is_outstanding(token(1)));
}

#[test]
fn discarding_reports_each_waiter() {
    let rig = rig_with_three_waiters();
    assert_eq!(
        (rig.pending_keys.discard(token(2)), rig.pending_keys.len()),
        (0, 3)
    );
    assert_eq!(
        logged(|| assert_eq!(rig.pending_keys.discard(token(1)), 3)).len(),
        3
    );
    assert_eq!(
        dropped(&rig),
        [1, 2, 3].map(|id| (id, DropReason::Discarded))
    );
    rig.assert_nothing_is_retained();
}

#[test]
fn reaping_reports_the_sender_and_the_silent_destination() {
    let rig = rig_with_three_waiters();
    assert_eq!(park(rig.at(101), &slot("li.", 0), 4), Ok(SendQuery));
    let log = logged(|| rig.at(105).pending_keys.reap());
    assert_eq!(log.len(), 3);
    for line in log {
        assert!(
            line.contains("sender=tls:127.0.0.1:1 ") && line.contains("Some(tls:127.0.0.1:53)")
        );
    }
    let ends =
        heard!(rig, Event::SectionDropped { sender, destination, .. } => (sender, destination));
    assert_eq!(
        (ends, rig.pending_keys.len()),
        (vec![(peer(1), Some(peer(53))); 3], 1)
    );
}

#[test]
fn a_token_belongs_to_one_authority_until_it_is_finished_or_expired() {
    let rig = rig_with_three_waiters();
    let reuse = |zone, deadline| {
        rig.pending_keys
            .insert(section_for(&slot(zone, 0), 9), upstream(1, deadline))
    };
    assert_eq!(reuse("li.", 105), Err(Refusal::TokenInUse));
    assert_eq!(
        dropped(&rig),
        [(9, DropReason::Refused(Refusal::TokenInUse))]
    );

    rig.at(105);
    assert_eq!(reuse("li.", 110), Ok(SendQuery));
    rig.pending_keys.reap();
    assert_eq!(section_ids(&rig.pending_keys.take_by_token(token(1))), [9]);
    assert_eq!(reuse("ch.", 120), Ok(SendQuery));
    rig.at(110).pending_keys.reap();
    assert!(rig.pending_keys.is_outstanding(token(1)));
}

#[test]
fn a_strangers_name_stays_one_line_in_the_log() {
    let rig = rig(|_| {});
    assert_eq!(
        park(&rig, &slot("a\n\u{1b}[2JERROR forged.", 0), 1),
        Ok(SendQuery)
    );
    let log = logged(|| assert_eq!(rig.pending_keys.discard(token(1)), 1));
    assert!(log[0].contains("forged") && !log[0].contains(char::is_control));
}
