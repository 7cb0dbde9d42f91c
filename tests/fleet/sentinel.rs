//! Failover under Sentinel.

use crate::support::*;
use rainbarrel::fleet::Error;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn after_a_forced_failover_the_old_primary_is_left_though_it_answers() {
    let group = Sentinels::start().await;
    // This one asks the sentinels again only when they announce a change.
    let told = node(&group.url()).await;
    // This one never hears of the failover.
    let cut_off = connect(builder(&group.url_through_proxies()).max_staleness(BOUND)).await;
    for node in [&told, &cut_off] {
        hold(node, "key", 1).await;
    }
    group
        .proxies
        .iter()
        .for_each(|proxy| proxy.set(Traffic::Silent));
    group.force_failover().await;

    let writer = node(&group.url()).await;
    eventually("a write", async || writer.insert("key", 2).await.is_ok()).await;
    outlast(BOUND).await;
    assert_eq!(get(&cut_off, "key").await, None);
    eventually("the announcement", async || {
        get(&told, "key").await == Some(2)
    })
    .await;
    group
        .proxies
        .iter()
        .for_each(|proxy| proxy.set(Traffic::Flows));
    eventually("the news", async || get(&cut_off, "key").await == Some(2)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_replica_takes_over_and_the_delete_that_it_missed_is_repeated() {
    let mut group = Sentinels::start().await;
    let node = node(&group.url()).await;
    for key in ["kept", "deleted"] {
        hold(&node, key, 1).await;
    }
    eventually("replication", async || group.servers[1].has("t:deleted")).await;
    group.servers[1].stop_replicating().await;
    node.invalidate("deleted").await.unwrap();
    group.detect_failures_quickly();
    group.servers[0].kill();
    group.wait_until_all_name(1).await;

    eventually("a read", async || get(&node, "kept").await == Some(1)).await;
    assert_eq!(get(&node, "deleted").await, None);
    eventually("the repeat", async || !group.servers[1].has("t:deleted")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_majority_of_the_sentinels_is_needed_and_enough() {
    let group = Sentinels::start().await;
    group.proxies[0].set(Traffic::Silent);
    let node = connect(builder(&group.url_through_proxies()).max_staleness(BOUND)).await;
    hold(&node, "key", 1).await;
    group.proxies[1].set(Traffic::Silent);
    outlast(BOUND).await;
    assert_eq!(get(&node, "key").await, None);
    group.proxies[0].set(Traffic::Flows);
    eventually("a majority", async || get(&node, "key").await == Some(1)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn the_sentinels_have_a_login_and_names_of_their_own() {
    let primary = Server::start("requirepass data");
    let monitor = format!(
        "sentinel monitor main 127.0.0.1 {} 1",
        primary.port.number()
    );
    let rules = "+sentinel|get-master-addr-by-name +subscribe &+switch-master";
    let sentinel = Server::start(&format!(
        "{monitor}\nsentinel auth-pass main data\nuser default off\nuser app on >watch {rules}"
    ));
    let url = sentinel.url().replace("://", "+sentinel://:data@");
    let with_name = |name| builder(&format!("{url}/{name}"));
    hold(
        &connect(with_name("main").sentinel_credentials("app", "watch")).await,
        "key",
        1,
    )
    .await;
    for (builder, problem) in [
        (with_name("main"), "needs a password"),
        (
            with_name("other").sentinel_credentials("app", "watch"),
            "no primary named \"other\"",
        ),
    ] {
        let error = builder.connect().await.unwrap_err();
        assert!(
            matches!(&error, Error::Unusable { reason, .. } if reason.contains(problem)),
            "{error}"
        );
    }
}
