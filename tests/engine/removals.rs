//! Removals as an async stream.

use crate::support::*;
use crate::tasks::*;
use rainbarrel::{Cache, RemovalCause, Removals, removal_stream};

fn streaming<V: Clone + Send + Sync + 'static>(
    capacity: usize,
) -> (Cache<u64, V>, Removals<u64, V>) {
    let (listener, removals) = removal_stream(capacity);
    (
        Cache::builder().eviction_listener(listener).build(),
        removals,
    )
}

fn come_and_go(cache: &Cache<u64, u8>, keys: std::ops::Range<u64>) {
    for key in keys {
        cache.insert(key, 0);
        cache.invalidate(&key);
    }
}

#[test]
fn the_receiver_is_woken_by_a_removal_and_by_the_end_of_the_cache() {
    let (cache, mut removals) = streaming(10);
    let mut receiver = Task::start(removals.recv());
    cache.insert(1, "old");
    cache.insert(1, "new");
    let removal = receiver.resume().unwrap().unwrap();
    assert_eq!(
        (removal.key, removal.value, removal.cause),
        (1, "old", RemovalCause::Replaced)
    );
    drop(receiver);
    let mut receiver = Task::start(removals.recv());
    drop(cache);
    assert_eq!(receiver.resume(), Some(None));
}

#[test]
fn a_full_stream_leaves_out_the_newest_and_counts_them() {
    let (cache, mut removals) = streaming(3);
    come_and_go(&cache, 0..5);
    assert_eq!(removals.try_recv().unwrap().key, 0);
    come_and_go(&cache, 5..7);
    let keys: Vec<_> = std::iter::from_fn(|| Some(removals.try_recv()?.key)).collect();
    assert_eq!((keys, removals.missed()), (vec![1, 2, 5], 3));
}

#[test]
fn nothing_is_kept_for_a_receiver_that_has_gone() {
    let (census, (cache, removals)) = (Census::default(), streaming(100));
    (0..5).for_each(|_| _ = cache.insert(0, census.token()));
    drop(removals);
    (0..5).for_each(|_| _ = cache.insert(0, census.token()));
    cache.run_pending_tasks();
    assert_eq!(census.alive(), 1);
}

#[tokio::test]
async fn every_removal_of_many_threads_is_received_in_order_or_counted() {
    const EACH: u64 = 5_000;
    let (cache, mut removals) = streaming(64);
    std::thread::spawn(move || on_threads(3, |n| come_and_go(&cache, n * EACH..(n + 1) * EACH)));
    let (mut received, mut last) = (0, [None; 3]);
    while let Some(removal) = tokio::time::timeout(PATIENCE, removals.recv())
        .await
        .unwrap()
    {
        assert!(last[(removal.key / EACH) as usize].replace(removal.key) < Some(removal.key));
        received += 1;
    }
    assert!(received >= 64);
    assert_eq!(received + removals.missed(), 3 * EACH);
}
