//! Records what real threads see of a few keys, in a table that starts empty and keeps growing
//! and evicting, and checks each key's history. An eviction counts as a call of its own, from the
//! start of the call that caused it until the listener hears of it.

mod checker;

use crate::support::{Authority, Census, Colliding, POLICIES, Value, validate};
use crate::threads::{Key, race, rounds};
use checker::{Call, is_linearizable};
use fastrand::Rng;
use rainbarrel::{Cache, CacheBuilder, EntryOptions, Op, Outcome};
use rainbarrel::{OverCeiling, Quota, RemovalCause};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

const THREADS: usize = 4;
const CALLS_PER_THREAD: usize = 150;

fn tick() -> u64 {
    static TICKS: AtomicU64 = AtomicU64::new(1);
    TICKS.fetch_add(1, SeqCst)
}

thread_local! {
    /// What the listener has heard during this thread's current call, and when.
    static HEARD: RefCell<Vec<(u32, u64, RemovalCause, u64)>> = const { RefCell::new(Vec::new()) };
}

type History = Vec<(u32, Call)>;

struct Recorder<A> {
    cache: Cache<Key, Value, Colliding, A>,
    census: Arc<Census>,
    hot_keys: u32,
    has_deadlines: bool,
}

impl<A: Authority> Recorder<A> {
    fn new(builder: CacheBuilder<Key, Value, A>, rng: &mut Rng) -> Self {
        let cache = builder
            .max_capacity([2, 5, 16, 200][rng.usize(..4)])
            .segments(1 << rng.u32(..2))
            .eviction_policy(POLICIES[rng.usize(..POLICIES.len())])
            .eviction_listener(|key, value, cause| {
                HEARD.with_borrow_mut(|heard| heard.push((key.0, value.id(), cause, tick())));
            })
            .build_with_hasher(Colliding::new([32, 32, 2, 0][rng.usize(..4)], rng.u64(..)));
        Self {
            cache,
            census: Arc::default(),
            hot_keys: rng.u32(1..=5),
            has_deadlines: rng.bool(),
        }
    }

    /// Makes one call, and returns what it found under the key and what it left there.
    fn call(&self, key: Key, kind: u8, rng: &mut Rng) -> (Option<u64>, Option<u64>) {
        let (cache, id, mut seen) = (&self.cache, tick(), None);
        let value = Value::new(&self.census, id, rng.u8(..2), 1);
        let is_plain = !self.has_deadlines || rng.bool();
        let options = match is_plain {
            true => EntryOptions::new(),
            false => EntryOptions::new().ttl(Duration::from_secs(rng.u64(100_000..200_000))),
        };
        let unchanged = |found: Option<Value>| {
            let found = found.map(|value| value.id());
            (found, found)
        };
        match kind {
            0..3 => {
                let outcome = match is_plain {
                    true => cache.insert(key, value),
                    false => cache.insert_with(key, value, options),
                };
                let replaced = HEARD.with_borrow(|heard| {
                    let replaced = heard.iter().find(|heard| heard.2 == RemovalCause::Replaced);
                    replaced.map(|heard| heard.1)
                });
                assert_eq!(
                    outcome,
                    replaced.map_or(Outcome::Stored, |_| Outcome::Replaced)
                );
                (replaced, Some(id))
            }
            3..7 => {
                let outcome = cache.compute(key, |entry| {
                    seen = entry.map(|entry| entry.value().id());
                    match kind {
                        3 | 4 => Op::PutWith(value.clone(), options),
                        5 => Op::Amend(options),
                        _ => Op::Remove,
                    }
                });
                match outcome {
                    Outcome::Stored | Outcome::Replaced => (seen, Some(id)),
                    Outcome::Removed => (seen, None),
                    _ => (seen, seen),
                }
            }
            7 => (cache.remove(&key).map(|value| value.id()), None),
            // This puts a placeholder in the list, and takes it out again.
            8 => unchanged(cache.optionally_get_with(key, || None)),
            9 => unchanged(cache.get_many([&key]).remove(0)),
            10 | 11 => {
                let view = cache.view();
                let entry = view.iter().find(|entry| entry.key().0 == key.0);
                unchanged(entry.map(|entry| entry.value().clone()))
            }
            _ => unchanged(cache.get(&key)),
        }
    }

    fn record(&self, key: u32, kind: u8, rng: &mut Rng, history: &mut History) {
        let start = tick();
        let (before, after) = self.call(Key(key), kind, rng);
        let end = tick();
        history.push((
            key,
            Call {
                start,
                end,
                before,
                after,
            },
        ));
        for (key, id, cause, end) in HEARD.take() {
            if cause.was_evicted() {
                let (before, after) = (Some(id), None);
                history.push((
                    key,
                    Call {
                        start,
                        end,
                        before,
                        after,
                    },
                ));
            }
        }
    }

    /// Returns each key's calls. The last is a read after all others.
    fn run(self, rng: &mut Rng) -> BTreeMap<u32, Vec<Call>> {
        const READ: u8 = 12;
        let mut histories = race(THREADS, rng, |_, rng| {
            let mut history = History::new();
            for _ in 0..CALLS_PER_THREAD {
                let (key, kind) = match rng.u8(..4) {
                    0 => (rng.u32(..200), 0),
                    _ => (rng.u32(..self.hot_keys), rng.u8(..16)),
                };
                self.record(key, kind, rng, &mut history);
            }
            history
        })
        .concat();
        for key in 0..200 {
            self.record(key, READ, rng, &mut histories);
        }
        validate(&self.cache);
        drop(self.cache);
        self.census.assert_all_dropped_once();
        let mut by_key: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (key, call) in histories {
            by_key.entry(key).or_default().push(call);
        }
        by_key
    }
}

fn check<A: Authority>(builder: impl Fn() -> CacheBuilder<Key, Value, A>) {
    let overlaps = AtomicU64::new(0);
    rounds(8, |rng| {
        for (key, mut calls) in Recorder::new(builder(), rng).run(rng) {
            calls.sort_by_key(|call| call.start);
            assert!(is_linearizable(&calls), "key {key}: {calls:?}");
            let overlap =
                |pair: &&[Call]| pair[0].start < pair[1].start && pair[1].start < pair[0].end;
            overlaps.fetch_add(calls.windows(2).filter(overlap).count() as u64, SeqCst);
        }
    });
    assert!(overlaps.into_inner() > 0, "no two calls ever overlapped");
}

#[test]
fn histories_are_linearizable() {
    check(Cache::builder);
}

#[test]
fn histories_under_quotas_are_linearizable() {
    check(|| {
        Cache::builder()
            .authority(|_, value: &Value| value.authority)
            .quota(0, Quota::new().ceiling(3, OverCeiling::EvictOwn))
    });
}

#[test]
fn a_recorded_history_is_rejected_once_a_read_is_made_stale() {
    let rng = &mut Rng::with_seed(1);
    let mut calls = Recorder::new(Cache::builder(), rng)
        .run(rng)
        .remove(&0)
        .unwrap();
    assert!(is_linearizable(&calls));
    let last = calls.pop().unwrap();
    let mut written = calls.iter().filter_map(|call| call.after);
    let older = Some(written.find(|&id| Some(id) != last.after).unwrap());
    calls.push(Call {
        before: older,
        after: older,
        ..last
    });
    assert!(!is_linearizable(&calls));
}
