//! All the caches of one server, and the calls that span several.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::environment::SharedClock;
use super::{
    Assertion, AssertionCache, CapabilityCache, Config, ConfigError, Connection, ConnectionCache,
    Context, Environment, ExtraKeyCache, InfraKeyCache, Inserted, Name, NegativeCache,
    NegativeSection, Parked, Peer, PendingKeyCache, PendingQueryCache, Pinning, ProvenKey,
    PublicKey, Redirect, RedirectCache, Refusal, Released, Section, SectionWaiter, Token, UnixTime,
    Upstream, Validity, ZoneKeyCache,
};
use crate::{Clock, Timestamp};

/// Names a server's own types. Implement it on any type, such as a unit struct.
pub trait Protocol {
    /// A verified assertion.
    type Assertion: Assertion;
    /// A verified shard, p-shard or zone.
    type Negative: NegativeSection;
    /// Any section as it arrived, which may wait for a key or answer a query.
    type Section: Section;
    /// A client's query.
    type Query: Send + Sync + 'static;
    /// A connection to a peer.
    type Connection: Connection + ?Sized;
}

/// What [`Caches::key_or_park`] did with a section.
#[derive(Debug)]
#[must_use = "it may hold a query to send and sections to verify"]
#[non_exhaustive]
pub enum KeyOrParked<A, S> {
    /// These keys may have made the signature; there is at least one. Nothing was parked.
    Keys(Vec<Arc<ProvenKey<A>>>),
    /// The section was parked.
    #[non_exhaustive]
    Parked {
        /// The delegation query to send, if that falls to this caller.
        send: Option<Upstream>,
        /// Sections to verify now, because their key arrived during the call. Mostly empty.
        released: Vec<SectionWaiter<S>>,
    },
}

/// What [`Caches::store_key`] did.
#[derive(Debug)]
#[must_use = "nobody else verifies the released sections"]
#[non_exhaustive]
pub struct StoredKey<S> {
    /// Whether the key is new.
    pub inserted: Inserted,
    /// The sections that waited for a key of its slot, oldest first. Verify them again.
    pub released: Vec<SectionWaiter<S>>,
}

/// What [`Caches::maintain`] leaves for the server to do.
#[derive(Debug)]
#[must_use = "nobody else replies to the answered queries"]
#[non_exhaustive]
pub struct Maintenance<Q, S> {
    /// The client queries whose answers are complete.
    pub answered: Vec<Released<Q, S>>,
    /// Whether it is time for [`Caches::save_checkpoint`]. One caller is told, once per interval.
    pub is_checkpoint_due: bool,
}

/// The ten caches of a RAINS server. Share it in an `Arc`; see the [module](super) for an example.
#[non_exhaustive]
pub struct Caches<P: Protocol> {
    /// Capability lists by hash.
    pub capabilities: CapabilityCache,
    /// Open connections by peer.
    pub connections: ConnectionCache<P::Connection>,
    /// The keys of the delegation chain.
    pub zone_keys: ZoneKeyCache<P::Assertion>,
    /// Keys outside the delegation chain.
    pub extra_keys: ExtraKeyCache<P::Assertion>,
    /// The keys of servers.
    pub infra_keys: InfraKeyCache<P::Assertion>,
    /// Sections that wait for a zone key.
    pub pending_keys: PendingKeyCache<P::Section>,
    /// Which servers to ask about a zone.
    pub redirects: RedirectCache,
    /// Verified assertions.
    pub assertions: AssertionCache<P::Assertion>,
    /// Verified shards and zones.
    pub negatives: NegativeCache<P::Negative>,
    /// Client queries that wait for an answer.
    pub pending_queries: PendingQueryCache<P::Query, P::Section>,
    clock: SharedClock,
    query_lifetime_secs: u64,
    reaps: Interval,
    pending_reaps: Interval,
    checkpoints: Interval,
}

