//! Routing, moving slots and failover in a cluster.

use crate::support::*;
use futures_util::future::join_all;
use std::time::Duration;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn keys_go_to_their_primaries_with_no_redirection() {
    let cluster = Cluster::start().await;
    let rules = "~t:* +get +pttl +set +del +eval +client|tracking +asking +cluster|info +cluster|myid +cluster|slots";
    cluster
        .servers
        .iter()
        .for_each(|server| server.run(&format!("ACL SETUSER app on >secret {rules}")));
    // The first server in the list is down.
    let down = Port::reserve();
    let url = cluster.url().replace(
        "://",
        &format!("://app:secret@127.0.0.1:{},", down.number()),
    );
    let (writer, reader) = (node(&url).await, node(&url).await);
    let keys: Vec<_> = (0..300)
        .map(|number| {
            format!(
                "{}{number}{}",
                ["", "{", "{}", "é}{"][number % 4],
                ["", "}", "}}"][number % 3]
            )
        })
        .collect();
    join_all(
        keys.iter()
            .zip(0..)
            .map(|(key, value)| load(&writer, key, value)),
    )
    .await;
    assert_eq!(
        reader.get_many(&keys).await.unwrap(),
        (0..300).map(Some).collect::<Vec<_>>()
    );
    assert_eq!(reader.local().entry_count(), 300);
    for key in &keys {
        writer.invalidate(key).await.unwrap();
    }
    reader.synchronize().await.unwrap();
    assert_eq!(reader.local().entry_count(), 0);
    for server in &cluster.servers[..3] {
        assert!(
            server.calls("pttl") > 0 && !server.ask::<String>("INFO errorstats").contains("MOVED")
        );
    }
    assert_eq!(cluster.servers[Cluster::REPLICA].calls("get"), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_slot_moves_under_its_readers_loaders_and_waiters() {
    let cluster = Cluster::start().await;
    let (writer, reader) = (node(&cluster.url()).await, node(&cluster.url()).await);
    let tag = cluster.key_on(1);
    let [old, leased, new] = ["old", "leased", "new"].map(|name| format!("{tag}{name}"));
    let slot = cluster.slot(&tag);
    hold(&reader, &old, 1).await;
    let slow = SlowLoad::begin(&writer, &leased).await;
    let waiter = waiting_load(&reader, &leased, 0).await;

    // An absent key is redirected with ASK, to a server that has never seen the script.
    cluster.begin_move(slot, 1, 2);
    hold(&reader, &new, 1).await;
    assert!(cluster.servers[2].has("*new"));
    writer.insert(&new, 2).await.unwrap();
    reader.synchronize().await.unwrap();
    assert_eq!(
        reader.get_many(&[&old, &new]).await.unwrap(),
        [Some(1), Some(2)]
    );

    cluster.move_keys(slot, 1, 2);
    assert_eq!((slow.end(Ok(3)).await, waiter.await.unwrap()), (Ok(3), 3));
    cluster.end_move(slot, &[2, 1]);
    writer.insert(&old, 4).await.unwrap();
    reader.synchronize().await.unwrap();
    assert_eq!(
        reader.get_many(&[&old, &leased, &new]).await.unwrap(),
        [Some(4), Some(3), Some(2)]
    );
    assert_eq!(
        reader.stats().unshared_loads + writer.stats().unshared_loads,
        0
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_slot_that_is_taken_without_migration_leaves_no_old_value() {
    let cluster = Cluster::start().await;
    let (key, elsewhere) = (cluster.key_on(1), cluster.key_on(0));
    let (by_heartbeat, by_redirection) = (node(&cluster.url()).await, node(&cluster.url()).await);
    for node in [&by_heartbeat, &by_redirection] {
        hold(node, &key, 1).await;
        hold(node, &elsewhere, 1).await;
    }
    let slot = cluster.slot(&key);
    cluster.servers[2].run(&format!(
        "CLUSTER SETSLOT {slot} IMPORTING {}",
        cluster.id(1)
    ));
    cluster.end_move(slot, &[2]);
    eventually("the old owner to hear", async || {
        !cluster.servers[1].has("*")
    })
    .await;

    by_heartbeat.synchronize().await.unwrap();
    assert_eq!(get(&by_redirection, &format!("{key}other")).await, None);
    for node in [&by_heartbeat, &by_redirection] {
        assert_eq!(get(node, &key).await, None);
        // Entries from the other primaries are still trusted.
        let hits = node.stats().local.hits;
        assert_eq!(
            (get(node, &elsewhere).await, node.stats().local.hits),
            (Some(1), hits + 1)
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_slot_can_move_to_a_server_that_had_none() {
    let cluster = Cluster::start().await;
    let (empty, key) = (&cluster.servers[Cluster::REPLICA], cluster.key_on(1));
    let (node, slot) = (node(&cluster.url()).await, cluster.slot(&key));
    empty.run("CLUSTER RESET SOFT");
    let nodes: String = cluster.servers[1].ask("CLUSTER NODES");
    let myself = nodes.lines().find(|line| line.contains("myself")).unwrap();
    let bus = myself.split(['@', ' ', ',']).nth(2).unwrap();
    empty.run(&format!(
        "CLUSTER MEET 127.0.0.1 {} {bus}",
        cluster.proxies[1].port
    ));
    empty
        .wait_until_it_says("CLUSTER INFO", "cluster_state:ok")
        .await;
    eventually("an empty primary", async || {
        !cluster.servers[1]
            .ask::<String>("CLUSTER NODES")
            .contains("slave")
    })
    .await;
    cluster.begin_move(slot, 1, Cluster::REPLICA);
    hold(&node, &key, 1).await;
    assert!(empty.has("*") && node.stats().unshared_loads == 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn one_primary_that_is_cut_off_costs_only_its_own_keys() {
    let cluster = Cluster::start().await;
    let node = node(&cluster.url()).await;
    let keys = [cluster.key_on(1), cluster.key_on(2)];
    for key in &keys {
        hold(&node, key, 1).await;
    }
    cluster.proxies[1].set(Traffic::Cut);
    eventually("the link to close", async || !node.is_connected()).await;
    assert_eq!(node.get_many(&keys).await.unwrap(), [None, Some(1)]);
    assert!(node.invalidate(&keys[0]).await.is_err() && node.invalidate(&keys[1]).await.is_ok());
    cluster.proxies[1].set(Traffic::Flows);
    eventually("the retry", async || !cluster.servers[1].has("*")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_replica_takes_over_and_the_delete_that_it_missed_is_repeated() {
    let mut cluster = Cluster::start().await;
    let node = connect(builder(&cluster.url()).max_staleness(3 * BOUND)).await;
    let tag = cluster.key_on(0);
    let [kept, deleted] = ["kept", "deleted"].map(|name| format!("{tag}{name}"));
    for key in [&kept, &deleted] {
        hold(&node, key, 1).await;
    }
    eventually("replication", async || {
        cluster.servers[Cluster::REPLICA].has("*deleted")
    })
    .await;
    cluster.servers[Cluster::REPLICA].stop_replicating().await;
    invalidate(&node, &deleted).await;
    cluster.detect_failures_quickly();
    // It is also the only server in the URL.
    cluster.servers[0].kill();

    let promoted = &cluster.servers[Cluster::REPLICA];
    eventually("the repeat", async || !promoted.has("*deleted")).await;
    eventually("a read", async || get(&node, &kept).await == Some(1)).await;
    assert!(promoted.calls("pttl") > 0);
    assert_eq!(get(&node, &deleted).await, None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_primary_that_has_lost_its_cluster_is_not_trusted() {
    let mut cluster = Cluster::start().await;
    let (node, key) = (
        connect(builder(&cluster.url()).max_staleness(BOUND)).await,
        cluster.key_on(1),
    );
    hold(&node, &key, 1).await;
    cluster.detect_failures_quickly();
    for other in [0, 2, Cluster::REPLICA] {
        cluster.servers[other].kill();
    }
    cluster.servers[1]
        .wait_until_it_says("CLUSTER INFO", "cluster_state:fail")
        .await;
    outlast(BOUND + Duration::from_millis(1)).await;
    assert_eq!(cluster.servers[1].ask::<String>("PING"), "PONG");
    assert_eq!(load(&node, &key, 2).await, 2);

    for other in [0, 2] {
        cluster.servers[other].restart();
    }
    eventually("the cluster", async || {
        node.is_connected() && get(&node, &key).await == Some(1)
    })
    .await;
}
