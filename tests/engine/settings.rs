//! Settings that contradict each other are reported by name.

use crate::support::*;
use rainbarrel::{Cache, OverCeiling, Quota};

#[test]
fn each_contradiction_names_its_settings() {
    let floor = |weight| Quota::new().floor(weight);
    let ceiling = Quota::new().ceiling(10, OverCeiling::Refuse);
    let plain = || Cache::<(char, u64), u32>::builder();
    let builder = || tenants(100);
    for (builder, names) in [
        (builder().segments(0), ["segments", "1"]),
        (builder().segments(usize::MAX), ["segments", "1024"]),
        (
            builder().max_reclaim_backlog(0),
            ["max_reclaim_backlog", "1"],
        ),
        (
            builder().max_reclaim_backlog_weight(0),
            ["max_reclaim_backlog_weight", "1"],
        ),
        (
            builder().fullness_alarm(100, 0),
            ["fullness_alarm", "max_capacity"],
        ),
        (
            builder().fullness_alarm(10, 11),
            ["fullness_alarm", "hysteresis"],
        ),
        (
            builder().time_to_live(secs(5)).refresh_ahead(secs(5)),
            ["refresh_ahead", "time_to_live"],
        ),
        (builder().ttl_jitter(f64::NAN), ["ttl_jitter", "NaN"]),
        (
            builder().refresh_ahead_share(1.0),
            ["refresh_ahead_share", "less than 1"],
        ),
        (
            builder().refresh_ahead_share(0.1).refresh_ahead(secs(1)),
            ["refresh_ahead_share", "exclude"],
        ),
        (
            builder().refresh_ahead_share(0.5).ttl_jitter(0.5),
            ["ttl_jitter", "refresh_ahead"],
        ),
        (
            builder().refresh_retry_delay(secs(1)),
            ["refresh_retry_delay", "serve_stale"],
        ),
        (
            builder().default_quota(floor(101)),
            ["default_quota: floor", "max_capacity"],
        ),
        (
            builder().default_quota(ceiling.floor(11)),
            ["floor", "ceiling"],
        ),
        (
            builder().quota('a', ceiling.hysteresis(11)),
            ["'a'", "hysteresis"],
        ),
        (
            builder().quota('a', floor(60)).quota('b', floor(41)),
            ["floors", "max_capacity"],
        ),
        (
            plain().on_alarm(|_| ()).authority(|key, _| key.0),
            ["on_alarm", "authority"],
        ),
    ] {
        let message = builder.try_build().unwrap_err().to_string();
        assert!(names.iter().all(|name| message.contains(name)), "{message}");
    }
    let error = plain().default_quota(ceiling).try_build().unwrap_err();
    assert_eq!(error.to_string(), "default_quota needs authority");
}

#[test]
#[should_panic(expected = "fullness_alarm")]
fn build_panics_with_the_same_message() {
    tenants(10).fullness_alarm(10, 0).build();
}

#[test]
fn the_last_word_on_a_setting_counts() {
    let cache = tenants(10)
        .max_capacity(100)
        .quota('a', Quota::new().floor(100))
        .quota('a', Quota::new().ceiling(60, OverCeiling::Refuse).floor(60))
        .build();
    assert_eq!(
        (cache.max_capacity(), fill(&cache, 'a', 0..100)),
        (Some(100), 60)
    );
}

#[test]
fn a_bad_quota_in_use_is_an_error_and_changes_nothing() {
    let bad = Quota::new().ceiling(1, OverCeiling::Refuse).floor(2);
    let cache = tenants(100).build();
    assert!(
        cache
            .set_quota('a', bad)
            .unwrap_err()
            .to_string()
            .contains("floor")
    );
    assert!(cache.set_default_quota(bad).is_err());
    assert_eq!(fill(&cache, 'a', 0..10), 10);
    assert!(
        Cache::<u8, u8>::new(1)
            .set_default_quota(Quota::new())
            .is_err()
    );
}

#[test]
fn settings_are_checked_with_a_hasher_of_ones_own_too() {
    let build = |segments| {
        let builder = Cache::<u8, ()>::builder().segments(segments);
        builder.try_build_with_hasher(std::hash::RandomState::new())
    };
    assert!(build(0).unwrap_err().to_string().contains("segments"));
    assert!(build(2).unwrap().insert(1, ()).is_stored());
}

#[test]
fn the_settings_can_be_read_back() {
    let builder = Cache::<u8, u8>::builder()
        .time_to_live(secs(5))
        .time_to_idle(secs(4));
    let cache = builder
        .serve_stale(secs(3))
        .refresh_ahead(secs(2))
        .segments(4)
        .build();
    let read = cache.settings();
    assert_eq!(
        [
            read.time_to_live,
            read.time_to_idle,
            read.serve_stale,
            read.refresh_ahead
        ],
        [5, 4, 3, 2].map(|seconds| Some(secs(seconds)))
    );
    assert_eq!((read.refresh_retry_delay, read.segments), (None, Some(4)));
}
