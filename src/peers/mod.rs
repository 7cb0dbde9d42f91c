//! Connections filed under their peers: what the TLS pool and the RAINS connection cache share.
//!
//! Each peer is one cache entry: an immutable [`Group`] that weighs as much as it has members.
//! Every change replaces or removes the group in one step, so a member leaves in exactly one
//! step, and whoever made that step closes it:
//!
//! - A step that *replaces* the group closes the members it left out, once `compute` has
//!   returned. The closure may lose a race and run again, so it closes nothing itself.
//! - A step that *removes* the group, for whatever cause, leaves its members to the listener.

#![forbid(unsafe_code)]
// Each of the two features uses only part of this module.
#![cfg_attr(
    not(all(feature = "rains", feature = "tls-no-provider")),
    allow(dead_code)
)]

mod group;

use std::hash::Hash;

use crate::unwind::catch_and_log;
use crate::{Cache, EvictionPolicy, Op, Outcome, RemovalCause};
use group::Group;

/// Loom's models hold for any victim, so they are spared the atomics of `Lru`'s stamps.
const POLICY: EvictionPolicy = match cfg!(rainbarrel_loom) {
    true => EvictionPolicy::Clock,
    false => EvictionPolicy::Lru,
};

/// A handle to a connection, over any transport.
pub(crate) trait ConnectionHandle: Clone + Send + Sync + 'static {
    /// Which connection this is a handle to.
    fn id(&self) -> ConnectionId;

    /// Whether either side has closed the connection.
    fn is_closed(&self) -> bool;

    /// Closes the connection, which the table has just dropped.
    fn close(&self);
}

/// The address of a shared connection. No other can have it while a table holds this one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ConnectionId(usize);

impl ConnectionId {
    pub(crate) fn of<C: ?Sized>(connection: &C) -> Self {
        Self(std::ptr::from_ref(connection).addr())
    }
}

