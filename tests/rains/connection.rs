//! The connection cache.

use std::net::Ipv6Addr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use rainbarrel::rains::{
    CapabilityCache, CapabilityList, Config, Connection, ConnectionCache, Inserted, Peer, Refusal,
    Transport,
};

const PATIENCE: Duration = Duration::from_secs(60);

type Connections = ConnectionCache<Fake>;

struct Fake {
    peer: Peer,
    hung_up: AtomicBool,
    closes: AtomicUsize,
    on_close: Box<dyn Fn() + Send + Sync>,
}

impl Fake {
    fn new(peer: Peer) -> Arc<Self> {
        Self::closing_with(peer, || {})
    }

    fn closing_with(peer: Peer, on_close: impl Fn() + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            peer,
            hung_up: false.into(),
            closes: 0.into(),
            on_close: Box::new(on_close),
        })
    }

    fn hang_up(&self) {
        self.hung_up.store(true, SeqCst);
    }

    fn closes(&self) -> usize {
        self.closes.load(SeqCst)
    }
}

impl Connection for Fake {
    fn peer(&self) -> Peer {
        self.peer
    }

    fn is_closed(&self) -> bool {
        self.hung_up.load(SeqCst) || self.closes() > 0
    }

    fn close(&self) {
        self.closes.fetch_add(1, SeqCst);
        (self.on_close)();
    }
}

fn peer(number: u32) -> Peer {
    Peer::tls(
        (
            Ipv6Addr::from(0x2001_0db8 << 96 | u128::from(number)),
            55553,
        )
            .into(),
    )
}

fn add(cache: &Connections, number: u32) -> Arc<Fake> {
    let connection = Fake::new(peer(number));
    assert_eq!(cache.insert(Arc::clone(&connection)), Ok(Inserted::Added));
    connection
}

fn closes<const N: usize>(connections: &[Arc<Fake>; N]) -> [usize; N] {
    connections.each_ref().map(|connection| connection.closes())
}

fn holds(cache: &Connections, connection: &Arc<Fake>) -> bool {
    cache
        .get(&connection.peer)
        .iter()
        .any(|found| Arc::ptr_eq(&found.connection, connection))
}

fn capabilities(cache: &Connections, number: u32) -> Vec<Option<CapabilityList>> {
    cache
        .get(&peer(number))
        .into_iter()
        .map(|found| found.capabilities)
        .collect()
}

#[test]
fn a_peer_has_several_connections_and_each_counts() {
    let cache = Connections::new(10);
    let connections = [1, 1, 1, 2].map(|number| add(&cache, number));
    assert!(
        connections
            .iter()
            .all(|connection| holds(&cache, connection))
    );
    assert_eq!(
        (cache.len(), cache.peer_count(), cache.get(&peer(1)).len()),
        (4, 2, 3)
    );
}

#[test]
fn the_transport_and_the_port_are_part_of_the_peer() {
    let cache = Connections::new(10);
    add(&cache, 1);
    let address = peer(1).address;
    assert!(
        cache
            .get(&Peer::new(Transport::Scion { isd_as: 1 }, address))
            .is_empty()
    );
    assert!(cache.get(&Peer::tls((address.ip(), 1).into())).is_empty());
}

#[test]
fn unknown_capabilities_differ_from_none() {
    let cache = Connections::new(10);
    let [_, second] = [1, 1].map(|number| add(&cache, number));
    assert!(cache.set_capabilities(&second, CapabilityList::empty()));
    assert_eq!(
        capabilities(&cache, 1),
        [None, Some(CapabilityList::empty())]
    );
}

#[test]
fn capabilities_belong_to_one_connection() {
    let cache = Connections::new(10);
    let [first, second] = [1, 1].map(|number| add(&cache, number));
    cache.set_capabilities(&first, CapabilityList::tls_server());
    cache.set_capabilities(&second, CapabilityList::empty());
    add(&cache, 1);
    assert_eq!(
        capabilities(&cache, 1),
        [
            Some(CapabilityList::tls_server()),
            Some(CapabilityList::empty()),
            None
        ]
    );
}

