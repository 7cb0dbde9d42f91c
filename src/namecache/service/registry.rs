//! Who is connected, what they cost, and who goes when there are too many.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::{Arc, Mutex};

use tokio::sync::{Semaphore, oneshot};

use super::Throttle;
use super::listener::Peer;
use crate::namecache::lock;

/// How many connections of one peer may wait for the store at once. The rest queue behind
/// these, and not in front of other peers.
const PERMITS_PER_PEER: usize = 4;

// The system, or this process, has no descriptor left. The numbers are the same on every Unix.
const ENFILE: i32 = 23;
const EMFILE: i32 = 24;

pub(super) struct Registry {
    max_connections: usize,
    max_buffered_bytes: usize,
    state: Mutex<State>,
    warnings: Throttle,
}

#[derive(Default)]
struct State {
    peers: HashMap<Peer, Account>,
    connections: usize,
    buffered_bytes: usize,
    /// Counts events, to order them and to number the connections.
    ticks: u64,
}

struct Account {
    connections: BTreeMap<u64, Record>,
    buffered_bytes: usize,
    permits: Arc<Semaphore>,
}

struct Record {
    buffered_bytes: usize,
    last_answered: Option<u64>,
    /// Dropping this closes the connection.
    _eviction: oneshot::Sender<()>,
}

/// A connection's place in the registry, given up on drop.
pub(super) struct Slot {
    registry: Arc<Registry>,
    id: u64,
    pub(super) peer: Peer,
    pub(super) permits: Arc<Semaphore>,
}

impl Registry {
    pub(super) fn new(max_connections: usize, max_buffered_bytes: usize) -> Self {
        Self {
            max_connections,
            max_buffered_bytes,
            state: Mutex::default(),
            warnings: Throttle::default(),
        }
    }

    /// Gives a new connection a slot. The receiver completes if it has to go.
    pub(super) fn admit(self: &Arc<Self>, peer: Peer) -> (Slot, oneshot::Receiver<()>) {
        let (eviction, evicted) = oneshot::channel();
        let mut state = lock(&self.state);
        state.ticks += 1;
        state.connections += 1;
        let id = state.ticks;
        let account = state.peers.entry(peer).or_insert_with(|| Account {
            connections: BTreeMap::new(),
            buffered_bytes: 0,
            permits: Arc::new(Semaphore::new(PERMITS_PER_PEER)),
        });
        let record = Record {
            buffered_bytes: 0,
            last_answered: None,
            _eviction: eviction,
        };
        account.connections.insert(id, record);
        let slot = Slot {
            registry: Arc::clone(self),
            id,
            peer,
            permits: Arc::clone(&account.permits),
        };
        let loser =
            (state.connections > self.max_connections).then(|| state.evict_for_count(Some(id)));
        drop(state);
        self.report(loser.flatten(), "connections");
        (slot, evicted)
    }

    /// Frees a descriptor, if that is what the next client lacks.
    pub(super) fn accept_failed(&self, error: &io::Error) {
        self.warnings
            .warn(format_args!("cannot accept a client: {error}"));
        if matches!(error.raw_os_error(), Some(ENFILE | EMFILE)) {
            lock(&self.state).evict_for_count(None);
        }
    }

    fn report(&self, loser: Option<Peer>, excess: &str) {
        if let Some(peer) = loser {
            self.warnings.warn(format_args!(
                "too many {excess}: closed a connection of {peer}"
            ));
        }
    }
}

impl State {
    /// Closes a connection of the peer that has the most: its oldest that was never answered, or
    /// else its longest idle. A `newcomer` stays, as it has had no chance to speak.
    fn evict_for_count(&mut self, newcomer: Option<u64>) -> Option<Peer> {
        let most = self
            .peers
            .values()
            .map(|account| account.connections.len())
            .max()?;
        let (peer, id) = self
            .records(|account| account.connections.len() == most)
            .filter(|&(_, id, _)| Some(id) != newcomer)
            .min_by_key(|&(_, id, record)| (record.last_answered, id))
            .map(|(peer, id, _)| (peer, id))?;
        self.remove(peer, id);
        Some(peer)
    }

