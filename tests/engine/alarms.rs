//! Each alarm is heard once for each crossing.

use crate::support::*;
use rainbarrel::AlarmKind::{self, FullOfPins, Fullness, OverCeiling, ReclaimBacklog, Refusing};
use rainbarrel::OverCeiling::{EvictOwn, Refuse, Report};
use rainbarrel::{Alarm, Cache, CacheBuilder, EntryOptions, ManualClock, Quota, Timestamp};
use std::ops::Range;
use std::time::Duration;

const NOTHING: [bool; 0] = [];
const RAISED: [bool; 1] = [true];
const CLEARED: [bool; 1] = [false];

struct Watched {
    cache: Tenants,
    clock: ManualClock,
    alarms: Log<Alarm<char>>,
}

impl Watched {
    /// Listens for alarms of one `kind`.
    fn new(kind: AlarmKind<char>, builder: CacheBuilder<(char, u64), u32, char>) -> Self {
        let (clock, alarms) = (ManualClock::new(), Log::new());
        let log = alarms.clone();
        let hear = move |alarm: &Alarm<char>| {
            if alarm.kind == kind {
                log.push(alarm.clone());
            }
        };
        let cache = builder.clock(clock.clone()).on_alarm(hear).build();
        Self {
            cache,
            clock,
            alarms,
        }
    }

    fn heard(&self) -> Vec<bool> {
        self.alarms
            .take()
            .iter()
            .map(|alarm| alarm.raised)
            .collect()
    }

    fn insert(&self, numbers: Range<u64>) -> Vec<bool> {
        fill(&self.cache, 'a', numbers);
        self.heard()
    }

    fn remove(&self, numbers: Range<u64>) -> Vec<bool> {
        numbers.for_each(|number| _ = self.cache.remove(&('a', number)));
        self.heard()
    }

    fn wait(&self, duration: Duration) -> Vec<bool> {
        self.clock.advance(duration);
        self.cache.run_pending_tasks();
        self.heard()
    }
}

/// The two alarms that watch a level, each set to go off above 50.
fn level_alarms(hysteresis: u64) -> [Watched; 2] {
    let quota = Quota::new().ceiling(50, Report).hysteresis(hysteresis);
    let builder = || tenants(100).time_to_live(secs(10));
    [
        Watched::new(Fullness, builder().fullness_alarm(50, hysteresis)),
        Watched::new(OverCeiling('a'), builder().default_quota(quota)),
    ]
}

#[test]
fn a_level_alarm_begins_above_its_limit_and_ends_a_hysteresis_below() {
    for watched in level_alarms(10) {
        for _ in 0..2 {
            assert_eq!(watched.insert(0..50), NOTHING);
            assert_eq!(watched.insert(50..51), RAISED);
            assert_eq!(watched.insert(51..60), NOTHING);
            assert_eq!(watched.remove(41..60), NOTHING);
            assert_eq!(watched.insert(41..60), NOTHING);
            assert_eq!(watched.remove(40..60), CLEARED);
        }
    }
}

#[test]
fn with_no_hysteresis_every_crossing_is_heard_with_its_level() {
    for watched in level_alarms(0) {
        watched.insert(0..50);
        for _ in 0..100 {
            watched.cache.insert(('a', 50), 3);
            watched.cache.remove(&('a', 50));
            let alarms = watched.alarms.take().into_iter();
            let alarms: Vec<_> = alarms.map(|a| (a.raised, a.level, a.limit)).collect();
            assert_eq!(alarms, [(true, 53, 50), (false, 50, 50)]);
        }
    }
}

#[test]
fn every_way_down_ends_a_level_alarm() {
    let ways: [fn(&Watched); 6] = [
        |watched| _ = watched.cache.purge(&'a'),
        |watched| watched.cache.invalidate_all(),
        |watched| watched.cache.set_capacity(10),
        |watched| _ = watched.cache.insert(('a', 0), 1),
        |watched| _ = watched.cache.insert(('a', 0), 101),
        |watched| {
            watched.clock.advance(secs(10));
            watched.cache.run_pending_tasks();
        },
    ];
    for (index, way_down) in ways.into_iter().enumerate() {
        for watched in level_alarms(10) {
            watched.cache.insert(('a', 0), 60);
            way_down(&watched);
            assert_eq!(watched.heard(), [true, false], "way {index}");
        }
    }
}

#[test]
fn expired_entries_raise_no_false_alarm() {
    for watched in level_alarms(0) {
        for round in 0..20 {
            watched.cache.insert(('a', round), 50);
            watched.clock.advance(secs(10));
        }
        assert_eq!(watched.heard(), NOTHING);
    }
}

#[test]
fn under_contention_raising_and_clearing_alternate() {
    for watched in level_alarms(0) {
        watched.insert(100..149);
        on_threads(4, |thread| {
            for _ in 0..1_500 {
                watched.cache.insert(('a', thread), 2);
                watched.cache.remove(&('a', thread));
            }
        });
        let alarms = sorted(watched.alarms.take().iter().map(|a| (a.sequence, a.raised)));
        assert!(!alarms.is_empty() && alarms.len().is_multiple_of(2));
        assert!(alarms.chunks(2).all(|pair| pair[0].1 && !pair[1].1));
    }
}

