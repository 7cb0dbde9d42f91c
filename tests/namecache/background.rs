//! A SQLite store that is in use while its file is checked, indexed and trimmed.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use rainbarrel::namecache::{SqliteOptions, SqliteStore, Store, StoreErrorKind};
use rainbarrel::{Clock, Timestamp};
use rusqlite::Connection;
use tempfile::TempDir;

use crate::support::*;

const LIMIT: u64 = 1 << 20;
/// So many scattered blocks make a file of over ten times the limit.
const ROWS: u64 = 8000;
/// "About 4 MiB": the size at which the log is emptied, and one small commit.
const LOG_LIMIT: u64 = 9 << 19;

/// A clock that holds the store's thread before each step, until the test drops what it is sent.
struct Gate(Mutex<Sender<Sender<()>>>);

impl Clock for Gate {
    fn now(&self) -> Timestamp {
        if thread::current().name() == Some("namecache-check") {
            let (hold, released) = mpsc::channel();
            _ = self.0.lock().unwrap().send(hold);
            _ = released.recv();
        }
        Timestamp::from_duration(Duration::from_secs(1_700_000_000))
    }
}

/// The gate comes first, so that it opens before the store waits for its thread.
struct Stepped {
    gate: Receiver<Sender<()>>,
    store: SqliteStore,
}

impl Stepped {
    fn open(path: &Path, limit: u64) -> Self {
        let (sender, gate) = mpsc::channel();
        let options = SqliteOptions::new().max_file_bytes(limit);
        let store = options.clock(Gate(sender.into())).open_in_background(path);
        Self {
            gate,
            store: store.unwrap(),
        }
    }

    /// Holds the thread before its next step. `None` once it has ended.
    fn pause(&self) -> Option<Sender<()>> {
        wait_for("a step", || {
            match self.gate.recv_timeout(Duration::from_millis(5)) {
                Ok(hold) => Some(Some(hold)),
                Err(_) => match self.store.wait_until_ready(Duration::ZERO) {
                    Ok(false) => None,
                    _ => Some(None),
                },
            }
        })
    }
}

/// Stores a block between every two steps, and checks what a crash would leave after some.
fn trim_while_in_use(path: &Path) {
    assert!(size_of_file(path) > 10 * LIMIT);
    let real_path = fs::canonicalize(path).unwrap();
    let stepped = Stepped::open(path, LIMIT);
    let mut acknowledged = Vec::new();
    while let Some(_paused) = stepped.pause() {
        let block = block(ROWS + acknowledged.len() as u64, FAR);
        stepped.store.cache_block(block.clone()).unwrap();
        assert_eq!(
            stepped.store.lookup_block(&block.query()).unwrap().as_ref(),
            Some(&block)
        );
        acknowledged.push(block);
        assert!(size_of_file(&log_of(&real_path)) <= LOG_LIMIT);
        if acknowledged.len() % 16 == 0 || real_path.with_file_name("db-trimmed").is_file() {
            let crash = TempDir::new().unwrap();
            fs::copy(path, crash.path().join("db")).unwrap();
            fs::copy(log_of(&real_path), crash.path().join("db-wal")).unwrap();
            assert_file_holds(&crash.path().join("db"), &acknowledged);
        }
    }
    assert!(acknowledged.len() > 30, "the steps are not small");
    assert!(stepped.store.wait_until_ready(PATIENCE).unwrap());

    let finds = |key| stepped.store.lookup_block(&query(key)).unwrap().is_some();
    let end = ROWS + acknowledged.len() as u64;
    let kept: Vec<_> = (0..end).filter(|&key| finds(key)).collect();
    assert!(kept.len() > acknowledged.len() + 500, "{}", kept.len());
    assert_eq!(kept, (end - kept.len() as u64..end).collect::<Vec<_>>());
    acknowledged.push(block(end, FAR));
    stepped.store.cache_block(block(end, FAR)).unwrap();
    assert_eq!(
        SqliteStore::open(path).unwrap_err().kind(),
        StoreErrorKind::InUse
    );
    drop(stepped);
    assert!(size_of_file(path) <= LIMIT);
    assert_file_holds(path, &acknowledged);
}

