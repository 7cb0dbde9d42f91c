//! Long churn, during which resident memory must stay flat.

#![cfg(target_os = "linux")]

use crate::support::validate;
use crate::threads::{number_from_env, race};
use fastrand::Rng;
use rainbarrel::{Cache, EntryOptions, Op, OverCeiling, Quota, QuotaCache};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const THREADS: usize = 16;
const CAPACITY: u64 = 100_000;
const SAMPLES: u32 = 60;

/// A value is its authority and a payload.
type Churned = QuotaCache<u64, (u64, Box<[u8]>), u64>;

fn resident_kib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let mut words = status
        .split_whitespace()
        .skip_while(|&word| word != "VmRSS:");
    words.nth(1).unwrap().parse().unwrap()
}

fn churn(cache: &Churned, rng: &mut Rng) {
    let days = |rng: &mut Rng| Duration::from_secs(rng.u64(86_400..864_000));
    let (hot, new) = (rng.u64(..CAPACITY / 4), rng.u64(..));
    let options = EntryOptions::new().ttl(days(rng));
    let value = |authority| (authority, vec![0; 64].into_boxed_slice());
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

fn median(samples: &[u64]) -> u64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() / 2]
}

#[test]
#[ignore = "takes ten minutes, and needs the process to itself"]
fn resident_memory_is_flat_after_warm_up() {
    let seconds = number_from_env("RAINBARREL_SOAK_SECONDS").unwrap_or(600);
    let cache: Churned = Cache::builder()
        .max_capacity(CAPACITY)
        .authority(|_, value: &(u64, _)| value.0)
        .default_quota(Quota::new().ceiling(CAPACITY / 10, OverCeiling::EvictOwn))
        .build();
    let done = AtomicBool::new(false);
    let (samples, calls) = std::thread::scope(|scope| {
        let sampler = scope.spawn(|| {
            let sample = |_| {
                std::thread::sleep(Duration::from_secs(seconds) / SAMPLES);
                resident_kib()
            };
            let samples: Vec<_> = (0..SAMPLES).map(sample).collect();
            done.store(true, Relaxed);
            samples
        });
        let calls = race(THREADS, &mut Rng::with_seed(0), |_, rng| {
            #[cfg(rainbarrel_check)]
            rainbarrel::steps::before_each(None);
            let running = (0..).take_while(|_: &u64| !done.load(Relaxed));
            running.inspect(|_| churn(&cache, rng)).count()
        });
        (sampler.join().unwrap(), calls.iter().sum::<usize>())
    });

    // The first third is the warm-up. Medians pass over the backlog of a descheduled thread.
    let (warm, last) = (median(&samples[20..30]), median(&samples[50..]));
    println!(
        "{calls} calls; resident {warm} KiB after warm-up, {last} KiB at the end\n{samples:?}"
    );
    assert!(cache.stats().evicted > CAPACITY, "too little churn to tell");
    assert!(last <= warm + warm / 10, "resident memory keeps growing");
    validate(&cache);
}
