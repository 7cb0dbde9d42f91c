use crate::Heard;
use rainbarrel::compat::moka::future::{Cache, FutureExt};
use rainbarrel::compat::moka::notification::RemovalCause::{Explicit, Replaced};
use rainbarrel::compat::moka::ops::compute::{CompResult, Op};
use std::collections::HashSet;
use std::future::pending;
use std::pin::pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, Waker};
use tokio::task::{JoinSet, yield_now};

fn poll_once<F: Future>(future: F) -> Poll<F::Output> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

/// Its listener yields once, and then panics if the value is 13.
fn slow_to_hear(heard: &Heard) -> Cache<u32, u32> {
    let heard = heard.clone();
    let listener = move |_, value, cause| {
        let heard = heard.clone();
        async move {
            yield_now().await;
            assert_ne!(value, 13);
            heard.push(value, cause);
        }
        .boxed()
    };
    Cache::builder().async_eviction_listener(listener).build()
}

#[tokio::test]
async fn a_call_awaits_the_listener_even_after_that_has_panicked() {
    let heard = Heard::default();
    let cache = slow_to_hear(&heard);
    cache.insert(0, 13).await;
    cache.insert(0, 1).await;
    cache.entry(0).and_upsert_with(|_| async { 2 }).await;
    assert_eq!(heard.take(), [(1, Replaced)]);
    assert_eq!(cache.remove(&0).await, Some(2));
    assert_eq!(heard.take(), [(2, Explicit)]);
}

#[tokio::test]
async fn later_calls_finish_what_a_cancelled_or_blocking_call_left() {
    let heard = Heard::default();
    let cache = slow_to_hear(&heard);
    cache.insert(0, 1).await;
    assert!(poll_once(cache.insert(0, 2)).is_pending());
    assert_eq!(heard.take(), []);
    assert_eq!(cache.get(&0).await, Some(2));
    assert_eq!(heard.take(), [(1, Replaced)]);

    for key in 1..1_000 {
        cache.insert(key, 0).await;
    }
    std::thread::scope(|scope| _ = scope.spawn(|| cache.invalidate_all()));
    cache.get(&0).await;
    assert_eq!(heard.take().len(), 64);
    cache.run_pending_tasks().await;
    assert_eq!(heard.take().len(), 1_000 - 64);
}

#[tokio::test]
async fn a_listener_that_calls_the_cache_does_not_nest_without_end() {
    let (this, heard) = (
        Arc::new(OnceLock::<Cache<u32, u32>>::new()),
        Heard::default(),
    );
    let (in_listener, log) = (Arc::clone(&this), heard.clone());
    let listener = move |key: Arc<u32>, value, cause| {
        let (cache, log) = (in_listener.get().unwrap().clone(), log.clone());
        async move {
            cache.invalidate(&*key).await;
            log.push(value, cause);
        }
        .boxed()
    };
    let cache = this.get_or_init(|| Cache::builder().async_eviction_listener(listener).build());
    for key in 0..1_000 {
        cache.insert(key, 0).await;
    }
    cache.invalidate_all();
    cache.get(&0).await;
    assert_eq!(heard.take().len(), 64);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_call_returns_while_another_awaits_its_listener() {
    let heard = Arc::new(Mutex::new(HashSet::new()));
    let log = Arc::clone(&heard);
    let listener = move |_, value: u32, _| {
        let log = Arc::clone(&log);
        async move {
            yield_now().await;
            log.lock().unwrap().insert(value);
        }
        .boxed()
    };
    let (cache, mut tasks) = (
        Cache::builder().async_eviction_listener(listener).build(),
        JoinSet::new(),
    );
    for key in 0..8_u32 {
        let (cache, heard) = (cache.clone(), Arc::clone(&heard));
        tasks.spawn(async move {
            for value in key * 2_000..(key + 1) * 2_000 {
                cache.get_with(key, async { value }).await;
                cache.invalidate(&key).await;
                assert!(heard.lock().unwrap().remove(&value));
            }
        });
    }
    tasks.join_all().await;
}

#[tokio::test]
async fn a_compute_can_decline_to_wait_for_another() {
    let cache = Cache::<u32, u32>::new(10);
    let put = async |value| {
        let decide = |_| async move { Ok::<_, ()>((yield_now().await, Op::Put(value)).1) };
        cache
            .entry(0)
            .and_try_compute_if_nobody_else(decide)
            .await
            .unwrap()
    };
    assert!(matches!(put(1).await, CompResult::Inserted(_)));
    let mut stuck = Box::pin(cache.entry(0).and_compute_with(|_| pending()));
    assert!(poll_once(&mut stuck).is_pending());
    assert!(matches!(put(2).await, CompResult::Unchanged(entry) if *entry.value() == 1));
    drop(stuck);
    assert!(matches!(put(3).await, CompResult::ReplacedWith(_)));
}

/// These must be `Send` for a server to spawn them.
#[tokio::test]
async fn every_call_can_be_spawned() {
    let cache = Cache::<String, u32>::new(10);
    let calls = async move {
        let key = || "key".to_owned();
        assert_eq!(cache.optionally_get_with(key(), async { None }).await, None);
        assert_eq!(
            cache
                .optionally_get_with_by_ref("key", async { None })
                .await,
            None
        );
        assert!(cache.try_get_with(key(), async { Err(()) }).await.is_err());
        assert!(
            cache
                .try_get_with_by_ref("key", async { Err(()) })
                .await
                .is_err()
        );
        assert_eq!(cache.get_with_by_ref("key", async { 1 }).await, 1);
        assert!(!cache.entry_by_ref("key").or_default().await.is_fresh());
        assert!(
            cache
                .entry_by_ref("key")
                .or_insert_with_if(async { 2 }, |_| true)
                .await
                .is_fresh()
        );
        let nop = |_| async { Ok::<_, ()>(Op::Nop) };
        cache
            .entry_by_ref("key")
            .and_try_compute_if_nobody_else(nop)
            .await
            .unwrap();
        for (key, _) in &cache {
            assert_eq!(cache.remove(&*key).await, Some(2));
        }
        cache.run_pending_tasks().await;
        cache.entry_count()
    };
    assert_eq!(tokio::spawn(calls).await.unwrap(), 0);
}
