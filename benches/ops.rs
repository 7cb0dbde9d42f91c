//! Single operations on one thread, and the cost of a guard beside other reclamation schemes.

#[cfg(not(rainbarrel_lean))]
criterion::criterion_main!(ops::all);

#[cfg(rainbarrel_lean)]
fn main() {
    eprintln!("this benchmark needs criterion, which `--cfg rainbarrel_lean` leaves out");
}

#[cfg(not(rainbarrel_lean))]
mod ops {
    use std::hint::black_box;
    use std::sync::Arc;
    use std::time::Duration;

    use criterion::Criterion;
    use rainbarrel::{Cache, CacheBuilder, EvictionPolicy, Op};

    /// Small enough for the processor's caches, so that these figures count instructions.
    const KEYS: u64 = 4096;
    const HOUR: Duration = Duration::from_secs(3600);

    pub(super) fn all() {
        let mut criterion = Criterion::default()
            .warm_up_time(Duration::from_millis(200))
            .measurement_time(Duration::from_millis(600))
            .nresamples(10_000)
            .configure_from_args();
        guards(&mut criterion);
        reads(&mut criterion);
        writes(&mut criterion);
    }

    /// A cache that holds the keys below `KEYS`.
    fn filled(builder: CacheBuilder<u64, u64>, capacity: u64) -> Cache<u64, u64> {
        let cache = builder.max_capacity(capacity).build();
        for key in 0..KEYS {
            cache.insert(key, key);
        }
        cache
    }

    /// Times `operation` on the keys below `KEYS` in turn.
    fn cycle<R>(c: &mut Criterion, name: &str, mut operation: impl FnMut(u64) -> R) {
        count(c, name, |n| operation(n % KEYS));
    }

    /// Times `operation` on `KEYS`, `KEYS + 1` and so on.
    fn count<R>(c: &mut Criterion, name: &str, mut operation: impl FnMut(u64) -> R) {
        let mut next = KEYS;
        c.bench_function(name, |b| {
            b.iter(|| {
                next += 1;
                operation(next - 1)
            })
        });
    }

    fn guards(c: &mut Criterion) {
        let cache = filled(Cache::builder(), KEYS);
        c.bench_function("guard/rainbarrel", |b| {
            b.iter(|| enter_and_leave(cache.view()))
        });
        let collector = seize::Collector::new();
        c.bench_function("guard/seize", |b| {
            b.iter(|| enter_and_leave(collector.enter()))
        });
        c.bench_function("guard/crossbeam-epoch", |b| {
            b.iter(|| enter_and_leave(crossbeam_epoch::pin()))
        });
    }

    #[inline(always)]
    fn enter_and_leave<G>(guard: G) {
        black_box(&guard);
    }

    fn reads(c: &mut Criterion) {
        let cache = filled(Cache::builder(), 2 * KEYS);
        cycle(c, "get/hit", |key| cache.get(&key));
        cycle(c, "get/miss", |key| cache.get(&(key + KEYS)));
        cycle(c, "peek", |key| cache.peek(&key));
        cycle(c, "contains_key", |key| cache.contains_key(&key));
        cycle(c, "get_with/hit", |key| cache.get_with(key, || key));
        cycle(c, "get_many/32", |first| {
            let keys: [u64; 32] = std::array::from_fn(|i| (32 * first + i as u64) % KEYS);
            cache.get_many(&keys)
        });
        {
            let view = cache.view();
            cycle(c, "view/get", |key| view.get(&key).copied());
        }

        let expiring = filled(Cache::builder().time_to_live(HOUR), 2 * KEYS);
        cycle(c, "get/time_to_live", |key| expiring.get(&key));
        let idling = filled(Cache::builder().time_to_idle(HOUR), 2 * KEYS);
        cycle(c, "get/time_to_idle", |key| idling.get(&key));

        let names: Vec<String> = (0..KEYS)
            .map(|n| format!("host-{n}.example.com."))
            .collect();
        let answers: Cache<String, Arc<[u8; 64]>> = Cache::new(2 * KEYS);
        for name in &names {
            answers.insert(name.clone(), Arc::new([0; 64]));
        }
        cycle(c, "get/string", |key| {
            answers.get(names[key as usize].as_str())
        });
    }

    fn writes(c: &mut Criterion) {
        let cache = filled(Cache::builder(), 2 * KEYS);
        cycle(c, "insert/replace", |key| cache.insert(key, key));
        cycle(c, "insert_if_absent/present", |key| {
            cache.insert_if_absent(key, key)
        });
        cycle(c, "compute/increment", |key| {
            cache.compute(key, |entry| {
                Op::Put(entry.map_or(0, |entry| entry.value() + 1))
            })
        });
        cycle(c, "remove_and_insert", |key| {
            (cache.remove(&key), cache.insert(key, key))
        });
        cycle(c, "insert/replace_with_ttl", |key| {
            cache.insert_with_ttl(key, key, HOUR)
        });

        let full = filled(Cache::builder(), KEYS);
        count(c, "insert/evict", |key| full.insert(key, key));
        count(c, "get_with/miss", |key| full.get_with(!key, || key));
        let clock = filled(
            Cache::builder().eviction_policy(EvictionPolicy::Clock),
            KEYS,
        );
        count(c, "insert/evict_by_clock", |key| clock.insert(key, key));
    }
}