#[test]
fn a_file_ten_times_its_limit_is_served_while_it_is_trimmed() {
    let folder = TempDir::new().unwrap();
    let [path, link] = ["db", "link"].map(|name| folder.path().join(name));
    write_stock_database(&path, ROWS);
    fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
    symlink(&path, &link).unwrap();
    fs::write(folder.path().join("db-trimmed"), "left by a crash").unwrap();

    trim_while_in_use(&link);
    assert!(link.is_symlink());
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
}

#[test]
fn a_file_that_cannot_be_copied_is_trimmed_in_place() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("db");
    write_stock_database(&path, ROWS);
    fs::create_dir(folder.path().join("db-trimmed")).unwrap();
    trim_while_in_use(&path);
}

#[test]
fn trimming_keeps_other_tables() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("db");
    write_stock_database(&path, 1500);
    let notes = "CREATE TABLE notes (text); INSERT INTO notes VALUES ('mine')";
    Connection::open(&path)
        .unwrap()
        .execute_batch(notes)
        .unwrap();
    drop(
        SqliteOptions::new()
            .max_file_bytes(LIMIT)
            .open(&path)
            .unwrap(),
    );
    assert!(size_of_file(&path) <= LIMIT);
    let database = Connection::open(&path).unwrap();
    let note = database.query_row("SELECT * FROM notes", [], |row| row.get::<_, String>(0));
    assert_eq!(note.unwrap(), "mine");
}

#[test]
fn closing_stops_the_work_and_loses_nothing() {
    let folder = TempDir::new().unwrap();
    let [path, copy] = ["db", "db-trimmed"].map(|name| folder.path().join(name));
    write_stock_database(&path, 2 * ROWS);
    let stepped = Stepped::open(&path, 16 * LIMIT);
    while !copy.exists() {
        stepped.pause().expect("it makes a copy");
    }
    let Stepped { gate, store } = stepped;
    let closing = thread::spawn(|| drop(store));
    // Some fifty steps are left, so the closing thread has half a minute to start.
    for _paused in gate {
        thread::sleep(Duration::from_millis(600));
    }
    closing.join().unwrap();
    assert!(!copy.exists());
    assert_file_holds(
        &path,
        &(0..2 * ROWS).map(scattered_block).collect::<Vec<_>>(),
    );
}

#[test]
fn the_later_expiry_wins_over_a_store_that_came_before_the_index() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("db");
    write_stock_database(&path, 10);
    let Stepped { gate, store } = Stepped::open(&path, LIMIT);
    let tie = block(2, scattered_block(2).expiry_micros());
    let stored = store.cache_blocks(vec![block(1, FAR - 1), tie.clone()]);
    let ready = store.wait_until_ready(Duration::ZERO);
    drop(gate);
    assert!(stored.is_ok() && !ready.unwrap());
    assert!(store.wait_until_ready(PATIENCE).unwrap());
    let found = [1, 2].map(|key| store.lookup_block(&query(key)).unwrap());
    assert_eq!(found, [Some(scattered_block(1)), Some(tie)]);
}

#[test]
fn damage_found_in_the_background_stops_all_writing() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("db");
    write_stock_database(&path, ROWS);
    let mut damaged = fs::read(&path).unwrap();
    flip_expiry_bit(&mut damaged, &scattered_block(100), 9);
    fs::write(&path, &damaged).unwrap();

    let Stepped { gate, store } = Stepped::open(&path, LIMIT);
    let early = store.cache_block(block(ROWS, FAR));
    drop(gate);
    early.unwrap();
    let error = store.wait_until_ready(PATIENCE).unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Damaged, "{error}");
    let log = fs::read(log_of(&path)).unwrap();
    let refusal = store.cache_block(block(ROWS + 1, FAR)).unwrap_err();
    assert_eq!(refusal.to_string(), error.to_string());
    assert_eq!(
        store.lookup_block(&query(ROWS)).unwrap(),
        Some(block(ROWS, FAR))
    );
    drop(store);
    assert!(fs::read(&path).unwrap() == damaged && fs::read(log_of(&path)).unwrap() == log);
}
