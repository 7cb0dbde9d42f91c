//! The calls that are stopped, and the work that is done meanwhile.

use crate::subject::{FOREVER, Subject};
use rainbarrel::{Outcome, OverCeiling, Quota};

/// The keys that both threads use.
const KEYS: u32 = 8;
const CAPACITY: u64 = KEYS as u64;
const CEILING: u64 = 4;
const LONG: u64 = 1000;

pub(crate) struct Call {
    pub(crate) name: &'static str,
    pub(crate) prepare: fn() -> Subject,
    pub(crate) run: fn(&Subject),
}

fn filled(subject: Subject, keys: impl IntoIterator<Item = u32>, seconds: u64) -> Subject {
    for key in keys {
        subject.insert(key, seconds);
    }
    subject
}

fn half_full() -> Subject {
    filled(Subject::plain(CAPACITY), 0..4, LONG)
}

fn self_evicting(floor: u64) -> Subject {
    let quota = Quota::new().ceiling(CEILING, OverCeiling::EvictOwn);
    Subject::with_quota(CAPACITY, CEILING, quota.floor(floor))
}

macro_rules! calls {
    ($($name:ident: $prepare:expr, $run:expr;)*) => {
        $(pub(crate) static $name: Call = Call {
            name: stringify!($name),
            prepare: || $prepare,
            run: $run,
        };)*
        pub(crate) static ALL: &[&Call] = &[$(&$name),*];
    };
}

calls! {
    LOOKUP: half_full(), |cache| _ = cache.get(1);
    INSERT: half_full(), |cache| _ = cache.insert(5, 10);
    REPLACE: half_full(), |cache| _ = cache.insert(1, 10);
    REMOVE: half_full(), |cache| _ = cache.remove(1);
    PIN: half_full(), |cache| _ = cache.set_pinned(1, true);
    EVICT: filled(Subject::plain(CAPACITY), 1..=KEYS + 2, LONG), |cache| _ = cache.insert(0, LONG);
    REPLACE_PLAINLY: filled(Subject::unweighed(CAPACITY), 0..4, FOREVER),
        |cache| _ = cache.insert(1, FOREVER);
    // Large enough for batches from probation: one of two inserts finds a victim left over.
    TRADE: filled(Subject::unweighed(512), 100..700, FOREVER),
        |cache| (0..2).for_each(|key| _ = cache.insert(key, FOREVER));
    SHRINK: filled(Subject::plain(CAPACITY), 0..KEYS, LONG), |cache| cache.set_capacity(CAPACITY - 2);
    // From one bucket for each segment, through the first split of the expiry index.
    GROW: Subject::plain(CAPACITY), |cache| (0..KEYS).for_each(|key| _ = cache.insert(key, LONG));
    REAP: {
        let cache = filled(filled(Subject::plain(CAPACITY), 0..4, 1), 4..6, LONG);
        cache.advance(1);
        cache
    }, Subject::run_pending_tasks;
    EVICT_OWN: filled(self_evicting(0), 0..4, LONG), |cache| _ = cache.insert(5, LONG);
    EVICT_ABOVE_FLOOR: filled(self_evicting(1), [0, 1, 2, 3, 100, 200, 300, 400], LONG),
        |cache| _ = cache.insert(500, LONG);
    CLOSE_ACCOUNT: filled(self_evicting(0), [1], LONG), |cache| _ = cache.remove(1);
    TRADE_OWN: filled(self_evicting(0), (0..4).chain(6..8), FOREVER), |cache| _ = cache.insert(5, FOREVER);
    // Enough to refill and to flush the buffers of the account's queue.
    TRADE_BATCH: filled(self_evicting(0), 10..20, FOREVER),
        |cache| (0..3).for_each(|key| _ = cache.insert(key, FOREVER));
    TRADE_FOR_ROOM: filled(Subject::with_quota(CAPACITY, CAPACITY, Quota::new()), 10..30, FOREVER),
        |cache| _ = cache.insert(5, FOREVER);
    SHRINK_TABLE: {
        let cache = filled(Subject::plain(64), 0..24, LONG);
        (2..24).for_each(|key| _ = cache.remove(key));
        cache
    }, Subject::run_pending_tasks;
    LOAD: half_full(), |cache| _ = cache.load(5, LONG);
    FREE: filled(half_full(), 0..3, LONG), Subject::run_pending_tasks;
}

type Workload = (&'static str, fn(&Subject));

/// The first leaves the stopped call much to go on with, and the second nothing.
pub(crate) const WORKLOADS: [Workload; 2] = [("rewriting", rewrite), ("churning", churn)];

fn write_and_read(cache: &Subject, key: u32, seconds: u64) -> usize {
    let number = cache.insert(key, seconds);
    assert_eq!(cache.get(key), Some(number), "key {key} was not stored");
    cache.assert_that_memory_follows_the_limit();
    number
}

fn rewrite(cache: &Subject) {
    for key in 0..6 {
        write_and_read(cache, key, LONG);
    }
}

/// Every kind of write to each key, then eviction, growth, reaping and freeing.
fn churn(cache: &Subject) {
    for key in 0..KEYS {
        let number = write_and_read(cache, key, LONG);
        assert_eq!(cache.set_pinned(key, true), Outcome::Amended);
        assert_eq!(cache.remove(key), Some(number));
        assert_eq!(cache.get(key), None);
        let loaded = cache.load(key, LONG);
        assert_eq!(cache.get(key), Some(loaded));
    }
    for key in (0..3 * KEYS).rev() {
        write_and_read(cache, key, 1);
        // The stopped call may have linked one entry that it has not yet paid for.
        assert!(cache.len() <= cache.capacity + 1);
    }
    cache.advance(1);
    cache.run_pending_tasks();
    assert!((0..3 * KEYS).all(|key| !cache.is_linked(key)));
}
