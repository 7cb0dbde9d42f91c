//! moka has no clock to mock, so a lifetime here is either an hour or more, or is slept through.

use crate::Heard;
use rainbarrel::compat::moka::Expiry;
use rainbarrel::compat::moka::notification::RemovalCause::{Expired, Replaced, Size};
use rainbarrel::compat::moka::sync::Cache;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

const HOUR: Duration = Duration::from_secs(3_600);

/// Gives the answer that was set, once, and otherwise the default. Notes what it was last asked.
#[derive(Clone, Default)]
struct Script {
    answer: Arc<Mutex<Option<Option<Duration>>>>,
    /// The method, and the hours that were left.
    asked: Arc<Mutex<(&'static str, Option<u64>)>>,
}

impl Script {
    fn ask(&self, method: &'static str, left: Option<Duration>) -> Option<Duration> {
        let hours = left.map(|left| left.div_duration_f64(HOUR).round() as u64);
        *self.asked.lock().unwrap() = (method, hours);
        self.answer.lock().unwrap().take().unwrap_or(left)
    }

    fn answer(&self, answer: Option<Duration>) {
        *self.answer.lock().unwrap() = Some(answer);
    }

    fn asked(&self) -> (&'static str, Option<u64>) {
        *self.asked.lock().unwrap()
    }
}

impl Expiry<u32, u32> for Script {
    fn expire_after_create(&self, _: &u32, _: &u32, _: Instant) -> Option<Duration> {
        self.ask("create", None)
    }

    fn expire_after_read(
        &self,
        _: &u32,
        _: &u32,
        now: Instant,
        left: Option<Duration>,
        written_at: Instant,
    ) -> Option<Duration> {
        assert!(written_at <= now);
        self.ask("read", left)
    }

    fn expire_after_update(
        &self,
        _: &u32,
        _: &u32,
        _: Instant,
        left: Option<Duration>,
    ) -> Option<Duration> {
        self.ask("update", left)
    }
}

#[test]
fn each_method_is_told_what_the_last_one_chose() {
    let script = Script::default();
    let cache = Cache::builder().expire_after(script.clone()).build();
    script.answer(Some(2 * HOUR));
    cache.get_with(0, || 0);
    assert_eq!(script.asked(), ("create", None));
    cache.insert(0, 1);
    assert_eq!(script.asked(), ("update", Some(2)));
    script.answer(Some(5 * HOUR));
    cache.get_with(0, || 2);
    assert_eq!(script.asked(), ("read", Some(2)));
    script.answer(None);
    cache.insert(0, 3);
    assert_eq!(script.asked(), ("update", Some(5)));
    assert!(cache.contains_key(&0));
    assert_eq!(script.asked(), ("update", Some(5)));
    assert_eq!(cache.get(&0), Some(3));
    assert_eq!(script.asked(), ("read", None));
}

#[test]
fn any_of_the_methods_can_end_an_entry() {
    let (script, heard) = (Script::default(), Heard::default());
    let cache = Cache::builder()
        .expire_after(script.clone())
        .eviction_listener(heard.listener())
        .build();
    for (moment, first) in [(Duration::ZERO, 0), (Duration::from_millis(1), 10)] {
        script.answer(Some(moment));
        cache.insert(first, first);
        cache.insert(first + 1, first + 1);
        script.answer(Some(moment));
        assert_eq!(cache.get(&(first + 1)), Some(first + 1));
        cache.insert(first + 2, 99);
        script.answer(Some(moment));
        cache.insert(first + 2, first + 2);
    }
    thread::sleep(Duration::from_millis(20));
    cache.run_pending_tasks();
    let mut heard = heard.take();
    heard.sort_by_key(|&(value, _)| value);
    assert_eq!(heard.split_off(6), [(99, Size), (99, Replaced)]);
    assert_eq!(heard, [0, 1, 2, 10, 11, 12].map(|value| (value, Expired)));
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn a_read_can_extend_a_lifetime_but_not_past_the_time_to_live() {
    let short = Duration::from_millis(300);
    let outlives = |time_to_live, first| loop {
        let script = Script::default();
        let cache = Cache::builder()
            .time_to_live(time_to_live)
            .expire_after(script.clone())
            .build();
        script.answer(Some(first));
        cache.insert(0, 0);
        script.answer(None);
        // A thread that was held up for too long tries again.
        if cache.get(&0).is_some() && cache.contains_key(&0) {
            thread::sleep(short + short / 10);
            break cache.contains_key(&0);
        }
    };
    assert!(outlives(HOUR, short));
    assert!(!outlives(short, HOUR));
}

#[test]
fn a_read_that_moves_the_deadline_does_not_undo_a_running_compute() {
    let script = Script::default();
    let cache = Cache::builder().expire_after(script.clone()).build();
    cache.insert(0, 1);
    cache.entry(0).and_upsert_with(|entry| {
        script.answer(Some(HOUR));
        assert_eq!(
            thread::scope(|scope| scope.spawn(|| cache.get(&0)).join().unwrap()),
            Some(1)
        );
        entry.unwrap().into_value() + 1
    });
    assert_eq!(cache.get(&0), Some(2));
}
