//! The rules of `Store`, checked on every store.

use std::collections::HashMap;
use std::sync::Barrier;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use rainbarrel::ManualClock;
use rainbarrel::namecache::{Block, MemoryStore, SqliteOptions, SqliteStore, Store};
use tempfile::TempDir;

use crate::support::*;

const LIMIT: u64 = 2 << 20;

enum Kind {
    Memory(MemoryStore),
    Sqlite(Box<SqliteStore>, TempDir),
}

/// A store of [`LIMIT`] bytes, whose clock starts at 0.
struct Subject {
    kind: Kind,
    clock: ManualClock,
}

impl Subject {
    fn memory() -> Self {
        let clock = ManualClock::new();
        Self {
            kind: Kind::Memory(MemoryStore::with_clock(LIMIT, clock.clone())),
            clock,
        }
    }

    fn sqlite(memory_bytes: u64) -> Self {
        let (clock, folder) = (ManualClock::new(), TempDir::new().unwrap());
        let options = SqliteOptions::new()
            .max_file_bytes(LIMIT)
            .max_memory_bytes(memory_bytes);
        let store = options
            .clock(clock.clone())
            .open(folder.path().join("db"))
            .unwrap();
        Self {
            kind: Kind::Sqlite(Box::new(store), folder),
            clock,
        }
    }

    fn store(&self) -> &dyn Store {
        match &self.kind {
            Kind::Memory(store) => store,
            Kind::Sqlite(store, _) => &**store,
        }
    }

    fn put(&self, block: &Block) {
        self.store().cache_block(block.clone()).unwrap();
    }

    fn get(&self, key: u64) -> Option<Block> {
        self.store().lookup_block(&query(key)).unwrap()
    }

    fn advance(&self, micros: u64) {
        self.clock.advance(Duration::from_micros(micros));
    }

    fn block_count(&self) -> u64 {
        match &self.kind {
            Kind::Memory(store) => store.block_count(),
            Kind::Sqlite(store, _) => store.block_count().unwrap(),
        }
    }

    fn into_size(self) -> u64 {
        match self.kind {
            Kind::Memory(store) => store.used_bytes(),
            Kind::Sqlite(store, folder) => {
                drop(store);
                folder.path().join("db").metadata().unwrap().len()
            }
        }
    }
}

fn blocks_of_every_size_come_back_unchanged(subject: Subject) {
    for (key, length) in (0..).zip([Block::MIN_LEN, 113, 4096, 64_512, 64_640, Block::MAX_LEN]) {
        assert_eq!(subject.get(key), None);
        subject.put(&sized_block(key, length));
        assert_eq!(subject.get(key), Some(sized_block(key, length)));
    }
}

fn the_later_expiry_stays_in_either_order(subject: Subject) {
    // The engine's clock ends in 2262, and SQLite's integers at 2^63 - 1.
    let expiries = [
        1,
        2,
        FAR,
        FAR * 2,
        FAR * 2 + 1,
        i64::MAX as u64,
        1 << 63,
        u64::MAX - 1,
        u64::MAX,
    ];
    let mut key = 0;
    for first in expiries {
        for second in expiries {
            key += 1;
            let blocks = [
                block_with(key, first, b"first"),
                block_with(key, second, b"second"),
            ];
            blocks.iter().for_each(|block| subject.put(block));
            assert_eq!(
                subject.get(key).as_ref(),
                Some(&blocks[usize::from(second >= first)])
            );
        }
    }
    assert_eq!(subject.block_count(), key);
}

fn a_block_is_served_until_the_microsecond_it_expires(subject: Subject) {
    subject.put(&block(1, SECOND));
    subject.advance(SECOND - 1);
    assert_eq!(subject.get(1), Some(block(1, SECOND)));
    subject.advance(1);
    assert_eq!(subject.get(1), None);
}

fn an_expired_block_is_accepted_and_changes_nothing(subject: Subject) {
    subject.advance(SECOND);
    subject.put(&block(1, FAR));
    for stale in [block(1, SECOND), block(2, SECOND), block(2, 0)] {
        subject.put(&stale);
    }
    assert_eq!(
        (subject.get(1), subject.get(2), subject.block_count()),
        (Some(block(1, FAR)), None, 1)
    );
}

