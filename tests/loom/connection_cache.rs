//! Loom models of the connection cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rainbarrel::model;
use rainbarrel::rains::{Connection, ConnectionCache, Peer};

/// Loom does not see the counter, so it orders nothing in a model.
struct Fake {
    peer: Peer,
    closes: AtomicUsize,
}

impl Connection for Fake {
    fn peer(&self) -> Peer {
        self.peer
    }

    fn is_closed(&self) -> bool {
        false
    }

    fn close(&self) {
        self.closes.fetch_add(1, Relaxed);
    }
}

type Call = fn(&ConnectionCache<Fake>, &[Arc<Fake>]);

/// There is a connection to each of `ports`. The first `present` are cached, then the calls race,
/// inserting the others. Afterwards each is either cached and open, or gone and closed once, and
/// `outcomes` lists the sets that may be gone.
fn race(
    max: u64,
    ports: &'static [u16],
    present: usize,
    calls: [Call; 2],
    outcomes: &'static [&[usize]],
) {
    model::check(2, move || {
        let fake = |&port| Fake {
            peer: Peer::tls(([192, 0, 2, 1], port).into()),
            closes: AtomicUsize::new(0),
        };
        let connections: Vec<_> = ports.iter().map(fake).map(Arc::new).collect();
        let cache = Arc::new(ConnectionCache::new(max));
        connections[..present]
            .iter()
            .for_each(|connection| insert(&cache, connection));

        let (other_cache, other_connections) = (Arc::clone(&cache), connections.clone());
        let other = model::spawn(move || calls[1](&other_cache, &other_connections));
        calls[0](&cache, &connections);
        other.join().unwrap();

        let mut gone = Vec::new();
        for (index, connection) in connections.iter().enumerate() {
            let cached = cache.get(&connection.peer);
            let is_gone = !cached
                .iter()
                .any(|cached| Arc::ptr_eq(&cached.connection, connection));
            assert_eq!(
                connection.closes.load(Relaxed),
                usize::from(is_gone),
                "connection {index}"
            );
            gone.extend(is_gone.then_some(index));
        }
        assert!(outcomes.contains(&&gone[..]), "{gone:?}");
        assert_eq!(cache.len(), (ports.len() - gone.len()) as u64);
    });
}

fn insert(cache: &ConnectionCache<Fake>, connection: &Arc<Fake>) {
    cache.insert(Arc::clone(connection)).unwrap();
}

const REMOVE_FIRST: Call = |cache, connections| _ = cache.remove(&connections[0]);
const REMOVE_SECOND: Call = |cache, connections| _ = cache.remove(&connections[1]);
const REMOVE_PEER: Call = |cache, connections| _ = cache.remove_peer(&connections[0].peer);
const INSERT_LAST: Call = |cache, connections| insert(cache, connections.last().unwrap());

#[test]
fn two_removals_of_one_connection() {
    race(4, &[1, 1], 2, [REMOVE_FIRST, REMOVE_FIRST], &[&[0]]);
}

#[test]
fn removals_of_a_peers_last_two_connections() {
    race(4, &[1, 1], 2, [REMOVE_FIRST, REMOVE_SECOND], &[&[0, 1]]);
}

#[test]
fn a_removal_and_the_removal_of_its_peer() {
    race(4, &[1, 1], 2, [REMOVE_FIRST, REMOVE_PEER], &[&[0, 1]]);
}

#[test]
fn a_removal_and_the_eviction_of_its_peer() {
    race(
        2,
        &[1, 1, 2],
        2,
        [REMOVE_FIRST, INSERT_LAST],
        &[&[0], &[0, 1]],
    );
}

#[test]
fn a_removal_and_an_insert_that_displaces_the_oldest() {
    race(
        2,
        &[1, 1, 1],
        2,
        [REMOVE_SECOND, INSERT_LAST],
        &[&[1], &[0, 1]],
    );
}

#[test]
fn an_insert_and_the_removal_of_the_last_connection() {
    race(4, &[1, 1], 1, [REMOVE_FIRST, INSERT_LAST], &[&[0]]);
}