#[test]
fn a_flood_against_an_enforced_ceiling_is_one_alarm() {
    for (mode, hysteresis) in [(Refuse, 0), (Refuse, 5), (EvictOwn, 0), (EvictOwn, 5)] {
        let quota = Quota::new().ceiling(50, mode).hysteresis(hysteresis);
        let watched = Watched::new(OverCeiling('a'), tenants(100).default_quota(quota));
        assert_eq!(watched.insert(0..50), NOTHING);
        assert_eq!(watched.insert(50..1_000), RAISED, "{mode:?} {hysteresis}");
        watched.cache.purge(&'a');
        assert_eq!(watched.heard(), CLEARED);
    }
}

#[test]
fn a_flood_of_entries_heavier_than_the_hysteresis_is_one_alarm() {
    for mode in [Refuse, EvictOwn] {
        let quota = Quota::new().ceiling(50, mode);
        let watched = Watched::new(OverCeiling('a'), tenants(100).default_quota(quota));
        (0..100).for_each(|number| _ = watched.cache.insert(('a', number), 20));
        assert_eq!(watched.heard(), RAISED, "{mode:?}");
    }
}

#[test]
fn a_change_of_quota_raises_and_ends_the_alarm() {
    let watched = Watched::new(OverCeiling('a'), tenants(100));
    watched.insert(0..20);
    watched
        .cache
        .set_quota('a', Quota::new().ceiling(10, Report))
        .unwrap();
    assert_eq!(watched.heard(), RAISED);
    watched.cache.clear_quota(&'a');
    assert_eq!(watched.heard(), CLEARED);
}

#[test]
fn a_cache_full_of_pins_says_so_once() {
    for (hysteresis, enough) in [(0, 1), (10, 11)] {
        let watched = Watched::new(FullOfPins, tenants(100).pin_alarm_hysteresis(hysteresis));
        (0..100).for_each(|number| _ = watched.cache.insert_with(('a', number), 1, pinned()));
        assert_eq!(watched.heard(), NOTHING);
        assert_eq!(watched.insert(100..500), RAISED);
        assert_eq!(watched.remove(1..enough), NOTHING);
        assert_eq!(watched.remove(0..1), CLEARED);
    }
}

#[test]
fn refusals_are_one_alarm_until_they_have_stopped() {
    let watched = Watched::new(Refusing, tenants(10).refusal_alarm_quiet_time(secs(5)));
    watched.cache.insert_with_ttl(('a', 0), 1, Duration::ZERO);
    assert_eq!(watched.heard(), NOTHING);
    for round in 0..10 {
        watched.cache.insert(('a', 0), 11);
        assert_eq!(watched.wait(secs(4)).len(), usize::from(round == 0));
    }
    assert_eq!(watched.wait(secs(1)), CLEARED);
}

#[test]
fn the_refusal_alarm_ends_with_no_quiet_time_and_after_the_clock_steps_back() {
    let watched = Watched::new(
        Refusing,
        tenants(10).refusal_alarm_quiet_time(Duration::ZERO),
    );
    (0..5).for_each(|_| _ = watched.cache.insert(('a', 0), 11));
    assert_eq!(watched.insert(0..1), [true, false]);

    let watched = Watched::new(Refusing, tenants(10));
    watched.clock.advance(secs(100_000));
    watched.cache.insert(('a', 0), 11);
    watched.clock.set(Timestamp::ZERO);
    assert_eq!(watched.wait(Duration::ZERO), RAISED);
    assert_eq!(watched.wait(secs(1)), CLEARED);
}

#[test]
fn a_high_backlog_is_announced_before_inserts_are_refused() {
    let watched = Watched::new(ReclaimBacklog, tenants(10).max_reclaim_backlog(1_000));
    let view = watched.cache.view();
    let insert_and_borrow = |numbers: std::ops::Range<u64>| -> Vec<bool> {
        let alarms = numbers.flat_map(|number| {
            let alarms = watched.insert(number..number + 1);
            view.peek(&('a', number));
            alarms
        });
        alarms.collect()
    };
    assert_eq!(insert_and_borrow(0..400), NOTHING);
    assert_eq!(insert_and_borrow(400..800), RAISED);
    assert_eq!(watched.cache.stats().refusals, 0);
    assert_eq!(insert_and_borrow(800..2_000), NOTHING);
    assert!(watched.cache.stats().refusals > 0);
    drop(view);
    assert_eq!(watched.wait(Duration::ZERO), CLEARED);
}

#[test]
fn inserts_with_no_weigher_or_authority_raise_and_end_alarms_too() {
    let (clock, alarms) = (ManualClock::new(), Log::new());
    let log = alarms.clone();
    let cache = Cache::builder()
        .max_capacity(100)
        .fullness_alarm(99, 10)
        .clock(clock.clone())
        .on_alarm(move |alarm| log.push((alarm.kind.clone(), alarm.raised)))
        .build();
    let insert = |keys: Range<u64>| {
        keys.for_each(|key| _ = cache.insert(key, ()));
        alarms.take()
    };
    assert_eq!(insert(0..99), []);
    assert_eq!(insert(99..100), [(Fullness, true)]);
    assert_eq!(insert(0..1_000), []);

    cache.insert_with(0, (), EntryOptions::new().weight(101));
    assert_eq!(alarms.take(), [(Refusing, true)]);
    assert_eq!(insert(1..2), []);
    clock.advance(secs(1));
    assert_eq!(insert(1..2), [(Refusing, false)]);
}
