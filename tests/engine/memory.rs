//! What has left the cache and is not yet dropped weighs at most a quarter of the capacity, besides
//! what is in use, and no insert is refused for that.

use crate::support::*;
use rainbarrel::{Cache, EntryOptions, Op, OverCeiling, Quota};
use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::pin::pin;
use std::sync::Mutex;
use std::task::{Context, Waker};

const ROOM: u64 = 640;
const BOUND: u64 = ROOM + ROOM / 4;

#[track_caller]
fn assert_at_most(census: &Census, bound: u64) {
    assert!(census.peak() <= bound, "{} of {bound}", census.peak());
}

#[test]
fn sixty_four_threads_that_take_turns_keep_to_the_bound() {
    let (census, cache) = (Census::default(), Cache::new(ROOM));
    let (turn, all_done) = (Mutex::new(()), std::sync::Barrier::new(64));
    on_threads(64, |thread| {
        for round in 0..4 {
            let _turn = turn.lock().unwrap();
            for number in 0..100 + thread {
                let outcome = cache.insert((thread, round, number), census.token());
                assert!(outcome.is_stored());
            }
        }
        all_done.wait();
    });
    assert_at_most(&census, BOUND + 2);
}

#[test]
fn sixty_four_busy_threads_keep_to_the_bound() {
    let (census, cache) = (Census::default(), Cache::new(ROOM));
    on_threads(64, |thread| {
        let mut random = fastrand::Rng::with_seed(thread);
        for _ in 0..2_000 {
            assert!(
                cache
                    .insert(random.u16(..2_000), census.token())
                    .is_stored()
            );
            cache.get(&random.u16(..2_000));
        }
    });
    assert_at_most(&census, BOUND + 2 * 64);
}

#[test]
fn threads_that_have_ended_keep_to_the_bound() {
    let (census, cache) = (Census::default(), Cache::new(ROOM));
    for round in 0..8 {
        let all_have_written = std::sync::Barrier::new(32);
        let turn = Mutex::new(());
        on_threads(32, |thread| {
            let turn = turn.lock().unwrap();
            (0..50).for_each(|number| _ = cache.insert((round, thread, number), census.token()));
            drop(turn);
            all_have_written.wait();
        });
    }
    assert_at_most(&census, BOUND + 2);
}

#[test]
fn the_bound_is_by_weight() {
    let census = Census::default();
    let cache = Cache::builder()
        .max_capacity(1 << 20)
        .weigher(|_, value: &Vec<Token>| 1_024 * value.len() as u32)
        .build();
    let mut random = fastrand::Rng::with_seed(0);
    for key in 0..5_000 {
        let value = (0..1 << random.u8(..7)).map(|_| census.token()).collect();
        assert!(cache.insert(key, value).is_stored());
        assert!(census.alive() <= 1_280, "{} KiB", census.alive());
    }
}

#[test]
fn with_no_capacity_the_bound_follows_the_contents() {
    let (census, cache) = (Census::default(), Cache::builder().build());
    for _ in 0..3 {
        for key in 0..4_000 {
            cache.insert(key, census.token());
            assert!(census.alive() <= cache.entry_count() * 5 / 4);
        }
    }
    for key in 0..4_000 {
        cache.invalidate(&key);
        assert!(census.alive() <= cache.entry_count() * 5 / 4, "at {key}");
    }
}

thread_local! {
    /// Runs the next time that this thread compares a `Key` or clones a `Value`.
    static PAUSE: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
}

fn pause() {
    PAUSE.take().into_iter().for_each(|pause| pause());
}

/// The token stands for a heavy key.
#[derive(Clone)]
struct Key(
    u64,
    #[expect(dead_code, reason = "it is there to be dropped")] Token,
);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        if self.0 == COMPARED {
            pause();
        }
        self.0 == other.0
    }
}

impl Eq for Key {}

struct Value(Token);

impl Clone for Value {
    fn clone(&self) -> Self {
        pause();
        Self(self.0.clone())
    }
}

/// The one key whose comparison pauses.
const COMPARED: u64 = 1;

/// Fills a cache, and has another thread turn it over ten times while `stay` pauses.
fn assert_bounded_during(stay: impl FnOnce(&Cache<Key, Value>, &dyn Fn(u64) -> Key)) {
    let (keys, values, cache) = (Census::default(), Census::default(), Cache::new(ROOM));
    let key = |number| Key(number, keys.token());
    (0..ROOM).for_each(|number| _ = cache.insert(key(number), Value(values.token())));
    let shared = (cache.clone(), keys.clone(), values.clone());
    PAUSE.set(Some(Box::new(move || {
        let (cache, keys, values) = shared;
        on_threads(1, |_| {
            for number in (0..10 * ROOM).chain(0..ROOM) {
                let outcome = cache.insert(Key(number, keys.token()), Value(values.token()));
                assert!(outcome.is_stored());
            }
        });
    })));
    stay(&cache, &key);
    assert!(PAUSE.take().is_none(), "it never paused");
    for census in [keys, values] {
        assert_at_most(&census, BOUND + 4);
    }
}

#[test]
fn a_thread_in_compute_holds_back_only_its_entry() {
    assert_bounded_during(|cache, key| {
        cache.compute(key(0), |_| {
            pause();
            Op::Keep
        });
    });
}

#[test]
fn a_thread_in_retain_holds_back_only_its_entry() {
    assert_bounded_during(|cache, _| {
        cache.retain(|_, _| {
            pause();
            true
        })
    });
}

