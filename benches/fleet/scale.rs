//! What a thousand nodes ask of one primary. They share a process, which needs 1,100 open files.

use crate::pairs::quantile;
use crate::server::Port;
use crate::{Server, ask, keys};
use rainbarrel::fleet::NearCache;
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::time::sleep;

const NODES: usize = 1000;
const KEYS: usize = 200;

pub(crate) fn run() {
    println!(
        "| {NODES} nodes on one primary | Heartbeats, % of a core | Bytes a connection | Bytes a tracked copy | An invalidation reaches all, ms |"
    );
    println!("|---|--:|--:|--:|--:|");
    let runtime = Runtime::new().unwrap();
    let server = Server::start("");
    println!(
        "| Standalone | {} |",
        runtime.block_on(measure(&server, server.url()))
    );

    let bus = Port::reserve();
    let server = Server::start(&format!(
        "cluster-enabled yes\ncluster-port {}",
        bus.number()
    ));
    ask::<()>(&server, &["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    while !ask::<String>(&server, &["CLUSTER", "INFO"]).contains("cluster_state:ok") {
        std::thread::sleep(Duration::from_millis(50));
    }
    let url = server.url().replace("://", "+cluster://");
    println!("| Cluster | {} |", runtime.block_on(measure(&server, url)));
}

/// The sum of these fields of `INFO`.
fn info(server: &Server, fields: &[&str]) -> f64 {
    let info: redis::InfoDict = ask(server, &["INFO"]);
    fields
        .iter()
        .map(|field| info.get::<f64>(field).unwrap())
        .sum()
}

async fn measure(server: &Server, url: String) -> String {
    let memory = || info(server, &["used_memory"]);
    let processor_time = || info(server, &["used_cpu_user", "used_cpu_sys"]);
    let (keys, (removed, mut removals)) = (keys(KEYS), mpsc::unbounded_channel());
    let writer: NearCache<u64> = NearCache::builder(&url).connect().await.unwrap();
    for key in &keys {
        writer.insert(key, 1).await.unwrap();
    }
    let (when_empty, mut nodes) = (memory(), Vec::new());
    for _ in 0..NODES {
        let removed = removed.clone();
        let builder = NearCache::<u64>::builder(&url)
            .local(|tier| tier.eviction_listener(move |_, _, _| _ = removed.send(())));
        nodes.push(builder.connect().await.unwrap());
    }

    let (before, began) = (processor_time(), Instant::now());
    sleep(Duration::from_secs(3)).await;
    let busy = 100.0 * (processor_time() - before) / began.elapsed().as_secs_f64();
    let when_connected = memory();
    for node in &nodes {
        node.get_many(&keys).await.unwrap();
    }
    // The server shrinks its buffers when they are idle.
    sleep(Duration::from_secs(6)).await;
    let per_copy = (memory() - when_connected) / (NODES * KEYS) as f64;
    let per_connection = (when_connected - when_empty) / NODES as f64;
    assert!(removals.is_empty(), "a node lost its link");

    let mut milliseconds = Vec::new();
    for key in &keys[..31] {
        let began = Instant::now();
        writer.invalidate(key).await.unwrap();
        for _ in 0..NODES {
            removals.recv().await;
        }
        milliseconds.push(began.elapsed().as_secs_f64() * 1e3);
    }
    format!(
        "{busy:.1} | {per_connection:.0} | {per_copy:.0} | {:.1}",
        quantile(&mut milliseconds, 0.5)
    )
}
