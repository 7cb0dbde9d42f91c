//! Callbacks that use the cache every time they run.

use crate::support::*;
use rainbarrel::{Cache, ManualClock, Op, Outcome, RemovalCause, WeakCache};
use std::sync::{Arc, OnceLock};

const CHAIN: u64 = 10_000;

/// Lets a callback reach the cache that it is given to.
struct This<K, V, S = rainbarrel::DefaultHashBuilder, A = rainbarrel::NoAuthority>(
    Arc<OnceLock<WeakCache<K, V, S, A>>>,
);

impl<K, V, S, A> This<K, V, S, A> {
    fn build(build: impl FnOnce(Self) -> Cache<K, V, S, A>) -> Cache<K, V, S, A> {
        let cell = Arc::new(OnceLock::new());
        let cache = build(Self(Arc::clone(&cell)));
        cell.get_or_init(|| cache.downgrade());
        cache
    }

    fn cache(&self) -> Cache<K, V, S, A> {
        self.0.get().unwrap().upgrade().unwrap()
    }
}

/// Where the stack stands at each call of `mark`.
impl Log<usize> {
    fn mark(&self) {
        let local = 0u8;
        self.push(std::ptr::from_ref(std::hint::black_box(&local)).addr());
    }

    #[track_caller]
    fn assert_flat(&self, marks: u64) {
        let addresses = sorted(self.take());
        assert_eq!(addresses.len() as u64, marks);
        assert!(addresses[addresses.len() - 1] - addresses[0] < 64 << 10);
    }
}

#[test]
fn a_chain_of_listeners_does_not_deepen_the_stack() {
    let stack = Log::new();
    let marks = stack.clone();
    let cache = This::<u64, ()>::build(|this| {
        let remove_next = move |key: &u64, _: &(), _| {
            marks.mark();
            this.cache().invalidate(&(key + 1));
        };
        Cache::builder().eviction_listener(remove_next).build()
    });
    (0..CHAIN).for_each(|key| _ = cache.insert(key, ()));
    cache.invalidate(&0);
    stack.assert_flat(CHAIN);
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn a_listener_that_evicts_by_inserting_finds_the_counts_settled() {
    let (stack, counts) = (Log::new(), Log::new());
    let (marks, seen) = (stack.clone(), counts.clone());
    let cache = This::<u64, ()>::build(|this| {
        let insert_next = move |&key: &u64, _: &(), _| {
            marks.mark();
            seen.push((this.cache().entry_count(), this.cache().contains_key(&key)));
            (key + 1 < CHAIN).then(|| this.cache().insert(key + 2, ()));
        };
        Cache::builder()
            .max_capacity(1)
            .eviction_listener(insert_next)
            .build()
    });
    cache.insert(0, ());
    cache.insert(1, ());
    stack.assert_flat(CHAIN);
    assert!(counts.take().into_iter().all(|seen| seen == (1, false)));
    assert!(cache.stats().reclaim_backlog < 500);
}

#[test]
fn a_chain_of_alarm_callbacks_does_not_deepen_the_stack() {
    let (stack, calls) = (Log::new(), Counter::default());
    let marks = stack.clone();
    let cache = This::<u8, ()>::build(|this| {
        let cross_back = move |alarm: &rainbarrel::Alarm| {
            marks.mark();
            match alarm.raised {
                true => _ = this.cache().invalidate(&0),
                false if calls.bump() < CHAIN / 2 => _ = this.cache().insert(0, ()),
                false => {}
            }
        };
        Cache::builder()
            .fullness_alarm(0, 0)
            .on_alarm(cross_back)
            .build()
    });
    cache.insert(0, ());
    stack.assert_flat(CHAIN);
}

#[test]
fn a_chain_of_destructors_does_not_deepen_the_stack() {
    struct Link(u64, WeakCache<u64, Link>, Log<usize>);

    impl Drop for Link {
        fn drop(&mut self) {
            self.2.mark();
            if let Some(cache) = self.1.upgrade() {
                cache.invalidate(&(self.0 + 1));
                cache.run_pending_tasks();
            }
        }
    }

    let (cache, stack) = (Cache::builder().build(), Log::new());
    (0..CHAIN).for_each(|key| _ = cache.insert(key, Link(key, cache.downgrade(), stack.clone())));
    cache.invalidate(&0);
    for _ in 0..CHAIN {
        cache.run_pending_tasks();
    }
    stack.assert_flat(CHAIN);
}

#[test]
fn panicking_destructors_spare_no_other_value_its_drop() {
    struct Bomb(#[expect(dead_code)] Mortal);

    impl Drop for Bomb {
        fn drop(&mut self) {
            std::panic::resume_unwind(Box::new(()));
        }
    }

    let (cache, drops) = (Cache::new(100), Counter::default());
    (0..1_000).for_each(|key| _ = cache.insert(key, Bomb(Mortal::new(&drops))));
    cache.run_pending_tasks();
    assert_eq!(drops.get(), 900);
    drop(cache);
    assert_eq!(drops.get(), 1_000);
}

#[test]
fn a_compute_closure_may_write_other_keys_every_time() {
    without_hanging(|| {
        // With one hash, each key is the other's neighbour.
        let cache = Cache::builder().build_with_hasher(Constant::default());
        let outcome = cache.compute(1u64, |_| {
            cache.insert(2, "other");
            Op::Put("computed")
        });
        assert_eq!((outcome, cache.entry_count()), (Outcome::Stored, 2));
    });
}

#[test]
fn an_authority_function_may_write_other_keys_every_time() {
    without_hanging(|| {
        let cache = This::<u64, (), Identity, ()>::build(|this| {
            let note = move |&key: &u64, _: &()| _ = (key != 0).then(|| this.cache().insert(0, ()));
            Cache::builder()
                .authority(note)
                .build_with_hasher(Identity::default())
        });
        (1..=100).for_each(|key| _ = cache.insert(key, ()));
        assert_eq!(cache.usage(&()).entries, 101);
    });
}

#[test]
fn a_listener_may_reload_the_key_whose_load_made_it_expire() {
    without_hanging(|| {
        let (clock, reloaded) = (ManualClock::new(), Log::new());
        let log = reloaded.clone();
        let cache = This::<u8, &str>::build(|this| {
            let reload = move |&key: &u8, _: &&str, cause| {
                assert_eq!(cause, RemovalCause::Expired);
                log.push(this.cache().get_with(key, || "reloaded"));
            };
            Cache::builder()
                .clock(clock.clone())
                .eviction_listener(reload)
                .build()
        });
        cache.insert_with_ttl(0, "old", secs(1));
        clock.advance(secs(1));
        cache.get_with(0, || "loaded");
        assert_eq!(
            (reloaded.take(), cache.entry_count()),
            (vec!["reloaded"], 1)
        );
    });
}

#[test]
fn a_weigher_that_asks_for_the_key_being_loaded_does_not_hang() {
    without_hanging(|| {
        let cache = This::<u8, u32>::build(|this| {
            let weigh = move |&key: &u8, &value: &u32| match value {
                1 => this.cache().get_with(key, || 2),
                _ => 1,
            };
            Cache::builder().weigher(weigh).build()
        });
        _ = std::panic::catch_unwind(|| cache.get_with(0, || 1));
        cache.get_with(0, || 3);
        assert_eq!(cache.entry_count(), 1);
    });
}
