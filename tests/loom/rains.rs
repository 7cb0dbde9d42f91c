//! Loom models of the RAINS caches' races.

#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../rains/sections.rs"]
mod sections;

use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use loom::sync::atomic::{AtomicU64, Ordering::Relaxed};
use rainbarrel::rains::Pinning::{Evictable, Pinned};
use rainbarrel::rains::*;
use rainbarrel::{Clock, Timestamp, model};
use sections::*;

const PREEMPTIONS: usize = 2;
/// For models in which both threads add to the same entries, which gives far more schedules.
const FEWER_PREEMPTIONS: usize = 1;

/// Loom sees this clock, and so tries a switch of threads at each reading. Each is a
/// read-modify-write, to get the newest time, and `Relaxed`, to order nothing else.
#[derive(Default)]
struct Seconds(AtomicU64);

impl Clock for Seconds {
    fn now(&self) -> Timestamp {
        Timestamp::from_secs(self.0.fetch_add(0, Relaxed))
    }
}

struct World<C> {
    cache: C,
    clock: Arc<Seconds>,
    /// The sections that were reported as dropped. Loom does not see this lock.
    dropped: Arc<Mutex<Vec<u64>>>,
}

type Build<C> = fn(&Config, &Environment) -> Result<C, ConfigError>;

impl<C: Debug + Send + Sync + 'static> World<C> {
    fn new(build: Build<C>, capacity: u64) -> Arc<Self> {
        let (clock, dropped) = (Arc::<Seconds>::default(), Arc::<Mutex<Vec<u64>>>::default());
        let heard = Arc::clone(&dropped);
        let environment = Environment::new()
            .clock(clock.clone())
            .on_event(move |event| {
                if let Event::SectionDropped { section, .. } = event {
                    heard.lock().unwrap().extend(section.downcast_ref::<u64>());
                }
            });
        let mut config = Config::default();
        (config.zone_keys, config.pending_keys) = (capacity, capacity);
        let cache = build(&config, &environment).unwrap();
        Arc::new(Self {
            cache,
            clock,
            dropped,
        })
    }

    fn race<T, U: Send + 'static>(
        self: &Arc<Self>,
        here: fn(&Self) -> T,
        there: fn(&Self) -> U,
    ) -> (T, U) {
        let shared = Arc::clone(self);
        let other = model::spawn(move || there(&shared));
        (here(self), other.join().unwrap())
    }

    fn at(&self, second: u64) -> &C {
        self.clock.0.swap(second, Relaxed);
        &self.cache
    }

    fn assert_nothing_is_retained(&self) {
        let state = format!("{:?}", self.cache);
        assert!(
            state.contains("{ len: 0,") && state.contains("{ entries: 0,"),
            "{state}"
        );
    }
}

type Keys = World<ZoneKeyCache<Record>>;

impl Keys {
    fn add(&self, zone: &str, id: u64, pinning: Pinning) -> bool {
        let key = key(KeyPhase(0), id, ALWAYS);
        self.cache
            .insert(key, delegation(zone).into(), pinning)
            .is_ok()
    }

    fn held(&self, zones: &[&str]) -> Vec<u64> {
        let ids = zones
            .iter()
            .flat_map(|zone| key_ids(&self.cache.get(&slot(zone, 0))));
        let ids: Vec<_> = ids.collect();
        assert_eq!(self.cache.len(), ids.len() as u64);
        ids
    }
}

#[test]
fn an_insert_races_with_removing_the_last_key_of_its_zone() {
    model::check(PREEMPTIONS, || {
        let world = Keys::new(KeyCache::new, 9);
        world.add("a.", 1, Evictable);
        let (_, removed) = world.race(
            |w| w.add("a.", 2, Evictable),
            |w| w.cache.remove_zone(&name("a.")),
        );
        assert_eq!(
            world.held(&["a."]),
            if removed == 2 { vec![] } else { vec![2] }
        );
        assert_eq!(world.cache.remove_zone(&name("a.")), 2 - removed);
        world.assert_nothing_is_retained();
    });
}

#[test]
fn two_inserts_race_for_the_last_place() {
    model::check(FEWER_PREEMPTIONS, || {
        let world = Keys::new(KeyCache::new, 2);
        world.add("a.", 1, Evictable);
        world.race(|w| w.add("a.", 2, Evictable), |w| w.add("b.", 3, Evictable));
        assert_eq!(world.held(&["a.", "b."]).len(), 2);
    });
}

#[test]
fn two_inserts_race_to_start_a_slot_that_is_indexed() {
    fn add(world: &Keys, id: u64) {
        let (key, proof) = (key(KeyPhase(7), id, ALWAYS), delegation("a."));
        world.cache.insert(key, proof.into(), Evictable).unwrap();
    }
    model::check(FEWER_PREEMPTIONS, || {
        let world = Keys::new(KeyCache::new, 9);
        world.race(|w| add(w, 1), |w| add(w, 2));
        assert_eq!(world.cache.count(&name("a."), &Context::GLOBAL), 2);
        assert_eq!(world.cache.remove_zone(&name("a.")), 2);
        world.assert_nothing_is_retained();
    });
}

#[test]
fn a_pin_races_with_an_unpinned_insert_for_the_only_place() {
    model::check(PREEMPTIONS, || {
        let world = Keys::new(KeyCache::new, 1);
        world.race(|w| w.add("a.", 1, Pinned), |w| w.add("b.", 2, Evictable));
        assert_eq!(world.held(&["a.", "b."]), [1]);
    });
}

