//! Local hits, against redis-rs's client-side cache and the plain cache.

use crate::pairs::{compare, rate};
use crate::{HOUR, Server, VALUE, Verbatim, builder, keys};
use rainbarrel::Cache;
use rainbarrel::fleet::Codec;
use redis::caching::CacheConfig;
use redis::{AsyncConnectionConfig, Client, Value};
use std::hint::black_box;
use std::num::NonZeroUsize;
use std::sync::Barrier;
use std::thread;
use tokio::runtime::Runtime;

const KEYS: usize = 1000;

pub(crate) fn run() {
    println!(
        "| Local hits, million a second | Against | Threads | Ours | Theirs | Ratio | Target |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|");
    rows("`[u8; 100]`", VALUE);
    rows("`Vec<u8>`", VALUE.to_vec());
}

/// The summed rates of threads that each run a `turn`, in an order of the keys of their own.
fn on_threads(
    runtime: &Runtime,
    threads: usize,
    turn: impl AsyncFn(&[usize]) -> f64 + Sync,
) -> f64 {
    let start = Barrier::new(threads);
    let work = || {
        let mut order: Vec<_> = (0..KEYS).collect();
        fastrand::shuffle(&mut order);
        start.wait();
        runtime.block_on(turn(&order))
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap())
            .sum()
    })
}

fn rows<V>(label: &str, value: V)
where
    V: Clone + Send + Sync + 'static,
    Verbatim: Codec<V>,
{
    let (server, runtime, keys) = (Server::start(""), Runtime::new().unwrap(), keys(KEYS));
    let plain: Cache<String, V> = Cache::builder()
        .max_capacity(10_000)
        .time_to_live(HOUR)
        .build();
    let gets: Vec<_> = keys.iter().map(redis::Cmd::get).collect();
    let (near, theirs) = runtime.block_on(async {
        let near = builder(&server).codec(Verbatim).connect().await.unwrap();
        let room = CacheConfig::new().set_size(NonZeroUsize::new(100_000).unwrap());
        let config = AsyncConnectionConfig::new().set_cache_config(room);
        let client = Client::open(server.url() + "?protocol=resp3").unwrap();
        let mut theirs = client
            .get_multiplexed_async_connection_with_config(&config)
            .await
            .unwrap();
        for (key, get) in keys.iter().zip(&gets) {
            plain.insert(key.clone(), value.clone());
            near.insert(key, value.clone()).await.unwrap();
            near.get(key).await.unwrap();
            theirs.send_packed_command(get).await.unwrap();
        }
        (near, theirs)
    });
    let misses = || {
        (
            near.stats().local.misses,
            theirs.get_cache_statistics().unwrap().miss,
        )
    };
    let misses_before = misses();

    let near_turn = async |order: &[usize]| {
        rate(async || {
            for &index in order {
                black_box(near.get(&keys[index]).await.unwrap().unwrap());
            }
            order.len()
        })
        .await
    };
    let plain_turn = async |order: &[usize]| {
        rate(async || {
            for &index in order {
                black_box(plain.get(keys[index].as_str()).unwrap());
            }
            order.len()
        })
        .await
    };
    let their_turn = async |order: &[usize]| {
        let mut connection = theirs.clone();
        rate(async || {
            for &index in order {
                let reply = connection.send_packed_command(&gets[index]).await;
                assert!(matches!(black_box(reply), Ok(Value::BulkString(_))));
            }
            order.len()
        })
        .await
    };
    for (threads, target) in [(1, 8), (2, 15)] {
        let ours = || on_threads(&runtime, threads, near_turn);
        let cells = compare(1e6, ours, || on_threads(&runtime, threads, their_turn));
        println!("| {label} | redis-rs's cache | {threads} | {cells} | {target} |");
        let cells = compare(1e6, ours, || on_threads(&runtime, threads, plain_turn));
        println!("| {label} | `Cache` with a TTL | {threads} | {cells} | 0.8 |");
    }
    assert_eq!(misses(), misses_before, "every read was to be a hit");
}