impl<P: Protocol> Caches<P> {
    /// Empty caches. No thread is started: call [`maintain`](Self::maintain).
    pub fn new(config: &Config, environment: &Environment) -> Result<Self, ConfigError> {
        config.validate()?;
        let clock = environment.shared_clock();
        let now = clock.second();
        Ok(Self {
            capabilities: CapabilityCache::new(config)?,
            connections: ConnectionCache::new(config.connections),
            zone_keys: ZoneKeyCache::new(config, environment)?,
            extra_keys: ExtraKeyCache::new(config, environment)?,
            infra_keys: InfraKeyCache::new(config, environment)?,
            pending_keys: PendingKeyCache::new(config, environment)?,
            redirects: RedirectCache::new(config, environment)?,
            assertions: AssertionCache::new(config, environment)?,
            negatives: NegativeCache::new(config, environment)?,
            pending_queries: PendingQueryCache::new(config, environment)?,
            clock,
            query_lifetime_secs: config.query_lifetime_secs,
            reaps: Interval::new(config.reap_interval_secs, now),
            pending_reaps: Interval::new(config.pending_reap_interval_secs, now),
            checkpoints: Interval::new(config.checkpoint_interval_secs, now),
        })
    }

    /// The time on the caches' clock.
    pub fn now(&self) -> UnixTime {
        self.clock.second()
    }

    /// A query to propose to a pending cache, with the configured lifetime.
    pub fn upstream(&self, token: Token, destination: Peer) -> Upstream {
        Upstream::new(
            token,
            destination,
            self.now().plus_secs(self.query_lifetime_secs),
        )
    }

    /// Returns the zone keys for a signature with this validity, or parks the section until one
    /// is stored. No section is left waiting for a key that arrived at the same moment.
    ///
    /// `propose` is called only to park. A refused section is also reported.
    pub fn key_or_park(
        &self,
        waiter: SectionWaiter<P::Section>,
        signature: Validity,
        propose: impl FnOnce() -> Upstream,
    ) -> Result<KeyOrParked<P::Assertion, P::Section>, Refusal> {
        let keys = self.zone_keys.get_for_signature(&waiter.needs, signature);
        if !keys.is_empty() {
            return Ok(KeyOrParked::Keys(keys));
        }
        // No key can ever match such a signature, so a query for one would only be repeated.
        if signature.is_empty() {
            return Err(self.pending_keys.refuse(waiter, Refusal::EmptyWindow));
        }
        if signature.until <= self.now() {
            return Err(self.pending_keys.refuse(waiter, Refusal::Expired));
        }
        let (slot, proposed) = (waiter.needs.clone(), propose());
        let parked = self.pending_keys.insert(waiter, proposed)?;
        let mut send = (parked == Parked::SendQuery).then_some(proposed);
        let mut released = Vec::new();
        if !self
            .zone_keys
            .get_for_signature(&slot, signature)
            .is_empty()
        {
            released = self.pending_keys.take_by_key(&slot);
            // Sections that need another key may have joined the query, and still rely on it.
            send = send.filter(|query| self.pending_keys.is_outstanding(query.token));
        }
        Ok(KeyOrParked::Parked { send, released })
    }

    /// Stores a zone key and takes the sections that wait for it.
    pub fn store_key(
        &self,
        key: PublicKey,
        delegation: Arc<P::Assertion>,
        pinning: Pinning,
    ) -> Result<StoredKey<P::Section>, Refusal> {
        let slot = ZoneKeyCache::slot_of(&key, &*delegation)?;
        let inserted = self.zone_keys.insert(key, delegation, pinning)?;
        let released = self.pending_keys.take_by_key(&slot);
        Ok(StoredKey { inserted, released })
    }

    /// The servers of the closest zone that encloses `name`, or is `name`.
    pub fn closest_redirect(&self, name: &Name, context: &Context) -> Option<Redirect> {
        self.redirects.closest(name, context)
    }

