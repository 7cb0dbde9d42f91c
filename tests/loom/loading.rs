//! Races between loaders, waiters and writers. Loom reports a waiter that is never woken.

use crate::fixture::Fixture;
use rainbarrel::model::check;
use std::task::{Context, Waker};
use std::time::Duration;

/// Returns the value that the caller got, and whether its own loader ran.
fn load(f: &Fixture, number: u32) -> (u32, bool) {
    let mut ran = false;
    let value = f.cache.get_with(0x10, || {
        ran = true;
        f.value(number)
    });
    (value.number(), ran)
}

#[test]
fn two_callers_share_one_load() {
    check(2, || {
        let f = Fixture::new(100);
        let winner = match f.race(|f| load(f, 1), |f| load(f, 2)) {
            ((1, true), (1, false)) => 1,
            ((2, false), (2, true)) => 2,
            results => panic!("{results:?}"),
        };
        f.finish(&[winner]);
    });
}

#[test]
fn a_waiter_takes_over_from_a_cancelled_loader() {
    check(3, || {
        let f = Fixture::new(100);
        let mut stuck = Box::pin(f.cache.get_with_async(0x10, std::future::pending()));
        let context = &mut Context::from_waker(Waker::noop());
        assert!(stuck.as_mut().poll(context).is_pending());
        let ((), loaded) = f.race(|_| drop(stuck), |f| load(f, 1));
        assert_eq!(loaded, (1, true));
        assert_eq!(f.finish(&[1]).len(), 1);
    });
}

#[test]
fn a_waiter_takes_over_from_a_failed_loader() {
    check(2, || {
        let f = Fixture::new(100);
        let fail = |f: &Fixture| f.cache.optionally_get_with(0x10, || None).is_none();
        assert_eq!(f.race(fail, |f| load(f, 1)).1, (1, true));
        assert_eq!(f.finish(&[1]).len(), 1);
    });
}

#[test]
fn a_load_does_not_overwrite_an_insert() {
    check(3, || {
        let f = Fixture::new(100);
        f.race(|f| load(f, 1), |f| f.insert(0x10, 2));
        let was_stored = f.cause(1).is_some();
        let left = f.finish(if was_stored { &[1, 2] } else { &[2] });
        assert_eq!(left, [(0x10, 2)].into());
    });
}

/// A writer changes the source and then invalidates. The old answer must not stay.
#[test]
fn a_load_does_not_outlive_an_invalidation() {
    use loom::sync::atomic::{AtomicU32, Ordering::SeqCst};
    check(3, || {
        let f = Fixture::new(100);
        let source = std::sync::Arc::new(AtomicU32::new(1));
        let writer = source.clone();
        f.race(
            |f| {
                _ = f
                    .cache
                    .get_with(0x10, || f.value(source.fetch_add(0, SeqCst)))
            },
            move |f| (writer.swap(2, SeqCst), f.remove(0x10)),
        );
        assert_ne!(f.get(0x10), Some(1));
    });
}

#[test]
fn one_of_two_callers_refreshes_a_stale_value() {
    check(2, || {
        let f = Fixture::with(|builder| builder.serve_stale(Duration::from_secs(60)));
        f.insert_for(0x10, 1, 1);
        f.advance(1);
        let ask = |f: &Fixture| f.cache.get_or_stale(&0x10).unwrap().refresh;
        let (here, there) = f.race(ask, ask);
        here.xor(there).unwrap().complete(f.value(2));
        assert_eq!(f.finish(&[1, 2]), [(0x10, 2)].into());
    });
}
