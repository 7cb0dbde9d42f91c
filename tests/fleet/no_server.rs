//! With no URL, with a bad one, and with a server that never comes up.

use crate::support::*;
use futures_util::future::join_all;
use rainbarrel::fleet::{AlarmKind, Error, LoadError, NearCache, NearCacheBuilder};
use rainbarrel::{ManualClock, OverCeiling, Quota};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

fn url(port: &Port) -> String {
    format!("redis://127.0.0.1:{}", port.number())
}

#[tokio::test]
async fn with_no_url_every_call_works_on_the_local_tier() {
    let node: Node = NearCache::builder(None).connect().await.unwrap();
    assert_eq!(
        (load(&node, "a", 1).await, load(&node, "a", 2).await),
        (1, 1)
    );
    node.insert("b", 3).await.unwrap();
    assert_eq!(
        node.get_many(&["a", "c", "b"]).await.unwrap(),
        [Some(1), None, Some(3)]
    );
    node.invalidate("a").await.unwrap();
    node.synchronize().await.unwrap();
    assert_eq!(get(&node, "a").await, None);
    let stats = node.stats();
    assert_eq!(
        (stats.local.hits, stats.local.misses, stats.unshared_loads),
        (3, 3, 1)
    );
    assert!(!node.is_connected());
}

#[tokio::test]
async fn each_answer_lives_for_its_own_time() {
    let (clock, seconds) = (ManualClock::new(), Duration::from_secs);
    let builder = NearCache::builder(None)
        .time_to_live(seconds(30))
        .not_found_time_to_live(seconds(10));
    let node: Node = builder
        .local(|tier| tier.clock(clock.clone()))
        .connect()
        .await
        .unwrap();
    let optionally = async |answer| {
        node.try_optionally_get_with("absent", async { io::Result::Ok(answer) })
            .await
            .unwrap()
    };
    load(&node, "default", 1).await;
    let chosen = async { io::Result::Ok((Some(2), seconds(20))) };
    node.try_get_with_ttl("chosen", chosen).await.unwrap();
    assert_eq!(
        (optionally(None).await, optionally(Some(3)).await),
        (None, None)
    );
    clock.advance(seconds(10));
    assert_eq!(optionally(Some(3)).await, Some(3));
    for expected in [[Some(1), Some(2)], [Some(1), None], [None, None]] {
        assert_eq!(
            node.get_many(&["default", "chosen"]).await.unwrap(),
            expected
        );
        clock.advance(seconds(10));
    }
}

#[tokio::test]
async fn the_local_tier_has_weights_quotas_and_alarms() {
    let alarms = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&alarms);
    let builder = NearCache::<u64>::builder(None)
        .max_capacity(100)
        .local(|tier| {
            tier.weigher(|_, entry| entry.value().map_or(1, |&weight| weight as u32))
                .authority(|key, _| key.as_bytes()[0])
                .default_quota(Quota::new().ceiling(20, OverCeiling::EvictOwn))
                .on_alarm(move |alarm| log.lock().unwrap().push(alarm.kind.clone()))
        });
    let cache = builder.connect().await.unwrap();
    cache.insert("quiet", 7).await.unwrap();
    for number in 0..100 {
        cache.insert(&format!("noisy{number}"), 10).await.unwrap();
    }
    assert_eq!(cache.get("quiet").await.unwrap(), Some(7));
    assert_eq!(cache.local().weighted_size(), 27);
    assert_eq!(
        alarms.lock().unwrap()[0],
        rainbarrel::AlarmKind::OverCeiling(b'n')
    );
}

#[tokio::test]
async fn a_long_key_is_refused_by_every_call() {
    let node: Node = NearCache::builder(None)
        .max_key_size(4)
        .connect()
        .await
        .unwrap();
    let loaded = node
        .try_get_with("12345", async { io::Result::Ok(1) })
        .await;
    let Err(LoadError::Cache(from_load)) = loaded else {
        panic!("{loaded:?}");
    };
    for error in [
        from_load,
        node.get("12345").await.unwrap_err(),
        node.get_many(&["1", "12345"]).await.unwrap_err(),
        node.insert("12345", 1).await.unwrap_err(),
        node.invalidate("12345").await.unwrap_err(),
    ] {
        assert_eq!(
            error.to_string(),
            "the key has 5 bytes, and max_key_size is 4"
        );
    }
    assert_eq!(load(&node, "1234", 1).await, 1);
}