/// A bounded set of connections, found by peer. Dropping it closes them all.
pub(crate) struct PeerTable<K: Hash + Eq + Send + Sync + 'static, H: ConnectionHandle> {
    groups: Cache<K, Group<H>>,
    max_per_peer: usize,
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, H: ConnectionHandle> PeerTable<K, H> {
    pub(crate) fn new(name: &str, max_total: u64) -> Self {
        let groups = Cache::builder()
            .name(name)
            .max_capacity(max_total)
            .eviction_policy(POLICY)
            .weigher(|_: &K, group: &Group<H>| group.weight())
            .eviction_listener(|_: &K, group: &Group<H>, cause| {
                if cause != RemovalCause::Replaced {
                    group.iter().for_each(close);
                }
            })
            .build();
        let max_per_peer = max_total.min(u32::MAX.into());
        Self {
            groups,
            max_per_peer: usize::try_from(max_per_peer).unwrap_or(usize::MAX),
        }
    }

    /// Adds a connection, and closes what has to make room for it: the peer's oldest if the peer
    /// fills the table, otherwise all those of the least recently used other peer.
    ///
    /// Answers `Stored`, `Unchanged` for one that is there already, or `Refused`. A refused
    /// connection is still the caller's to close.
    pub(crate) fn insert(&self, peer: &K, handle: &H) -> Outcome {
        let mut displaced = None;
        let outcome = self.groups.compute(peer.clone(), |entry| {
            displaced = None;
            let mut group = entry.map_or_else(Group::new, |entry| entry.value().clone());
            if group.get(handle.id()).is_some() {
                return Op::Keep;
            }
            if group.len() >= self.max_per_peer {
                displaced = group.pop_oldest();
            }
            group.push(handle.clone());
            Op::Put(group)
        });
        match outcome {
            Outcome::Stored | Outcome::Replaced => {
                if outcome == Outcome::Replaced {
                    self.groups.reprieve(peer);
                }
                displaced.iter().for_each(close);
                Outcome::Stored
            }
            other => other,
        }
    }

    /// The peer's open connections, oldest first. Counts as a use of the peer.
    pub(crate) fn open(&self, peer: &K) -> Vec<H> {
        // `is_closed` may be slow, so it runs on a clone of the group and not under a view.
        let group = self.groups.get(peer);
        group
            .iter()
            .flat_map(Group::iter)
            .filter(|handle| !handle.is_closed())
            .cloned()
            .collect()
    }

    /// Swaps the handle kept for one connection. False if the connection is not in the table.
    pub(crate) fn update(&self, peer: &K, id: ConnectionId, change: impl Fn(&H) -> H) -> bool {
        let outcome = self.groups.compute(peer.clone(), |entry| {
            let Some(entry) = entry else { return Op::Keep };
            let Some(handle) = entry.value().get(id) else {
                return Op::Keep;
            };
            let mut group = entry.value().clone();
            group.replace(change(handle));
            Op::Put(group)
        });
        outcome == Outcome::Replaced
    }

    /// Removes and closes those of `ids` that the peer has, and says how many that was.
    pub(crate) fn remove(&self, peer: &K, ids: &[ConnectionId]) -> usize {
        let mut dropped = Vec::new();
        let outcome = self.groups.compute(peer.clone(), |entry| {
            dropped.clear();
            let Some(entry) = entry else { return Op::Keep };
            let mut group = entry.value().clone();
            dropped.extend(ids.iter().filter_map(|&id| group.remove(id)));
            match (dropped.len(), group.len()) {
                (0, _) => Op::Keep,
                (_, 0) => Op::Remove,
                _ => Op::Put(group),
            }
        });
        match outcome {
            Outcome::Replaced => dropped.iter().for_each(close),
            Outcome::Removed => {}
            _ => return 0,
        }
        dropped.len()
    }

    /// Removes and closes all connections of a peer, and says how many there were.
    pub(crate) fn remove_peer(&self, peer: &K) -> usize {
        self.groups
            .remove_with(peer, |_, group| group.len())
            .unwrap_or(0)
    }

    /// Removes the peer's closed connections, and says how many there were.
    pub(crate) fn sweep_peer(&self, peer: &K) -> usize {
        self.groups
            .peek(peer)
            .map_or(0, |group| self.remove_closed(peer, &group))
    }

    /// Removes every closed connection, and says how many there were.
    pub(crate) fn sweep(&self) -> usize {
        let groups: Vec<_> = self.groups.iter().collect();
        let removed = groups
            .into_iter()
            .map(|(peer, group)| self.remove_closed(&peer, &group))
            .sum();
        self.run_pending_tasks();
        removed
    }

    /// `seen` keeps its members alive, so that their ids cannot pass to newer connections.
    fn remove_closed(&self, peer: &K, seen: &Group<H>) -> usize {
        let closed: Vec<_> = seen
            .iter()
            .filter(|handle| handle.is_closed())
            .map(ConnectionHandle::id)
            .collect();
        if closed.is_empty() {
            0
        } else {
            self.remove(peer, &closed)
        }
    }

    /// Removes and closes every connection.
    pub(crate) fn close_all(&self) {
        self.groups.invalidate_all();
    }

    /// Lets go of the handles of connections that have been removed.
    pub(crate) fn run_pending_tasks(&self) {
        self.groups.run_pending_tasks();
    }

    pub(crate) fn connection_count(&self) -> u64 {
        self.groups.weighted_size()
    }

    pub(crate) fn peer_count(&self) -> u64 {
        self.groups.entry_count()
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, H: ConnectionHandle> Drop for PeerTable<K, H> {
    fn drop(&mut self) {
        self.groups.invalidate_all();
    }
}

/// A `close` that panics must not leave the rest of its group open.
fn close<H: ConnectionHandle>(handle: &H) {
    catch_and_log(
        || handle.close(),
        || tracing::error!("closing a connection panicked"),
    );
}