#[test]
fn a_thread_in_eq_holds_back_only_its_entry() {
    assert_bounded_during(|cache, key| _ = cache.contains_key(&key(COMPARED)));
    assert_bounded_during(|cache, key| _ = cache.invalidate(&key(COMPARED)));
}

#[test]
fn a_thread_in_clone_holds_back_only_its_entry() {
    assert_bounded_during(|cache, key| _ = cache.get(&key(0)));
    assert_bounded_during(|cache, key| _ = cache.remove(&key(0)));
    assert_bounded_during(|cache, _| _ = cache.iter().next());
}

#[test]
fn a_thread_that_feeds_get_many_holds_back_nothing() {
    assert_bounded_during(|cache, key| {
        let keys = [key(0), key(2)];
        let fed = keys.iter().cycle().take(100).enumerate();
        let view = cache.view();
        let fed = fed.inspect(|&(index, _)| (index == 70).then(pause).unwrap_or(()));
        view.get_many(fed.map(|(_, key)| key)).take(71).count();
    });
}

#[test]
fn a_view_holds_back_only_what_it_has_lent() {
    assert_bounded_during(|cache, key| {
        let view = cache.view();
        let lent = view.get(&key(0)).unwrap();
        pause();
        assert_eq!(std::sync::Arc::strong_count(&lent.0), 1);
    });
}

#[test]
fn an_iterator_that_is_kept_holds_back_nothing() {
    assert_bounded_during(|cache, _| {
        let work = PAUSE.take();
        let mut entries = cache.iter();
        assert!(entries.next().is_some());
        PAUSE.set(work);
        pause();
        assert!(entries.next().is_some());
    });
}

#[test]
fn a_view_drops_all_that_it_has_lent_when_it_is_refreshed() {
    let (census, cache) = (Census::default(), Cache::new(1_000));
    let mut view = cache.view();
    for count in [1, 7, 1_000] {
        (0..count).for_each(|key| _ = cache.insert(key, census.token()));
        assert_eq!(view.iter().count() as u64, count);
        on_threads(1, |_| (cache.invalidate_all(), cache.run_pending_tasks()));
        assert_eq!(
            (census.alive(), cache.stats().reclaim_backlog),
            (count, count)
        );
        view.refresh();
        assert_eq!((census.alive(), cache.stats().reclaim_backlog), (0, 0));
    }
}

#[test]
fn a_loaded_value_that_is_refused_is_dropped_when_the_call_returns() {
    let census = Census::default();
    let cache = Cache::builder()
        .max_capacity(1_000_000)
        .weigher(|_, _| 100)
        .authority(|_, _| ())
        .default_quota(Quota::new().ceiling(99, OverCeiling::Refuse))
        .build();
    for key in 0..200 {
        cache.get_with(key, || census.token());
        let too_heavy = EntryOptions::new().weight(u32::MAX).pinned(true);
        _ = cache.try_get_with_options(key, || Ok::<_, ()>((census.token(), too_heavy)));
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn the_key_of_a_load_that_fails_is_dropped_when_the_call_returns() {
    let (census, cache) = (Census::default(), Cache::<Key, ()>::new(1_000_000));
    for number in 0..200 {
        let key = || Key(number, census.token());
        assert!(cache.try_get_with(key(), || Err(())).is_err());
        assert_eq!(census.alive(), 0);
        // Another caller has compared this one.
        let overtaken = || _ = cache.invalidate(&key());
        cache.get_with(key(), overtaken);
        assert_eq!(census.alive(), 0);
    }
}

#[test]
fn past_the_bound_on_loads_a_caller_loads_alone_and_stores_nothing() {
    let cache = Cache::builder().max_loads_in_flight(2).build();
    let mut context = Context::from_waker(Waker::noop());
    {
        let mut loads =
            [0, 1].map(|key| Box::pin(cache.get_with_async(key, std::future::pending())));
        assert!((loads.iter_mut()).all(|load| load.as_mut().poll(&mut context).is_pending()));
        assert_eq!(cache.stats().loads_in_flight, 2);

        assert_eq!((cache.get_with(2, || 'a'), cache.get(&2)), ('a', None));
        let waiter = pin!(cache.get_with_async(1, async { 'b' }));
        assert!(waiter.poll(&mut context).is_pending(), "it did not wait");
    }
    assert_eq!(cache.stats().loads_in_flight, 0);
    assert_eq!((cache.get_with(2, || 'c'), cache.get(&2)), ('c', Some('c')));
}

/// The steps are atomic accesses, which only a checking build can count. Its tiny batches make it
/// look at the other threads 64 times as often.
#[cfg(rainbarrel_check)]
#[test]
fn threads_that_read_once_and_end_cost_inserts_nothing() {
    thread_local!(static STEPS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    const THREADS: u64 = 2_000;
    let cache = Cache::new(100_000);
    let steps_of_overwrites = || {
        (0..100).for_each(|number| _ = cache.insert(0, number));
        rainbarrel::steps::before_each(Some(|_| STEPS.set(STEPS.get() + 1)));
        (0..10_000).for_each(|number| _ = cache.insert(0, number));
        rainbarrel::steps::before_each(None);
        STEPS.take()
    };
    let before = steps_of_overwrites();
    let all_have_read = std::sync::Barrier::new(THREADS as usize);
    on_threads(THREADS, |_| {
        cache.get(&0);
        all_have_read.wait();
    });
    cache.run_pending_tasks();
    let after = steps_of_overwrites();
    assert!(after < 3 * before, "{after} steps, and {before} before");
}