#[test]
fn setting_capabilities_replaces_them_or_says_that_the_connection_is_gone() {
    let cache = Connections::new(10);
    let [kept, removed] = [1, 1].map(|number| add(&cache, number));
    cache.remove(&removed);
    assert!(cache.set_capabilities(&kept, CapabilityList::empty()));
    assert!(cache.set_capabilities(&kept, CapabilityList::tls_server()));
    assert!(!cache.set_capabilities(&removed, CapabilityList::empty()));
    assert!(!cache.set_capabilities(&Fake::new(peer(2)), CapabilityList::empty()));
    assert_eq!(
        capabilities(&cache, 1),
        [Some(CapabilityList::tls_server())]
    );
    assert_eq!((cache.len(), kept.closes()), (1, 0));
}

#[test]
fn the_list_is_shared_and_outlives_its_place_in_both_caches() {
    let cache = Connections::new(10);
    let connection = add(&cache, 1);
    let mut config = Config::default();
    config.capability_lists = 1;
    let lists = CapabilityCache::new(&config).unwrap();
    let (list, _) = lists
        .insert(CapabilityList::new(["urn:a", "urn:b"]).unwrap())
        .unwrap();
    let (hash, allocation) = (list.hash(), list.urns().as_ptr());
    cache.set_capabilities(&connection, list);
    lists
        .insert(CapabilityList::new(["urn:c"]).unwrap())
        .unwrap();
    assert_eq!(lists.get(&hash), None);

    let found = cache.get(&peer(1)).remove(0);
    cache.set_capabilities(&connection, CapabilityList::empty());
    drop(cache);
    let list = found.capabilities.unwrap();
    assert_eq!(list.urns(), ["urn:a", "urn:b"]);
    assert_eq!(list.urns().as_ptr(), allocation);
}

#[test]
fn a_full_cache_closes_all_connections_of_one_peer() {
    let cache = Connections::new(6);
    let connections = [1, 1, 2, 2, 2, 2].map(|number| add(&cache, number));
    let new = add(&cache, 3);
    assert_eq!(closes(&connections), [1, 1, 0, 0, 0, 0]);
    assert!(holds(&cache, &new));
    let open = connections
        .iter()
        .filter(|connection| holds(&cache, connection));
    assert_eq!(cache.len(), 1 + open.count() as u64);
}

#[test]
fn the_peer_that_was_looked_up_longest_ago_is_closed() {
    let cache = Connections::new(3);
    let connections = [0, 1, 2].map(|number| add(&cache, number));
    for number in [2, 1, 0] {
        cache.get(&peer(number));
    }
    add(&cache, 3);
    assert_eq!(closes(&connections), [0, 0, 1]);
}

#[test]
fn the_victim_is_exactly_the_least_recently_used() {
    crate::rig::assert_lru(Connections::new, |cache, number| {
        let is_hit = !cache.get(&peer(number as u32)).is_empty();
        if !is_hit {
            add(cache, number as u32);
        }
        is_hit
    });
}

#[test]
fn a_lookup_and_a_further_connection_are_uses_of_a_peer() {
    for _ in 0..50 {
        let cache = Connections::new(4);
        let connections = [1, 3, 2, 3].map(|number| add(&cache, number));
        cache.get(&peer(1));
        add(&cache, 4);
        assert_eq!(closes(&connections), [0, 0, 1, 0]);
    }
}

#[test]
fn the_inserting_peer_is_spared_however_cold_it_is() {
    let cache = Connections::new(3);
    let connections = [1, 1, 2].map(|number| add(&cache, number));
    cache.get(&peer(2));
    add(&cache, 1);
    assert_eq!(closes(&connections), [0, 0, 1]);
}

#[test]
fn the_only_peer_loses_just_its_oldest() {
    let cache = Connections::new(3);
    let [first, second, third] = [1, 1, 1].map(|number| add(&cache, number));
    cache.set_capabilities(&first, CapabilityList::empty());
    let connections = [first, second, third, add(&cache, 1)];
    assert_eq!(closes(&connections), [1, 0, 0, 0]);
    assert_eq!(cache.len(), 3);
}

#[test]
fn a_sweep_is_not_a_use() {
    for _ in 0..50 {
        let cache = Connections::new(2);
        let connections = [1, 2].map(|number| add(&cache, number));
        cache.get(&peer(1));
        cache.sweep();
        add(&cache, 3);
        assert_eq!(closes(&connections), [0, 1]);
    }
}

