//! The zone key cache as the RAINS servers lock it: a read-write lock over the map of slots and
//! its LRU list, another for each slot's keys, another for each key, and a mutex around the counts.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use ahash::RandomState;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use rainbarrel::rains::{Assertion, Context, KeySlot, Name, PublicKey, UnixTime, Validity};

use crate::sections::Record;
use crate::{Contender, KEYS_PER_ZONE, verifies};

type Proven = (PublicKey, Arc<Record>);
type Keys = HashMap<(UnixTime, [u8; 32]), RwLock<Arc<Proven>>, RandomState>;
/// `None` once the slot has been evicted, so that a racing add starts again.
type Slot = RwLock<Option<Keys>>;

#[derive(Default)]
struct Counts {
    keys: u64,
    per_authority: HashMap<(Name, Context), u64, RandomState>,
}

pub(crate) struct FourLocks {
    slots: RwLock<LruCache<KeySlot, Arc<Slot>, RandomState>>,
    counts: Mutex<Counts>,
    capacity: u64,
}

impl FourLocks {
    /// Returns whether the key is new.
    fn store(&self, name: &KeySlot, proven: Arc<Proven>) -> bool {
        let identity = (
            proven.0.validity().since,
            proven.0.bytes().try_into().unwrap(),
        );
        loop {
            let empty = || Arc::new(RwLock::new(Some(Keys::default())));
            let slot = Arc::clone(self.slots.write().get_or_insert_ref(name, empty));
            let Some(keys) = &mut *slot.write() else {
                continue;
            };
            if let Some(held) = keys.get(&identity) {
                *held.write() = proven;
                return false;
            }
            keys.insert(identity, RwLock::new(proven));
            return true;
        }
    }

    /// Takes the whole slot, which is less work than taking one key and the same when it has one.
    fn evict(&self) {
        let Some((name, slot)) = self.slots.write().pop_lru() else {
            return;
        };
        let keys = slot.write().take().unwrap_or_default();
        tracing::warn!(zone = ?name.zone, "key evicted");
        let (authority, mut counts) = ((name.zone, name.context), self.counts.lock());
        counts.keys = counts.keys.saturating_sub(keys.len() as u64);
        if let std::collections::hash_map::Entry::Occupied(mut held) =
            counts.per_authority.entry(authority)
        {
            match held.get().saturating_sub(keys.len() as u64) {
                0 => drop(held.remove()),
                left => drop(held.insert(left)),
            }
        }
    }
}

impl Contender for FourLocks {
    fn with_capacity(capacity: u64) -> Self {
        Self {
            slots: RwLock::new(LruCache::unbounded_with_hasher(RandomState::new())),
            counts: Mutex::default(),
            capacity,
        }
    }

    fn add(&self, key: PublicKey, proof: Arc<Record>) -> bool {
        let zone = proof.subject().in_zone(&proof.zone()).unwrap();
        let name = KeySlot::new(zone, proof.context(), key.algorithm(), key.selector());
        if key.validity().until <= UnixTime::now() || !self.store(&name, Arc::new((key, proof))) {
            return false;
        }
        let (is_over, held) = {
            let mut counts = self.counts.lock();
            counts.keys += 1;
            let is_over = counts.keys > self.capacity;
            let held = counts
                .per_authority
                .entry((name.zone, name.context))
                .or_default();
            *held += 1;
            (is_over, *held)
        };
        if held > KEYS_PER_ZONE {
            tracing::warn!(held, "authority over limit");
        }
        if is_over {
            self.evict();
        }
        true
    }

    fn get(&self, name: &KeySlot) -> usize {
        // A lookup moves its slot in the list, so it needs the write lock.
        let Some(slot) = self.slots.write().get(name).cloned() else {
            return 0;
        };
        let (now, mut valid) = (UnixTime::now(), Vec::new());
        for key in slot.read().iter().flat_map(Keys::values) {
            let key = key.read();
            if key.0.validity().contains(now) {
                valid.push(Arc::clone(&key));
            }
        }
        valid.sort_by_key(|proven| Reverse(proven.0.validity().until));
        std::hint::black_box(valid).len()
    }

    fn lend(&self, name: &KeySlot, signature: Validity) -> bool {
        let Some(slot) = self.slots.write().get(name).cloned() else {
            return false;
        };
        let (now, keys) = (UnixTime::now(), slot.read());
        keys.iter().flat_map(Keys::values).any(|proven| {
            let key = &proven.read().0;
            key.validity().until > now && key.validity().overlaps(signature) && verifies(key)
        })
    }
}
