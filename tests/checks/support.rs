//! Values that notice misuse, and hashers that collide. The fuzz target uses this file too.

use rainbarrel::{Cache, EvictionPolicy, NoAuthority};
use std::fmt::Debug;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) const POLICIES: [EvictionPolicy; 4] = [
    EvictionPolicy::ScanResistant,
    EvictionPolicy::Clock,
    EvictionPolicy::Lru,
    EvictionPolicy::SizeAware,
];

/// Counts values. `Relaxed` throughout, so that it orders nothing that the cache should.
#[derive(Default)]
pub(crate) struct Census {
    made: AtomicU64,
    dropped: AtomicU64,
    /// The cache catches a panic in `Drop`, so this is counted instead.
    dropped_twice: AtomicU64,
}

impl Census {
    pub(crate) fn alive(&self) -> u64 {
        self.made.load(Relaxed) - self.dropped.load(Relaxed)
    }

    pub(crate) fn assert_all_dropped_once(&self) {
        assert_eq!(self.dropped_twice.load(Relaxed), 0, "values dropped twice");
        assert_eq!(self.alive(), 0, "values never dropped");
    }
}

const SEAL: u64 = 0x5EA1_ED5E_A1ED_5EA1;

pub(crate) struct Value {
    id: u64,
    pub(crate) authority: u8,
    pub(crate) weight: u32,
    /// `id ^ SEAL` until the value is dropped.
    seal: AtomicU64,
    census: Arc<Census>,
}

impl Value {
    pub(crate) fn new(census: &Arc<Census>, id: u64, authority: u8, weight: u32) -> Self {
        census.made.fetch_add(1, Relaxed);
        Self {
            id,
            authority,
            weight,
            seal: AtomicU64::new(id ^ SEAL),
            census: Arc::clone(census),
        }
    }

    pub(crate) fn id(&self) -> u64 {
        let seal = self.seal.load(Relaxed);
        assert_eq!(seal, self.id ^ SEAL, "a value was read after its drop");
        self.id
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self::new(&self.census, self.id(), self.authority, self.weight)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        let counter = match self.seal.swap(0, Relaxed) == self.id ^ SEAL {
            true => &self.census.dropped,
            false => &self.census.dropped_twice,
        };
        counter.fetch_add(1, Relaxed);
    }
}

/// Hashes a `u32` to one of a chosen number of values, the same way in every run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Colliding {
    mask: u64,
    state: u64,
}

impl Colliding {
    /// With no bits, the hash is constant.
    pub(crate) fn new(bits: u32, seed: u64) -> Self {
        Self {
            mask: (1 << bits) - 1,
            state: seed,
        }
    }
}

impl BuildHasher for Colliding {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Colliding {
    fn write(&mut self, _: &[u8]) {
        unimplemented!("keys are hashed as one u32");
    }

    fn write_u32(&mut self, key: u32) {
        self.state = (self.state ^ u64::from(key)).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    }

    fn finish(&self) -> u64 {
        (self.state ^ self.state >> 32) & self.mask
    }
}

/// Lets one check serve caches with and without authorities, which take different paths.
pub(crate) trait Authority: Hash + Eq + Clone + Debug + Send + Sync + 'static {
    fn numbered(number: u8) -> Option<Self>;
}

impl Authority for u8 {
    fn numbered(number: u8) -> Option<Self> {
        Some(number)
    }
}

impl Authority for NoAuthority {
    fn numbered(_: u8) -> Option<Self> {
        None
    }
}

/// Runs the validator, if this build has it.
pub(crate) fn validate<K: Hash + Eq, V, S: BuildHasher, A>(cache: &Cache<K, V, S, A>)
where
    A: Hash + Eq + Clone + Debug + Send + Sync + 'static,
{
    #[cfg(rainbarrel_check)]
    cache.validate();
    let _ = cache;
}
