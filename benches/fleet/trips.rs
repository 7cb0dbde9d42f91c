//! What takes a trip to the server: reads, and an invalidation.

use crate::pairs::{compare, quantile, rate};
use crate::{Server, VALUE, Verbatim, builder, keys, one_thread};
use futures_util::future::try_join_all;
use rainbarrel::fleet::NearCache;
use redis::{AsyncConnectionConfig, Client};
use std::cell::RefCell;
use std::hint::black_box;
use std::io;
use std::time::Instant;
use tokio::sync::mpsc;

const BATCH: usize = 32;

pub(crate) fn reads() {
    let (server, runtime, keys) = (Server::start(""), one_thread(), keys(2000 * BATCH));
    // The keys come round again only when the local tier has long evicted them.
    let connect = builder(&server).max_capacity(100).codec(Verbatim).connect();
    let near: NearCache<Vec<u8>> = runtime.block_on(connect).unwrap();
    for batch in keys.chunks(500) {
        let inserts = batch.iter().map(|key| near.insert(key, VALUE.to_vec()));
        runtime.block_on(try_join_all(inserts)).unwrap();
    }
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    let client = Client::open(server.url()).unwrap();
    let mut plain = runtime
        .block_on(client.get_multiplexed_async_connection_with_config(&config))
        .unwrap();

    let batches = RefCell::new(keys.chunks(BATCH).cycle());
    let next_batch = || batches.borrow_mut().next().unwrap();
    let mut plain_gets = || {
        runtime.block_on(rate(async || {
            for key in next_batch() {
                black_box(
                    redis::Cmd::get(key)
                        .query_async::<Vec<u8>>(&mut plain)
                        .await
                        .unwrap(),
                );
            }
            BATCH
        }))
    };
    let gets = || {
        runtime.block_on(rate(async || {
            for key in next_batch() {
                black_box(near.get(key).await.unwrap().unwrap());
            }
            BATCH
        }))
    };
    let loading_gets = || {
        runtime.block_on(rate(async || {
            for key in next_batch() {
                let no_loader = async { Err(io::Error::other("the server has every key")) };
                black_box(near.try_get_with(key, no_loader).await.unwrap());
            }
            BATCH
        }))
    };
    let batched = || {
        runtime.block_on(rate(async || {
            near.get_many(next_batch())
                .await
                .unwrap()
                .iter()
                .flatten()
                .count()
        }))
    };
    println!(
        "| Reads that the server answers, thousand a second | Against | Ours | Theirs | Ratio | Target |"
    );
    println!("|---|---|--:|--:|--:|--:|");
    println!(
        "| `get` | a plain `GET` | {} | 0.8 |",
        compare(1e3, gets, &mut plain_gets)
    );
    println!(
        "| `try_get_with` | a plain `GET` | {} | 0.8 |",
        compare(1e3, loading_gets, &mut plain_gets)
    );
    println!(
        "| `get_many` of {BATCH} | our `get` | {} | 8 |",
        compare(1e3, batched, gets)
    );
    let stats = near.stats().local;
    let hits = 100.0 * stats.hits as f64 / (stats.hits + stats.misses) as f64;
    println!("\nThe local tier answered {hits:.2}% of those.");
}

pub(crate) fn invalidation() {
    const SAMPLES: usize = 5000;
    let (server, writer_runtime) = (Server::start(""), one_thread());
    // The other node has a thread of its own, as it would have a process.
    let reader_runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap();
    let (removed, mut removals) = mpsc::unbounded_channel();
    let listening = builder(&server)
        .local(|tier| tier.eviction_listener(move |_, _, _| _ = removed.send(Instant::now())));
    let reader: NearCache<u64> = reader_runtime.block_on(listening.connect()).unwrap();
    let (mut returned, mut arrived) = (Vec::new(), Vec::new());
    writer_runtime.block_on(async {
        let writer: NearCache<u64> = builder(&server).connect().await.unwrap();
        for key in keys(SAMPLES) {
            writer.insert(&key, 1).await.unwrap();
            reader.get(&key).await.unwrap();
            let began = Instant::now();
            writer.invalidate(&key).await.unwrap();
            returned.push(began.elapsed().as_secs_f64());
            arrived.push((removals.recv().await.unwrap() - began).as_secs_f64());
        }
    });
    println!(
        "| Microseconds from calling `invalidate`, {SAMPLES} times | Median | 99th percentile | Longest |"
    );
    println!("|---|--:|--:|--:|");
    for (label, mut seconds) in [
        ("The call returns", returned),
        ("Another node has dropped the entry", arrived),
    ] {
        let [median, high, longest] =
            [0.5, 0.99, 1.0].map(|share| quantile(&mut seconds, share) * 1e6);
        println!("| {label} | {median:.0} | {high:.0} | {longest:.0} |");
    }
}
