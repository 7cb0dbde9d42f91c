//! The zone key cache beside the four-lock design, on the same keys and the system's clock; and
//! what a call costs when one zone holds everything.

#[path = "zone_keys/four_locks.rs"]
mod four_locks;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/rains/sections.rs"]
mod sections;

use std::hint::black_box;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use four_locks::FourLocks;
use rainbarrel::rains::*;
use sections::*;

const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(150);
/// The reference server's settings. Lookups run at its alarm threshold.
const CAPACITY: u64 = 1000;
const ZONES_IN_USE: u64 = 750;
const KEYS_PER_ZONE: u64 = 5;
/// Each thread adds keys for this many zones in turn, so that every add evicts.
const ZONES_PER_ADDER: u64 = 8 * CAPACITY;

trait Contender: Sync {
    fn with_capacity(capacity: u64) -> Self;
    /// Whether the key is new.
    fn add(&self, key: PublicKey, proof: Arc<Record>) -> bool;
    /// Hands out the valid keys of a slot, and says how many.
    fn get(&self, slot: &KeySlot) -> usize;
    /// Shows `verifies` the keys for a signature, and says whether it accepted one.
    fn lend(&self, slot: &KeySlot, signature: Validity) -> bool;
}

/// Reads the key, as checking a signature would.
fn verifies(key: &PublicKey) -> bool {
    black_box(key.bytes()[0]) == 0
}

impl Contender for ZoneKeyCache<Record> {
    fn with_capacity(capacity: u64) -> Self {
        let mut config = Config::default();
        (config.zone_keys, config.zone_keys_per_zone) = (capacity, KEYS_PER_ZONE);
        Self::new(&config, &Environment::new()).unwrap()
    }

    fn add(&self, key: PublicKey, proof: Arc<Record>) -> bool {
        self.insert(key, proof, Pinning::Evictable) == Ok(Inserted::Added)
    }

    fn get(&self, slot: &KeySlot) -> usize {
        black_box(self.get(slot)).len()
    }

    fn lend(&self, slot: &KeySlot, signature: Validity) -> bool {
        self.any_for_signature(slot, signature, |proven| verifies(&proven.key))
    }
}

struct Zone {
    slot: KeySlot,
    key: PublicKey,
    proof: Arc<Record>,
}

impl Zone {
    fn add_to(&self, cache: &impl Contender) -> bool {
        cache.add(self.key.clone(), Arc::clone(&self.proof))
    }
}

/// Zones whose keys expire at scattered times tomorrow.
fn zones(count: u64, phase: u64) -> Vec<Zone> {
    let now = UnixTime::now().0;
    let zone = |number| {
        let name = format!("zone{number}.example.ch.");
        let until = now + 86_400 + number * 7919 % 86_400;
        Zone {
            slot: slot(&name, phase),
            key: key(KeyPhase(phase), number, window(now - 60, until)),
            proof: delegation(&name).into(),
        }
    };
    (0..count).map(zone).collect()
}

/// Zone numbers, Zipf 0.99.
fn requests() -> Vec<u16> {
    let mut sum = 0.0;
    let weights = (1..=ZONES_IN_USE).map(|rank| (rank as f64).powf(-0.99));
    let bounds: Vec<f64> = weights
        .map(|weight| {
            sum += weight;
            sum
        })
        .collect();
    let mut rng = fastrand::Rng::with_seed(1);
    let draw = |_| {
        let point = rng.f64() * sum;
        bounds.partition_point(|&bound| bound < point) as u16
    };
    (0..1 << 16).map(draw).collect()
}

struct Round {
    million_calls_per_second: f64,
    /// Lookups that hit, or adds of a new key.
    percent_effective: f64,
}

/// Calls `step` with a thread's number and a count, on all threads for one round.
fn measure(threads: usize, step: impl Fn(usize, usize) -> bool + Sync) -> Round {
    let start = Barrier::new(threads + 1);
    let (start, step) = (&start, &step);
    std::thread::scope(|scope| {
        let work = move |thread| {
            start.wait();
            let (begun, mut calls, mut effective) = (Instant::now(), 0, 0);
            while begun.elapsed() < ROUND {
                effective += (calls..calls + 128)
                    .filter(|&call| step(thread, call))
                    .count();
                calls += 128;
            }
            (calls, effective)
        };
        let workers: Vec<_> = (0..threads)
            .map(|thread| scope.spawn(move || work(thread)))
            .collect();
        let begun = Instant::now();
        start.wait();
        let counts = workers.into_iter().map(|worker| worker.join().unwrap());
        let (calls, effective) = counts.fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
        Round {
            million_calls_per_second: calls as f64 / begun.elapsed().as_secs_f64() / 1e6,
            percent_effective: 100.0 * effective as f64 / calls as f64,
        }
    })
}

fn filled<C: Contender>(zones: &[Zone]) -> C {
    let cache = C::with_capacity(CAPACITY);
    assert!(zones.iter().all(|zone| zone.add_to(&cache)));
    cache
}

fn lookups<C: Contender, const LENT: bool>(threads: usize) -> Round {
    let (zones, requests) = (zones(ZONES_IN_USE, 0), requests());
    let cache = filled::<C>(&zones);
    measure(threads, |thread, call| {
        let zone = requests[(call + thread * 4099) % requests.len()];
        let slot = &zones[usize::from(zone)].slot;
        if LENT {
            cache.lend(slot, ALWAYS)
        } else {
            cache.get(slot) == 1
        }
    })
}