fn storing_purges_expired_blocks(subject: Subject) {
    subject
        .store()
        .cache_blocks((0..1000).map(|key| block(key, SECOND + key % 2)).collect())
        .unwrap();
    subject.advance(SECOND);
    subject.put(&block(1000, FAR));
    assert_eq!(subject.block_count(), 501);
}

fn the_limit_holds_and_the_newest_block_is_always_there(subject: Subject) {
    let mut random = fastrand::Rng::with_seed(2);
    for key in 0..600 {
        let longest = if key % 3 == 0 { Block::MAX_LEN } else { 3000 };
        let block = sized_block(key, random.usize(Block::MIN_LEN..=longest));
        subject.put(&block);
        assert_eq!(subject.get(key), Some(block));
    }
    let kept: usize = (0..600)
        .filter_map(|key| subject.get(key))
        .map(|block| block.as_bytes().len())
        .sum();
    assert!(
        (LIMIT * 3 / 4..=LIMIT).contains(&(kept as u64)),
        "{kept} bytes kept"
    );
    assert!(subject.into_size() <= LIMIT);
}

fn expired_blocks_make_room_before_live_ones(subject: Subject) {
    subject.put(&block(0, FAR));
    (1..28).for_each(|key| subject.put(&block_with(key, SECOND, &[0; 60_000])));
    subject.advance(SECOND);
    subject
        .store()
        .cache_blocks((28..55).map(|key| sized_block(key, 60_000)).collect())
        .unwrap();
    assert!(
        [0].into_iter()
            .chain(28..55)
            .all(|key| subject.get(key).is_some())
    );
}

fn random_calls_agree_with_a_model(subject: Subject) {
    let mut random = fastrand::Rng::with_seed(3);
    let mut model: HashMap<u64, Block> = HashMap::new();
    for now in 0..1500u64 {
        let mut group = Vec::new();
        for _ in 0..random.usize(..4) {
            let key = random.u64(..12);
            let block = block_with(
                key,
                (now + random.u64(..20)).saturating_sub(4),
                &random.u64(..).to_be_bytes(),
            );
            if model
                .get(&key)
                .is_none_or(|held| held.expiry_micros() <= block.expiry_micros())
            {
                model.insert(key, block.clone());
            }
            group.push(block);
        }
        subject.store().cache_blocks(group).unwrap();
        let key = random.u64(..12);
        let expected = model
            .get(&key)
            .filter(|block| block.expiry_micros() > now)
            .cloned();
        if let Poll::Ready(early) = subject.store().lookup_without_waiting(&query(key)) {
            assert_eq!(early, expected);
        }
        assert_eq!(subject.get(key), expected);
        subject.advance(1);
    }
}

fn racing_stores_never_move_a_key_back(subject: Subject) {
    const THREADS: u64 = 4;
    const ROUNDS: u64 = 1500;
    let start = Barrier::new(THREADS as usize);
    thread::scope(|scope| {
        for thread in 0..THREADS {
            let (subject, start) = (&subject, &start);
            scope.spawn(move || {
                start.wait();
                let mut seen = 0;
                for round in 0..ROUNDS {
                    let expiry = FAR + round * THREADS + thread;
                    subject.put(&block(1, expiry));
                    let found = subject.get(1).expect("a stored block").expiry_micros();
                    assert!(
                        found >= expiry.max(seen),
                        "{found} after {expiry} and {seen}"
                    );
                    seen = found;
                }
            });
        }
    });
    assert_eq!(subject.get(1), Some(block(1, FAR + ROUNDS * THREADS - 1)));
    assert_eq!(subject.block_count(), 1);
}

macro_rules! on_every_store {
    ($($rule:ident),* $(,)?) => {$(
        mod $rule {
            use super::*;

            #[test]
            fn memory() {
                $rule(Subject::memory());
            }

            #[test]
            fn sqlite() {
                $rule(Subject::sqlite(4 * LIMIT));
            }

            #[test]
            fn sqlite_with_nothing_in_front() {
                $rule(Subject::sqlite(0));
            }
        }
    )*};
}

on_every_store!(
    blocks_of_every_size_come_back_unchanged,
    the_later_expiry_stays_in_either_order,
    a_block_is_served_until_the_microsecond_it_expires,
    an_expired_block_is_accepted_and_changes_nothing,
    storing_purges_expired_blocks,
    the_limit_holds_and_the_newest_block_is_always_there,
    expired_blocks_make_room_before_live_ones,
    random_calls_agree_with_a_model,
    racing_stores_never_move_a_key_back,
);
