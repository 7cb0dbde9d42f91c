//! What goes wrong with a standalone server and the links to it.

use crate::support::*;
use futures_util::FutureExt;
use futures_util::future::join_all;
use rainbarrel::fleet::{AlarmKind, Error};
use std::time::Duration;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_closed_link_drops_its_entries_wakes_its_waiters_and_comes_back() {
    let (server, alarms) = (Server::start(""), AlarmLog::default());
    let proxy = Proxy::to(&server.port).await;
    let (other, node) = (
        node(&server.url()).await,
        connect(builder(&proxy.url()).on_alarm(alarms.callback())).await,
    );
    hold(&node, "key", 1).await;
    let _slow = SlowLoad::begin(&other, "leased").await;
    let waiter = waiting_load(&node, "leased", 2).await;
    proxy.set(Traffic::Cut);
    assert_eq!(waiter.await.unwrap(), 2);
    assert_eq!(get(&node, "key").await, None);
    eventually("a sweep", async || !node.local().contains_key("key")).await;
    alarms.expect(AlarmKind::ServerDown, true).await;
    other.insert("key", 3).await.unwrap();
    proxy.set(Traffic::Flows);
    alarms.expect(AlarmKind::ServerDown, false).await;
    assert_eq!(get(&node, "key").await, Some(3));
    // The new link is tracked too.
    other.insert("key", 4).await.unwrap();
    node.synchronize().await.unwrap();
    assert_eq!(get(&node, "key").await, Some(4));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_silent_link_is_given_up_within_the_bound_and_calls_then_do_not_wait() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    let node = connect(builder(&proxy.url()).max_staleness(BOUND)).await;
    hold(&node, "key", 1).await;
    proxy.set(Traffic::Silent);
    let (under_way, ()) = tokio::join!(load(&node, "other", 2), outlast(BOUND));
    assert_eq!(under_way, 2);
    // The proxy may have passed on one more reply, but to a heartbeat that was sent earlier.
    assert_eq!(load(&node, "key", 3).now_or_never(), Some(3));
    assert!(matches!(
        node.invalidate("other").now_or_never(),
        Some(Err(Error::Unavailable { .. }))
    ));
}