/// Keys of phase 0 or 1 are cheaper to add than others, which also go into an index.
fn evicting_adds<C: Contender, const PHASE: u64>(threads: usize) -> Round {
    let zones = zones(CAPACITY + threads as u64 * ZONES_PER_ADDER, PHASE);
    let (first, rest) = zones.split_at(CAPACITY as usize);
    let (cache, each) = (filled::<C>(first), ZONES_PER_ADDER as usize);
    measure(threads, |thread, call| {
        rest[thread * each + call % each].add_to(&cache)
    })
}

fn sorted<const N: usize>(mut values: [f64; N]) -> [f64; N] {
    values.sort_by(f64::total_cmp);
    values
}

type Workload = fn(usize) -> Round;

fn compare(name: &str, contenders: [Workload; 2], target_on_two_threads: &str) {
    for threads in [1, 2, 16] {
        let rounds = [(); ROUNDS].map(|()| contenders.map(|workload| workload(threads)));
        let median = |side: usize, field: fn(&Round) -> f64| {
            sorted(rounds.each_ref().map(|pair| field(&pair[side])))[ROUNDS / 2]
        };
        let [ours, theirs] =
            [0, 1].map(|side| median(side, |round| round.million_calls_per_second));
        let [our_share, their_share] =
            [0, 1].map(|side| median(side, |round| round.percent_effective));
        let [lowest, .., highest] =
            sorted(rounds.map(|[a, b]| a.million_calls_per_second / b.million_calls_per_second));
        let target = if threads == 2 {
            target_on_two_threads
        } else {
            ""
        };
        println!(
            "| {name} | {threads} | {ours:.2} | {theirs:.2} | {:.2} | {lowest:.2} to {highest:.2} | {target} | {our_share:.0} / {their_share:.0} |",
            ours / theirs
        );
    }
}

/// Nanoseconds for each call, with `size` keys in one slot, and as many assertions and shards in
/// one zone.
fn crowded_zone(size: u64) -> [f64; 6] {
    let mut config = Config::default();
    (config.zone_keys, config.assertions, config.negatives) = (size, size, size);
    let caches = Caches::<Server>::new(&config, &Environment::new()).unwrap();
    let (now, proof) = (caches.now().0, Arc::new(delegation("ch.")));
    let (ch, ch_slot) = (global("ch."), slot("ch.", 0));
    let second = |id| window(now + 3600 + id, now + 3601 + id);
    let [subject, after] = [0, 1].map(|step| move |id: u64| format!("{:09}", 2 * id + step));
    let (never, loose) = (UnixTime::MAX, Pinning::Evictable);
    let adds: [&dyn Fn(u64) -> bool; 3] = [
        &|id| {
            caches
                .zone_keys
                .insert(key(KeyPhase(0), id, second(id)), proof.clone(), loose)
                .is_ok()
        },
        &|id| {
            caches
                .assertions
                .insert(record(&after(id), "ch.", id).into(), never, loose)
                .is_ok()
        },
        &|id| {
            caches
                .negatives
                .insert(
                    shard("ch.", &subject(id), &subject(id + 1), id).into(),
                    never,
                    loose,
                )
                .is_ok()
        },
    ];
    let around = |id| range(&subject(id), &subject(id + 1));
    let finds: [&dyn Fn(u64) -> bool; 3] = [
        &|id| {
            caches
                .zone_keys
                .get_for_signature(&ch_slot, second(id))
                .len()
                == 1
        },
        &|id| {
            caches
                .assertions
                .in_range(&ch, &around(id), Include::Valid)
                .len()
                == 1
        },
        &|id| {
            caches
                .negatives
                .get_overlapping(&ch.zone, &QueryContext::ANY, &around(id), Include::Valid)
                .len()
                == 1
        },
    ];
    let time = |call: &dyn Fn(u64) -> bool, id_of: &dyn Fn(u64) -> u64| {
        let begun = Instant::now();
        assert!((0..5000).map(id_of).all(call));
        begun.elapsed().as_nanos() as f64 / 5000.0
    };
    assert!(adds.iter().all(|add| (0..size).all(add)));
    let [key, assertion, shard] = finds.map(|find| time(find, &|call| call * 7919 % size));
    let [add_key, add_assertion, add_shard] = adds.map(|add| time(add, &|call| size + call));
    [key, add_key, assertion, add_assertion, shard, add_shard]
}

fn main() {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    type Ours = ZoneKeyCache<Record>;
    println!(
        "Million calls a second, medians of {ROUNDS} interleaved rounds, capacity {CAPACITY}.\n"
    );
    println!(
        "| Workload | Threads | rainbarrel | Four locks | Ratio | Ratio by round | Target | Hits or new keys, % |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    compare(
        "lookups, lent",
        [lookups::<Ours, true>, lookups::<FourLocks, true>],
        "4",
    );
    compare(
        "lookups, cloned out",
        [lookups::<Ours, false>, lookups::<FourLocks, false>],
        "4",
    );
    compare(
        "adds that evict, phase 0",
        [evicting_adds::<Ours, 0>, evicting_adds::<FourLocks, 0>],
        "2",
    );
    compare(
        "adds that evict, phase 7",
        [evicting_adds::<Ours, 7>, evicting_adds::<FourLocks, 7>],
        "2",
    );

    println!("\nNanoseconds a call when one zone fills the cache; one round, one thread.\n");
    println!(
        "| Items | Find a key | Add one | List an assertion | Add one | Find a shard | Add one |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for size in [1_000, 10_000, 100_000] {
        let cells = crowded_zone(size).map(|nanos| format!("{nanos:.0}"));
        println!("| {size} | {} |", cells.join(" | "));
    }
}
