//! Runs a cache and a plain reference side by side. The fuzz target uses this module too.

mod choices;
mod reads;
mod reference;
mod writes;

use crate::support::{Authority, Census, Colliding, POLICIES, Value, validate};
use choices::Choices;
use rainbarrel::{Cache, CacheBuilder, ManualClock, RemovalCause};
use reference::{AUTHORITIES, Departure, Entry, Limits, NEVER, Pressure, Reference};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Chooses a cache's settings and then operations on it from `bytes`, until they run out.
pub(crate) fn run(bytes: &[u8]) {
    let mut choices = Choices(bytes);
    if choices.one_in(2) {
        let builder = Cache::builder().authority(|_, value: &Value| value.authority);
        Run::new(builder, choices).finish();
    } else {
        Run::new(Cache::builder(), choices).finish();
    }
}

fn duration(nanos: u64) -> Duration {
    match nanos {
        NEVER => Duration::MAX,
        _ => Duration::from_nanos(nanos),
    }
}

struct Run<'b, A> {
    cache: Cache<u32, Value, Colliding, A>,
    reference: Reference,
    choices: Choices<'b>,
    clock: ManualClock,
    census: Arc<Census>,
    /// What the listener has heard and the reference has not.
    heard: Arc<Mutex<Vec<Departure>>>,
    keys: u64,
    weights: &'static [u32],
    ttl_one_in: u64,
    pin_one_in: u64,
    last_id: u64,
    /// Operations run inside loaders too, but must not load the same key again.
    loading: Vec<u32>,
}

impl<'b, A: Authority> Run<'b, A> {
    fn new(mut builder: CacheBuilder<u32, Value, A>, mut choices: Choices<'b>) -> Self {
        let reference = Reference {
            now: 0,
            capacity: choices.capacity(),
            time_to_live: choices.among(&[NEVER, NEVER, 20, 300]),
            time_to_idle: choices.among(&[NEVER, NEVER, NEVER, 10, 150]),
            stale_window: choices.among(&[0, 0, 7, 200]),
            default_limits: Limits::NONE,
            own_limits: Default::default(),
            entries: BTreeMap::new(),
            claims: BTreeMap::new(),
            purged: Vec::new(),
        };
        let (clock, heard) = (ManualClock::new(), Arc::<Mutex<Vec<_>>>::default());
        let in_listener = Arc::clone(&heard);
        // What is not configured lets inserts take a shorter path.
        let weights = choices.among(&[&[1][..], &[1], &[1, 1, 2, 3], &[1, 0, 1, 2, 2, 5, 13]]);
        if weights.len() > 1 {
            builder = builder.weigher(|_, value| value.weight);
        }
        if reference.time_to_live != NEVER {
            builder = builder.time_to_live(duration(reference.time_to_live));
        }
        if reference.time_to_idle != NEVER {
            builder = builder.time_to_idle(duration(reference.time_to_idle));
        }
        let cache = builder
            .max_capacity(reference.capacity)
            .serve_stale(duration(reference.stale_window))
            .eviction_policy(choices.among(&POLICIES))
            .segments(choices.among(&[1, 2, 8]))
            .clock(clock.clone())
            .eviction_listener(move |&key, value, cause| {
                let id = value.id();
                in_listener
                    .lock()
                    .unwrap()
                    .push(Departure { key, id, cause });
            })
            .build_with_hasher(Colliding::new(
                choices.among(&[32, 32, 3, 0]),
                choices.below(256),
            ));
        Self {
            cache,
            reference,
            clock,
            census: Arc::default(),
            heard,
            keys: choices.among(&[3, 10, 30, 100, 256]),
            weights,
            ttl_one_in: choices.among(&[3, 3, 256]),
            pin_one_in: choices.among(&[256, 12, 3]),
            last_id: 0,
            loading: Vec::new(),
            choices,
        }
    }

    fn finish(mut self) {
        while !self.choices.0.is_empty() {
            self.step();
        }
        self.compare_contents();
        validate(&self.cache);
        // Whatever has a deadline must be found by the index alone.
        self.advance(10_000);
        self.run_pending_tasks();
        let census = Arc::clone(&self.census);
        drop(self);
        census.assert_all_dropped_once();
    }

    fn step(&mut self) {
        let key = self.choices.below(self.keys) as u32;
        match self.choices.below(64) {
            0..22 => self.insert(key),
            22..25 => self.insert_if_absent(key),
            25..28 => self.compute_put(key),
            28..33 => self.amend(key),
            33..37 => self.remove(key),
            37..40 => self.load(key),
            40..44 => self.get_or_stale(key),
            44..53 => self.get(key),
            53..55 => self.peek(key),
            55..60 => {
                let nanos = self.choices.among(&[1, 1, 1, 2, 4, 9, 40]);
                self.advance(nanos);
            }
            _ => self.rare_step(),
        }
        self.follow_the_rest(Pressure::None);
        self.reference.assert_within_limits();
        self.compare_counts();
    }

    fn rare_step(&mut self) {
        match self.choices.below(16) {
            0..5 => self.change_quota(),
            5..7 => {
                self.reference.capacity = self.choices.capacity();
                self.cache.set_capacity(self.reference.capacity);
                self.follow_the_rest(Pressure::NewLimits);
            }
            7..9 => self.remove_many(),
            9 => self.run_pending_tasks(),
            10..12 => self.compare_next_deadline(),
            12 => self.compare_contents(),
            _ => validate(&self.cache),
        }
    }

    fn advance(&mut self, nanos: u64) {
        self.clock.advance(duration(nanos));
        self.reference.now += nanos;
    }

    fn run_pending_tasks(&mut self) {
        self.cache.run_pending_tasks();
        self.follow_the_rest(Pressure::None);
        self.reference.assert_all_reaped("the end of upkeep");
        assert_eq!(
            self.census.alive(),
            self.cache.entry_count(),
            "values alive"
        );
    }

    fn change_quota(&mut self) {
        let number = self.choices.below(AUTHORITIES.into()) as u8;
        let Some(authority) = A::numbered(number) else {
            return;
        };
        let limits = self.choices.limits(self.reference.capacity);
        let own = &mut self.reference.own_limits[usize::from(number)];
        match self.choices.below(3) {
            0 => {
                self.reference.default_limits = limits;
                self.cache.set_default_quota(limits.quota()).unwrap();
            }
            1 => {
                *own = Some(limits);
                self.cache.set_quota(authority, limits.quota()).unwrap();
            }
            _ => {
                *own = None;
                self.cache.clear_quota(&authority);
            }
        }
        self.follow_the_rest(Pressure::NewLimits);
    }

    /// Takes the key's entry out of the reference. The listener must have heard of it, with
    /// `cause` if it was fresh.
    fn expect_departure(&mut self, key: u32, cause: RemovalCause) -> Option<Entry> {
        let was_fresh = self.reference.fresh(key).is_some();
        let entry = self.reference.take(key)?;
        let mut heard = self.heard.lock().unwrap();
        let position = heard.iter().position(|heard| heard.id == entry.id);
        let position = position.unwrap_or_else(|| panic!("{entry:?} should have left"));
        let cause = if was_fresh {
            cause
        } else {
            RemovalCause::Expired
        };
        assert_eq!(heard.remove(position).cause, cause, "why {entry:?} left");
        Some(entry)
    }

    fn follow_the_rest(&mut self, pressure: Pressure) {
        for departure in self.heard.lock().unwrap().drain(..) {
            self.reference.follow(departure, pressure);
        }
    }
}