// On one thread, so that sleeping stops the heartbeats and their timers.
#[tokio::test]
#[ignore = "needs valkey-server or redis-server"]
async fn the_bound_holds_while_the_runtime_is_stalled() {
    let server = Server::start("");
    let node = connect(builder(&server.url()).max_staleness(BOUND)).await;
    hold(&node, "key", 1).await;
    server.run("DEL t:key");
    std::thread::sleep(BOUND + BOUND / 50);
    assert_eq!(get(&node, "key").now_or_never(), Some(None));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn the_timeout_ends_a_silent_link_before_a_long_bound() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    let node = connect(builder(&proxy.url()).timeout(BOUND)).await;
    proxy.set(Traffic::Silent);
    assert_eq!(load(&node, "key", 1).await, 1);
    let started_in_silence = within(builder(&proxy.url()).timeout(BOUND).connect())
        .await
        .unwrap();
    assert!(!started_in_silence.is_connected());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_node_starts_while_the_server_is_down_and_distrusts_its_own_loads_afterwards() {
    let (mut server, alarms) = (Server::start(""), AlarmLog::default());
    server.kill();
    let node = builder(&server.url())
        .on_alarm(alarms.callback())
        .connect()
        .await
        .unwrap();
    alarms.expect(AlarmKind::ServerDown, true).await;
    assert_eq!(
        (load(&node, "key", 1).await, load(&node, "key", 2).await),
        (1, 1)
    );
    let slow = SlowLoad::begin(&node, "slow").await;
    server.restart();
    alarms.expect(AlarmKind::ServerDown, false).await;
    assert_eq!(slow.end(Ok(1)).await, Ok(1));
    assert_eq!(
        (load(&node, "key", 3).await, load(&node, "slow", 3).await),
        (3, 3)
    );
    assert!(server.has("t:key"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn stale_values_are_served_only_on_request_and_only_in_an_outage() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    let opted_in = connect(builder(&proxy.url()).serve_stale(NEVER)).await;
    let briefly = connect(
        builder(&proxy.url())
            .max_staleness(BOUND)
            .serve_stale(BOUND),
    )
    .await;
    let plain = node(&proxy.url()).await;
    for node in [&opted_in, &briefly, &plain] {
        hold(node, "key", 1).await;
    }
    assert_eq!(opted_in.get_stale("key"), None);
    hold(&opted_in, "deleted", 1).await;
    proxy.set(Traffic::Cut);
    outlast(2 * BOUND).await;
    eventually("the outage", async || opted_in.get_stale("key") == Some(1)).await;
    assert_eq!(get(&opted_in, "key").await, None);
    assert!(opted_in.invalidate("deleted").await.is_err());
    let stale = [
        opted_in.get_stale("key"),
        opted_in.get_stale("deleted"),
        briefly.get_stale("key"),
        plain.get_stale("key"),
    ];
    assert_eq!(stale, [Some(1), None, None, None]);
    proxy.set(Traffic::Flows);
    eventually("a connection", async || opted_in.is_connected()).await;
    assert_eq!(opted_in.get_stale("key"), None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn failed_writes_are_retried_as_deletes_from_a_bounded_queue() {
    let (server, alarms) = (Server::start(""), AlarmLog::default());
    let proxy = Proxy::to(&server.port).await;
    let node = connect(
        builder(&proxy.url())
            .max_pending_deletes(2)
            .on_alarm(alarms.callback()),
    )
    .await;
    for key in ["deleted", "inserted", "lost"] {
        hold(&node, key, 1).await;
    }
    proxy.set(Traffic::Cut);
    assert!(node.invalidate("deleted").await.is_err() && node.insert("inserted", 2).await.is_err());
    assert!(node.invalidate("lost").await.is_err());
    alarms.expect(AlarmKind::DeletesLost, true).await;
    assert_eq!(node.stats().pending_deletes, 2);
    let sets = server.calls("set");
    proxy.set(Traffic::Flows);
    alarms.expect(AlarmKind::DeletesLost, false).await;
    assert_eq!(server.ask::<Vec<String>>("KEYS *"), ["t:lost"]);
    assert_eq!(server.calls("set"), sets);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_node_does_not_read_back_what_it_failed_to_delete() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    hold(&node, "key", 1).await;
    server.run("ACL SETUSER default -del");
    assert!(matches!(
        node.invalidate("key").await,
        Err(Error::Refused { .. })
    ));
    assert_eq!(
        (
            get(&node, "key").await,
            node.get_many(&["key"]).await.unwrap()
        ),
        (None, vec![None])
    );
    assert_eq!(load(&node, "key", 2).await, 2);
    server.run("ACL SETUSER default +del");
    eventually("the retry", async || !server.has("t:key")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_cancelled_delete_still_happens() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    let node = node(&proxy.url()).await;
    hold(&node, "key", 1).await;
    proxy.set(Traffic::Silent);
    assert!(node.invalidate("key").now_or_never().is_none());
    assert!(!node.local().contains_key("key"));
    proxy.set(Traffic::Cut);
    eventually("the link to close", async || !node.is_connected()).await;
    proxy.set(Traffic::Flows);
    eventually("the retry", async || !server.has("t:key")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_delete_that_a_restart_undoes_is_repeated() {
    let mut server = Server::start("");
    let node = node(&server.url()).await;
    for key in ["deleted", "kept"] {
        hold(&node, key, 1).await;
    }
    server.run("SAVE");
    node.invalidate("deleted").await.unwrap();
    server.restart();
    eventually("the snapshot", async || {
        get(&node, "kept").await == Some(1) && node.stats().server_hits > 2
    })
    .await;
    assert_eq!(get(&node, "deleted").await, None);
    eventually("the repeat", async || !server.has("t:deleted")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_flush_of_any_database_drops_all_entries_and_wakes_waiters() {
    let server = Server::start("");
    let url = format!("{}/1", server.url());
    let (holder, node) = (node(&url).await, node(&url).await);
    hold(&node, "key", 1).await;
    server.run("FLUSHDB");
    node.synchronize().await.unwrap();
    // The key is still there, and is read again.
    let server_hits = node.stats().server_hits;
    assert_eq!(
        (get(&node, "key").await, node.stats().server_hits),
        (Some(1), server_hits + 1)
    );

    let _slow = SlowLoad::begin(&holder, "leased").await;
    let waiter = waiting_load(&node, "leased", 2).await;
    server.run("FLUSHALL");
    assert_eq!(waiter.await.unwrap(), 2);
    assert_eq!(get(&node, "key").await, None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn keys_that_the_server_stops_tracking_or_evicts_are_invalidated() {
    let server = Server::start("tracking-table-max-keys 10");
    let node = node(&server.url()).await;
    let keys: Vec<_> = (0..200).map(|number| number.to_string()).collect();
    for key in &keys {
        node.insert(key, 1).await.unwrap();
    }
    assert_eq!(node.get_many(&keys).await.unwrap(), [Some(1); 200]);
    eventually("the overflow", async || node.local().entry_count() <= 10).await;

    server.run("CONFIG SET tracking-table-max-keys 1000");
    node.synchronize().await.unwrap();
    node.get_many(&keys).await.unwrap();
    assert_eq!(node.local().entry_count(), 200);
    server.run("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
    eventually("the evictions", async || node.local().entry_count() == 0).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_full_server_still_serves_hits_and_misses_load_once_in_the_process() {
    let (server, alarms) = (Server::start(""), AlarmLog::default());
    let node = connect(builder(&server.url()).on_alarm(alarms.callback())).await;
    node.insert("present", 1).await.unwrap();
    let slow = SlowLoad::begin(&node, "loading").await;
    server.run("CONFIG SET maxmemory-policy noeviction maxmemory 1");
    assert_eq!(load(&node, "present", 2).await, 1);
    let values = join_all((0..20).map(|value| load(&node, "absent", value))).await;
    assert!(values.iter().all(|&value| value == values[0]));
    assert_eq!(
        (node.stats().unshared_loads, server.has("t:absent")),
        (1, false)
    );
    let cause = alarms.expect(AlarmKind::Refusing, true).await.unwrap();
    assert!(cause.to_string().contains("OOM"), "{cause}");

    assert_eq!(slow.end(Ok(3)).await, Ok(3));
    assert!(matches!(
        node.insert("present", 4).await,
        Err(Error::Refused { .. })
    ));
    eventually("the lease and the old value to go", async || {
        server.ask::<u64>("DBSIZE") == 0
    })
    .await;
    alarms.expect(AlarmKind::Refusing, false).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_server_that_forgot_its_scripts_takes_a_fill() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    hold(&node, "first", 1).await;
    let slow = SlowLoad::begin(&node, "second").await;
    server.run("SCRIPT FLUSH");
    assert_eq!(
        (slow.end(Ok(2)).await, get(&node, "second").await),
        (Ok(2), Some(2))
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn what_will_not_decode_is_a_miss_and_is_replaced() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    let of_another_type =
        include_bytes!("fixtures/value-v1.bin").map(|byte| if byte == 7 { 0 } else { byte });
    let endless_lease = include_bytes!("fixtures/lease-v1.bin");
    for bytes in [
        &b""[..],
        b"text",
        b"\xF6\x02\0\0\0\0\x01",
        &of_another_type,
        endless_lease,
    ] {
        server.set("t:key", bytes);
        node.synchronize().await.unwrap();
        assert_eq!(get(&node, "key").await, None);
        assert_eq!(
            (load(&node, "key", 1).await, get(&node, "key").await),
            (1, Some(1))
        );
    }
    assert_eq!(node.stats().undecodable, 10);

    let newer = connect(builder(&server.url()).value_version(1)).await;
    assert_eq!(load(&newer, "key", 2).await, 2);
    node.invalidate("key").await.unwrap();
    assert!(!server.has("t:key"));

    server.run("LPUSH t:list item");
    assert_eq!(
        (
            load(&node, "list", 3).await,
            server.ask::<u64>("LLEN t:list")
        ),
        (3, 1)
    );
}

// On one thread, so that each poll of the call takes it one request further at most.
#[tokio::test]
#[ignore = "needs valkey-server or redis-server"]
async fn what_will_not_decode_is_not_replaced_if_it_has_changed() {
    let server = Server::start("");
    let (writer, node) = (node(&server.url()).await, node(&server.url()).await);
    server.set("t:key", b"text");
    // The call has sent its read, and sees the reply only after the write.
    let mut call = Box::pin(load(&node, "key", 1));
    assert_eq!((&mut call).now_or_never(), None);
    eventually("the read", async || server.calls("pttl") == 1).await;
    writer.insert("key", 2).await.unwrap();
    assert_eq!(call.await, 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_primary_that_is_demoted_is_not_read() {
    let (server, other, alarms) = (Server::start(""), Server::start(""), AlarmLog::default());
    let builder = builder(&server.url()).max_staleness(Duration::from_secs(3));
    let node = connect(builder.on_alarm(alarms.callback())).await;
    hold(&node, "key", 1).await;
    // It cannot log in there, so it keeps its data and sends no invalidation.
    server.run("CONFIG SET masteruser nobody masterauth wrong");
    server.run(&format!("REPLICAOF 127.0.0.1 {}", other.port.number()));
    outlast(Duration::from_secs(3)).await;
    assert_eq!(get(&node, "key").await, None);
    alarms.expect(AlarmKind::ServerDown, true).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_delete_can_wait_for_a_replica() {
    let [primary, replica] = [(); 2].map(|()| Server::start("repl-diskless-sync-delay 0"));
    let proxy = Proxy::to(&primary.port).await;
    replica.replicate_through(proxy.port, &primary).await;
    let patient = connect(builder(&primary.url()).wait_for_replicas(1)).await;
    let keys: Vec<_> = (0..20).map(|number| number.to_string()).collect();
    join_all(keys.iter().map(|key| hold(&patient, key, 1))).await;
    within(join_all(
        keys[1..]
            .iter()
            .map(|key| patient.invalidate(key).map(Result::unwrap)),
    ))
    .await;
    for key in &keys[1..] {
        let left: Option<Vec<u8>> = replica.ask(&format!("GET t:{key}"));
        assert!(left.is_none_or(|bytes| bytes[0] == 0xF5), "a value is left");
    }

    proxy.set(Traffic::Silent);
    // The second node deletes a key that only the replica still has.
    for _ in 0..2 {
        let node = connect(builder(&primary.url()).wait_for_replicas(1).timeout(BOUND)).await;
        eventually("a delete on the primary alone", async || {
            let error = node.invalidate("0").await.unwrap_err();
            matches!(
                error,
                Error::NotReplicated {
                    confirmed: 0,
                    wanted: 1,
                    ..
                }
            )
        })
        .await;
    }
    assert!(replica.has("t:0") && get(&patient, "0").await.is_none());
}