type Sections = World<PendingKeyCache<u64>>;

impl Sections {
    fn park(&self, zone: &str, id: u64, query: Upstream) -> Result<Parked, Refusal> {
        self.cache.insert(section_for(&slot(zone, 0), id), query)
    }

    /// Lets all expire, and checks that sections 1 and 2 were each `taken` or reported, once.
    fn finish(&self, taken: &[SectionWaiter<u64>]) {
        self.at(1000).reap();
        let mut left = [section_ids(taken), self.dropped.lock().unwrap().clone()].concat();
        left.sort_unstable();
        assert_eq!(left, [1, 2]);
        self.assert_nothing_is_retained();
    }
}

#[test]
fn one_of_two_inserts_sends() {
    model::check(FEWER_PREEMPTIONS, || {
        let world = Sections::new(PendingKeyCache::new, 2);
        let (first, second) = world.race(
            |w| w.park("a.", 1, upstream(1, 5)),
            |w| w.park("a.", 2, upstream(2, 5)),
        );
        let sender = match (first.unwrap(), second.unwrap()) {
            (Parked::SendQuery, Parked::AlreadyPending) => 1,
            (Parked::AlreadyPending, Parked::SendQuery) => 2,
            both => panic!("{both:?}"),
        };
        let taken = world.cache.take_by_token(token(sender));
        assert_eq!(taken.len(), 2);
        world.finish(&taken);
    });
}

#[test]
fn an_insert_races_with_the_answer() {
    model::check(PREEMPTIONS, || {
        let world = Sections::new(PendingKeyCache::new, 2);
        assert!(world.park("a.", 1, upstream(1, 5)).is_ok());
        let (parked, taken) = world.race(
            |w| w.park("a.", 2, upstream(2, 5)),
            |w| w.cache.take_by_token(token(1)),
        );
        assert_eq!(parked == Ok(Parked::SendQuery), taken.len() == 1);
        assert_eq!(world.cache.is_outstanding(token(2)), taken.len() == 1);
        world.finish(&taken);
    });
}

/// The query expires at any step of the insert that joins it.
#[test]
fn an_insert_races_with_the_deadline() {
    let notices: [fn(&Sections); 2] =
        [|w| w.at(5).reap(), |w| _ = w.at(5).is_outstanding(token(1))];
    for notice in notices {
        model::check(FEWER_PREEMPTIONS, move || {
            let world = Sections::new(PendingKeyCache::new, 2);
            assert!(world.park("a.", 1, upstream(1, 5)).is_ok());
            let (parked, ()) = world.race(|w| w.park("a.", 2, upstream(2, 10)), notice);
            let taken = world.cache.take_by_token(token(2));
            assert_eq!(section_ids(&taken) == [2], parked == Ok(Parked::SendQuery));
            world.finish(&taken);
        });
    }
}

#[test]
fn two_zones_propose_one_token() {
    model::check(PREEMPTIONS, || {
        let world = Sections::new(PendingKeyCache::new, 2);
        let (first, second) = world.race(
            |w| w.park("a.", 1, upstream(9, 5)),
            |w| w.park("b.", 2, upstream(9, 5)),
        );
        assert_ne!(first.is_ok(), second.is_ok());
        world.finish(&world.cache.take_by_token(token(9)));
    });
}

#[test]
fn a_section_races_with_its_key() {
    fn verify(world: &World<Caches<Server>>) -> usize {
        match world
            .cache
            .key_or_park(section_for(&slot("a.", 0), 1), ALWAYS, || upstream(1, 5))
        {
            Ok(KeyOrParked::Keys(_)) => 1,
            Ok(KeyOrParked::Parked { released, .. }) => released.len(),
            other => panic!("{other:?}"),
        }
    }
    fn store(world: &World<Caches<Server>>) -> usize {
        let stored = world.cache.store_key(
            key(KeyPhase(0), 1, ALWAYS),
            delegation("a.").into(),
            Evictable,
        );
        stored.unwrap().released.len()
    }
    model::check(PREEMPTIONS, || {
        let (by_parker, by_storer) = World::new(Caches::new, 2).race(verify, store);
        assert_eq!(by_parker + by_storer, 1);
    });
}

type Queries = World<PendingQueryCache<u64, u64>>;

impl Queries {
    fn sends(&self, id: u64) -> bool {
        let parked = self
            .cache
            .insert(&question("a."), query(id, 900), upstream(id, 5 * id));
        parked.unwrap() == Parked::SendQuery
    }
}

#[test]
fn one_of_two_callers_sends() {
    let retry: fn(&Queries) -> bool = |w| w.cache.attach(&question("a."), upstream(3, 15)).is_ok();
    let insert: fn(&Queries) -> bool = |w| w.sends(3);
    for (has_expired_query, rival) in [(false, insert), (true, retry)] {
        model::check(FEWER_PREEMPTIONS, move || {
            let world = Queries::new(PendingQueryCache::new, 9);
            assert!(!has_expired_query || world.sends(1));
            world.at(5);
            let (first, second) = world.race(|w| w.sends(2), rival);
            assert_ne!(first, second);
            let sender = token(if first { 2 } else { 3 });
            assert_eq!(query_ids(world.cache.take_by_token(sender)).len(), 2);
            world.assert_nothing_is_retained();
        });
    }
}
