//! One call is stopped at random atomic accesses while others run, and then finishes last. What
//! it leaves wrong is seen at once, where in a crowd the next call would mend it.

use super::mixed::{self, Loading};
use super::promises::{Ceilings, with_authorities};
use super::rig::Rig;
use crate::support::{Authority, Value};
use crate::threads::{Key, rounds};
use fastrand::Rng;
use rainbarrel::{Cache, CacheBuilder};
use std::cell::RefCell;
use std::sync::mpsc::{Receiver, Sender, channel};

struct Stops {
    steps_taken: u32,
    before: Vec<u32>,
    stopped: Sender<()>,
    resumed: Receiver<()>,
}

thread_local! {
    static STOPS: RefCell<Option<Stops>> = const { RefCell::new(None) };
}

fn count_step() {
    STOPS.with_borrow_mut(|stops| {
        let Some(stops) = stops else { return };
        stops.steps_taken += 1;
        if stops.before.contains(&stops.steps_taken) {
            _ = stops.stopped.send(());
            _ = stops.resumed.recv();
        }
    });
}

/// Runs `rival` before each of the given steps of `slow`, or afterwards if that had fewer.
/// Returns whether it reached the first.
pub(super) fn overtake_at(
    steps: &[u32],
    slow: impl FnOnce() + Send,
    mut rival: impl FnMut(),
) -> bool {
    let ((stopped, has_stopped), (resume, resumed)) = (channel(), channel());
    let stops = Stops {
        steps_taken: 0,
        before: steps.to_vec(),
        stopped,
        resumed,
    };
    std::thread::scope(move |scope| {
        let slow = scope.spawn(move || {
            STOPS.set(Some(stops));
            rainbarrel::steps::before_each(Some(|_| count_step()));
            slow();
            STOPS.take().unwrap().steps_taken
        });
        // Dropped by a panic, which lets the slow call end.
        let resume = resume;
        for _ in steps {
            _ = has_stopped.recv();
            rival();
            _ = resume.send(());
        }
        slow.join().unwrap() >= steps[0]
    })
}

fn overtake(rng: &mut Rng, slow: impl FnOnce(&mut Rng) + Send, rival: impl Fn(&mut Rng)) {
    let most_steps = [40, 150, 300][rng.usize(..3)];
    let (first, mut forked) = (rng.u32(1..most_steps), rng.fork());
    let steps = [first, first + rng.u32(1..30)];
    let rivals = || (0..rng.u8(..8)).for_each(|_| rival(rng));
    overtake_at(&steps, || slow(&mut forked), rivals);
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
