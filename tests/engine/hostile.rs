//! A panic at, and a call back into the cache from, each place where it runs user code.
//!
//! One script covers every kind of call. It runs once for each time that it reaches a place,
//! with a trap set for that time, and the books must balance afterwards.

use crate::support::*;
use rainbarrel::{Cache, Clock, ManualClock, Op, OverCeiling, Quota, Served, Timestamp};
use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

const CAPACITY: u64 = 12;
const CEILING: u64 = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    Hash,
    Eq,
    Clone,
    Drop,
    Weigher,
    ExpireAfter,
    AuthorityOf,
    Clock,
    Listener,
    Alarm,
    Closure,
    Loader,
}

struct Trap {
    place: Place,
    visits_to_let_pass: u32,
    spring: Box<dyn FnOnce()>,
}

// Everything runs on the test's own thread.
thread_local! {
    static TRAP: RefCell<Option<Trap>> = const { RefCell::new(None) };
    static LAST_SERIAL: Cell<u64> = const { Cell::new(0) };
    static ALIVE: RefCell<HashSet<u64>> = RefCell::default();
    static ANNOUNCED: RefCell<HashSet<u64>> = RefCell::default();
    /// Not asserted on the spot, where the cache would catch the panic.
    static FAULTS: RefCell<Vec<&'static str>> = const { RefCell::new(Vec::new()) };
}

fn require(holds: bool, fault: &'static str) {
    if !holds {
        FAULTS.with_borrow_mut(|faults| faults.push(fault));
    }
}

fn visit(place: Place) {
    let is_due = |trap: &mut Trap| {
        let due = trap.place == place && trap.visits_to_let_pass == 0;
        trap.visits_to_let_pass -= u32::from(trap.place == place && !due);
        due
    };
    if let Some(trap) = TRAP.with_borrow_mut(|trap| trap.take_if(is_due)) {
        (trap.spring)();
    }
}

/// A key, value or authority. Each instance has a serial of its own.
#[derive(Debug)]
struct Item {
    number: u64,
    serial: u64,
}

fn item(number: u64) -> Item {
    LAST_SERIAL.set(LAST_SERIAL.get() + 1);
    ALIVE.with_borrow_mut(|alive| alive.insert(LAST_SERIAL.get()));
    Item {
        number,
        serial: LAST_SERIAL.get(),
    }
}

impl Item {
    /// Reads the number after a visit, which must not have freed the item.
    fn number_at(&self, place: Place) -> u64 {
        visit(place);
        require(
            ALIVE.with_borrow(|alive| alive.contains(&self.serial)),
            "used after its drop",
        );
        self.number
    }
}

impl Hash for Item {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.number_at(Place::Hash).hash(state);
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        self.number_at(Place::Eq) == other.number
    }
}

impl Eq for Item {}

impl Clone for Item {
    fn clone(&self) -> Self {
        item(self.number_at(Place::Clone))
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        require(
            ALIVE.with_borrow_mut(|alive| alive.remove(&self.serial)),
            "dropped twice",
        );
        visit(Place::Drop);
    }
}

struct TrappedClock(ManualClock);

impl Clock for TrappedClock {
    fn now(&self) -> Timestamp {
        visit(Place::Clock);
        self.0.now()
    }
}

type Subject<A> = Cache<Item, Item, Identity, A>;

trait Authority: Hash + Eq + Clone + std::fmt::Debug + Send + Sync + 'static {}

impl<A: Hash + Eq + Clone + std::fmt::Debug + Send + Sync + 'static> Authority for A {}

fn build<A: Authority>(
    builder: rainbarrel::CacheBuilder<Item, Item, A>,
    clock: &ManualClock,
) -> Subject<A> {
    builder
        .max_capacity(CAPACITY)
        .weigher(|_, value| 1 + value.number_at(Place::Weigher) as u32 % 2)
        .expire_after(|key, _| (key.number_at(Place::ExpireAfter) % 2 == 0).then(|| secs(10)))
        .serve_stale(secs(10))
        .clock(TrappedClock(clock.clone()))
        .eviction_listener(|_, value, _| {
            require(
                ANNOUNCED.with_borrow_mut(|all| all.insert(value.serial)),
                "announced twice",
            );
            value.number_at(Place::Listener);
        })
        .fullness_alarm(8, 0)
        .on_alarm(|_| visit(Place::Alarm))
        .build_with_hasher(Identity::default())
}

fn plain(clock: &ManualClock) -> Subject<rainbarrel::NoAuthority> {
    build(Cache::builder(), clock)
}

fn with_quotas(clock: &ManualClock) -> Subject<Item> {
    let quota = Quota::new()
        .ceiling(CEILING, OverCeiling::EvictOwn)
        .floor(1);
    let builder =
        Cache::builder().authority(|_, value: &Item| item(value.number_at(Place::AuthorityOf) % 3));
    build(builder.default_quota(quota), clock)
}

