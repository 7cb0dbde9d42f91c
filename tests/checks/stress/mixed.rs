//! Every kind of call at once, with the limits changing underneath.

use super::{THREADS, rig::Rig};
use crate::support::{Authority, Value};
use crate::threads::{Key, dawdle, race, rounds};
use fastrand::Rng;
use rainbarrel::{Cache, CacheBuilder, EntryOptions, Op, OverCeiling, Quota};
use std::time::Duration;

const AUTHORITIES: u8 = 4;
const LEAST_CAPACITY: u64 = 3;

fn capacity(rng: &mut Rng) -> u64 {
    [LEAST_CAPACITY, 8, 24, 150][rng.usize(..4)]
}

fn quota(rng: &mut Rng) -> Quota {
    let modes = [
        OverCeiling::EvictOwn,
        OverCeiling::Refuse,
        OverCeiling::Report,
    ];
    Quota::new()
        .ceiling([3, 6, 40][rng.usize(..3)], modes[rng.usize(..3)])
        .floor([0, 0, 1, LEAST_CAPACITY][rng.usize(..4)])
        .pin_budget([0, 2, 40][rng.usize(..3)])
}

fn options(timeless: bool, rng: &mut Rng) -> EntryOptions {
    let options = match rng.u8(..8) {
        0 => EntryOptions::new().pinned(true),
        1 => EntryOptions::new().pinned(false),
        _ => EntryOptions::new(),
    };
    match rng.u8(..4) {
        _ if timeless => options,
        0 => options.ttl(Duration::from_nanos(rng.u64(..20))),
        1 => options.ttl(Duration::from_nanos(rng.u64(..2_000))),
        _ => options,
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Loading {
    Allowed,
    Avoided,
}

pub(super) fn common_call<A: Authority>(rig: &Rig<A>, key: Key, loading: Loading, rng: &mut Rng) {
    let (cache, options) = (&rig.cache, options(rig.timeless, rng));
    let value = rig.value(rng.u8(..AUTHORITIES), [1, 1, 1, 2, 3, 0][rng.usize(..6)]);
    match rng.u8(..20) {
        0..7 => _ = rig.insert(key.0, value, options),
        7 => {
            _ = rig.write(value, |value| {
                cache.insert_if_absent_with(key, value, options)
            })
        }
        8 => {
            _ = rig.write(value, |value| {
                cache.compute(key, |_| Op::PutWith(value.clone(), options))
            })
        }
        9 => _ = cache.compute(key, |_| Op::Amend(options)),
        10 => _ = cache.compute(key, |_| Op::Amend(options.weight(value.weight))),
        11 => _ = cache.remove(&key),
        12 => _ = cache.remove_if(&key, |_, value| value.id() % 2 == 0),
        13 if loading != Loading::Avoided => {
            _ = cache.try_get_with_options(key, || {
                dawdle();
                rng.bool().then_some((value, options)).ok_or(())
            });
        }
        14 => match cache.get_or_stale(&key).and_then(|served| served.refresh) {
            Some(refresh) if rng.bool() => {
                _ = rig.write(value, |value| refresh.complete_with(value, options))
            }
            Some(refresh) if rng.bool() => refresh.fail(),
            _ => {}
        },
        15 => {
            // The value must stay readable while others remove it, and this thread frees.
            let view = cache.view();
            let held = view.get(&key);
            rig.insert(key.0, value, options);
            dawdle();
            held.map(Value::id);
        }
        16 | 17 => rig.clock.advance(Duration::from_nanos(rng.u64(..8))),
        _ => _ = cache.get(&key),
    }
}

pub(super) fn rare_call<A: Authority>(rig: &Rig<A>, rng: &mut Rng) {
    let (cache, number) = (&rig.cache, rng.u8(..AUTHORITIES));
    match (rng.u8(..12), A::numbered(number)) {
        (0 | 1, Some(authority)) => cache.set_quota(authority, quota(rng)).unwrap(),
        (2, Some(authority)) => cache.clear_quota(&authority),
        (3, Some(_)) => cache.set_default_quota(quota(rng)).unwrap(),
        (4, Some(authority)) => _ = cache.purge(&authority),
        (5, _) => cache.set_capacity(capacity(rng)),
        (6, _) => cache.retain(|_, value| value.authority != number),
        (7, _) if rng.u8(..4) == 0 => cache.invalidate_all(),
        (8, _) => _ = cache.iter().count(),
        (9, _) => _ = cache.next_deadline(),
        (10, _) => _ = cache.pick_victim(|entry| (entry.value().id() % 4 == 0).then_some(())),
        _ => cache.run_pending_tasks(),
    }
}

pub(super) fn rig<A: Authority>(builder: CacheBuilder<Key, Value, A>, rng: &mut Rng) -> Rig<A> {
    let mut builder = builder.max_capacity(capacity(rng));
    if rng.bool() {
        builder = builder.weigher(|_, value| value.weight);
    }
    if rng.bool() {
        builder = builder.serve_stale(Duration::from_nanos(30));
    }
    if rng.u8(..4) == 0 {
        builder = builder.time_to_idle(Duration::from_nanos(60));
    }
    if rng.u8(..4) == 0 {
        builder = builder.refresh_ahead(Duration::from_nanos(500));
    }
    if rng.u8(..8) == 0 {
        builder = builder.max_reclaim_backlog(8);
    }
    Rig::new(builder, rng)
}

fn round<A: Authority>(builder: CacheBuilder<Key, Value, A>, rng: &mut Rng) {
    let rig = rig(builder, rng);
    let (keys, rare_one_in) = (
        [2, 8, 40, 400][rng.usize(..4)],
        [4, 30, 200][rng.usize(..3)],
    );
    for _ in 0..5 {
        race(THREADS, rng, |_, rng| {
            for _ in 0..80 {
                match rng.u8(..rare_one_in) {
                    0 => rare_call(&rig, rng),
                    _ => common_call(&rig, Key(rng.u32(..keys)), Loading::Allowed, rng),
                }
            }
        });
        rig.check();
    }
    rig.finish();
}

#[test]
fn without_authorities() {
    rounds(4, |rng| round(Cache::builder(), rng));
}

#[test]
fn with_authorities() {
    rounds(4, |rng| {
        let builder = Cache::builder().authority(|_, value: &Value| {
            dawdle();
            value.authority
        });
        round(builder.default_quota(quota(rng)), rng);
    });
}
