//! Several nodes read while others update and invalidate, and the servers and links fail.

mod workload;

use crate::support::*;
use std::time::Duration;
use workload::{KEYS, Rule, Workload};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn no_read_is_too_old_on_a_standalone_server() {
    let mut server = Server::start("");
    let proxies = [Proxy::to(&server.port).await, Proxy::to(&server.port).await];
    let workload = Workload::start(
        &[
            server.url(),
            proxies[0].url(),
            proxies[1].url(),
            server.url(),
        ],
        0,
    )
    .await;
    workload.recover().await;
    for traffic in [
        Traffic::Silent,
        Traffic::RepliesHeld,
        Traffic::Cut,
        Traffic::Delayed(Duration::from_millis(20)),
    ] {
        proxies.iter().for_each(|proxy| proxy.set(traffic));
        workload.outlast_bound().await;
        proxies.iter().for_each(|proxy| proxy.set(Traffic::Flows));
        workload.recover().await;
    }
    for _ in 0..3 {
        server.run("FLUSHALL");
        workload.recover().await;
        server.restart();
        workload.recover().await;
    }
    workload.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn no_read_is_too_old_in_a_cluster() {
    let mut cluster = Cluster::start().await;
    let workload = Workload::start(&vec![cluster.url(); 4], 0).await;
    workload.recover().await;
    for first in 0..2 {
        cluster.proxies[1..3]
            .iter()
            .for_each(|proxy| proxy.set(Traffic::HalfSilent(first)));
        outlast(2 * BOUND).await;
        cluster
            .proxies
            .iter()
            .for_each(|proxy| proxy.set(Traffic::Flows));
        workload.recover().await;
    }
    let slots = KEYS.map(|key| cluster.slot(key));
    for slot in slots
        .into_iter()
        .filter(|slot| (5461..=10922).contains(slot))
    {
        cluster.begin_move(slot, 1, 2);
        workload.progress().await;
        cluster.move_keys(slot, 1, 2);
        workload.progress().await;
        cluster.end_move(slot, &[2, 1]);
        workload.recover().await;
    }
    assert!(cluster.servers[2].calls("asking") > 0);
    cluster.servers[..3]
        .iter()
        .for_each(|server| server.run("FLUSHALL"));
    workload.recover().await;
    cluster.promote(Cluster::REPLICA).await;
    workload.recover().await;
    assert!(cluster.servers[Cluster::REPLICA].calls("pttl") > 0);
    cluster.servers[2].restart();
    workload.recover().await;
    workload.finish().await;
}

/// These failovers lose writes, so an invalidation counts only once the replica has it.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn no_read_is_too_old_under_sentinel() {
    let mut group = Sentinels::start().await;
    let workload =
        Workload::start(&[group.url(), group.url(), group.url_through_proxies()], 1).await;
    workload.recover().await;
    group.servers[0].run("FLUSHALL");
    workload.recover().await;

    group
        .proxies
        .iter()
        .for_each(|proxy| proxy.set(Traffic::Silent));
    group.force_failover().await;
    group.servers[0].replicate(&group.servers[1]).await;
    workload.outlast_bound().await;
    group
        .proxies
        .iter()
        .for_each(|proxy| proxy.set(Traffic::Flows));
    workload.recover().await;

    group.detect_failures_quickly();
    group.servers[1].kill();
    group.wait_until_all_name(0).await;
    group.servers[1].restart();
    group.servers[1].replicate(&group.servers[0]).await;
    workload.recover().await;
    workload.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn the_check_finds_a_node_that_gets_no_invalidations() {
    let server = Server::start("");
    let proxy = Proxy::to(&server.port).await;
    proxy.set(Traffic::TrackingOff);
    let workload = Workload::start(&[server.url(), server.url(), proxy.url()], 0).await;
    eventually("stale reads", async || {
        workload.has_broken(Rule::Heartbeat) && workload.has_broken(Rule::Bound)
    })
    .await;
}
