use crate::support::{fill, secs, tenants};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use rainbarrel::{Cache, ManualClock, OverCeiling, Quota};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Each metric's cell, under its name and the values of its labels; and each description.
#[derive(Default)]
struct Cells(
    RefCell<BTreeMap<String, Arc<AtomicU64>>>,
    RefCell<BTreeMap<String, String>>,
);

impl Cells {
    fn cell(&self, key: &Key) -> Arc<AtomicU64> {
        let labels = key
            .labels()
            .map(|label| format!(" {}={}", label.key(), label.value()));
        let name = labels.fold(key.name().to_owned(), |name, label| name + &label);
        Arc::clone(self.0.borrow_mut().entry(name).or_default())
    }

    fn read(&self, name: &str) -> u64 {
        self.0.borrow()[name].load(SeqCst)
    }

    fn describe(&self, name: KeyName, description: SharedString) {
        (self.1.borrow_mut()).insert(name.as_str().to_owned(), description.to_string());
    }
}

impl Recorder for Cells {
    fn describe_counter(&self, name: KeyName, _: Option<Unit>, description: SharedString) {
        self.describe(name, description);
    }

    fn describe_gauge(&self, name: KeyName, _: Option<Unit>, description: SharedString) {
        self.describe(name, description);
    }

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.cell(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.cell(key))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

/// Gauges add up over the whole process, in which each test runs twice.
fn unique(name: &str) -> String {
    format!("{}::{name}", module_path!())
}

#[test]
fn each_statistic_reaches_the_recorder_under_its_own_name() {
    let (cells, clock, cache_name) = (Cells::default(), ManualClock::new(), unique("answers"));
    let cache = tenants(20)
        .name(&cache_name)
        .quota('q', Quota::new().ceiling(1, OverCeiling::EvictOwn))
        .clock(clock.clone())
        .build();
    metrics::with_local_recorder(&cells, || {
        cache.insert_with_ttl(('a', 0), 1, secs(1));
        clock.advance(secs(1));
        fill(&cache, 'q', 0..3);
        (0..4).for_each(|_| _ = cache.insert(('a', 1), 1));
        (0..4).for_each(|_| _ = cache.insert(('a', 2), 21));
        (0..5).for_each(|_| _ = cache.get(&('a', 1)));
        (0..6).for_each(|number| _ = cache.get_with(('b', number), || 1));
        (0..7).for_each(|_| _ = cache.optionally_get_with(('a', 2), || None));
        cache.invalidate_all();
        (0..19).for_each(|number| _ = cache.insert(('c', number), 2));
        assert!(
            cells.0.borrow().is_empty(),
            "a lookup or write touched the recorder"
        );
        cache.record_metrics();
        cache.run_pending_tasks();
    });
    let removals = |cause| {
        cells.read(&format!(
            "rainbarrel_removals_total cache={cache_name} cause={cause}"
        ))
    };
    assert_eq!(
        ["expired", "quota", "replaced", "explicit", "size"].map(removals),
        [1, 2, 3, 8, 9]
    );
    let total = |name| cells.read(&format!("rainbarrel_{name}_total cache={cache_name}"));
    assert_eq!(
        ["refusals", "hits", "loads", "load_failures", "misses"].map(total),
        [4, 5, 6, 7, 13]
    );
    let level = |name| f64::from_bits(cells.read(&format!("rainbarrel_{name} cache={cache_name}")));
    assert_eq!(
        ["entries", "weight", "capacity", "reclaim_backlog"].map(level),
        [10.0, 20.0, 20.0, 0.0]
    );
    for series in cells.0.borrow().keys() {
        let name = series.split(' ').next().unwrap();
        assert!(!cells.1.borrow()[name].is_empty());
    }
}

#[test]
fn caches_of_one_name_add_up_and_a_rebuilt_one_counts_on() {
    let (cells, name) = (Cells::default(), unique("twins"));
    let build = |entries: u8| {
        let cache = Cache::builder().name(&name).max_capacity(100).build();
        (0..entries).for_each(|key| cache.get_with(key, || ()));
        cache.record_metrics();
        cache.record_metrics();
        cache
    };
    let level = |of| f64::from_bits(cells.read(&format!("rainbarrel_{of} cache={name}")));
    let shown = || {
        let misses = cells.read(&format!("rainbarrel_misses_total cache={name}"));
        (misses, level("entries"), level("capacity"))
    };
    metrics::with_local_recorder(&cells, || {
        let (first, second) = (build(5), build(3));
        assert_eq!(shown(), (8, 8.0, 200.0));
        first.get(&99);
        drop(first);
        assert_eq!(shown(), (9, 3.0, 100.0));
        drop(second);
        assert_eq!(shown(), (9, 0.0, 0.0));
        let _rebuilt = build(2);
        assert_eq!(shown(), (11, 2.0, 100.0));
    });
}

#[test]
fn a_cache_with_no_limit_shows_no_capacity() {
    let (cells, name) = (Cells::default(), unique("unlimited"));
    let cache = Cache::<u8, u8>::builder().name(&name).build();
    metrics::with_local_recorder(&cells, || cache.record_metrics());
    let is_shown = |of| (cells.0.borrow()).contains_key(&format!("rainbarrel_{of} cache={name}"));
    assert_eq!(["weight", "capacity"].map(is_shown), [true, false]);
}

#[test]
fn a_cache_with_no_name_records_nothing() {
    let cells = Cells::default();
    metrics::with_local_recorder(&cells, || Cache::<u8, u8>::new(1).record_metrics());
    assert!(cells.0.borrow().is_empty());
}