    /// Removes what the caches hold of a zone that misbehaved, in all contexts and even if pinned,
    /// and says how many items that was: its keys of all three kinds, its redirects, the sections
    /// it signed and those that wait for its keys.
    ///
    /// Its parent and children keep theirs, and clients' queries go on waiting.
    pub fn purge_zone(&self, zone: &Name) -> u64 {
        // Keys first, so that nothing new is verified with them while the rest goes.
        self.zone_keys.remove_zone(zone)
            + self.extra_keys.remove_zone(zone)
            + self.infra_keys.remove_zone(zone)
            + self.pending_keys.remove_zone(zone)
            + self.redirects.remove_zone(zone)
            + self.assertions.remove_zone(zone)
            + self.negatives.remove_zone(zone)
    }

    /// Does what is due: releases answered queries, drops and reports expired waiters and, once
    /// per reap interval, reaps the other caches and sweeps closed connections. Call it at
    /// [`next_deadline`](Self::next_deadline).
    pub fn maintain(&self) -> Maintenance<P::Query, P::Section> {
        let now = self.now();
        let answered = self.pending_queries.take_ready();
        self.pending_reaps.restart(now);
        self.pending_keys.reap();
        self.pending_queries.reap();
        if self.reaps.claim(now) {
            self.connections.sweep();
            self.zone_keys.reap();
            self.extra_keys.reap();
            self.infra_keys.reap();
            self.redirects.reap();
            self.assertions.reap();
            self.negatives.reap();
        }
        Maintenance {
            answered,
            is_checkpoint_due: self.checkpoints.claim(now),
        }
    }

    /// When to call [`maintain`](Self::maintain) next, on the caches' clock.
    ///
    /// Collecting an answer can bring this forward to the end of the quiet time, so wake the loop
    /// that waits for it after [`Answered::Collected`](super::Answered::Collected).
    pub fn next_deadline(&self) -> Timestamp {
        let now = self.now();
        let periodic = self.reaps.due(now).min(self.checkpoints.due(now));
        let periodic = periodic.min(self.pending_reaps.due(now)).into();
        let waiters = [
            self.pending_keys.next_deadline(),
            self.pending_queries.next_deadline(),
        ];
        waiters.into_iter().flatten().fold(periodic, Timestamp::min)
    }

    /// How long to sleep until [`next_deadline`](Self::next_deadline).
    pub fn time_to_next_deadline(&self) -> std::time::Duration {
        self.next_deadline()
            .saturating_duration_since(self.clock.now())
    }
}

impl<P: Protocol> fmt::Debug for Caches<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Caches")
            .field("capabilities", &self.capabilities.len())
            .field("connections", &self.connections.len())
            .field("zone_keys", &self.zone_keys.len())
            .field("extra_keys", &self.extra_keys.len())
            .field("infra_keys", &self.infra_keys.len())
            .field("pending_keys", &self.pending_keys.len())
            .field("redirects", &self.redirects.len())
            .field("assertions", &self.assertions.len())
            .field("negatives", &self.negatives.len())
            .field("pending_queries", &self.pending_queries.len())
            .finish_non_exhaustive()
    }
}

/// A periodic job. `Relaxed` throughout: the time guards no other data.
struct Interval {
    seconds: u64,
    started: AtomicU64,
}

impl Interval {
    fn new(seconds: u64, now: UnixTime) -> Self {
        let started = AtomicU64::new(now.0);
        Self { seconds, started }
    }

    fn due(&self, now: UnixTime) -> UnixTime {
        self.end(self.started.load(Relaxed), now)
    }

    /// A clock that has stepped back by more than the interval ends it, instead of stretching it.
    fn end(&self, started: u64, now: UnixTime) -> UnixTime {
        if started > now.plus_secs(self.seconds).0 {
            return now;
        }
        UnixTime(started).plus_secs(self.seconds)
    }

    fn restart(&self, now: UnixTime) {
        self.started.store(now.0, Relaxed);
    }

    /// Whether the job is due and falls to this caller.
    fn claim(&self, now: UnixTime) -> bool {
        let restarted = |started| (self.end(started, now) <= now).then_some(now.0);
        self.started
            .fetch_update(Relaxed, Relaxed, restarted)
            .is_ok()
    }
}