#[tokio::test]
async fn a_bad_url_is_refused_by_name_and_not_quoted() {
    let port = Port::reserve();
    let host = format!("127.0.0.1:{}", port.number());
    for (url, problem) in [
        ("", "must start with"),
        ("hunter2@HOST", "must start with"),
        ("http://:hunter2@HOST", "must start with"),
        ("redis+hunter2://HOST", "must start with"),
        ("redis://hunter2@HOST", "user:password@"),
        ("redis://:hunter2%ff@HOST", "not UTF-8"),
        ("redis://user:hunter2", "port"),
        ("redis://:hunter2@:1", "host"),
        ("redis://HOST?password=hunter2", "no options"),
        ("redis://HOST/hunter2", "database"),
        ("redis+cluster://HOST/1", "database 0"),
        ("redis+cluster://HOST,HOST", "twice"),
        ("redis+sentinel://:hunter2@HOST", "primary's name"),
    ] {
        let builder = builder(&url.replace("HOST", &host));
        let shown = format!("{builder:?}");
        let error = builder.connect().await.unwrap_err();
        assert!(
            matches!(&error, Error::Config(text) if text.contains(problem)),
            "{url}: {error}"
        );
        assert!(!format!("{shown} {error} {error:?}").contains("hunter2"));
    }
}

#[tokio::test]
async fn a_bad_setting_is_refused_by_name() {
    let port = Port::reserve();
    let base = || builder(&url(&port));
    let cases: [(NearCacheBuilder<u64>, _); 6] = [
        (base().time_to_live(Duration::ZERO), "time_to_live"),
        (base().max_staleness(Duration::MAX), "max_staleness"),
        (base().lease_time(Duration::from_nanos(1)), "lease_time"),
        (base().max_value_size(0), "max_value_size"),
        (base().tls_server_name("example.test"), "rediss"),
        (base().local(|tier| tier.segments(0)), "segments"),
    ];
    for (builder, name) in cases {
        let error = builder.connect().await.unwrap_err();
        assert!(
            matches!(&error, Error::Config(text) if text.contains(name)),
            "{name}: {error}"
        );
    }
}

#[tokio::test]
async fn while_the_server_is_down_each_process_loads_once() {
    let port = Port::reserve();
    for url in [
        "redis://HOST",
        "redis+cluster://HOST",
        "redis+sentinel://HOST/main",
    ] {
        let (alarms, loads) = (AlarmLog::default(), AtomicU64::new(0));
        let url = url.replace("HOST", &format!("127.0.0.1:{}", port.number()));
        let node = within(builder(&url).on_alarm(alarms.callback()).connect())
            .await
            .unwrap();
        let cause = alarms.expect(AlarmKind::ServerDown, true).await.unwrap();
        assert!(cause.to_string().contains("refused"), "{cause}");
        let loader = || async {
            tokio::task::yield_now().await;
            io::Result::Ok(loads.fetch_add(1, SeqCst))
        };
        let values = within(join_all(
            (0..50).map(|_| node.try_get_with("key", loader())),
        ))
        .await;
        assert!(values.into_iter().all(|value| value.unwrap() == 0));
        assert_eq!(
            node.get_many(&["key", "other"]).await.unwrap(),
            [Some(0), None]
        );
        assert_eq!(loads.into_inner(), 1);
    }
}

#[tokio::test]
async fn an_unshared_value_is_never_older_than_the_bound() {
    let (port, bound) = (Port::reserve(), Duration::from_millis(50));
    let node = builder(&url(&port))
        .max_staleness(bound)
        .connect()
        .await
        .unwrap();
    load(&node, "stored", 1).await;
    let slow = SlowLoad::begin(&node, "loading").await;
    outlast(bound).await;
    assert_eq!(load(&node, "stored", 2).await, 2);
    // This caller joins a load that is already too old for it.
    let (late, first) = tokio::join!(biased; load(&node, "loading", 2), slow.end(Ok(1)));
    assert_eq!((first, late), (Ok(1), 2));
}

#[tokio::test]
async fn an_invalidation_wins_over_a_load_with_no_server_too() {
    let port = Port::reserve();
    for url in [None, Some(url(&port))] {
        let node: Node = NearCache::builder(url.clone())
            .max_staleness(NEVER)
            .connect()
            .await
            .unwrap();
        let slow = SlowLoad::begin(&node, "key").await;
        assert_eq!(node.invalidate("key").await.is_ok(), url.is_none());
        assert_eq!(slow.end(Ok(1)).await, Ok(1));
        assert_eq!(load(&node, "key", 2).await, 2);
    }
}

#[tokio::test]
async fn a_panic_in_the_alarm_callback_stops_no_later_alarm() {
    let (port, alarms) = (Port::reserve(), AlarmLog::default());
    let record = alarms.callback();
    let builder = builder(&url(&port))
        .max_pending_deletes(1)
        .on_alarm(move |alarm| {
            record(alarm);
            panic!("in the callback");
        });
    let node = builder.connect().await.unwrap();
    alarms.expect(AlarmKind::ServerDown, true).await;
    assert!(node.invalidate("a").await.is_err() && node.invalidate("b").await.is_err());
    alarms.expect(AlarmKind::DeletesLost, true).await;
}

#[test]
fn the_calls_can_be_spawned() {
    fn send(_: impl Send) {}
    _ = |node: Node, builder: NearCacheBuilder<u64>| {
        send(builder.connect());
        send(async move {
            _ = node.get_many(&["a".to_owned()]).await;
            _ = node
                .try_optionally_get_with("a", async { io::Result::Ok(None) })
                .await;
            _ = (node.insert("a", 1).await, node.synchronize().await);
        });
    };
}
