use rainbarrel::{Clock, EntryOptions, EvictionPolicy, ManualClock, RemovalCause, Timestamp};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

pub(crate) const POLICIES: [EvictionPolicy; 4] = [
    EvictionPolicy::ScanResistant,
    EvictionPolicy::Clock,
    EvictionPolicy::Lru,
    EvictionPolicy::SizeAware,
];

/// How long a test waits for what should happen at once. Only a hang takes this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) fn pinned() -> EntryOptions {
    EntryOptions::new().pinned(true)
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Starts `work` on `count` threads together, and gives each its number.
pub(crate) fn on_threads<R: Send>(count: u64, work: impl Fn(u64) -> R + Sync) -> Vec<R> {
    let start = Barrier::new(count as usize);
    let run = |number| {
        start.wait();
        work(number)
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || run(n))).collect();
        threads.into_iter().map(|t| t.join().unwrap()).collect()
    })
}

/// What callbacks have heard. Clones share one list.
pub(crate) struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T> Log<T> {
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    pub(crate) fn push(&self, item: T) {
        self.0.lock().unwrap().push(item);
    }

    pub(crate) fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K: Clone> Log<(K, RemovalCause)> {
    pub(crate) fn listener<V>(&self) -> impl Fn(&K, &V, RemovalCause) + use<K, V> {
        let log = self.clone();
        move |key, _, cause| log.push((key.clone(), cause))
    }
}

/// A number that clones share.
#[derive(Clone, Debug, Default)]
pub(crate) struct Counter(Arc<AtomicU64>);

impl Counter {
    /// Returns the new count.
    pub(crate) fn bump(&self) -> u64 {
        self.0.fetch_add(1, SeqCst) + 1
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub(crate) fn take(&self) -> u64 {
        self.0.swap(0, SeqCst)
    }
}

/// A value that cannot be cloned, and counts its drop.
#[derive(Debug)]
pub(crate) struct Mortal(Counter);

impl Mortal {
    pub(crate) fn new(drops: &Counter) -> Self {
        Self(drops.clone())
    }
}

impl Drop for Mortal {
    fn drop(&mut self) {
        self.0.bump();
    }
}

#[derive(Clone, Default)]
pub(crate) struct CountedClock {
    pub(crate) time: ManualClock,
    pub(crate) reads: Counter,
}

impl Clock for CountedClock {
    fn now(&self) -> Timestamp {
        self.reads.bump();
        self.time.now()
    }
}

/// Hashes a `u64` to itself, less the bits that are not in `MASK`.
#[derive(Default)]
pub(crate) struct Masking<const MASK: u64>(u64);

impl<const MASK: u64> Hasher for Masking<MASK> {
    fn write(&mut self, _: &[u8]) {}

    fn write_u64(&mut self, number: u64) {
        self.0 = number;
    }

    fn finish(&self) -> u64 {
        self.0 & MASK
    }
}

pub(crate) type Constant = BuildHasherDefault<Masking<0>>;
pub(crate) type Identity = BuildHasherDefault<Masking<{ u64::MAX }>>;

pub(crate) fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort();
    items
}

/// Keys are a tenant and a number, and each value is its own weight.
pub(crate) type Tenants = rainbarrel::QuotaCache<(char, u64), u32, char>;

pub(crate) fn tenants(capacity: u64) -> rainbarrel::CacheBuilder<(char, u64), u32, char> {
    rainbarrel::Cache::builder()
        .max_capacity(capacity)
        .weigher(|_, weight| *weight)
        .authority(|key: &(char, u64), _| key.0)
}

/// Inserts an entry of weight 1 for each number, and returns how many were stored.
pub(crate) fn fill(cache: &Tenants, tenant: char, numbers: std::ops::Range<u64>) -> usize {
    numbers
        .filter(|&number| cache.insert((tenant, number), 1).is_stored())
        .count()
}

/// Runs `work` on a thread of its own, so that a hang fails the test.
#[track_caller]
pub(crate) fn without_hanging(work: impl FnOnce() + Send + 'static) {
    let worker = thread::spawn(work);
    wait_until("the call returns", || worker.is_finished());
    worker
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Counts the tokens that are alive, and the most that ever were.
#[derive(Clone, Debug, Default)]
pub(crate) struct Census(Arc<[AtomicU64; 2]>);

/// Clones share one count.
pub(crate) type Token = Arc<Counted>;

#[derive(Debug)]
pub(crate) struct Counted(Census);

impl Census {
    pub(crate) fn token(&self) -> Token {
        self.0[1].fetch_max(self.0[0].fetch_add(1, SeqCst) + 1, SeqCst);
        Arc::new(Counted(self.clone()))
    }

    pub(crate) fn alive(&self) -> u64 {
        self.0[0].load(SeqCst)
    }

    pub(crate) fn peak(&self) -> u64 {
        self.0[1].load(SeqCst)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0[0].fetch_sub(1, SeqCst);
    }
}
