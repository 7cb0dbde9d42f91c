//! Three nodes over one server: a shared load, an invalidation, and an outage.
//!
//! `cargo run --features fleet --example fleet` starts its own `valkey-server`, or the program that
//! `FLEET_SERVER` names. The nodes would normally be on three machines.

mod server;

use rainbarrel::fleet::{self, AlarmKind, NearCache};
use serde::{Deserialize, Serialize};
use server::Server;
use std::error::Error;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;
use tokio::time::sleep;

#[derive(Clone, Serialize, Deserialize)]
struct User {
    name: String,
}

/// The source of truth, which has one user and is slow.
#[derive(Default)]
struct Database {
    name: Mutex<&'static str>,
    queries: AtomicU32,
}

impl Database {
    fn rename(&self, name: &'static str) {
        println!("  the user is now called {name}");
        *self.name.lock().unwrap() = name;
    }

    async fn user(&self) -> io::Result<User> {
        self.queries.fetch_add(1, Relaxed);
        let name = self.name.lock().unwrap().to_string();
        sleep(Duration::from_millis(50)).await;
        Ok(User { name })
    }
}

async fn start_node(number: usize, url: &str) -> Result<NearCache<User>, fleet::Error> {
    NearCache::builder(url)
        .prefix("users:")
        .max_capacity(100_000)
        .time_to_live(Duration::from_secs(300))
        .max_staleness(Duration::from_secs(1))
        .on_alarm(move |alarm| match (alarm.kind, &alarm.cause) {
            (_, Some(cause)) => println!("  node {number} raises {:?}: {cause}", alarm.kind),
            (AlarmKind::ServerDown, None) => println!("  node {number} has the server back"),
            (kind, None) => println!("  node {number} ends {kind:?}"),
        })
        .connect()
        .await
}

/// Has 100 callers on each node ask for the user at once.
async fn crowd(nodes: &[NearCache<User>], database: &Database) -> Result<(), Box<dyn Error>> {
    let callers = nodes.iter().cycle().take(100 * nodes.len());
    let calls = callers.map(|node| node.try_get_with("42", database.user()));
    let users = futures_util::future::try_join_all(calls).await?;
    let mut names: Vec<&str> = users.iter().map(|user| user.name.as_str()).collect();
    names.sort_unstable();
    names.dedup();
    let queries = database.queries.swap(0, Relaxed);
    println!(
        "  {} callers got {names:?}; database queries: {queries}",
        users.len()
    );
    Ok(())
}

async fn wait_for(nodes: &[NearCache<User>], is_ready: impl Fn(&NearCache<User>) -> bool) {
    while !nodes.iter().all(&is_ready) {
        sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut server = Server::start("");
    let database = Database::default();
    let mut nodes = Vec::new();
    for number in 1..=3 {
        nodes.push(start_node(number, &server.url()).await?);
    }

    println!("One load serves the fleet");
    database.rename("alice");
    crowd(&nodes, &database).await?;
    crowd(&nodes, &database).await?;

    println!("An invalidation on one node reaches the others");
    database.rename("bob");
    nodes[0].invalidate("42").await?;
    // It takes one trip from the server. This waits for exactly that.
    for node in &nodes {
        node.synchronize().await?;
    }
    crowd(&nodes, &database).await?;

    println!("The server dies, and each node loads for itself");
    server.kill();
    wait_for(&nodes, |node| !node.is_connected()).await;
    database.rename("carol");
    if let Err(error) = nodes[0].invalidate("42").await {
        println!("  node 1 will retry its invalidation: {error}");
    }
    crowd(&nodes, &database).await?;

    println!("The server comes back");
    server.restart();
    wait_for(&nodes, |node| {
        node.is_connected() && node.stats().pending_deletes == 0
    })
    .await;
    crowd(&nodes, &database).await
}
