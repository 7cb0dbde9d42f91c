//! The rules about races, under real threads. `tests/loom` checks small cases exhaustively.
//!
//! The caches read their clock in the middle of most calls, and the clock here yields at random,
//! so threads interleave even on one busy core.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, OnceLock, mpsc};
use std::thread;

use rainbarrel::rains::*;
use rainbarrel::{Cache, ManualClock, Op, Outcome, Timestamp, WeakCache};

use crate::general::{ITEM_BY_ITEM, STORES, Store, rig_of, zone};
use crate::rig::*;
use crate::sections::*;

const THREADS: u64 = 4;
const ROUNDS: u64 = 400;

/// Runs `work(thread, round)` for each round on each thread, and gathers what it returns.
fn race<T: Send, I: IntoIterator<Item = T>>(work: impl Fn(u64, u64) -> I + Sync) -> Vec<T> {
    let start = Barrier::new(THREADS as usize);
    let run = |thread| -> Vec<T> {
        yield_in_clock_reads();
        start.wait();
        (0..ROUNDS).flat_map(|round| work(thread, round)).collect()
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS)
            .map(|thread| scope.spawn(move || run(thread)))
            .collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    })
}

fn id_of(thread: u64, round: u64) -> u64 {
    round * THREADS + thread
}

fn roomy() -> Rig {
    rig(|config| (config.pending_keys, config.pending_queries) = (10_000, 10_000))
}

#[test]
fn an_insert_that_races_with_removing_its_key_is_removed_or_visible() {
    for store in STORES {
        let rig = rig_of(10_000);
        let removed = race(|thread, round| {
            assert_eq!(
                store.add(&rig, (0, id_of(thread, round)), 900, Evictable),
                Ok(Added)
            );
            (thread % 2 == 0).then(|| rig.purge_zone(&name(&zone(0))))
        });
        let visible = store.get(&rig, 0).len() as u64;
        assert_eq!(
            removed.iter().sum::<u64>() + visible,
            THREADS * ROUNDS,
            "{store:?}"
        );
        assert_eq!(rig.purge_zone(&name(&zone(0))), visible);
        rig.assert_nothing_is_retained();
    }
}

#[test]
fn an_insert_that_races_with_reaping_its_key_stays() {
    for store in STORES {
        let (rig, second) = (rig_of(10_000), AtomicU64::new(100));
        race(|thread, round| {
            if thread == 0 {
                let next = second.fetch_add(1, SeqCst) + 1;
                for group in round..round + 3 {
                    store.add(&rig, (group, 9 + round), next, Pinned).unwrap();
                }
                store.reap(rig.at(next));
            } else {
                assert_eq!(store.add(&rig, (round, thread), 9000, Evictable), Ok(Added));
            }
            None::<()>
        });
        store.reap(&rig);
        assert!(
            (0..ROUNDS).all(|group| store.get(&rig, group) == [1, 2, 3]),
            "{store:?}"
        );
        assert_eq!(store.len(&rig), 3 * ROUNDS);
    }
}

#[test]
fn a_key_that_races_with_eviction_is_reported_or_visible() {
    let rig = rig_of(3);
    race(|thread, round| {
        let id = id_of(thread, round);
        assert_eq!(
            Store::Keys.add(&rig, (id % 3, id), 1000 + id, Evictable),
            Ok(Added)
        );
        None::<()>
    });
    let mut seen = heard!(rig, Event::KeyEvicted { validity, .. } => validity.until.0 - 1000);
    seen.extend((0..3).flat_map(|group| Store::Keys.get(&rig, group)));
    assert!(sorted(seen).into_iter().eq(0..THREADS * ROUNDS));
}

#[test]
fn racing_inserts_leave_exactly_the_maximum_and_every_pin() {
    for store in STORES {
        let rig = rig_of(16);
        let pinned = race(|thread, round| {
            let (id, pin) = (id_of(thread, round), round % 150 == 0);
            let added = store.add(
                &rig,
                (id % 11, id),
                900,
                if pin { Pinned } else { Evictable },
            );
            assert!(store.len(&rig) <= 16 + THREADS);
            (pin && added.is_ok()).then_some(id)
        });
        let held: Vec<_> = (0..11).flat_map(|group| store.get(&rig, group)).collect();
        assert!(pinned.iter().all(|id| held.contains(id)));
        assert_eq!(store.len(&rig), held.len() as u64);
        assert!(
            held.len() == 16 || (held.len() < 16 && !ITEM_BY_ITEM.contains(&store)),
            "{store:?} {held:?}"
        );
        store.reap(rig.at(900));
        rig.assert_nothing_is_retained();
    }
}

