//! Caches on a manual clock, with their events and log lines recorded.

use std::cell::RefCell;
use std::fmt::{Debug, Write};
use std::ops::Deref;
use std::sync::{Arc, Mutex, Once};

use rainbarrel::rains::*;
use rainbarrel::{Clock, ManualClock, Timestamp};
use tracing::span::{Attributes, Id};

use crate::sections::*;

pub(crate) use Inserted::{Added, AlreadyPresent};
pub(crate) use Pinning::{Evictable, Pinned};

pub(crate) const NEVER: UnixTime = UnixTime::MAX;

pub(crate) struct Rig {
    caches: Caches<Server>,
    pub(crate) clock: ManualClock,
    events: Arc<Mutex<Vec<Event>>>,
}

impl Deref for Rig {
    type Target = Caches<Server>;

    fn deref(&self) -> &Caches<Server> {
        &self.caches
    }
}

/// Caches whose clock stands at second 100.
pub(crate) fn rig(configure: impl FnOnce(&mut Config)) -> Rig {
    rig_with_callback(configure, |_| {})
}

pub(crate) fn rig_with_callback(
    configure: impl FnOnce(&mut Config),
    callback: impl Fn(&Event) + Send + Sync + 'static,
) -> Rig {
    static SUBSCRIBE: Once = Once::new();
    SUBSCRIBE.call_once(|| tracing::subscriber::set_global_default(Recorder).unwrap());

    let mut config = Config::default();
    configure(&mut config);
    let (clock, events) = (ManualClock::new(), Arc::new(Mutex::new(Vec::new())));
    clock.set(Timestamp::from_secs(100));
    let heard = Arc::clone(&events);
    let environment = Environment::new()
        .clock(HookedClock(clock.clone()))
        .on_event(move |event| {
            heard.lock().unwrap().push(event.clone());
            callback(event);
        });
    Rig {
        caches: Caches::new(&config, &environment).unwrap(),
        clock,
        events,
    }
}

/// Takes the events so far, and picks values out of those that match a pattern.
macro_rules! heard {
    ($rig:expr, $pattern:pat => $value:expr) => {
        $rig.take_events()
            .into_iter()
            .filter_map(|event| match event {
                $pattern => Some($value),
                _ => None,
            })
            .collect::<Vec<_>>()
    };
}

pub(crate) use heard;

impl Rig {
    pub(crate) fn at(&self, second: u64) -> &Self {
        self.clock.set(Timestamp::from_secs(second));
        self
    }

    pub(crate) fn take_events(&self) -> Vec<Event> {
        std::mem::take(&mut self.events.lock().unwrap())
    }

    /// Adds key `id` to phase 0 of `zone`.
    pub(crate) fn add_key(
        &self,
        zone: &str,
        id: u64,
        validity: Validity,
        pinning: Pinning,
    ) -> Result<Inserted, Refusal> {
        let key = key(KeyPhase(0), id, validity);
        self.zone_keys.insert(key, delegation(zone).into(), pinning)
    }

    pub(crate) fn keys_of(&self, zone: &str) -> Vec<u64> {
        key_ids(&self.zone_keys.get(&slot(zone, 0)))
    }

    pub(crate) fn add_record(&self, record: Record, pinning: Pinning) -> Result<Inserted, Refusal> {
        self.assertions.insert(record.into(), NEVER, pinning)
    }

    /// The ids of the assertions of any type and context about a name.
    pub(crate) fn records_of(&self, about: &str) -> Vec<u64> {
        let lookup = Lookup::new(name(about), TypeSet::ANY, QueryContext::ANY);
        record_ids(self.assertions.get(&lookup))
    }

    pub(crate) fn add_shard(&self, shard: Shard, pinning: Pinning) -> Result<Inserted, Refusal> {
        self.negatives.insert(shard.into(), NEVER, pinning)
    }

    pub(crate) fn shards_of(&self, zone: &str, subject: &str) -> Vec<u64> {
        let (subject, any) = (subject.parse().unwrap(), QueryContext::ANY);
        shard_ids(
            self.negatives
                .get(&name(zone), &any, &subject, Include::Valid),
        )
    }

