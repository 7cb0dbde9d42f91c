//! A SQLite store whose files cannot grow.

use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, fs, io};

use rainbarrel::ManualClock;
use rainbarrel::namecache::{Block, SqliteOptions, SqliteStore, Store, StoreErrorKind};
use rusqlite::Connection;
use rusqlite::config::DbConfig;
use tempfile::TempDir;

use crate::support::*;

fn open(folder: &TempDir, clock: &ManualClock) -> SqliteStore {
    let options = SqliteOptions::new().clock(clock.clone());
    options.open(folder.path().join("db")).unwrap()
}

/// Stores blocks of `length` bytes until one fails, and returns how many it stored.
fn fill(store: &SqliteStore, expiry: u64, length: usize) -> u64 {
    let records = vec![1; length - Block::MIN_LEN];
    let group = (32_000 / length as u64).max(1);
    let numbered = |key| block_with(expiry + key, expiry - key * 7919 % 1009, &records);
    for first in (0..100_000).step_by(group as usize) {
        if let Err(error) = store.cache_blocks((first..first + group).map(numbered).collect()) {
            assert_ne!(error.kind(), StoreErrorKind::Damaged, "{error}");
            return first;
        }
    }
    panic!("the disk did not fill");
}

fn fill_expire_and_fill_again(disk: &Path) {
    for length in [700, 40_000] {
        let (folder, clock) = (TempDir::new_in(disk).unwrap(), ManualClock::new());
        let mut store = open(&folder, &clock);
        store.cache_block(block(0, FAR)).unwrap();
        let room = fill(&store, SECOND, length);
        assert!(room * length as u64 > 1 << 20, "only {room} blocks fit");
        for (round, restart) in [(2, false), (3, true)] {
            clock.advance(Duration::from_secs(1));
            if restart {
                drop(store);
                store = open(&folder, &clock);
            }
            let refilled = fill(&store, round * SECOND, length);
            assert!(refilled >= room * 3 / 4, "{refilled} after {room}");
        }
        drop(store);
        assert_file_holds(&folder.path().join("db"), &[block(0, FAR)]);
    }
}

#[test]
fn expired_blocks_make_room_under_a_limit_on_file_size() {
    if env::var_os("NAMECACHE_LIMITED").is_some() {
        return fill_expire_and_fill_again(&env::temp_dir());
    }
    // The limit binds a whole process, so this test runs again in one of its own.
    let output = Command::new("/bin/sh")
        .args(["-c", "trap '' XFSZ; ulimit -f 4000; exec \"$@\"", "sh"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap()])
        .env("NAMECACHE_LIMITED", "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains(" 1 passed"), "{report}");
}

#[test]
#[ignore = "needs NAMECACHE_SMALL_DISK, a folder on an empty file system of 12 MiB"]
fn expired_blocks_make_room_on_a_full_disk() {
    let disk = env::var_os("NAMECACHE_SMALL_DISK").unwrap();
    fill_expire_and_fill_again(disk.as_ref());
    after_another_program_filled_the_disk(disk.as_ref());
    after_another_service_filled_the_disk(disk.as_ref());
    an_oversized_file_is_trimmed(disk.as_ref());
}

fn use_up_space(folder: &TempDir) {
    let mut ballast = fs::File::create(folder.path().join("ballast")).unwrap();
    let copied = io::copy(&mut io::Read::take(io::repeat(0), 13 << 20), &mut ballast);
    assert_eq!(copied.unwrap_err().kind(), io::ErrorKind::StorageFull);
}

/// The log is new then, and has only the room that it reserved.
fn after_another_program_filled_the_disk(disk: &Path) {
    let (folder, clock) = (TempDir::new_in(disk).unwrap(), ManualClock::new());
    let brief = (1..4000).map(|key| block_with(key, SECOND - key * 7919 % 1009, &[0; 500]));
    let blocks = brief.chain([block(0, FAR)]).collect();
    open(&folder, &clock).cache_blocks(blocks).unwrap();
    let store = open(&folder, &clock);
    use_up_space(&folder);
    let large = sized_block(1, Block::MAX_LEN);
    let error = store.cache_block(large.clone()).unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Full, "{error}");
    clock.advance(Duration::from_secs(1));
    store.cache_block(large.clone()).unwrap();
    drop(store);
    assert_file_holds(&folder.path().join("db"), &[block(0, FAR), large]);
}

/// SQLite, left to itself, ends with a log that can neither grow nor be copied into the file.
fn after_another_service_filled_the_disk(disk: &Path) {
    let (folder, clock) = (TempDir::new_in(disk).unwrap(), ManualClock::new());
    let path = folder.path().join("db");
    fs::write(&path, STOCK_DATABASE).unwrap();
    let database = Connection::open(&path).unwrap();
    let setup = "PRAGMA locking_mode = EXCLUSIVE; DELETE FROM ns096blocks";
    database.execute_batch(setup).unwrap();
    let brief = |key| block_with(key, SECOND, &[0; 60_000]);
    let stored = (0..1000).take_while(|&key| insert_row(&database, &brief(key)).is_ok());
    let last = stored.last().unwrap();
    let no_checkpoint = DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
    database.set_db_config(no_checkpoint, true).unwrap();
    drop(database);

    let store = open(&folder, &clock);
    assert!(store.cache_block(brief(last + 1)).is_err());
    assert_eq!(store.lookup_block(&query(last)).unwrap(), Some(brief(last)));
    clock.advance(Duration::from_secs(1));
    assert!(fill(&store, 2 * SECOND, 60_000) > last / 2);
    assert_eq!(
        SqliteStore::open(&path).unwrap_err().kind(),
        StoreErrorKind::InUse
    );
    drop(store);
    assert_file_holds(&path, &[]);
}

fn an_oversized_file_is_trimmed(disk: &Path) {
    let (folder, elsewhere) = (TempDir::new_in(disk).unwrap(), TempDir::new().unwrap());
    let [path, original] = [&folder, &elsewhere].map(|folder| folder.path().join("db"));
    write_stock_database(&original, 7000);
    fs::copy(original, &path).unwrap();
    let options = SqliteOptions::new().max_file_bytes(4 << 20);
    assert!(size_of_file(&path) > 8 << 20, "a copy would fit");
    drop(options.open(&path).unwrap());
    assert!(size_of_file(&path) <= 4 << 20);
    assert_file_holds(
        &path,
        &(5000..7000).map(scattered_block).collect::<Vec<_>>(),
    );
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}