/// A thread that stops inside a call holds nobody up.
#[test]
fn others_go_on_while_one_thread_is_stopped_in_a_write() {
    let rig = rig_of(4);
    rig.add_key("ch.", 0, window(0, 900), Evictable).unwrap();
    // Each read of the clock in turn is the one at which the writer stops.
    for stop_at in 0..5 {
        let ((stopped, has_stopped), (resume, may_resume)) =
            (mpsc::channel(), mpsc::channel::<()>());
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut reads = 0..;
                before_clock_reads(move || {
                    if reads.next() == Some(stop_at) {
                        stopped.send(()).unwrap();
                        let _ = may_resume.recv();
                    }
                });
                rig.add_key("ch.", 1000 + stop_at, window(0, 900), Evictable)
                    .unwrap();
                before_clock_reads(|| {});
            });
            has_stopped.recv().unwrap();
            for id in 1..50 {
                rig.add_key("ch.", id, window(0, 900), Evictable).unwrap();
                assert!(rig.keys_of("ch.").contains(&id));
            }
            drop(resume);
        });
        assert_eq!((rig.zone_keys.len(), rig.keys_of("ch.").len()), (4, 4));
    }
}

#[test]
fn exactly_one_of_racing_inserts_sends() {
    let rig = roomy();
    let senders = race(|thread, round| {
        let id = id_of(thread, round);
        let parked = rig.pending_keys.insert(
            section_for(&slot(&zone(round), thread), id),
            upstream(id, 105),
        );
        (parked.unwrap() == Parked::SendQuery).then_some(id)
    });
    assert!(
        sorted(senders.iter().map(|id| id / THREADS))
            .into_iter()
            .eq(0..ROUNDS)
    );
    for id in senders {
        assert_eq!(
            rig.pending_keys.take_by_token(token(id)).len() as u64,
            THREADS
        );
    }
    rig.assert_nothing_is_retained();
}

#[test]
fn every_section_leaves_exactly_once() {
    let rig = rig(|config| (config.pending_keys, config.query_lifetime_secs) = (6, 2));
    let cache = &rig.pending_keys;
    let mut left = race(|thread, round| {
        let (id, mut rng) = (
            id_of(thread, round),
            fastrand::Rng::with_seed(id_of(thread, round)),
        );
        let needs = slot(&zone(rng.u64(..2)), rng.u64(..2));
        let _ = cache.insert(section_for(&needs, id), rig.upstream(token(id), peer(53)));
        match rng.u8(..8) {
            0 => return section_ids(&cache.take_by_key(&needs)),
            1 => return section_ids(&cache.take_by_token(token(id))),
            2 => _ = cache.discard(token(id)),
            3 => _ = cache.remove_zone(&needs.zone),
            4 => rig.clock.advance(std::time::Duration::from_secs(1)),
            5 => cache.reap(),
            _ => {}
        }
        Vec::new()
    });
    assert!(!left.is_empty());
    rig.at(10_000).pending_keys.reap();
    left.extend(heard!(rig, Event::SectionDropped { section, .. } => *section.downcast_ref::<u64>().unwrap()));
    assert!(sorted(left).into_iter().eq(0..THREADS * ROUNDS));
    rig.assert_nothing_is_retained();
}

