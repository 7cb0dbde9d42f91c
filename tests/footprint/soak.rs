//! Long churn on more threads than cores, with absolute bounds on live values and on the heap.

use crate::meter::Meter;
use fastrand::Rng;
use rainbarrel::{Cache, EntryOptions, Op, OverCeiling, Quota, QuotaCache};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const THREADS: u64 = 16;
const CAPACITY: u64 = 100_000;
/// For an entry, its value and an account of its own, with a quarter more for those that wait.
const BYTES_PER_ENTRY: u64 = 512;

static ALIVE: AtomicU64 = AtomicU64::new(0);
static MOST_ALIVE: AtomicU64 = AtomicU64::new(0);

struct Payload(#[expect(dead_code, reason = "it only takes room")] Box<[u8; 64]>);

impl Payload {
    fn new() -> std::sync::Arc<Self> {
        MOST_ALIVE.fetch_max(ALIVE.fetch_add(1, Relaxed) + 1, Relaxed);
        Self(Box::new([0; 64])).into()
    }
}

impl Drop for Payload {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, Relaxed);
    }
}

/// A value is its authority and a payload.
type Churned = QuotaCache<u64, (u64, std::sync::Arc<Payload>), u64>;

fn churn(cache: &Churned, rng: &mut Rng) {
    let days = |rng: &mut Rng| Duration::from_secs(rng.u64(86_400..864_000));
    let (hot, new) = (rng.u64(..CAPACITY / 4), rng.u64(..));
    let options = EntryOptions::new().ttl(days(rng));
    let value = |authority| (authority, Payload::new());
    match rng.u8(..16) {
        // Overwrites with long lifetimes, which must leave nothing behind in the expiry index.
        0..5 => _ = cache.insert_with(hot, value(hot % 16), options),
        // Ever-new keys of ever-new authorities, and of one that floods.
        5..8 => _ = cache.insert_with(new, value(new), options),
        8 => _ = cache.insert_with(new, value(16), options),
        9 => _ = cache.insert_with_ttl(new, value(new), Duration::from_millis(rng.u64(1..100))),
        10 => _ = cache.compute(hot, |_| Op::Amend(options)),
        11 => _ = cache.invalidate(&hot),
        12 => _ = cache.optionally_get_with(new, || rng.bool().then(|| value(new))),
        _ => _ = cache.get(&hot),
    }
}

#[test]
#[ignore = "takes ten minutes"]
fn live_values_and_the_heap_keep_to_their_bounds() {
    let seconds = std::env::var("RAINBARREL_SOAK_SECONDS").map_or(600, |s| s.parse().unwrap());
    let (meter, end) = (
        Meter::take_turn(),
        Instant::now() + Duration::from_secs(seconds),
    );
    let heap = meter.peak(|| {
        let cache: Churned = Cache::builder()
            .max_capacity(CAPACITY)
            .authority(|_, value: &(u64, _)| value.0)
            .default_quota(Quota::new().ceiling(CAPACITY / 10, OverCeiling::EvictOwn))
            .build();
        std::thread::scope(|scope| {
            for seed in 0..THREADS {
                let (cache, mut rng) = (&cache, Rng::with_seed(seed));
                scope.spawn(move || {
                    while Instant::now() < end {
                        (0..1_000).for_each(|_| churn(cache, &mut rng));
                    }
                });
            }
        });
        let stats = cache.stats();
        assert!(stats.evicted > CAPACITY, "too little churn to tell");
        assert_eq!(stats.refusals, 0);
    });
    let most_alive = MOST_ALIVE.load(Relaxed);
    println!("at most {most_alive} values");
    // Each call uses two values, and has one that is not yet counted.
    assert!(most_alive <= CAPACITY + CAPACITY / 4 + 3 * THREADS);
    assert!(heap as u64 <= CAPACITY * BYTES_PER_ENTRY);
}
