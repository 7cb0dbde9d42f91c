//! The guarantees, on a standalone server that works.

use crate::support::*;
use rainbarrel::fleet::{AlarmKind, Codec, CodecError, Error, NearCache};
use std::io;
use std::time::Duration;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_value_is_loaded_once_read_once_and_then_hits_without_io() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    let (first, second) = (node(&server.url()).await, node(&proxy.url()).await);
    assert_eq!(
        (load(&first, "key", 1).await, load(&second, "key", 2).await),
        (1, 1)
    );
    proxy.set(Traffic::Silent);
    let mut hit = std::pin::pin!(second.get("key"));
    assert!(matches!(
        futures_util::FutureExt::now_or_never(&mut hit),
        Some(Ok(Some(1)))
    ));
    let stats = second.stats();
    assert_eq!(
        (
            stats.local.hits,
            stats.local.misses,
            stats.server_hits,
            stats.shared_loads
        ),
        (1, 1, 1, 0)
    );
    assert_eq!(first.stats().shared_loads, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_write_is_seen_at_once_by_its_node_and_after_a_heartbeat_by_others() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    let (writer, reader) = (node(&server.url()).await, node(&proxy.url()).await);
    proxy.set(Traffic::Delayed(Duration::from_millis(1)));
    for version in 0..100 {
        if version % 2 == 0 {
            writer.insert("key", version).await.unwrap();
        } else {
            writer.invalidate("key").await.unwrap();
        }
        assert_eq!(load(&writer, "key", version).await, version);
        reader.synchronize().await.unwrap();
        assert_eq!(get(&reader, "key").await, Some(version));
        hold(&writer, "key", version).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_load_that_began_before_a_write_is_not_stored() {
    let server = Server::start("");
    let (loader, writer) = (node(&server.url()).await, node(&server.url()).await);
    let (deleted, replaced) = (
        SlowLoad::begin(&loader, "a").await,
        SlowLoad::begin(&loader, "b").await,
    );
    writer.invalidate("a").await.unwrap();
    writer.insert("b", 2).await.unwrap();
    assert_eq!(
        (deleted.end(Ok(1)).await, replaced.end(Ok(1)).await),
        (Ok(1), Ok(1))
    );
    for node in [loader, writer] {
        assert_eq!(node.get_many(&["a", "b"]).await.unwrap(), [None, Some(2)]);
    }
}

// On one thread, the invalidation is applied before the caller sees the reply.
#[tokio::test]
#[ignore = "needs valkey-server or redis-server"]
async fn a_reply_with_an_invalidation_right_behind_it_is_not_stored() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    let (writer, reader) = (node(&server.url()).await, node(&proxy.url()).await);
    for key in ["alone", "pipelined"] {
        writer.insert(key, 1).await.unwrap();
    }
    proxy.set(Traffic::RepliesHeld);
    let overtake = async {
        eventually("both reads", async || server.calls("pttl") == 2).await;
        for key in ["alone", "pipelined"] {
            writer.insert(key, 2).await.unwrap();
        }
        writer.synchronize().await.unwrap();
        outlast(Duration::from_millis(20)).await;
        proxy.set(Traffic::Flows);
    };
    let (alone, pipelined, ()) = tokio::join!(
        get(&reader, "alone"),
        reader.get_many(&["pipelined"]),
        overtake
    );
    assert_eq!((alone, pipelined.unwrap()), (Some(1), vec![Some(1)]));
    reader.synchronize().await.unwrap();
    assert_eq!(
        reader.get_many(&["alone", "pipelined"]).await.unwrap(),
        [Some(2); 2]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_local_copy_expires_with_the_servers_without_being_told() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    let loader = async { io::Result::Ok((Some(1), Duration::from_secs(600))) };
    node.try_get_with_ttl("key", loader).await.unwrap();
    assert!((1..=600).contains(&server.ask::<i64>("TTL t:key")));
    server.run("EXPIRE t:key 300");
    hold(&node, "key", 1).await;
    let (_, time_left) = node.local().get_and_ttl("key").unwrap();
    assert!((200..300).contains(&time_left.unwrap().as_secs()));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn every_stored_value_has_a_time_to_live() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    node.insert_with_ttl("key", 1, Duration::MAX).await.unwrap();
    assert!(server.ask::<i64>("TTL t:key") > 0);
    node.insert_with_ttl("key", 1, Duration::ZERO)
        .await
        .unwrap();
    assert!(!server.has("t:key"));
    let uncached =
        node.try_get_with_ttl("key", async { io::Result::Ok((Some(2), Duration::ZERO)) });
    assert_eq!(uncached.await.unwrap(), Some(2));
    assert_eq!(load(&node, "key", 3).await, 3);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn not_found_is_shared_until_a_loader_that_needs_a_value_replaces_it() {
    let server = Server::start("");
    let start = || connect(builder(&server.url()).not_found_time_to_live(NEVER));
    let (first, second) = (start().await, start().await);
    let optionally = async |node: &Node, answer| {
        node.try_optionally_get_with("key", async { io::Result::Ok(answer) })
            .await
            .unwrap()
    };
    assert_eq!(optionally(&first, None).await, None);
    for node in [&first, &second, &second] {
        assert_eq!(optionally(node, Some(1)).await, None);
    }
    assert_eq!(second.stats().local.hits, 1);
    assert_eq!(load(&second, "key", 2).await, 2);
    first.synchronize().await.unwrap();
    assert_eq!(optionally(&first, None).await, Some(2));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn get_many_sends_all_its_reads_before_any_reply() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    let (writer, reader) = (node(&server.url()).await, node(&proxy.url()).await);
    // Each key is there twice, and every third has no value.
    let value = |number: u64| Some(number / 2).filter(|key| key % 3 != 0);
    let keys: Vec<_> = (0..600).map(|number| (number / 2).to_string()).collect();
    let expected: Vec<_> = (0..600).map(value).collect();
    for &value in expected.iter().flatten() {
        writer.insert(&value.to_string(), value).await.unwrap();
    }
    proxy.set(Traffic::RepliesHeld);
    let release = async {
        eventually("all the reads", async || server.calls("get") == 50).await;
        proxy.set(Traffic::Flows);
    };
    assert_eq!(
        tokio::join!(reader.get_many(&keys[..100]), release)
            .0
            .unwrap(),
        expected[..100]
    );
    assert_eq!(reader.get_many(&keys).await.unwrap(), expected);
    assert_eq!(reader.local().entry_count(), 200);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn any_text_is_only_a_key() {
    let server = Server::start("");
    let (writer, reader) = (node(&server.url()).await, node(&server.url()).await);
    let keys = [
        "",
        "a b",
        "a\r\nb",
        "\0",
        "']--",
        "*",
        "{}",
        "t:",
        "Zoë",
        &"k".repeat(1024),
    ];
    for (key, value) in keys.into_iter().zip(0..) {
        hold(&reader, key, value).await;
    }
    assert_eq!(server.ask::<usize>("DBSIZE"), keys.len());
    for key in keys {
        writer.invalidate(key).await.unwrap();
    }
    reader.synchronize().await.unwrap();
    assert_eq!(reader.local().entry_count(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn prefixes_and_databases_keep_caches_apart() {
    let server = Server::start("");
    let builders = [
        builder(&server.url()),
        builder(&server.url()).prefix("u:"),
        builder(&format!("{}/3", server.url())),
    ];
    for (builder, value) in builders.into_iter().zip(0..) {
        assert_eq!(load(&connect(builder).await, "key", value).await, value);
    }
}

/// It has no encoding for the empty string.
struct Utf8;

impl Codec<String> for Utf8 {
    fn encode(&self, value: &String, output: &mut Vec<u8>) -> Result<(), CodecError> {
        output.extend(
            Some(value)
                .filter(|text| !text.is_empty())
                .ok_or("empty")?
                .bytes(),
        );
        Ok(())
    }

    fn decode(&self, bytes: &[u8]) -> Result<String, CodecError> {
        Ok(str::from_utf8(bytes)?.to_owned())
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_value_that_cannot_be_stored_is_returned_and_leaves_no_older_one() {
    let (server, alarms) = (Server::start(""), AlarmLog::default());
    let builder = NearCache::builder(server.url())
        .max_staleness(NEVER)
        .timeout(NEVER)
        .lease_time(NEVER);
    let cache = builder
        .codec(Utf8)
        .max_value_size(4)
        .on_alarm(alarms.callback())
        .connect()
        .await
        .unwrap();
    for (value, problem) in [
        (
            "12345",
            "the encoded value has 5 bytes, and max_value_size is 4",
        ),
        ("", "cannot encode the value: empty"),
    ] {
        cache.insert("key", "1234".to_owned()).await.unwrap();
        assert_eq!(server.ask::<Vec<u8>>("GET key"), b"\xF6\x01\0\0\0\x001234");
        assert_eq!(
            cache
                .insert("key", value.to_owned())
                .await
                .unwrap_err()
                .to_string(),
            problem
        );
        assert_eq!(
            cache
                .try_get_with("key", async { io::Result::Ok(value.to_owned()) })
                .await
                .unwrap(),
            value
        );
        eventually("the lease to go", async || !server.has("key")).await;
    }
    let cause = alarms.expect(AlarmKind::Refusing, true).await;
    assert!(matches!(
        cause,
        Some(Error::ValueTooLarge { .. } | Error::Encode(_))
    ));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn the_last_handle_closes_the_connection() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    hold(&node, "key", 1).await;
    server
        .wait_until_it_says("INFO clients", "tracking_clients:1")
        .await;
    drop(node);
    server
        .wait_until_it_says("INFO clients", "tracking_clients:0")
        .await;
}