#[test]
fn lookups_skip_closed_connections_and_a_sweep_removes_only_those() {
    let cache = Connections::new(10);
    let connections = [1, 1, 2, 3].map(|number| add(&cache, number));
    connections[0].hang_up();
    connections[2].hang_up();
    assert_eq!(
        connections
            .each_ref()
            .map(|connection| holds(&cache, connection)),
        [false, true, false, true]
    );

    assert_eq!((cache.sweep(), cache.sweep()), (2, 0));
    assert_eq!((cache.len(), cache.peer_count()), (2, 2));
    assert_eq!(closes(&connections), [1, 0, 1, 0]);
}

#[test]
fn a_peer_or_the_whole_cache_can_be_closed() {
    let cache = Connections::new(10);
    let connections = [1, 1, 2, 3].map(|number| add(&cache, number));
    assert_eq!(
        (cache.remove_peer(&peer(1)), cache.remove_peer(&peer(1))),
        (2, 0)
    );
    assert_eq!(closes(&connections), [1, 1, 0, 0]);
    cache.close_all();
    assert_eq!(closes(&connections), [1; 4]);
    assert!(cache.is_empty());
}

#[test]
fn removing_one_connection_leaves_the_others() {
    let cache = Connections::new(10);
    let connections = [1, 1, 1].map(|number| add(&cache, number));
    let stranger = Fake::new(peer(1));
    assert!(cache.remove(&connections[1]));
    assert!(!cache.remove(&connections[1]) && !cache.remove(&stranger));
    assert_eq!(
        (closes(&connections), stranger.closes(), cache.len()),
        ([0, 1, 0], 0, 2)
    );

    assert!(cache.remove(&connections[0]) && cache.remove(&connections[2]));
    assert_eq!((closes(&connections), cache.peer_count()), ([1; 3], 0));
}

#[test]
fn a_trait_object_is_the_same_connection_as_its_value() {
    let cache: ConnectionCache = ConnectionCache::new(10);
    let connection = Fake::new(peer(1));
    cache.insert(connection.clone()).unwrap();
    assert!(cache.remove(&*connection));
    assert_eq!(connection.closes(), 1);
}

#[test]
fn dropping_the_cache_closes_what_others_still_hold() {
    let cache = Connections::new(10);
    let connections = [1, 1, 2].map(|number| add(&cache, number));
    let _held = cache.get(&peer(1));
    drop(cache);
    assert_eq!(closes(&connections), [1; 3]);
}

#[test]
fn a_close_that_panics_leaves_no_other_open() {
    let cache = Connections::new(10);
    cache
        .insert(Fake::closing_with(peer(1), || panic!("a broken close")))
        .unwrap();
    let next = add(&cache, 1);
    assert_eq!(
        (cache.remove_peer(&peer(1)), next.closes(), cache.len()),
        (2, 1, 0)
    );
}

#[test]
fn a_slow_close_stalls_no_other_caller() {
    let removals: [fn(&Connections, &Fake); 2] = [
        |cache, slow| assert!(cache.remove(slow)),
        |cache, slow| assert_eq!(cache.remove_peer(&slow.peer), 2),
    ];
    for removal in removals {
        let (cache, gate) = (Arc::new(Connections::new(4)), Arc::new(Barrier::new(2)));
        let slow = Fake::closing_with(peer(1), {
            let gate = Arc::clone(&gate);
            move || {
                gate.wait();
                gate.wait();
            }
        });
        cache.insert(Arc::clone(&slow)).unwrap();
        add(&cache, 1);
        let closer = thread::spawn({
            let cache = Arc::clone(&cache);
            move || removal(&cache, &slow)
        });
        gate.wait();

        let (finished, finish) = mpsc::channel();
        thread::spawn(move || {
            (0..20_000).for_each(|round| assert!(holds(&cache, &add(&cache, round % 7))));
            cache.close_all();
            finished.send(()).unwrap();
        });
        finish
            .recv_timeout(PATIENCE)
            .expect("the other caller was held up or refused");
        gate.wait();
        closer.join().unwrap();
    }
}

