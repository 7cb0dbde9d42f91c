//! One alarm for each crossing, however many threads see it.

use crate::fixture::{Authority, Fixture};
use rainbarrel::model::check;
use rainbarrel::{Alarm, OverCeiling, Quota};
use std::sync::{Arc, Mutex};

#[derive(Clone, Default)]
struct Heard(Arc<Mutex<Vec<(u64, bool)>>>);

impl Heard {
    fn callback<A>(&self) -> impl Fn(&Alarm<A>) + use<A> {
        let heard = Arc::clone(&self.0);
        move |alarm| heard.lock().unwrap().push((alarm.sequence, alarm.raised))
    }

    /// Checks that raising and clearing alternate, and returns how often either happened.
    fn changes(&self) -> usize {
        let mut heard = self.0.lock().unwrap();
        heard.sort_unstable();
        for (index, &(_, raised)) in heard.iter().enumerate() {
            assert_eq!(raised, index % 2 == 0, "{heard:?}");
        }
        heard.len()
    }
}

fn full_above_one(heard: &Heard) -> Fixture {
    Fixture::with(|builder| builder.fullness_alarm(1, 0).on_alarm(heard.callback()))
}

fn reported_above_one(heard: &Heard) -> Fixture<u8> {
    Fixture::with(|builder| {
        builder
            .authority(|_, _| 0)
            .default_quota(Quota::new().ceiling(1, OverCeiling::Report).hysteresis(0))
            .on_alarm(heard.callback())
    })
}

fn cross_together<A: Authority>(preemptions: usize, build: fn(&Heard) -> Fixture<A>) {
    check(preemptions, move || {
        let heard = Heard::default();
        let f = build(&heard);
        f.insert(0x10, 1);
        f.race(|f| f.insert(0x20, 2), |f| f.insert(0x90, 3));
        assert_eq!(heard.changes(), 1);
        f.finish(&[1, 2, 3]);
    });
}

/// From `entries`, one thread adds an entry and another takes one away.
fn cross_back_and_forth<A: Authority>(entries: u32, build: fn(&Heard) -> Fixture<A>) {
    check(2, move || {
        let heard = Heard::default();
        let f = build(&heard);
        for number in 1..=entries {
            f.insert(0x10 * number as u8, number);
        }
        f.race(|f| f.insert(0x90, 9), |f| f.remove(0x10));
        let is_raised = heard.changes() % 2 == 1;
        assert_eq!(is_raised, entries > 1);
    });
}

#[test]
fn two_inserts_raise_fullness_once() {
    cross_together(1, full_above_one);
}

#[test]
fn two_inserts_raise_a_ceiling_alarm_once() {
    cross_together(1, reported_above_one);
}

#[test]
fn fullness_ends_as_the_cache_does() {
    cross_back_and_forth(1, full_above_one);
    cross_back_and_forth(2, full_above_one);
}

#[test]
fn a_ceiling_alarm_ends_as_the_account_does() {
    cross_back_and_forth(1, reported_above_one);
    cross_back_and_forth(2, reported_above_one);
}
