//! One thread or task that serves idle caches.

use crate::support::*;
use rainbarrel::{Cache, ManualClock, RemovalCause, Upkeep};
use std::cell::Cell;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

const SOON: Duration = Duration::from_millis(20);

#[test]
fn one_thread_tells_the_listeners_of_many_idle_caches() {
    let (upkeep, (sender, left)) = (Upkeep::spawn_thread().unwrap(), mpsc::channel());
    let build = |_| {
        let sender = sender.clone();
        let hear =
            move |_: &u8, _: &(), cause| sender.send((cause, thread::current().id())).unwrap();
        let cache = Cache::builder()
            .upkeep(&upkeep)
            .eviction_listener(hear)
            .build();
        cache.insert_with_ttl(0, (), secs(3600));
        cache
    };
    let caches: Vec<_> = (0..50).map(build).collect();
    drop(upkeep);
    // The second round finds the thread asleep until the distant deadline.
    for _ in 0..2 {
        caches
            .iter()
            .for_each(|cache| _ = cache.insert_with_ttl(1, (), SOON));
        let heard: Vec<_> = caches
            .iter()
            .map(|_| left.recv_timeout(PATIENCE).unwrap())
            .collect();
        assert_eq!(heard, [(RemovalCause::Expired, heard[0].1); 50]);
        assert_ne!(heard[0].1, thread::current().id());
    }
}

#[test]
fn removed_values_are_freed_also_after_a_view_was_in_the_way() {
    let drops = Counter::default();
    let cache = Cache::builder()
        .upkeep(&Upkeep::spawn_thread().unwrap())
        .build();
    for round in 1..=2 {
        cache.insert(0, Mortal::new(&drops));
        let view = (round == 2).then(|| cache.view());
        cache.invalidate(&0);
        thread::sleep(5 * SOON);
        drop(view);
        wait_until("the value is dropped", || drops.get() == round);
    }
}

#[test]
fn an_overwrite_alone_brings_a_pass() {
    let drops = Counter::default();
    let cache = Cache::builder()
        .upkeep(&Upkeep::spawn_thread().unwrap())
        .build();
    cache.insert(0, Mortal::new(&drops));
    for round in 1..=2 {
        thread::sleep(5 * SOON);
        cache.insert(0, Mortal::new(&drops));
        wait_until("the old value is dropped", || drops.get() == round);
    }
}

#[test]
fn it_follows_a_clock_of_the_users_and_survives_a_panicking_listener() {
    let clock = ManualClock::new();
    let cache = Cache::builder()
        .upkeep(&Upkeep::spawn_thread().unwrap())
        .clock(clock.clone())
        .eviction_listener(|_, _, _| panic!("the listener fails"))
        .build();
    for _ in 0..2 {
        cache.insert_with_ttl(0, (), secs(3600));
        thread::sleep(5 * SOON);
        clock.advance(secs(3600));
        wait_until("the entry is reaped", || cache.entry_count() == 0);
    }
}

#[test]
fn it_ends_the_refusal_alarm_of_an_idle_cache() {
    let (sender, alarms) = mpsc::channel();
    let cache = Cache::builder()
        .max_capacity(0)
        .upkeep(&Upkeep::spawn_thread().unwrap())
        .refusal_alarm_quiet_time(5 * SOON)
        .on_alarm(move |alarm| sender.send(alarm.raised).unwrap())
        .build();
    cache.insert(0, ());
    assert_eq!(
        sorted((0..2).map(|_| alarms.recv_timeout(PATIENCE).unwrap())),
        [false, true]
    );
}

#[test]
fn the_thread_ends_with_the_last_cache() {
    thread_local! {
        static WITNESS: Cell<Option<Mortal>> = const { Cell::new(None) };
    }
    let (ended, heard) = (Counter::default(), Counter::default());
    let (witnessed, hearing) = (ended.clone(), heard.clone());
    let cache = Cache::builder()
        .upkeep(&Upkeep::spawn_thread().unwrap())
        .eviction_listener(move |_, _, _| {
            WITNESS.set(Some(Mortal::new(&witnessed)));
            hearing.bump();
        })
        .build();
    cache.insert_with_ttl(0, (), secs(3600));
    cache.insert_with_ttl(1, (), SOON);
    wait_until("the listener has run", || heard.get() == 1);
    assert_eq!(ended.get(), 0);
    drop(cache);
    wait_until("the thread has ended", || ended.get() == 1);
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn one_task_serves_many_caches_and_ends_with_them() {
    let tasks = || {
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks()
    };
    let (upkeep, (sender, mut left)) =
        (Upkeep::spawn_task(), tokio::sync::mpsc::unbounded_channel());
    let build = |key| {
        let sender = sender.clone();
        let hear = move |key: &u8, _: &(), _| sender.send(*key).unwrap();
        let cache = Cache::builder()
            .upkeep(&upkeep)
            .eviction_listener(hear)
            .build();
        cache.insert_with_ttl(key, (), SOON);
        cache
    };
    let caches = [0, 1, 2].map(build);
    let run = async {
        assert_eq!(
            sorted([left.recv().await, left.recv().await, left.recv().await]),
            [0, 1, 2].map(Some)
        );
        assert_eq!(tasks(), 1);
        drop((caches, upkeep));
        while tasks() > 0 {
            tokio::time::sleep(SOON).await;
        }
    };
    tokio::time::timeout(PATIENCE, run).await.unwrap();
}