#[test]
fn racing_calls_close_each_connection_exactly_once() {
    const MAX: u64 = 6;
    let (cache, start) = (Connections::new(MAX), Barrier::new(4));
    let work = |seed| {
        let (mut random, mut added) = (fastrand::Rng::with_seed(seed), Vec::new());
        start.wait();
        for _ in 0..10_000 {
            let number = random.u32(..3);
            added.push(add(&cache, number));
            let any = random
                .choice(cache.get(&peer(number)))
                .map(|found| found.connection);
            match (random.u8(..16), any) {
                (0..6, Some(any)) => drop(cache.remove(&any)),
                (6..8, Some(any)) => drop(cache.set_capabilities(&any, CapabilityList::empty())),
                (8, Some(any)) => any.hang_up(),
                (9, _) => drop(cache.remove_peer(&peer(number))),
                (10, _) if random.u8(..8) == 0 => drop(cache.sweep()),
                (11, _) if random.u8(..8) == 0 => cache.close_all(),
                _ => {}
            }
        }
        added
    };
    let added = thread::scope(|scope| {
        let threads = [1, 2, 3, 4].map(|seed| scope.spawn(move || work(seed)));
        threads.map(|thread| thread.join().unwrap()).concat()
    });

    assert!(cache.len() <= MAX);
    cache.sweep();
    for connection in &added {
        assert_eq!(connection.closes(), usize::from(!holds(&cache, connection)));
    }
    let open = added.iter().filter(|connection| connection.closes() == 0);
    assert_eq!(cache.len(), open.count() as u64);
}

#[test]
fn an_insert_survives_the_removal_of_its_peers_last_connection() {
    let (cache, start) = (Connections::new(10), Barrier::new(2));
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                start.wait();
                for _ in 0..20_000 {
                    let own = add(&cache, 1);
                    assert_eq!(own.closes(), 0);
                    assert!(cache.remove(&own));
                }
            });
        }
    });
    assert_eq!(cache.peer_count(), 0);
}

#[test]
fn it_holds_exactly_its_maximum_however_the_connections_are_spread() {
    for peers in [1, 7, 10_000] {
        let cache = Connections::new(10_000);
        let added: Vec<_> = (0..10_000)
            .map(|number| add(&cache, number % peers))
            .collect();
        assert!(cache.len() == 10_000 && added.iter().all(|connection| connection.closes() == 0));
        add(&cache, 0);
        assert!(cache.len() <= 10_000);
    }
}

#[test]
fn nothing_is_kept_for_peers_that_have_gone() {
    let cache = Connections::new(100);
    let alive = Arc::new(());
    for number in 0..100_000 {
        let witness = Arc::clone(&alive);
        cache
            .insert(Fake::closing_with(peer(number), move || _ = &witness))
            .unwrap();
    }
    cache.sweep();
    assert_eq!(
        (
            cache.len(),
            cache.peer_count(),
            Arc::strong_count(&alive) - 1
        ),
        (100, 100, 100)
    );
}

#[test]
fn an_insert_says_what_it_did() {
    let cache = Connections::new(2);
    let connections = [1, 2].map(|number| add(&cache, number));
    cache.set_capabilities(&connections[0], CapabilityList::empty());
    assert_eq!(
        cache.insert(Arc::clone(&connections[0])),
        Ok(Inserted::AlreadyPresent)
    );
    assert_eq!(capabilities(&cache, 1), [Some(CapabilityList::empty())]);

    let (dead, unwanted) = (Fake::new(peer(3)), Fake::new(peer(3)));
    dead.hang_up();
    assert_eq!(cache.insert(Arc::clone(&dead)), Err(Refusal::Closed));
    assert_eq!(
        Connections::new(0).insert(Arc::clone(&unwanted)),
        Err(Refusal::Full)
    );
    assert_eq!(
        (closes(&connections), closes(&[dead, unwanted])),
        ([0, 0], [0, 0])
    );
}

#[test]
fn a_close_may_call_back_into_the_cache() {
    let cache = Arc::new(Connections::new(2));
    let weak = Arc::downgrade(&cache);
    let redials = Fake::closing_with(peer(1), move || {
        let cache = weak.upgrade().unwrap();
        cache.remove_peer(&peer(2));
        add(&cache, 1);
    });
    cache.insert(Arc::clone(&redials)).unwrap();
    let other = add(&cache, 2);

    assert!(cache.remove(&redials));
    assert_eq!(
        (
            closes(&[redials, other]),
            cache.len(),
            cache.get(&peer(1)).len()
        ),
        ([1, 1], 1, 1)
    );
}
