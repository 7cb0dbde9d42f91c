//! What goes to `tracing`.

use crate::support::*;
use rainbarrel::{Cache, ManualClock, OverCeiling, Quota};
use std::cell::RefCell;
use std::fmt::{Debug, Write};
use std::sync::Once;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber, field::Field};

thread_local! {
    static LINES: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Global, since `tracing` remembers for the whole process which events nobody wanted.
struct Capture;

impl Subscriber for Capture {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = format!("{} {}", event.metadata().level(), event.metadata().target());
        event.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, " {field}={value:?}").unwrap()
        });
        _ = LINES.try_with(|lines| lines.borrow_mut().as_mut().map(|lines| lines.push(line)));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

fn logged(work: impl FnOnce()) -> Vec<String> {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing::subscriber::set_global_default(Capture).unwrap());
    tracing::callsite::rebuild_interest_cache();
    LINES.set(Some(Vec::new()));
    work();
    LINES.take().unwrap()
}

#[test]
fn an_alarm_is_logged_with_its_fields_and_a_strangers_name_stays_on_one_line() {
    let cache = Cache::builder()
        .name("answers")
        .authority(|_, zone: &&str| *zone)
        .default_quota(Quota::new().ceiling(1, OverCeiling::Report))
        .build();
    let lines = logged(|| {
        (0..100).for_each(|key| _ = cache.insert(key, "evil.\nINFO"));
        (1..100).for_each(|key| _ = cache.remove(&key));
    });
    let fields = r#"cache="answers" kind="over_ceiling" authority="evil.\nINFO""#;
    assert_eq!(
        lines,
        [
            format!("WARN rainbarrel message=alarm raised {fields} level=2 limit=1 sequence=1"),
            format!("INFO rainbarrel message=alarm cleared {fields} level=1 limit=1 sequence=2"),
        ]
    );
}

#[test]
fn a_flood_of_alarms_reaches_the_callback_but_does_not_flood_the_log() {
    let (clock, heard) = (ManualClock::new(), Counter::default());
    let counter = heard.clone();
    let cache = Cache::builder()
        .authority(|key: &u32, _| *key)
        .default_quota(Quota::new().ceiling(0, OverCeiling::Report))
        .fullness_alarm(1_000, 0)
        .on_alarm(move |_| _ = counter.bump())
        .clock(clock.clone())
        .build();
    let lines = logged(|| (0..1_000).for_each(|key| _ = cache.insert(key, ())));
    assert_eq!((heard.get(), lines.len()), (1_000, 33));
    assert!(lines[32].contains("too many alarms"), "{}", lines[32]);

    // Other kinds have budgets of their own, and the next window has a new one.
    let lines = logged(|| _ = cache.insert(1_000, ()));
    assert!(
        matches!(&lines[..], [line] if line.contains("fullness")),
        "{lines:?}"
    );
    clock.advance(secs(10));
    assert_eq!(logged(|| _ = cache.insert(1_001, ())).len(), 1);
}

#[test]
fn ordinary_work_logs_nothing_and_a_caught_panic_logs_an_error() {
    let cache = Cache::builder()
        .max_capacity(10)
        .eviction_listener(|_, value: &u32, _| assert_eq!(*value, 0))
        .build();
    assert!(logged(|| (0..1_000).for_each(|key| _ = cache.insert(key, 0))).is_empty());
    cache.insert(0, 1);
    let lines = logged(|| _ = cache.remove(&0));
    assert!(matches!(&lines[..], [line] if line.starts_with("ERROR") && line.contains("listener")));
}

#[test]
fn floors_that_add_up_to_more_than_the_capacity_are_logged() {
    let cache = tenants(100).quota('a', Quota::new().floor(60)).build();
    let set =
        |tenant, floor| logged(|| cache.set_quota(tenant, Quota::new().floor(floor)).unwrap());
    assert_eq!([set('b', 40), set('b', 40)], [[""; 0]; 2]);
    let warning = "message=the floors add up to more than the capacity floors=101 capacity=100";
    assert_eq!(set('c', 1), [format!("WARN rainbarrel {warning}")]);
    cache.clear_quota(&'a');
    assert_eq!(set('c', 60), [""; 0]);
}
