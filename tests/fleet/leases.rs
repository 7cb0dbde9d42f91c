//! One loader for the fleet, and who takes over when it stops.

use crate::support::*;
use futures_util::future::join_all;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, io};

const CHILD_URL: &str = "FLEET_TEST_URL";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn four_hundred_callers_in_eight_processes_cause_one_load() {
    if let Ok(url) = env::var(CHILD_URL) {
        return fifty_callers(&url).await;
    }
    let server = Server::start("");
    let this_test = [
        "--ignored",
        "--exact",
        "leases::four_hundred_callers_in_eight_processes_cause_one_load",
    ];
    let mut child = Command::new(env::current_exe().unwrap());
    child
        .args(this_test)
        .env(CHILD_URL, server.url())
        .stdout(Stdio::null());
    let children: Vec<_> = (0..8).map(|_| child.spawn().unwrap()).collect();
    let exits: Vec<_> = children
        .into_iter()
        .map(|mut child| child.wait().unwrap())
        .collect();
    assert!(exits.iter().all(|exit| exit.success()));
    assert_eq!(
        server.ask::<[u64; 3]>("MGET waiting served loads"),
        [400, 400, 1]
    );
}

async fn fifty_callers(url: &str) {
    let node = node(url).await;
    let add = |counter: &str, amount: u64| -> u64 {
        let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
        redis::cmd("INCRBY")
            .arg(counter)
            .arg(amount)
            .query(&mut connection)
            .unwrap()
    };
    let loader = || async {
        let number = add("loads", 1);
        eventually("all the callers", async || add("waiting", 0) == 400).await;
        io::Result::Ok(number)
    };
    let calls = join_all((0..50).map(|_| node.try_get_with("key", loader())));
    let report = async {
        eventually("this process's callers", async || {
            node.stats().local.misses == 50
        })
        .await;
        add("waiting", 50);
    };
    let (values, _) = within(async { tokio::join!(calls, report) }).await;
    add(
        "served",
        values.iter().filter(|value| matches!(value, Ok(1))).count() as u64,
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_waiter_takes_over_at_once_after_an_error_a_panic_or_a_cancellation() {
    let server = Server::start("");
    let (holder, other) = (node(&server.url()).await, node(&server.url()).await);
    for key in ["error", "panic", "cancellation"] {
        let slow = SlowLoad::begin(&holder, key).await;
        let waiter = waiting_load(&other, key, 2).await;
        assert_eq!(get(&other, key).await, None);
        match key {
            "error" => assert_eq!(slow.end(Err("no")).await, Err("no".into())),
            "panic" => slow.panic().await,
            _ => slow.call.abort(),
        }
        assert_eq!(waiter.await.unwrap(), 2);
    }
}

// On one thread, so that each poll of the call takes it one request further at most.
#[tokio::test]
#[ignore = "needs valkey-server or redis-server"]
async fn a_caller_that_is_cancelled_while_asking_for_the_lease_leaves_none() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    // The call is not polled after the server has given it the lease.
    let mut call = Box::pin(load(&node, "key", 1));
    while node.stats().local.load_failures == 0 {
        assert_eq!(futures_util::FutureExt::now_or_never(&mut call), None);
        outlast(Duration::from_millis(1)).await;
    }
    eventually("the lease", async || server.has("t:key")).await;
    drop(call);
    assert_eq!(load(&node, "key", 2).await, 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn waiters_in_the_same_process_share_the_loaders_error() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    let slow = SlowLoad::begin(&node, "key").await;
    node.synchronize().await.unwrap();
    let failed_fills = node.stats().local.load_failures;
    let waiters = join_all((0..20).map(|_| node.try_get_with("key", async { Ok::<_, &str>(2) })));
    let fail = async {
        eventually("the waiters", async || {
            node.stats().local.load_failures > failed_fills
        })
        .await;
        slow.end(Err("no")).await
    };
    let (results, _) = within(async { tokio::join!(biased; waiters, fail) }).await;
    assert!(
        results
            .into_iter()
            .all(|result| result.unwrap_err().to_string() == "no")
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn one_waiter_takes_over_from_a_holder_that_died() {
    // The server then sends no notice of the expiry, so only the waiters' timers can wake them.
    let server = Server::start("enable-debug-command yes");
    server.run("DEBUG SET-ACTIVE-EXPIRE 0");
    let proxy = Proxy::to(&server.port).await;
    let holder = connect(builder(&proxy.url()).lease_time(BOUND)).await;
    let others = [node(&server.url()).await, node(&server.url()).await];
    let _slow = SlowLoad::begin(&holder, "key").await;
    proxy.set(Traffic::Cut);
    let (first, second) = tokio::join!(load(&others[0], "key", 1), load(&others[1], "key", 2));
    assert_eq!(first, second);
    assert_eq!(
        others
            .iter()
            .map(|node| node.stats().shared_loads)
            .sum::<u64>(),
        1
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_slow_loader_keeps_its_lease() {
    let server = Server::start("");
    let holder = connect(builder(&server.url()).lease_time(Duration::from_secs(9))).await;
    let other = node(&server.url()).await;
    let slow = SlowLoad::begin(&holder, "key").await;
    // No renewal makes it last this long.
    server.run("EXPIRE t:key 3600");
    let waiter = waiting_load(&other, "key", 2).await;
    eventually("a renewal", async || server.ask::<i64>("TTL t:key") <= 9).await;
    assert_eq!((slow.end(Ok(1)).await, waiter.await.unwrap()), (Ok(1), 1));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_loader_that_hangs_loses_its_lease_and_its_fill_is_refused() {
    let server = Server::start("");
    let short = Duration::from_millis(200);
    let holder = connect(
        builder(&server.url())
            .lease_time(short)
            .max_load_time(short),
    )
    .await;
    let other = node(&server.url()).await;
    let slow = SlowLoad::begin(&holder, "key").await;
    assert_eq!(load(&other, "key", 2).await, 2);
    assert_eq!(slow.end(Ok(1)).await, Ok(1));
    assert_eq!(get(&holder, "key").await, Some(2));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_waiter_does_not_get_a_value_that_was_loading_before_its_call() {
    let server = Server::start("");
    let node = node(&server.url()).await;
    let (finish, finished) = tokio::sync::oneshot::channel();
    // With no time to live it stores nothing, and offers its value to the waiters.
    let first = node.try_get_with_ttl("key", async {
        finished.await.map(|()| (Some(1), Duration::ZERO))
    });
    let second = async {
        eventually("a load", async || node.stats().shared_loads == 1).await;
        node.synchronize().await.unwrap();
        let failed_fills = node.stats().local.load_failures;
        let release = async {
            eventually("a waiter", async || {
                node.stats().local.load_failures > failed_fills
            })
            .await;
            finish.send(()).unwrap();
        };
        tokio::join!(
            node.try_get_with("key", async {
                Ok::<_, tokio::sync::oneshot::error::RecvError>(2)
            }),
            release
        )
        .0
    };
    let (first, second) = within(async { tokio::join!(first, second) }).await;
    assert_eq!((first.unwrap(), second.unwrap()), (Some(1), 2));
}
