use crate::meter::Meter;
use rainbarrel::{Cache, CoarseClock, Upkeep};
use std::time::{Duration, Instant};
use std::{fs, thread};

const HOUR: Duration = Duration::from_secs(3600);

/// The `status` of each thread whose name starts with `rainbarrel`.
fn our_threads() -> Vec<String> {
    let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
    tasks
        .filter_map(|task| fs::read_to_string(task.path().join("status")).ok())
        .filter(|status| status.starts_with("Name:\trainbarrel"))
        .collect()
}

fn await_threads(count: usize) {
    let started = Instant::now();
    while our_threads().len() != count {
        assert!(
            started.elapsed().as_secs() < 120,
            "expected {count} threads"
        );
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn caches_start_no_threads() {
    let _turn = Meter::take_turn();
    // A thread that is given no name inherits this one.
    let user = thread::Builder::new().name("rainbarrel-user".into());
    let use_caches = || {
        let build = |_| {
            let cache = Cache::builder()
                .max_capacity(1)
                .time_to_live(HOUR)
                .eviction_listener(|_, _, _| ())
                .build();
            (0..2).for_each(|key| cache.get_with(key, || ()));
            cache.run_pending_tasks();
            cache
        };
        let _caches: Vec<_> = (0..1_000).map(build).collect();
        our_threads().len()
    };
    assert_eq!(user.spawn(use_caches).unwrap().join().unwrap(), 1);
    await_threads(0);
}

#[test]
fn the_threads_that_were_asked_for_end_with_their_caches() {
    let _turn = Meter::take_turn();
    let upkeep = Upkeep::spawn_thread().unwrap();
    let clock = CoarseClock::start(Duration::from_millis(1)).unwrap();
    let build = |_| {
        Cache::<u8, u8>::builder()
            .upkeep(&upkeep)
            .clock(clock.clone())
            .build()
    };
    let caches: Vec<_> = (0..100).map(build).collect();
    drop((upkeep, clock));
    await_threads(2);
    drop(caches);
    await_threads(0);
}

#[test]
fn upkeep_sleeps_until_the_next_deadline() {
    let _turn = Meter::take_turn();
    let cache = Cache::builder()
        .upkeep(&Upkeep::spawn_thread().unwrap())
        .build();
    cache.insert_with_ttl(0, (), HOUR);
    await_threads(1);
    let switches = || {
        let status = our_threads().remove(0);
        status[status.find("voluntary_ctxt_switches").unwrap()..].to_owned()
    };
    let stays_asleep = |_| {
        let before = switches();
        thread::sleep(Duration::from_millis(600));
        switches() == before
    };
    assert!((0..50).any(stays_asleep));
    drop(cache);
    await_threads(0);
}
