//! The service, as seen from a plain socket.

use std::io::Write;
use std::net::Shutdown;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};
use std::task::Poll;
use std::thread;

use rainbarrel::namecache::wire::{FAILED, Response, STORED};
use rainbarrel::namecache::{
    Block, MemoryStore, Query, Service, SqliteStore, Store, StoreError, StoreErrorKind,
};
use tempfile::TempDir;
use tokio::net::UnixListener;
use tokio::runtime::Builder;
use tokio::sync::oneshot;

use crate::support::*;

/// A service on a runtime of its own, which stops when this is dropped.
pub(crate) struct Running {
    pub(crate) socket: PathBuf,
    _stop: oneshot::Sender<()>,
    _folder: TempDir,
}

impl Running {
    pub(crate) fn start(service: Service) -> Self {
        Self::start_on(Builder::new_multi_thread().worker_threads(1), service)
    }

    fn start_on(runtime: &mut Builder, service: Service) -> Self {
        let folder = TempDir::new().unwrap();
        let socket = folder.path().join("socket");
        let runtime = runtime.enable_all().build().unwrap();
        let listener = {
            let _context = runtime.enter();
            UnixListener::bind(&socket).unwrap()
        };
        let (stop, stopped) = oneshot::channel();
        thread::spawn(move || {
            runtime.block_on(service.serve([listener.into()], async { _ = stopped.await }))
        });
        Self {
            socket,
            _stop: stop,
            _folder: folder,
        }
    }

    fn client(&self) -> Raw {
        Raw::connect(&self.socket)
    }
}

pub(crate) fn in_memory() -> Service {
    Service::new(MemoryStore::new(16 << 20))
}

/// A store whose "disk" a test can hold still, and which fails at key 13.
struct Slow {
    blocks: MemoryStore,
    disk: RwLock<()>,
    groups: Mutex<Vec<usize>>,
    lookups: AtomicUsize,
}

impl Slow {
    fn new() -> Arc<Self> {
        let blocks = MemoryStore::new(16 << 20);
        Arc::new(Self {
            blocks,
            disk: RwLock::default(),
            groups: Mutex::default(),
            lookups: AtomicUsize::new(0),
        })
    }

    fn check(query: &Query) -> Result<(), StoreError> {
        if *query == crate::support::query(13) {
            Err(StoreError::new(StoreErrorKind::Other, "unlucky"))
        } else {
            Ok(())
        }
    }
}

impl Store for Slow {
    fn cache_block(&self, block: Block) -> Result<(), StoreError> {
        Self::check(&block.query())?;
        self.blocks.cache_block(block)
    }

    fn cache_blocks(&self, blocks: Vec<Block>) -> Result<(), StoreError> {
        self.groups.lock().unwrap().push(blocks.len());
        let _disk = self.disk.read().unwrap();
        blocks
            .into_iter()
            .try_for_each(|block| self.cache_block(block))
    }

    fn lookup_block(&self, query: &Query) -> Result<Option<Block>, StoreError> {
        Self::check(query)?;
        self.blocks.lookup_block(query)
    }

    fn lookup_without_waiting(&self, query: &Query) -> Poll<Option<Block>> {
        self.lookups.fetch_add(1, SeqCst);
        self.lookup_block(query).map_or(Poll::Pending, Poll::Ready)
    }
}