/// Calls `step` around each call on the cache.
fn script<A: Authority>(cache: &Subject<A>, clock: &ManualClock, step: impl Fn(&dyn Fn())) {
    let load = |number| {
        visit(Place::Loader);
        item(number)
    };
    let accept = |_: &Item, value: &Item| !value.number_at(Place::Closure).is_multiple_of(4);
    for key in 0..11 {
        step(&|| _ = cache.insert(item(key), item(key)));
    }
    step(&|| _ = cache.insert(item(10), item(11)));
    step(&|| _ = cache.insert_with(item(20), item(0), pinned()));
    step(&|| _ = cache.insert_with(item(9), item(0), pinned().weight(99)));
    step(&|| _ = cache.insert_if_absent(item(20), item(1)));
    step(&|| _ = cache.get(&item(20)));
    step(&|| _ = cache.get_many(&[item(20), item(10)]));
    step(&|| _ = cache.iter().count());
    for op in [0, 1, 2, 0] {
        step(&|| {
            cache.compute(item(22), |entry| {
                visit(Place::Closure);
                entry.map(|entry| entry.value().number_at(Place::Closure));
                match op {
                    0 => Op::Put(item(2)),
                    1 => Op::Amend(pinned()),
                    _ => Op::Remove,
                }
            });
        });
    }
    step(&|| _ = cache.get_with(item(24), || load(1)));
    step(&|| _ = cache.optionally_get_with(item(25), || Some(load(1)).filter(|_| false)));
    clock.advance(secs(10));
    step(&|| {
        let key = item(24);
        if let Some(Served {
            refresh: Some(refresh),
            ..
        }) = cache.get_or_stale(&key)
        {
            refresh.complete(load(2));
        }
    });
    step(&|| _ = cache.get_with(item(20), || load(4)));
    clock.advance(secs(10));
    step(&|| _ = cache.get_with(item(22), || load(5)));
    for key in [31, 33, 35, 37, 39] {
        step(&|| _ = cache.insert(item(key), item(3)));
    }
    step(&|| _ = cache.remove_if(&item(39), accept));
    step(&|| _ = cache.remove(&item(37)));
    step(&|| cache.retain(accept));
    step(&|| cache.set_capacity(3));
    step(&|| cache.set_capacity(CAPACITY));
    step(&|| cache.run_pending_tasks());
}

/// A bit of everything, on the script's own keys.
fn call_back<A: Authority>(cache: &Subject<A>) {
    for key in [10, 22, 24, 50, 51] {
        cache.insert(item(key), item(key + 1));
    }
    cache.get_with(item(52), || item(0));
    cache.remove(&item(20));
    cache.retain(|key, _| key.number % 5 != 4);
    cache.run_pending_tasks();
}

fn audit<A: Authority>(cache: Subject<A>, clock: &ManualClock, has_authorities: bool) {
    assert_eq!(
        cache.get_with(item(25), || item(0)).number,
        0,
        "a key stayed claimed"
    );
    clock.advance(secs(20));
    cache.run_pending_tasks();
    let view = cache.view();
    let weights = |pins_only: bool| {
        let entries = view.iter().filter(|entry| entry.is_pinned() || !pins_only);
        entries.map(|entry| u64::from(entry.weight())).sum::<u64>()
    };
    let counted = (view.iter().count() as u64, weights(false), weights(true));
    assert_eq!(
        (
            cache.entry_count(),
            cache.weighted_size(),
            cache.stats().pinned_weight
        ),
        counted
    );
    if has_authorities {
        let usages = cache.heaviest(9).into_iter().map(|(_, usage)| usage);
        let sum = usages.fold((0, 0, 0), |sum, u| {
            (sum.0 + u.entries, sum.1 + u.weight, sum.2 + u.pinned_weight)
        });
        assert_eq!(sum, counted);
    }
    drop(view);

    cache.invalidate_all();
    let stats = cache.stats();
    let removals =
        stats.expired + stats.evicted + stats.evicted_by_quota + stats.replaced + stats.removed;
    assert_eq!(ANNOUNCED.take().len() as u64, removals);
    assert_eq!((cache.weighted_size(), cache.authority_count()), (0, 0));
    drop(cache);
    assert_eq!((ALIVE.take(), FAULTS.take()), Default::default());
}

/// Returns how many times the script reaches `place`.
fn spring_at_each_visit<A: Authority>(
    place: Place,
    panics: bool,
    subject: fn(&ManualClock) -> Subject<A>,
) -> u32 {
    for visits_to_let_pass in 0.. {
        println!(
            "{place:?}, visit {visits_to_let_pass}, {}",
            std::any::type_name::<A>()
        );
        let clock = ManualClock::new();
        let cache = subject(&clock);
        let weak = cache.downgrade();
        let spring = Box::new(move || match panics {
            // Unlike `panic!`, this prints nothing.
            true => resume_unwind(Box::new(place)),
            false => call_back(&weak.upgrade().unwrap()),
        });
        TRAP.set(Some(Trap {
            place,
            visits_to_let_pass,
            spring,
        }));
        script(&cache, &clock, |call| {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(call)) {
                assert!(panic.is::<Place>(), "the cache itself panicked");
            }
            assert!(cache.weighted_size() <= CAPACITY, "over the limit");
            let trap = TRAP.take();
            assert!(
                cache
                    .heaviest(1)
                    .iter()
                    .all(|(_, usage)| usage.weight <= CEILING),
                "over the ceiling"
            );
            TRAP.set(trap);
        });
        let never_sprung = TRAP.take().is_some();
        audit(cache, &clock, size_of::<A>() > 0);
        if never_sprung {
            return visits_to_let_pass;
        }
    }
    unreachable!()
}

fn survives(place: Place, panics: bool) {
    without_hanging(move || {
        let visits = spring_at_each_visit(place, panics, plain);
        assert!(visits > 0 || place == Place::AuthorityOf);
        assert!(spring_at_each_visit(place, panics, with_quotas) > 0);
    });
}

macro_rules! at_each {
    ($($name:ident: $place:ident,)*) => {$(
        mod $name {
            #[test]
            fn panics() {
                super::survives(super::Place::$place, true);
            }

            #[test]
            fn calls_back() {
                super::survives(super::Place::$place, false);
            }
        }
    )*};
}

at_each! {
    hash: Hash,
    eq: Eq,
    clone: Clone,
    drop: Drop,
    weigher: Weigher,
    expire_after: ExpireAfter,
    authority_function: AuthorityOf,
    clock: Clock,
    listener: Listener,
    alarm_callback: Alarm,
    closure: Closure,
    loader: Loader,
}
