//! Everything a cache does besides hashing: capacity, eviction, expiry, authorities and alarms.
//!
//! `docs/design.md` describes how the parts fit together. Unless a comment says otherwise, shared
//! counters are `SeqCst`, like the links: of two threads that each change one word and then read
//! the other, at least one sees both changes.

#![forbid(unsafe_code)]

mod alarms;
mod capacity;
mod config;
mod eviction;
mod expiry;
mod flight;
mod maintenance;
mod quota;
mod segments;
mod stats;
#[cfg(rainbarrel_check)]
mod validate;
mod write;

pub(crate) use crate::time::TimeSource;
pub(crate) use config::Settings;
pub(crate) use expiry::{Freshness, hard_deadline};
pub(crate) use flight::{Flight, LoadResult};
pub(crate) use write::commit::Commit;
pub(crate) use write::insert::Condition;
pub(crate) use write::txn::WriteTxn;

use crate::raw::{self, Map};
use crate::sync::AtomicU64;
use crate::types::{Alarm, RemovalCause};
use crate::upkeep::Notifier;
use crossbeam_utils::CachePadded;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt::Debug;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;

/// What the engine needs of an authority type.
pub(crate) trait Authority: Hash + Eq + Clone + Debug + Send + Sync + 'static {}

impl<A: Hash + Eq + Clone + Debug + Send + Sync + 'static> Authority for A {}

pub(crate) struct Entries<K, V, A>(PhantomData<(K, V, A)>);

impl<K, V, A> raw::MapTypes for Entries<K, V, A> {
    type Key = K;
    type Value = V;
    type Attachment = Flight<K, V>;
    type Cause = RemovalCause;
    type Shared = stats::Counters;
    type Private = Private<A>;
}

pub(crate) type Guard<'m, K, V, A> = raw::Guard<'m, Entries<K, V, A>>;
pub(crate) type Entry<'g, K, V, A> = raw::Entry<'g, Entries<K, V, A>>;
pub(crate) type OwnedNode<'g, K, V, A> = raw::OwnedNode<'g, Entries<K, V, A>>;
pub(crate) type Position<'g, K, V, A> = raw::Position<'g, Entries<K, V, A>>;
type Unlinked<'g, K, V, A> = raw::Unlinked<'g, Entries<K, V, A>>;

/// One thread's own state in one cache. Nothing here is borrowed while user code runs.
pub(crate) struct Private<A> {
    policy: eviction::Local,
    /// Counts this thread's writes, to spread occasional work.
    writes: Cell<u32>,
    stamps: Cell<u32>,
    undelivered: RefCell<VecDeque<Alarm<A>>>,
    delivering: Cell<bool>,
}

impl<A> Default for Private<A> {
    fn default() -> Self {
        Self {
            policy: eviction::Local::default(),
            writes: Cell::new(0),
            stamps: Cell::new(0),
            undelivered: RefCell::default(),
            delivering: Cell::new(false),
        }
    }
}

/// A user's function of a key and its value.
pub(crate) type EntryFn<K, V, R> = Box<dyn Fn(&K, &V) -> R + Send + Sync>;
pub(crate) type Listener<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;
pub(crate) type AlarmFn<A> = Box<dyn Fn(&Alarm<A>) + Send + Sync>;

pub(crate) struct Engine<K, V, A> {
    pub(crate) map: Map<Entries<K, V, A>>,
    segments: segments::Segments,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) capacity: capacity::Capacity,
    pub(crate) policy: eviction::Policy,
    pub(crate) lifetimes: expiry::Lifetimes<K, V>,
    expiry: expiry::Index,
    /// Whether nothing but `time_to_live` has a say in an entry's attributes.
    inserts_simply: bool,
    time: TimeSource,
    /// Whether the clock is known to run at the pace of sleeps.
    pub(crate) has_default_clock: bool,
    weigher: Option<EntryFn<K, V, u32>>,
    listener: Option<Listener<K, V>>,
    ledger: Option<Box<quota::table::QuotaTable<K, V, A>>>,
    alarms: alarms::Alarms<A>,
    pub(crate) notifier: Option<Notifier>,
    /// How many loads are running. Their placeholders need buckets too.
    pub(crate) claims: CachePadded<AtomicU64>,
}

impl<K, V, A> Engine<K, V, A> {
    #[inline]
    pub(crate) fn now(&self) -> i64 {
        self.time.now()
    }

    /// The time, if reading it takes no call.
    #[inline(always)]
    pub(crate) fn now_inline(&self) -> Option<i64> {
        self.time.now_inline()
    }
}

/// The 32 bits of a hash that the map uses. The multiplication spreads weak hashes, such as an
/// integer itself, over the high bits.
#[inline]
pub(crate) fn spread(hash: u64) -> u32 {
    (hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32
}
