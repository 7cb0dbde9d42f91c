//! How many connections each peer has, and which one to close when there is no room.
//!
//! Connections are used without the pool's lock, so the lists of candidates are corrected lazily.
//! A search drops a candidate that it finds in use, which reports back when that ends, and
//! re-sorts one that was used since it was listed. The choice is still exact.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use ahash::AHashMap;
use tokio::time::Instant;

use crate::tls::exclusive::Exclusive;
use crate::tls::lifecycle::{Availability, Id, Lifecycle};

/// Names a peer for as long as it has a connection, a dial or a caller.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct PeerId(pub(super) u64);

/// Whether connections within their grace may be closed. A caller who has waited for room would
/// otherwise close each new connection before its own caller could use it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Grace {
    Respect,
    Ignore,
}

/// The limit that leaves no room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Full {
    Peer,
    Pool,
}

/// What a dial under way has of the limits.
#[derive(Clone, Copy)]
pub(super) enum Reservation {
    /// A slot of its own.
    Slot,
    /// The right to close an unused connection once it succeeds, so that a failure closes none.
    Deferred,
}

#[derive(Default)]
struct Count {
    /// Connections, and dials that have a slot.
    slots: u64,
    deferred: u64,
}

impl Count {
    /// How many connections would have to close if every dial and one more succeeded.
    fn shortfall(&self, limit: u64) -> usize {
        let shortfall = (self.slots + self.deferred + 1).saturating_sub(limit);
        usize::try_from(shortfall).unwrap_or(usize::MAX)
    }

    fn of(&mut self, reservation: Reservation) -> &mut u64 {
        match reservation {
            Reservation::Slot => &mut self.slots,
            Reservation::Deferred => &mut self.deferred,
        }
    }
}

#[derive(Default)]
struct Share {
    is_pinned: bool,
    count: Count,
    members: BTreeSet<Id>,
    /// The members that are not known to be in use.
    candidates: BTreeSet<Id>,
    /// The members that can be checked out.
    idle: BTreeMap<Id, Arc<Exclusive>>,
}

struct Member {
    lifecycle: Arc<Lifecycle>,
    peer: PeerId,
    /// Its key in `by_recency`, while it is a candidate.
    listed: Option<Instant>,
}

pub(super) struct Occupancy {
    max_total: u64,
    max_per_peer: u64,
    total: Count,
    pinned_slots: u64,
    connected_peers: u64,
    shares: AHashMap<PeerId, Share>,
    members: AHashMap<Id, Member>,
    /// The candidates of all peers that are not pinned.
    by_recency: BTreeSet<(Instant, Id)>,
}

impl Occupancy {
    pub(super) fn new(max_total: u64, max_per_peer: u64) -> Self {
        Self {
            max_total,
            max_per_peer: max_per_peer.min(max_total),
            total: Count::default(),
            pinned_slots: 0,
            connected_peers: 0,
            shares: AHashMap::new(),
            members: AHashMap::new(),
            by_recency: BTreeSet::new(),
        }
    }

    pub(super) fn add_peer(&mut self, peer: PeerId, is_pinned: bool) {
        self.share(peer).is_pinned = is_pinned;
    }

    /// False if the peer still has a connection or a reservation.
    pub(super) fn remove_peer(&mut self, peer: PeerId) -> bool {
        let count = &self.share(peer).count;
        count.slots + count.deferred == 0 && self.shares.remove(&peer).is_some()
    }

    fn share(&mut self, peer: PeerId) -> &mut Share {
        self.shares.entry(peer).or_default()
    }

    pub(super) fn connection_count(&self) -> u64 {
        self.members.len() as u64
    }

    pub(super) fn peer_count(&self) -> u64 {
        self.connected_peers
    }

    /// The connections of one peer, or of all.
    pub(super) fn connections(&self, peer: Option<PeerId>) -> Vec<Arc<Lifecycle>> {
        let lifecycle = |id| Arc::clone(&self.members[id].lifecycle);
        match peer {
            Some(peer) => self.shares[&peer].members.iter().map(lifecycle).collect(),
            None => self.members.keys().map(lifecycle).collect(),
        }
    }

    /// Whether pinned peers have every slot, so that waiting would be in vain.
    pub(super) fn is_pinned_out(&self, peer: PeerId) -> bool {
        self.pinned_slots >= self.max_total && self.shares[&peer].count.slots == 0
    }

    pub(super) fn reserve(&mut self, peer: PeerId, reservation: Reservation) {
        self.adjust(peer, reservation, |count| *count += 1);
    }

    pub(super) fn cancel(&mut self, peer: PeerId, reservation: Reservation) {
        self.adjust(peer, reservation, |count| *count -= 1);
    }

    fn adjust(&mut self, peer: PeerId, reservation: Reservation, change: fn(&mut u64)) {
        change(self.total.of(reservation));
        let share = self.share(peer);
        change(share.count.of(reservation));
        if share.is_pinned && matches!(reservation, Reservation::Slot) {
            change(&mut self.pinned_slots);
        }
    }

    /// Puts a connection in a slot that has been reserved for it.
    pub(super) fn insert(&mut self, peer: PeerId, lifecycle: &Arc<Lifecycle>) {
        let member = Member {
            lifecycle: Arc::clone(lifecycle),
            peer,
            listed: None,
        };
        self.members.insert(lifecycle.id, member);
        let members = &mut self.share(peer).members;
        members.insert(lifecycle.id);
        self.connected_peers += u64::from(members.len() == 1);
        self.list(lifecycle.id);
    }