#[test]
fn pipelined_requests_are_answered_in_order_even_after_a_half_close() {
    let folder = TempDir::new().unwrap();
    let on_disk = || {
        Service::new(SqliteStore::open(folder.path().join(fastrand::u64(..).to_string())).unwrap())
    };
    for service in [
        Running::start(in_memory()),
        Running::start(on_disk()),
        Running::start_on(&mut Builder::new_current_thread(), on_disk()),
    ] {
        let (mut requests, mut expected) = (Vec::new(), Vec::new());
        for key in 0..100 {
            let (id, block) = (key as u32 * 3, block(key, FAR));
            requests.extend([
                lookup_message(id, &query(key)),
                store_message(id + 1, &block),
                lookup_message(id + 2, &query(key)),
            ]);
            expected.extend([
                Response::Lookup {
                    id,
                    block: Ok(None),
                },
                Response::Store {
                    id: id + 1,
                    result: STORED,
                },
                Response::Lookup {
                    id: id + 2,
                    block: Ok(Some(block)),
                },
            ]);
        }
        let mut client = service.client();
        client.send(&requests.concat());
        client.0.shutdown(Shutdown::Write).unwrap();
        assert_eq!(
            std::iter::from_fn(|| client.reply()).collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn a_message_may_stop_anywhere_and_holds_up_nobody() {
    let service = Running::start(in_memory());
    let (mut slow, mut other) = (service.client(), service.client());
    for byte in store_message(1, &block(1, FAR)) {
        assert_eq!(other.lookup(&query(1)), None);
        slow.send(&[byte]);
    }
    assert_eq!(
        slow.reply(),
        Some(Response::Store {
            id: 1,
            result: STORED
        })
    );
    assert_eq!(other.lookup(&query(1)), Some(block(1, FAR)));
}

#[test]
fn a_broken_message_closes_its_connection_after_the_earlier_replies() {
    let service = Running::start(in_memory());
    let licence_request = vec![0, 4, 0, 1];
    for broken in [
        vec![0, 3, 1, 175],
        licence_request,
        message(431, 0, &[0; 63]),
        message(433, 0, &[0; 7]),
        message(999, 0, &[]),
    ] {
        let mut client = service.client();
        client.send(
            &[
                store_message(1, &block(1, FAR)),
                broken,
                lookup_message(2, &query(1)),
            ]
            .concat(),
        );
        assert_eq!(
            client.reply(),
            Some(Response::Store {
                id: 1,
                result: STORED
            })
        );
        assert_eq!(client.reply(), None);
    }
}

#[test]
fn a_malformed_block_fails_alone_and_the_connection_goes_on() {
    let good = block(1, FAR).as_bytes().to_vec();
    let mut unknown_type = good.clone();
    unknown_type[7] = 99;
    for service in [in_memory(), Service::new(Slow::new())].map(Running::start) {
        let mut client = service.client();
        for bad in [
            &[][..],
            &good[..good.len() - 1],
            &[&good[..], &[0]].concat(),
            &unknown_type,
        ] {
            client.send(
                &[
                    message(433, 1, &[&[0; 8], bad].concat()),
                    store_message(2, &block(2, FAR)),
                ]
                .concat(),
            );
            assert_eq!(
                client.reply(),
                Some(Response::Store {
                    id: 1,
                    result: FAILED
                })
            );
            assert_eq!(
                client.reply(),
                Some(Response::Store {
                    id: 2,
                    result: STORED
                })
            );
        }
        assert_eq!(client.lookup(&query(1)), None);
    }
}

#[test]
fn a_forged_block_locks_out_the_real_one_unless_signatures_are_checked() {
    for verify in [false, true] {
        let service = Running::start(in_memory().verify_signatures(verify));
        let mut client = service.client();
        for real in genuine_blocks() {
            assert_eq!(
                client.store(&forged(&real)),
                if verify { FAILED } else { STORED }
            );
            assert_eq!(client.store(&real), STORED);
            assert_eq!(
                client.lookup(&real.query()),
                Some(if verify { real } else { forged(&real) })
            );
        }
    }
}

#[test]
fn a_failing_store_gives_a_failure_or_a_miss_and_never_a_hang_up() {
    let service = Running::start(Service::new(Slow::new()));
    let mut client = service.client();
    assert_eq!(client.store(&block(13, FAR)), FAILED);
    assert_eq!(client.lookup(&query(13)), None);
    assert_eq!(client.store(&block(14, FAR)), STORED);

    let tiny = Running::start(Service::new(MemoryStore::new(1000)));
    assert_eq!(tiny.client().store(&sized_block(1, 2000)), FAILED);
}

#[test]
fn a_store_that_panics_gives_a_failure_or_a_miss_too() {
    struct Panicking;
    impl Store for Panicking {
        fn cache_block(&self, _: Block) -> Result<(), StoreError> {
            panic!("in a store")
        }

        fn lookup_block(&self, _: &Query) -> Result<Option<Block>, StoreError> {
            panic!("in a lookup")
        }
    }
    for runtime in [
        Builder::new_multi_thread().worker_threads(1),
        &mut Builder::new_current_thread(),
    ] {
        let service = Running::start_on(runtime, Service::new(Panicking));
        let mut client = service.client();
        assert_eq!(client.store(&block(1, FAR)), FAILED);
        assert_eq!(client.lookup(&query(1)), None);
    }
}

#[test]
fn a_slow_disk_delays_no_lookup_and_the_stores_behind_it_share_a_commit() {
    for runtime in [
        Builder::new_multi_thread().worker_threads(1),
        &mut Builder::new_current_thread(),
    ] {
        let store = Slow::new();
        let service = Running::start_on(runtime, Service::new(Arc::clone(&store)));
        let mut writer = service.client();
        let disk = store.disk.write().unwrap();
        writer.send(&store_message(0, &block(100, FAR)));
        wait_for("the first commit", || {
            store.groups.lock().unwrap().first().copied()
        });
        (1..=50).for_each(|id| writer.send(&store_message(id, &block(100 + u64::from(id), FAR))));
        assert_eq!(service.client().lookup(&query(100)), None);

        drop(disk);
        (0..=50).for_each(|id| {
            assert_eq!(writer.reply(), Some(Response::Store { id, result: STORED }))
        });
        assert_eq!(*store.groups.lock().unwrap(), [1, 50]);
    }
}

#[test]
fn a_client_that_does_not_read_is_not_served_until_it_does() {
    let store = Slow::new();
    let service = Running::start(Service::new(Arc::clone(&store)));
    let (mut deaf, mut other) = (service.client(), service.client());
    let large = sized_block(1, Block::MAX_LEN);
    assert_eq!(other.store(&large), STORED);
    deaf.send(
        &(0..500)
            .flat_map(|id| lookup_message(id, &query(1)))
            .collect::<Vec<_>>(),
    );
    wait_for("the first lookup", || {
        (store.lookups.load(SeqCst) > 0).then_some(())
    });
    (0..500).for_each(|_| assert_eq!(other.lookup(&query(2)), None));
    assert!(store.lookups.load(SeqCst) < 500 + 100);

    (0..500).for_each(|id| {
        assert_eq!(
            deaf.reply(),
            Some(Response::Lookup {
                id,
                block: Ok(Some(large.clone()))
            })
        )
    });
}

#[test]
fn past_the_connection_limit_silent_clients_go_and_working_ones_stay() {
    let service = Running::start(in_memory().max_connections(10));
    let mut veteran = service.client();
    assert_eq!(veteran.store(&block(1, FAR)), STORED);
    let mut silent: Vec<_> = (0..50).map(|_| service.client()).collect();
    assert_eq!(service.client().lookup(&query(1)), Some(block(1, FAR)));
    assert_eq!(veteran.lookup(&query(1)), Some(block(1, FAR)));
    assert!(
        silent[..42]
            .iter_mut()
            .all(|client| client.reply().is_none())
    );
    assert!(
        silent[42..]
            .iter_mut()
            .all(|client| client.lookup(&query(1)).is_some())
    );
}

#[test]
fn past_the_buffer_limit_stalled_clients_go_and_idle_ones_stay() {
    let service = Running::start(in_memory().max_buffered_bytes(1 << 20));
    let mut idle = service.client();
    let request = store_message(1, &sized_block(1, Block::MAX_LEN));
    let (most, rest) = request.split_at(60_000);
    let mut stalled = Vec::new();
    for _ in 0..50 {
        // Answered only once the service has read the half message behind it, or is about to.
        let mut client = service.client();
        client.send(&[&lookup_message(0, &query(1)), most].concat());
        assert!(client.reply().is_some());
        stalled.push(client);
    }
    assert_eq!(idle.lookup(&query(1)), None);
    let survivors = stalled
        .iter_mut()
        .filter_map(|client| client.0.write_all(rest).ok().and_then(|()| client.reply()));
    assert!((10..=20).contains(&survivors.count()));
}

#[test]
fn shutting_down_closes_every_connection() {
    let service = Running::start(in_memory());
    let mut client = service.client();
    assert_eq!(client.lookup(&query(1)), None);
    drop(service);
    assert_eq!(client.reply(), None);
}