#[test]
fn no_section_waits_for_a_key_that_has_arrived() {
    let rig = roomy();
    let in_step = Barrier::new(THREADS as usize);
    let verified = race(|thread, round| {
        let (id, zone) = (id_of(thread, round), zone(round));
        let (key, proof) = (key(KeyPhase(0), 0, ALWAYS), delegation(&zone).into());
        let waiter = section_for(&slot(&zone, 0), id);
        in_step.wait();
        if thread == 0 {
            let stored = rig.store_key(key, proof, Evictable);
            return stored.map_or(Vec::new(), |stored| section_ids(&stored.released));
        }
        match rig.key_or_park(waiter, ALWAYS, || upstream(id, 105)) {
            Ok(KeyOrParked::Keys(_)) => vec![id],
            Ok(KeyOrParked::Parked { released, .. }) => section_ids(&released),
            _ => Vec::new(),
        }
    });
    assert!(
        sorted(verified)
            .into_iter()
            .eq((0..THREADS * ROUNDS).filter(|id| id % THREADS != 0))
    );
}

#[test]
fn exactly_one_of_racing_inserts_sends_also_after_expiry() {
    let rig = roomy();
    for (now, first_id) in [(100, 0), (105, THREADS * ROUNDS)] {
        rig.at(now);
        let senders = race(|thread, round| {
            let id = first_id + id_of(thread, round);
            let parked = rig.pending_queries.insert(
                &question(&zone(round)),
                query(id, 900),
                upstream(id, now + 5),
            );
            (parked.unwrap() == Parked::SendQuery).then_some(round)
        });
        assert!(sorted(senders).into_iter().eq(0..ROUNDS));
    }
    assert_eq!(rig.pending_queries.len(), 2 * THREADS * ROUNDS);
}

#[test]
fn every_query_leaves_exactly_once() {
    let rig = rig(|config| {
        (
            config.pending_queries,
            config.pending_queries_per_destination,
        ) = (8, Some(5))
    });
    let cache = &rig.pending_queries;
    let mut left = race(|thread, round| {
        let (id, mut rng) = (
            id_of(thread, round),
            fastrand::Rng::with_seed(id_of(thread, round)),
        );
        let (asked, now) = (question(&zone(rng.u64(..2))), rig.now());
        let _ = cache.insert(
            &asked,
            query(id, now.0 + rng.u64(1..4)),
            upstream(id, now.0 + 1),
        );
        match rng.u8(..8) {
            0 => {
                return query_ids(cache.take_by_content(
                    asked.name(),
                    asked.types(),
                    &Context::GLOBAL,
                ));
            }
            1 => return query_ids(cache.take_by_token(token(id))),
            2 => return query_ids(rig.maintain().answered),
            3 => _ = cache.add_answer(token(id), id.into()),
            4 => _ = cache.replace(token(id), rig.upstream(token(!id), peer(54))),
            5 => rig.clock.advance(std::time::Duration::from_millis(600)),
            _ => {}
        }
        Vec::new()
    });
    assert!(!left.is_empty());
    rig.at(10_000).pending_queries.reap();
    left.extend(
        heard!(rig, Event::QueryDropped { token, .. } => u128::from_be_bytes(token.0) as u64),
    );
    assert!(sorted(left).into_iter().eq(0..THREADS * ROUNDS));
    rig.assert_nothing_is_retained();
}

/// A group that a write has built on is not also reported as expired.
#[test]
fn the_engine_replaces_an_entry_that_is_seen_to_expire_during_compute() {
    let (clock, handle) = (
        ManualClock::new(),
        Arc::new(OnceLock::<WeakCache<u8, u8>>::new()),
    );
    let (weighers_clock, weighers_handle) = (clock.clone(), Arc::clone(&handle));
    // The weigher runs between the decision and the swap, where another thread might.
    let look_too_late = move |key: &u8, _: &u8| {
        if let Some(cache) = weighers_handle.get().and_then(WeakCache::upgrade) {
            weighers_clock.set(Timestamp::from_secs(5));
            assert_eq!(cache.get(key), None);
        }
        1
    };
    let cache = Cache::builder().clock(clock).weigher(look_too_late).build();
    cache.insert_with_deadline(0, 1, Timestamp::from_secs(5));
    assert!(handle.set(cache.downgrade()).is_ok());
    let outcome = cache.compute(0, |entry| Op::Put(entry.map_or(0, |old| old.value() + 1)));
    assert!(matches!(
        (outcome, cache.get(&0)),
        (Outcome::Replaced, Some(2)) | (Outcome::Stored, Some(0))
    ));
}