    pub(crate) fn add_server(
        &self,
        zone: &str,
        server: &str,
        expiry: u64,
        pinning: Pinning,
    ) -> Result<Inserted, Refusal> {
        let (expiry, source) = (UnixTime(expiry), Arc::new("a redirection"));
        self.redirects
            .insert_name(&global(zone), &name(server), expiry, pinning, &source)
    }

    pub(crate) fn add_address(
        &self,
        zone: &str,
        server: &str,
        port: u16,
        expiry: u64,
    ) -> Result<Inserted, Refusal> {
        let (expiry, source) = (UnixTime(expiry), Arc::new("an address"));
        self.redirects
            .insert_address(&global(zone), &name(server), peer(port), expiry, &source)
    }

    pub(crate) fn ports_of(&self, zone: &str) -> Vec<u16> {
        let addresses = self.redirects.get(&global(zone));
        addresses.iter().map(|peer| peer.address.port()).collect()
    }

    /// No cache holds an item, nor an index entry, a token or a timer.
    pub(crate) fn assert_nothing_is_retained(&self) {
        let caches: [&dyn Debug; 8] = [
            &self.zone_keys,
            &self.extra_keys,
            &self.infra_keys,
            &self.pending_keys,
            &self.redirects,
            &self.assertions,
            &self.negatives,
            &self.pending_queries,
        ];
        for cache in caches.map(|cache| format!("{cache:?}")) {
            assert!(
                cache.contains("{ len: 0,") && cache.contains("{ entries: 0,"),
                "{cache}"
            );
        }
    }
}

pub(crate) fn sorted<T: Ord>(values: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort();
    values
}

pub(crate) fn record_ids(found: Vec<Cached<Record>>) -> Vec<u64> {
    sorted(found.iter().map(|cached| cached.section.id))
}

pub(crate) fn shard_ids(found: Vec<Cached<Shard>>) -> Vec<u64> {
    sorted(found.iter().map(|cached| cached.section.id))
}

type Hook = Box<dyn FnMut()>;

thread_local!(static BEFORE_CLOCK_READS: RefCell<Hook> = RefCell::new(Box::new(|| {})));

/// Runs `hook` whenever a cache reads the time on this thread, which it does in mid-call.
pub(crate) fn before_clock_reads(hook: impl FnMut() + 'static) {
    BEFORE_CLOCK_READS.set(Box::new(hook));
}

pub(crate) fn yield_in_clock_reads() {
    before_clock_reads(|| {
        if fastrand::u8(..16) == 0 {
            std::thread::yield_now();
        }
    });
}

struct HookedClock(ManualClock);

impl Clock for HookedClock {
    fn now(&self) -> Timestamp {
        BEFORE_CLOCK_READS.with_borrow_mut(|hook| hook());
        self.0.now()
    }
}

thread_local!(static LOG: RefCell<Option<Vec<String>>> = const { RefCell::new(None) });

/// The `tracing` events that `work` causes on this thread.
pub(crate) fn logged(work: impl FnOnce()) -> Vec<String> {
    LOG.set(Some(Vec::new()));
    work();
    LOG.take().unwrap()
}

struct Recorder;

impl tracing::Subscriber for Recorder {
    fn enabled(&self, metadata: &tracing::Metadata<'_>) -> bool {
        metadata.target() == "rainbarrel::rains"
    }

    fn event(&self, event: &tracing::Event<'_>) {
        LOG.with_borrow_mut(|log| {
            let Some(log) = log else { return };
            let mut line = event.metadata().level().to_string();
            event.record(&mut |field: &tracing::field::Field, value: &dyn Debug| {
                write!(line, " {field}={value:?}").unwrap();
            });
            log.push(line);
        });
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &tracing::span::Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// Checks that the caches that `new` makes, for several capacities, hit exactly when a list in order
/// of use does. `request` looks up a key, inserts it on a miss, and says whether it hit.
pub(crate) fn assert_lru<C>(new: impl Fn(u64) -> C, request: impl Fn(&C, u64) -> bool) {
    let mut random = fastrand::Rng::with_seed(4);
    for capacity in [3, 10, 64] {
        let (cache, mut order) = (new(capacity), Vec::new());
        for step in 0..1000 {
            let key = random.u64(..2 * capacity);
            let is_held = order.contains(&key);
            assert_eq!(request(&cache, key), is_held, "{capacity}, step {step}");
            order.retain(|&other| other != key);
            order.insert(0, key);
            order.truncate(capacity as usize);
        }
    }
}