    /// Frees a connection's slot, and says whose it was.
    pub(super) fn remove(&mut self, id: Id) -> Option<PeerId> {
        self.unlist(id);
        let peer = self.members.remove(&id)?.peer;
        let share = self.share(peer);
        share.idle.remove(&id);
        share.members.remove(&id);
        self.connected_peers -= u64::from(share.members.is_empty());
        self.cancel(peer, Reservation::Slot);
        Some(peer)
    }

    /// Makes a connection a candidate, and says whose it is. `None` if it has left the pool.
    pub(super) fn list(&mut self, id: Id) -> Option<PeerId> {
        let member = self.members.get_mut(&id)?;
        if member.listed.is_none() {
            let touched = *member.listed.insert(member.lifecycle.last_touched());
            let share = self.shares.get_mut(&member.peer)?;
            share.candidates.insert(id);
            if !share.is_pinned {
                self.by_recency.insert((touched, id));
            }
        }
        Some(member.peer)
    }

    fn unlist(&mut self, id: Id) {
        if let Some(member) = self.members.get_mut(&id)
            && let Some(touched) = member.listed.take()
        {
            let peer = member.peer;
            self.by_recency.remove(&(touched, id));
            self.share(peer).candidates.remove(&id);
        }
    }

    pub(super) fn push_idle(&mut self, peer: PeerId, connection: Arc<Exclusive>) {
        let id = connection.lifecycle.id;
        self.share(peer).idle.insert(id, connection);
    }

    /// Always the newest, so that those which are not needed reach the idle timeout.
    pub(super) fn lend_idle(&mut self, peer: PeerId) -> Option<Arc<Exclusive>> {
        let (_, connection) = self.share(peer).idle.pop_last()?;
        connection.lifecycle.lend();
        Some(connection)
    }

    /// Whether one more dial would find room, if unused connections were closed for it.
    pub(super) fn check_room(&mut self, peer: PeerId, grace: Grace) -> Result<(), Full> {
        let max_per_peer = self.max_per_peer;
        let shortfall = self.share(peer).count.shortfall(max_per_peer);
        if self.oldest_unused(peer, shortfall, grace).len() < shortfall {
            return Err(Full::Peer);
        }
        let mut shortfall = self.total.shortfall(self.max_total);
        shortfall -= self.least_recent_unused(None, shortfall, grace).len();
        if self.share(peer).is_pinned {
            shortfall -= self.oldest_unused(peer, shortfall, grace).len();
        }
        if shortfall > 0 {
            return Err(Full::Pool);
        }
        Ok(())
    }

    /// The limit that the peer has reached, if any.
    pub(super) fn reached(&self, peer: PeerId) -> Option<Full> {
        if self.shares[&peer].count.slots >= self.max_per_peer {
            Some(Full::Peer)
        } else {
            (self.total.slots >= self.max_total).then_some(Full::Pool)
        }
    }

    /// Sees to it that the peer has a free slot, and returns the connection that was evicted for
    /// it: the least recently used of another peer if that helps, or else the peer's own oldest.
    pub(super) fn make_room(
        &mut self,
        peer: PeerId,
        grace: Grace,
    ) -> Result<Option<(PeerId, Arc<Lifecycle>)>, Full> {
        let Some(full) = self.reached(peer) else {
            return Ok(None);
        };
        loop {
            let of_another = match full {
                Full::Pool => self.least_recent_unused(Some(peer), 1, grace).pop(),
                Full::Peer => None,
            };
            let id = of_another
                .or_else(|| self.oldest_unused(peer, 1, grace).pop())
                .ok_or(full)?;
            let lifecycle = Arc::clone(&self.members[&id].lifecycle);
            // This fails only if a use has begun since the search.
            if lifecycle.try_evict() {
                return Ok(self.remove(id).map(|peer| (peer, lifecycle)));
            }
        }
    }

    fn oldest_unused(&mut self, peer: PeerId, wanted: usize, grace: Grace) -> Vec<Id> {
        let (mut found, mut after) = (Vec::new(), Unbounded);
        while found.len() < wanted
            && let Some(&id) = self.share(peer).candidates.range((after, Unbounded)).next()
        {
            after = Excluded(id);
            found.extend(self.is_unused(id, grace).then_some(id));
        }
        found
    }

    fn least_recent_unused(
        &mut self,
        except: Option<PeerId>,
        wanted: usize,
        grace: Grace,
    ) -> Vec<Id> {
        let (mut found, mut after, mut began) = (Vec::new(), Unbounded, None);
        while found.len() < wanted
            && let Some(&(listed, id)) = self.by_recency.range((after, Unbounded)).next()
        {
            after = Excluded((listed, id));
            let Member {
                lifecycle, peer, ..
            } = &self.members[&id];
            // Uses since the search began are ignored, or steady traffic could keep it going.
            if listed < lifecycle.last_touched() && listed < *began.get_or_insert_with(Instant::now)
            {
                self.unlist(id);
                self.list(id);
            } else if except != Some(*peer) && self.is_unused(id, grace) {
                found.push(id);
            }
        }
        found
    }

    fn is_unused(&mut self, id: Id, grace: Grace) -> bool {
        match self.members[&id].lifecycle.watch() {
            Availability::Unused => true,
            Availability::New => grace == Grace::Ignore,
            Availability::InUse => {
                self.unlist(id);
                false
            }
        }
    }
}
