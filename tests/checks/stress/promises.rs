//! One promise each, under the calls most likely to break it.

use super::{THREADS, rig::Rig};
use crate::support::Value;
use crate::threads::{Key, dawdle, race, rounds};
use fastrand::Rng;
use rainbarrel::{Cache, CacheBuilder, EntryOptions, Op, OverCeiling, Quota, Timestamp};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

pub(super) const PLAIN: EntryOptions = EntryOptions::new();

pub(super) fn with_authorities() -> CacheBuilder<Key, Value, u8> {
    Cache::builder().authority(|_, value: &Value| value.authority)
}

#[test]
fn inserts_leave_the_cache_exactly_full() {
    rounds(4, |rng| {
        let capacity = [1, 2, 7, 60][rng.usize(..4)];
        let rig = Rig::new(Cache::builder().max_capacity(capacity), rng);
        for _ in 0..5 {
            race(THREADS, rng, |_, rng| {
                for _ in 0..60 {
                    assert!(
                        rig.insert(rng.u32(..300), rig.value(0, 1), PLAIN)
                            .is_stored()
                    );
                }
            });
            assert_eq!(rig.cache.entry_count(), capacity);
            rig.check();
        }
        rig.finish();
    });
}

#[test]
fn expired_entries_go_before_live_ones() {
    rounds(4, |rng| {
        let half = THREADS as u32 * rng.u32(1..30);
        let rig = Rig::new(Cache::builder().max_capacity(2 * u64::from(half)), rng);
        for keys in [0..2 * half, 2 * half..3 * half] {
            race(THREADS, rng, |thread, rng| {
                for key in keys.clone().skip(thread).step_by(THREADS) {
                    let ttl = if key < half {
                        rng.u64(1..100)
                    } else {
                        rng.u64(200..300)
                    };
                    rig.insert(key, rig.value(0, 1), PLAIN.ttl(Duration::from_nanos(ttl)));
                    // Room that another reaper has yet to post can still cost a live entry.
                    if rig.cache.stats().evicted > 0 {
                        let view = rig.cache.view();
                        assert!((0..half).all(|key| view.peek_expired(&Key(key)).is_none()));
                    }
                }
            });
            rig.clock.advance(Duration::from_nanos(99));
            rig.check();
        }
        rig.finish();
    });
}

#[test]
fn an_expired_value_is_never_returned() {
    rounds(4, |rng| {
        let rig = Rig::new(Cache::builder(), rng);
        race(THREADS, rng, |_, rng| {
            for _ in 0..200 {
                let (key, now) = (rng.u32(..4), rig.cache.now());
                // There is no weigher, so the value's weight can carry its deadline.
                let deadline = now.as_duration().as_nanos() as u32 + rng.u32(1..6);
                let at = |nanos: u32| Timestamp::from_duration(Duration::from_nanos(nanos.into()));
                match rng.u8(..4) {
                    0 => _ = rig.insert(key, rig.value(0, deadline), PLAIN.deadline(at(deadline))),
                    1 => rig.clock.advance(Duration::from_nanos(1)),
                    _ => assert!(
                        rig.cache
                            .get(&Key(key))
                            .is_none_or(|value| now < at(value.weight))
                    ),
                }
            }
        });
        rig.check();
        rig.finish();
    });
}

/// One authority that is refused at its ceiling, one that evicts its own, and one with a floor.
pub(super) struct Ceilings {
    pub(super) rig: Rig<u8>,
    ceiling: u64,
    keys: u32,
}

impl Ceilings {
    pub(super) fn new(rng: &mut Rng) -> Self {
        let ceiling = rng.u64(1..4);
        let quota = |mode| Quota::new().ceiling(ceiling, mode).pin_budget(1);
        let builder = with_authorities()
            .max_capacity(rng.u64(2..8))
            .quota(0, quota(OverCeiling::Refuse))
            .quota(1, quota(OverCeiling::EvictOwn))
            .quota(2, Quota::new().floor(rng.u8(..4).min(1).into()));
        Self {
            rig: Rig::new(builder, rng),
            ceiling,
            keys: rng.u32(4..20),
        }
    }

    pub(super) fn call(&self, rng: &mut Rng) {
        let (key, options) = (rng.u32(..self.keys), PLAIN.pinned(rng.u8(..16) == 0));
        match rng.u8(..10) {
            0 => _ = self.rig.cache.invalidate(&Key(key)),
            1 => _ = self.rig.cache.get(&Key(key)),
            _ => {
                _ = self
                    .rig
                    .insert(key, self.rig.value(rng.u8(..3), 1), options)
            }
        }
    }

    pub(super) fn check(&self) {
        for authority in [0, 1] {
            let (usage, ceiling) = (self.rig.cache.usage(&authority), self.ceiling);
            let holds = usage.weight <= ceiling && usage.pinned_weight <= 1;
            assert!(
                holds,
                "{authority} has {usage:?} under a ceiling of {ceiling}"
            );
        }
        self.rig.check();
    }
}

