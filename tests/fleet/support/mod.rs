//! Servers, a proxy, and shorthands for the tests.

mod admin;
mod cluster;
mod proxy;
mod sentinel;
#[path = "../../../examples/fleet/server.rs"]
mod server;

pub(crate) use cluster::Cluster;
pub(crate) use proxy::{Proxy, Traffic};
pub(crate) use sentinel::Sentinels;
pub(crate) use server::{Port, Server};

use rainbarrel::fleet::{Alarm, AlarmKind, Error, NearCache, NearCacheBuilder};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// How long anything may take on a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);
/// Longer than any test.
pub(crate) const NEVER: Duration = Duration::from_secs(3600);
/// For tests that wait until `max_staleness` has passed. A busy machine may lose a link over it.
pub(crate) const BOUND: Duration = Duration::from_secs(1);

pub(crate) type Node = NearCache<u64>;

/// A node none of whose timers fire during a test.
pub(crate) fn builder(url: &str) -> NearCacheBuilder<u64> {
    NearCache::builder(url)
        .prefix("t:")
        .time_to_live(NEVER)
        .max_staleness(NEVER)
        .timeout(NEVER)
        .lease_time(NEVER)
}

pub(crate) async fn connect<
    A: Send + Sync + Clone + Eq + std::hash::Hash + std::fmt::Debug + 'static,
>(
    builder: NearCacheBuilder<u64, A>,
) -> NearCache<u64, A> {
    let node = within(builder.connect()).await.unwrap();
    eventually("a connection", async || node.is_connected()).await;
    node
}

pub(crate) async fn node(url: &str) -> Node {
    connect(builder(url)).await
}

pub(crate) async fn within<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("it hangs")
}

pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !within(holds()).await {
        assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

/// Waits until `time` has passed on the cache's clock too, which may run slightly slow.
pub(crate) async fn outlast(time: Duration) {
    sleep(time + time / 50).await;
}

pub(crate) async fn get(node: &Node, key: &str) -> Option<u64> {
    within(node.get(key)).await.unwrap()
}

/// The key's value, which is `value` if this call has to load it.
pub(crate) async fn load(node: &Node, key: &str, value: u64) -> u64 {
    let loader = async { Ok::<_, Infallible>(value) };
    within(node.try_get_with(key, loader)).await.unwrap()
}

/// Gets the value onto the server, and from there into the node's local tier.
pub(crate) async fn hold(node: &Node, key: &str, value: u64) {
    eventually("a local hit", async || {
        let before = node.stats();
        assert_eq!(load(node, key, value).await, value);
        let was_read = node.stats().server_hits > before.server_hits;
        if !was_read {
            // It may be the node's own value, from a moment without a link.
            node.local().invalidate(key);
        }
        was_read && node.local().contains_key(key)
    })
    .await;
}

/// Invalidates the key, as often as it takes for the server to acknowledge that.
pub(crate) async fn invalidate(node: &Node, key: &str) {
    eventually("an invalidation", async || {
        node.invalidate(key).await.is_ok()
    })
    .await;
}

/// A call whose loader has begun, and ends when told to.
pub(crate) struct SlowLoad {
    result: oneshot::Sender<Result<u64, &'static str>>,
    pub(crate) call: JoinHandle<Result<u64, String>>,
}

impl SlowLoad {
    pub(crate) async fn begin(node: &Node, key: &str) -> Self {
        let ((result, told), (begun, has_begun)) = (oneshot::channel(), oneshot::channel());
        let (node, key) = (node.clone(), key.to_owned());
        let call = tokio::spawn(async move {
            let loader = async {
                begun.send(()).unwrap();
                told.await.expect("the loader panics")
            };
            node.try_get_with(&key, loader)
                .await
                .map_err(|error| error.to_string())
        });
        within(has_begun).await.expect("the loader did not run");
        Self { result, call }
    }

    pub(crate) async fn end(self, result: Result<u64, &'static str>) -> Result<u64, String> {
        self.result.send(result).unwrap();
        within(self.call).await.unwrap()
    }

    pub(crate) async fn panic(self) {
        drop(self.result);
        assert!(within(self.call).await.unwrap_err().is_panic());
    }
}

/// Starts a [`load`], and returns when it has read another caller's lease.
pub(crate) async fn waiting_load(node: &Node, key: &str, value: u64) -> JoinHandle<u64> {
    let failed_fills = node.stats().local.load_failures;
    let (waiter, key) = (node.clone(), key.to_owned());
    let call = tokio::spawn(async move { load(&waiter, &key, value).await });
    eventually("a waiter", async || {
        node.stats().local.load_failures > failed_fills
    })
    .await;
    call
}

#[derive(Clone, Default)]
pub(crate) struct AlarmLog(Arc<Mutex<Vec<Alarm>>>);

impl AlarmLog {
    pub(crate) fn callback(&self) -> impl Fn(&Alarm) + Send + Sync + 'static {
        let log = self.clone();
        move |alarm| log.0.lock().unwrap().push(alarm.clone())
    }

    /// Waits until the alarm is raised or has ended, and returns its cause.
    pub(crate) async fn expect(&self, kind: AlarmKind, raised: bool) -> Option<Error> {
        let mut latest = None;
        eventually(&format!("{kind:?} to be {raised}"), async || {
            latest = self
                .0
                .lock()
                .unwrap()
                .iter()
                .rfind(|alarm| alarm.kind == kind)
                .cloned();
            latest.as_ref().is_some_and(|alarm| alarm.raised == raised)
        })
        .await;
        latest?.cause
    }
}
