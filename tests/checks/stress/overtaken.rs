//! One call is stopped at a random atomic access while others run, and then finishes last. What
//! it leaves wrong is seen at once, where in a crowd the next call would mend it.

use super::mixed::{self, Loading};
use super::promises::{Ceilings, PLAIN, with_authorities};
use super::rig::Rig;
use crate::support::{Authority, Value};
use crate::threads::{Key, rounds};
use fastrand::Rng;
use rainbarrel::{Cache, CacheBuilder, OverCeiling, Quota};
use std::cell::RefCell;
use std::sync::mpsc::{Receiver, Sender, channel};

struct Stop {
    steps_left: u32,
    /// Each side lets the other go on by dropping its sender.
    stopped: Sender<()>,
    resumed: Receiver<()>,
}

thread_local! {
    static STOP: RefCell<Option<Stop>> = const { RefCell::new(None) };
}

fn count_step() {
    let is_due = |stop: &mut Stop| {
        stop.steps_left -= 1;
        stop.steps_left == 0
    };
    if let Some(stop) = STOP.with_borrow_mut(|stop| stop.take_if(is_due)) {
        drop(stop.stopped);
        _ = stop.resumed.recv();
    }
}

/// Runs `rival` before the given step of `slow`. Returns false if that had fewer steps.
fn overtake_at(step: u32, slow: impl FnOnce() + Send, rival: impl FnOnce()) -> bool {
    let ((stopped, has_stopped), (resume, resumed)) = (channel(), channel());
    std::thread::scope(|scope| {
        let slow = scope.spawn(move || {
            STOP.set(Some(Stop {
                steps_left: step,
                stopped,
                resumed,
            }));
            rainbarrel::steps::before_each(Some(count_step));
            slow();
            STOP.take().is_none()
        });
        let resume: Sender<()> = resume;
        _ = has_stopped.recv();
        rival();
        drop(resume);
        slow.join().unwrap()
    })
}

fn overtake(rng: &mut Rng, slow: impl FnOnce(&mut Rng) + Send, rival: impl Fn(&mut Rng)) {
    let most_steps = [40, 150, 300][rng.usize(..3)];
    let (step, mut forked) = (rng.u32(1..most_steps), rng.fork());
    let rivals = || (0..rng.u8(1..12)).for_each(|_| rival(rng));
    overtake_at(step, || slow(&mut forked), rivals);
}

/// Gives `scene` each step in turn, until it returns that its slow call had fewer.
fn at_every_step(scene: impl Fn(u32) -> bool) {
    let steps = (1..).take_while(|&step| scene(step)).count();
    assert!(steps > 10, "the call was stopped at only {steps} steps");
}

fn round<A: Authority>(builder: CacheBuilder<Key, Value, A>, rng: &mut Rng) {
    let (rig, keys): (Rig<A>, _) = (mixed::rig(builder, rng), [1, 3, 12][rng.usize(..3)]);
    for _ in 0..100 {
        let call = |rare_one_in, loading, rng: &mut Rng| match rng.u8(..rare_one_in) {
            0 => mixed::rare_call(&rig, rng),
            _ => mixed::common_call(&rig, Key(rng.u32(..keys)), loading, rng),
        };
        // A rival that loaded would wait for the stopped call's loader.
        overtake(
            rng,
            |rng| call(3, Loading::Allowed, rng),
            |rng| call(10, Loading::Avoided, rng),
        );
        rig.check();
    }
    rig.finish();
}

#[test]
fn any_call_without_authorities() {
    rounds(3, |rng| round(Cache::builder(), rng));
}

#[test]
fn any_call_with_authorities() {
    rounds(3, |rng| round(with_authorities(), rng));
}

#[test]
fn a_call_under_ceilings() {
    rounds(3, |rng| {
        let ceilings = Ceilings::new(rng);
        for _ in 0..200 {
            overtake(rng, |rng| ceilings.call(rng), |rng| ceilings.call(rng));
            ceilings.check();
        }
        ceilings.rig.finish();
    });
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
            };
            let was_stopped = overtake_at(step, || insert(9, 1), rival);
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
                let was_stopped = overtake_at(step, || set(ceiling), || (1..4).for_each(insert));
                assert_eq!(rig.cache.usage(&0).weight, 1, "step {step}");
                rig.check();
                was_stopped
            });
        }
    }
}