#[test]
fn ceilings_and_pin_budgets_hold() {
    rounds(4, |rng| {
        let ceilings = Ceilings::new(rng);
        for _ in 0..20 {
            race(THREADS, rng, |_, rng| {
                (0..15).for_each(|_| ceilings.call(rng))
            });
            ceilings.check();
        }
        ceilings.rig.finish();
    });
}

#[test]
fn a_flood_takes_no_pin_and_nothing_under_a_floor() {
    const QUIET: u8 = 0;
    rounds(4, |rng| {
        let (floor, pins) = (rng.u32(1..8), rng.u32(1..8));
        let builder = with_authorities()
            .max_capacity(u64::from(floor + pins) + rng.u64(1..10))
            .quota(QUIET, Quota::new().floor(floor.into()));
        let rig = Rig::new(builder, rng);
        let renew = |key| {
            let value = rig.value(if key < floor { QUIET } else { 1 }, 1);
            assert!(
                rig.insert(key, value, PLAIN.pinned(key >= floor))
                    .is_stored()
            );
        };
        (0..floor + pins).for_each(renew);
        race(THREADS, rng, |_, rng| {
            for _ in 0..200 {
                let kept = rng.u32(..floor + pins);
                assert!(rig.cache.contains_key(&Key(kept)), "{kept} was evicted");
                match rng.u8(..4) {
                    0 => renew(kept),
                    _ => _ = rig.insert(rng.u32(100..200), rig.value(rng.u8(1..40), 1), PLAIN),
                }
            }
        });
        rig.check();
        rig.finish();
    });
}

#[test]
fn each_key_is_loaded_once() {
    rounds(4, |rng| {
        let rig = Rig::new(Cache::builder(), rng);
        let loads: [AtomicU32; 100] = std::array::from_fn(|_| AtomicU32::new(0));
        let answers = race(THREADS, rng, |_, rng| {
            let mut answer = |key: u32| loop {
                let loaded = rig.cache.optionally_get_with(Key(key), || {
                    dawdle();
                    rng.bool().then(|| {
                        loads[key as usize].fetch_add(1, Relaxed);
                        rig.value(0, 1)
                    })
                });
                if let Some(value) = loaded {
                    return value.id();
                }
            };
            (0..100).map(&mut answer).collect::<Vec<_>>()
        });
        assert!(answers.iter().all(|each| *each == answers[0]));
        assert!(
            loads.iter().all(|count| count.load(Relaxed) == 1),
            "{loads:?}"
        );
        rig.check();
        rig.finish();
    });
}

#[test]
fn iteration_sees_each_staying_key_once() {
    const STAYING: u32 = 12;
    rounds(4, |rng| {
        let rig = Rig::new(Cache::builder(), rng);
        (0..STAYING).for_each(|key| _ = rig.insert(key, rig.value(0, 1), PLAIN));
        race(THREADS, rng, |_, rng| {
            for _ in 0..200 {
                match rng.u8(..10) {
                    0 => {
                        let view = rig.cache.view();
                        let keys = view.iter().inspect(|_| dawdle()).map(|entry| entry.key().0);
                        let mut seen: Vec<_> = keys.filter(|&key| key < STAYING).collect();
                        seen.sort_unstable();
                        assert_eq!(seen, Vec::from_iter(0..STAYING));
                    }
                    1..5 => _ = rig.insert(rng.u32(..STAYING), rig.value(0, 1), PLAIN),
                    5 => {
                        _ = rig
                            .cache
                            .compute(Key(rng.u32(..STAYING)), |_| Op::Amend(PLAIN))
                    }
                    6 => _ = rig.cache.invalidate(&Key(rng.u32(STAYING..80))),
                    _ => _ = rig.insert(rng.u32(STAYING..80), rig.value(0, 1), PLAIN),
                }
            }
        });
        rig.check();
        rig.finish();
    });
}

#[test]
fn churn_leaves_no_tickets_behind() {
    let builder = with_authorities().default_quota(Quota::new().ceiling(9, OverCeiling::EvictOwn));
    let rng = &mut Rng::with_seed(0);
    let rig = Rig::new(builder, rng);
    rig.insert(99, rig.value(0, 1), PLAIN);
    race(THREADS, rng, |thread, _| {
        // Each deadline is earlier than the last, and so needs a ticket of its own.
        for nanos in (1..200).rev() {
            rig.insert(
                thread as u32,
                rig.value(0, 1),
                PLAIN.ttl(Duration::from_nanos(nanos)),
            );
            rig.cache.invalidate(&Key(thread as u32));
        }
    });
    rig.check();
    rig.finish();
}