    /// Closes a connection of the peer that buffers the most: of those that hold their share of
    /// it, the one that was answered longest ago.
    fn evict_for_bytes(&mut self) -> Option<Peer> {
        let (&peer, account) = self
            .peers
            .iter()
            .max_by_key(|(_, account)| account.buffered_bytes)?;
        let share = (account.buffered_bytes / account.connections.len()).max(1);
        let (&id, _) = account
            .connections
            .iter()
            .filter(|(_, record)| record.buffered_bytes >= share)
            .min_by_key(|&(&id, record)| record.last_answered.unwrap_or(id))?;
        self.remove(peer, id);
        Some(peer)
    }

    fn records(
        &self,
        chosen: impl Fn(&Account) -> bool,
    ) -> impl Iterator<Item = (Peer, u64, &Record)> {
        self.peers
            .iter()
            .filter(move |(_, account)| chosen(account))
            .flat_map(|(&peer, account)| {
                account
                    .connections
                    .iter()
                    .map(move |(&id, record)| (peer, id, record))
            })
    }

    fn remove(&mut self, peer: Peer, id: u64) {
        let Some(account) = self.peers.get_mut(&peer) else {
            return;
        };
        let Some(record) = account.connections.remove(&id) else {
            return;
        };
        account.buffered_bytes -= record.buffered_bytes;
        self.buffered_bytes -= record.buffered_bytes;
        self.connections -= 1;
        if account.connections.is_empty() {
            self.peers.remove(&peer);
        }
    }
}

impl Slot {
    /// Declares what the connection holds while it waits, and whether it has just been answered.
    pub(super) fn update(&self, buffered_bytes: usize, answered: bool) {
        let mut guard = lock(&self.registry.state);
        let state = &mut *guard;
        let Some(account) = state.peers.get_mut(&self.peer) else {
            return;
        };
        let Some(record) = account.connections.get_mut(&self.id) else {
            return;
        };
        if answered {
            state.ticks += 1;
            record.last_answered = Some(state.ticks);
        }
        let before = std::mem::replace(&mut record.buffered_bytes, buffered_bytes);
        account.buffered_bytes = account.buffered_bytes - before + buffered_bytes;
        state.buffered_bytes = state.buffered_bytes - before + buffered_bytes;

        let mut loser = None;
        while state.buffered_bytes > self.registry.max_buffered_bytes
            && let Some(peer) = state.evict_for_bytes()
        {
            loser = Some(peer);
        }
        drop(guard);
        self.registry.report(loser, "buffered bytes");
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.registry.state).remove(self.peer, self.id);
    }
}

#[cfg(test)]
mod tests {
    use oneshot::error::TryRecvError;

    use super::*;

    const POLITE: Peer = Peer::Process(Some(1));
    const GREEDY: Peer = Peer::Process(Some(2));

    fn is_evicted((_, evicted): &mut (Slot, oneshot::Receiver<()>)) -> bool {
        evicted.try_recv() == Err(TryRecvError::Closed)
    }

    #[test]
    fn the_peer_with_the_most_connections_loses_one_however_busy_it_is() {
        let registry = Arc::new(Registry::new(4, 1000));
        let mut polite = registry.admit(POLITE);
        let mut greedy = Vec::new();
        for _ in 0..10 {
            let connection = registry.admit(GREEDY);
            connection.0.update(0, true);
            greedy.push(connection);
        }
        assert!(!is_evicted(&mut polite));
        let evicted: Vec<_> = greedy.iter_mut().map(is_evicted).collect();
        assert_eq!(evicted, [[true; 7].as_slice(), &[false; 3]].concat());
    }

    #[test]
    fn the_peer_with_the_most_bytes_loses_them_and_keeps_its_idle_connection() {
        let registry = Arc::new(Registry::new(100, 1000));
        let mut idle = registry.admit(GREEDY);
        let mut polite = registry.admit(POLITE);
        polite.0.update(400, false);
        let mut greedy: Vec<_> = (0..10).map(|_| registry.admit(GREEDY)).collect();
        greedy.iter().for_each(|(slot, _)| slot.update(200, false));
        assert!(!is_evicted(&mut polite) && !is_evicted(&mut idle));
        assert_eq!(
            greedy
                .iter_mut()
                .map(is_evicted)
                .filter(|gone| !gone)
                .count(),
            3
        );

        drop((idle, polite, greedy));
        let state = lock(&registry.state);
        assert_eq!(
            (state.connections, state.buffered_bytes, state.peers.len()),
            (0, 0, 0)
        );
    }
}
