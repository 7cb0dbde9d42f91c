//! The near cache against redis-rs and the plain cache, as Markdown for BENCHMARKS.md.
//!
//! `cargo bench --features fleet --bench fleet [-- hits reads invalidation nodes]` starts its own
//! `valkey-server`, or the program that `FLEET_SERVER` names.

mod hits;
mod pairs;
mod scale;
#[path = "../../examples/fleet/server.rs"]
mod server;
mod trips;

use rainbarrel::fleet::{Codec, CodecError, NearCache, NearCacheBuilder};
use server::Server;
use std::time::Duration;
use tokio::runtime::{Builder, Runtime};

const HOUR: Duration = Duration::from_secs(3600);
const VALUE: [u8; 100] = [b'v'; 100];

/// Passes bytes as they are, as redis-rs does.
struct Verbatim;

impl<V: AsRef<[u8]> + for<'a> TryFrom<&'a [u8]>> Codec<V> for Verbatim {
    fn encode(&self, value: &V, output: &mut Vec<u8>) -> Result<(), CodecError> {
        output.extend_from_slice(value.as_ref());
        Ok(())
    }

    fn decode(&self, bytes: &[u8]) -> Result<V, CodecError> {
        bytes.try_into().map_err(|_| "the wrong length".into())
    }
}

fn builder<V>(server: &Server) -> NearCacheBuilder<V> {
    NearCache::builder(server.url()).time_to_live(HOUR)
}

fn keys(count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("user:{number:07}"))
        .collect()
}

fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn ask<T: redis::FromRedisValue>(server: &Server, command: &[&str]) -> T {
    let mut connection = redis::Client::open(server.url())
        .unwrap()
        .get_connection()
        .unwrap();
    redis::cmd(command[0])
        .arg(&command[1..])
        .query(&mut connection)
        .unwrap()
}

fn main() {
    let chosen: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    let parts: [(&str, fn()); 4] = [
        ("hits", hits::run),
        ("reads", trips::reads),
        ("invalidation", trips::invalidation),
        ("nodes", scale::run),
    ];
    for (name, run) in parts {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            run();
            println!();
        }
    }
}
