//! Nodes that read and write a few keys, and a check of every read against the guarantees.
//!
//! A key's value is its version in the source of truth, which only rises.

use crate::support::*;
use futures_util::FutureExt;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use tokio::time::sleep;

pub(super) const KEYS: [&str; 8] = ["0", "1", "2", "3", "4", "5", "6", "7"];

/// `max_staleness`, and 2% for the difference between two clocks.
const GRACE: Duration = Duration::from_millis(BOUND.as_millis() as u64 * 102 / 100);

/// The rule that a read broke.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rule {
    /// It began more than `max_staleness` after an invalidation had succeeded.
    Bound,
    /// Its node had synchronized since then.
    Heartbeat,
    /// Its node had itself invalidated the key.
    OwnWrite,
}

#[derive(Default)]
struct History {
    versions: [AtomicU64; KEYS.len()],
    /// For each key, when an invalidation succeeded and the version that it was for.
    invalidations: Mutex<[Vec<(Instant, u64)>; KEYS.len()]>,
    writes: AtomicU64,
    reads: AtomicU64,
    violations: Mutex<Vec<(Rule, String)>>,
}

impl History {
    /// The newest version that was invalidated for before `time`.
    fn required(&self, key: usize, time: Instant) -> u64 {
        let invalidations = &self.invalidations.lock().unwrap()[key];
        let before = invalidations.iter().filter(|&&(at, _)| at < time);
        before.map(|&(_, version)| version).max().unwrap_or(0)
    }

    fn check(&self, rule: Rule, key: usize, read: Option<u64>, required: u64) {
        self.reads.fetch_add(1, SeqCst);
        if let Some(read) = read.filter(|&read| read < required) {
            let what = format!("key {key} was {read}, and had to be at least {required}");
            self.violations.lock().unwrap().push((rule, what));
        }
    }

    /// By any of the reading calls.
    async fn read(&self, node: &Node, key: usize, random: &mut fastrand::Rng) -> Option<u64> {
        let pause = Duration::from_millis(random.u64(..8));
        let loader = async {
            let version = self.versions[key].load(SeqCst);
            sleep(pause).await;
            Ok::<_, Infallible>(version)
        };
        match random.u8(..4) {
            0 => get(node, KEYS[key]).await,
            1 => within(node.get_many(&KEYS)).await.unwrap()[key],
            _ => Some(within(node.try_get_with(KEYS[key], loader)).await.unwrap()),
        }
    }

    async fn reader(self: Arc<Self>, node: Node, mut random: fastrand::Rng) {
        loop {
            let (key, began) = (random.usize(..KEYS.len()), Instant::now());
            let (rule, time) = match random.u8(..4) == 0 && node.synchronize().await.is_ok() {
                true => (Rule::Heartbeat, began),
                false => (Rule::Bound, began - GRACE),
            };
            let read = self.read(&node, key, &mut random).await;
            self.check(rule, key, read, self.required(key, time));
            sleep(Duration::from_millis(2)).await;
        }
    }

    /// Never waits for the server, so it goes on reading while the node's link is silent.
    async fn local_reader(self: Arc<Self>, node: Node) {
        for key in (0..KEYS.len()).cycle() {
            let began = Instant::now();
            if let Some(read) = node.get(KEYS[key]).now_or_never() {
                self.check(
                    Rule::Bound,
                    key,
                    read.unwrap(),
                    self.required(key, began - GRACE),
                );
            }
            sleep(Duration::from_millis(5)).await;
        }
    }

    async fn writer(self: Arc<Self>, node: Node, mut random: fastrand::Rng) {
        loop {
            let key = random.usize(..KEYS.len());
            let version = self.versions[key].fetch_add(1, SeqCst) + 1;
            if within(node.invalidate(KEYS[key])).await.is_ok() {
                self.invalidations.lock().unwrap()[key].push((Instant::now(), version));
                self.writes.fetch_add(1, SeqCst);
            }
            // Half of the time, others get to load the new version.
            if random.bool() {
                let read = self.read(&node, key, &mut random).await;
                self.check(Rule::OwnWrite, key, read, version);
            }
            sleep(Duration::from_millis(random.u64(..20))).await;
        }
    }
}

pub(super) struct Workload {
    history: Arc<History>,
    nodes: Vec<Node>,
    tasks: JoinSet<()>,
}

impl Workload {
    /// Each node has three readers, and the first two have a writer as well.
    pub(super) async fn start(urls: &[String], replicas: u32) -> Self {
        let (history, mut tasks) = (Arc::<History>::default(), JoinSet::new());
        let (mut nodes, mut random) = (Vec::new(), fastrand::Rng::with_seed(17));
        for url in urls {
            let builder = builder(url)
                .max_staleness(BOUND)
                .timeout(3 * BOUND)
                .lease_time(BOUND);
            let node = connect(builder.wait_for_replicas(replicas)).await;
            for _ in 0..2 {
                tasks.spawn(Arc::clone(&history).reader(node.clone(), random.fork()));
            }
            tasks.spawn(Arc::clone(&history).local_reader(node.clone()));
            if nodes.len() < 2 {
                tasks.spawn(Arc::clone(&history).writer(node.clone(), random.fork()));
            }
            nodes.push(node);
        }
        Self {
            history,
            nodes,
            tasks,
        }
    }

    /// Returns after some more invalidations have succeeded, and reads have been checked.
    pub(super) async fn progress(&self) {
        for (counter, more) in [(&self.history.writes, 20), (&self.history.reads, 200)] {
            let goal = counter.load(SeqCst) + more;
            eventually("progress", async || counter.load(SeqCst) >= goal).await;
        }
    }

    /// Goes on for long enough that a value which is stale now would break the bound.
    pub(super) async fn outlast_bound(&self) {
        self.progress().await;
        outlast(BOUND).await;
        self.progress().await;
    }

    /// Returns when every node again fills its local tier from the server, and has hits in it.
    pub(super) async fn recover(&self) {
        let at_first: Vec<_> = self.nodes.iter().map(Node::stats).collect();
        for (node, before) in self.nodes.iter().zip(at_first) {
            eventually("a node to recover", async || {
                let now = node.stats();
                node.is_connected()
                    && now.server_hits > before.server_hits + 5
                    && now.local.hits > before.local.hits + 20
            })
            .await;
        }
        self.progress().await;
    }

    pub(super) fn has_broken(&self, rule: Rule) -> bool {
        self.history
            .violations
            .lock()
            .unwrap()
            .iter()
            .any(|&(broken, _)| broken == rule)
    }

    pub(super) async fn finish(mut self) {
        self.outlast_bound().await;
        assert!(
            self.tasks.try_join_next().is_none(),
            "a reader or writer panicked"
        );
        let History {
            reads,
            writes,
            violations,
            ..
        } = &*self.history;
        println!("checked {reads:?} reads against {writes:?} invalidations");
        let violations = violations.lock().unwrap().clone();
        assert!(
            violations.is_empty(),
            "{} stale reads, such as {:?}",
            violations.len(),
            violations[0]
        );
    }
}
